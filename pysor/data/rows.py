"""How a message names a row."""

import numpy as np
import pandas as pd

LINE = "line of the file"  # the name of an index that holds line numbers


def row_name(index: pd.Index, row: int | np.integer) -> str:
    """A row as the user would find it."""
    return f"{'line' if index.name == LINE else 'row'} {index[[int(row)]].tolist()[0]!r}"
