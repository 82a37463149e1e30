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


EXPECTED_FAILURES = [
    ExpectedFailure(
        "A call cannot say who was chosen.",
        "has no argument 'sampled'",
        (0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 15, 16, 18, 19, 22, 28, 41),
    ),
    ExpectedFailure(
        "A call cannot say who was due.",
        "has no argument 'last_wave'",
        (1, 2, 4, 7, 11, 16, 17, 20, 21, 23, 28, 41),
    ),
    ExpectedFailure("A model of leaving cannot have the previous response.", r"previous\(\): this function", (3,)),
    ExpectedFailure("A fit has no flow.", "^flow: .* no attribute 'flow'", (23,)),
    ExpectedFailure(
        "Where visits are sampled, the check does not look for leaving, and does not say so.",
        "^(design only|with waves): .* no warning names the argument",
        (23,),
    ),
]
