"""The keywords of `read_table`, checked."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pysor.data.arguments import whole_number
from pysor.errors import SORError, listing, suggest
from pysor.files.columns import Choices

T = TypeVar("T")


@dataclass(frozen=True)
class Options(Choices):
    """The choices about the columns, and those about the layout. `catalogs` has the SAS formats that were found."""

    sep: str | None = None
    encoding: str | None = None
    skip: int | None = None
    sheet: str | None = None
    catalogs: tuple[bytes, ...] = ()

    @classmethod
    def checked(cls, sep: Any, decimal: Any, skip: Any, na: Any, text: Any, codes: Any, **others: Any) -> "Options":
        """The options from a user's keywords."""
        sep = "\t" if sep in ("\\t", "tab") else sep
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
            raise SORError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
        if decimal not in (None, ".", ","):
            raise SORError(f"decimal must be '.' or ',', not {decimal!r}.")
        skip = None if skip is None else whole_number("skip", skip, 0)
        return cls(sep=sep, decimal=decimal, skip=skip, na=_texts(na), text=_texts(text), codes=_texts(codes), **others)

    def pick(self, tables: dict[str, T], kind: str) -> T:
        """The table that `sheet` names, or the only one."""
        if self.sheet is not None and self.sheet not in tables:
            raise SORError(f"it has no {kind} {self.sheet!r}, only {listing(tables)}.{suggest(self.sheet, tables)}")
        if not tables:
            raise SORError(f"it holds no {kind} with data.")
        if self.sheet is None and len(tables) > 1:
            raise SORError(f"it has several {kind}s: {listing(tables)}. Choose one with sheet= (--sheet).")
        return tables[self.sheet or next(iter(tables))]


def _texts(given: Any) -> tuple[str, ...]:
    return () if given is None else tuple(map(str, [given] if np.isscalar(given) else given))
