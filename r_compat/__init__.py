"""All that knows about the R package SOR 0.23.1, by Lee McDaniel and Jonathan Schildcrout.

The names below are public. Every other module is private. Only `compare` needs R.
"""

from r_compat.comparison import compare
from r_compat.departures import DepartureWarning
from r_compat.export import to_r
from r_compat.installation import RSetupError
from r_compat.reproduce import sor
from r_compat.translate import from_r

__all__ = ["DepartureWarning", "RSetupError", "compare", "from_r", "sor", "to_r"]
