"""Sequential offsetted regression for longitudinal data from biased samples.

The names below, and those in `pysor.simulate`, are public. Every other module is private.
"""

from pysor import simulate
from pysor.api import model_matrix, sor
from pysor.errors import ConvergenceWarning, DataWarning, ModelWarning, SORError, SORWarning, SupportWarning
from pysor.files.read import read_table
from pysor.results.checks import Check
from pysor.results.comparison import Comparison, compare_fits
from pysor.results.loaded import Loaded, Pooled, load
from pysor.results.marginal_means import MarginalMeans
from pysor.results.paper.flow import Flow
from pysor.results.paper.table_one import TableOne
from pysor.results.pooling import pool
from pysor.results.result import SORResult
from pysor.results.sensitivity import Sensitivity
from pysor.results.summary import Summary
from pysor.study.ratio import sampling_ratio

__version__ = "0.3.0"

__all__ = [
    "Check",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Flow",
    "Loaded",
    "MarginalMeans",
    "ModelWarning",
    "Pooled",
    "SORError",
    "SORResult",
    "SORWarning",
    "Sensitivity",
    "Summary",
    "SupportWarning",
    "TableOne",
    "compare_fits",
    "load",
    "model_matrix",
    "pool",
    "read_table",
    "sampling_ratio",
    "simulate",
    "sor",
]
