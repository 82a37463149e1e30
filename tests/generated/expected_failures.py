"""What the generated studies are known to fail, and why.

The list is strict. A fault that no entry explains fails its test, and so does an entry that explains no fault of one
of its seeds.
"""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class ExpectedFailure:
    """`pattern` is searched for in a line that has a test's name, a colon and its fault."""

    cause: str
    pattern: str
    seeds: tuple[int, ...]

    def explains(self, fault):
        return re.search(self.pattern, fault) is not None


EXPECTED_FAILURES: list[ExpectedFailure] = []
