"""Sequential offsetted regression for longitudinal data from biased samples.

The names below, and those in `pysor.simulate`, are public. Every other module is private.
"""

from pysor import simulate
from pysor.api import model_matrix, sor
from pysor.data.files import read_table
from pysor.errors import ConvergenceWarning, DataWarning, ModelWarning, SORError, SORWarning, SupportWarning
from pysor.results.comparison import compare_fits
from pysor.results.result import SORResult
from pysor.sampling import sampling_ratio

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "ModelWarning",
    "SORError",
    "SORResult",
    "SORWarning",
    "SupportWarning",
    "compare_fits",
    "model_matrix",
    "read_table",
    "sampling_ratio",
    "simulate",
    "sor",
]
