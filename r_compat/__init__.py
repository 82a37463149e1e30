"""All that knows about the R package SOR 0.23.1, by Lee McDaniel and Jonathan Schildcrout.

It has three parts: `numbers` gives R's numbers without R, `source` reads and writes R code, and `live` runs R itself.
The names below are public, and the modules are private. Only `compare` needs R.
"""

from r_compat.live.comparison import compare
from r_compat.live.installation import RSetupError
from r_compat.live.report import Report, Run
from r_compat.numbers.departures import DepartureWarning
from r_compat.numbers.reproduce import sor
from r_compat.numbers.result import RResult, RSummary
from r_compat.source.export import to_r
from r_compat.source.translate import from_r

__all__ = [
    "DepartureWarning",
    "RResult",
    "RSetupError",
    "RSummary",
    "Report",
    "Run",
    "compare",
    "from_r",
    "sor",
    "to_r",
]
