"""Sizes past which input is refused before it can take the machine's memory. docs/input.md lists them."""

FORMULA_LENGTH = 50_000
FORMULA_DEPTH = 150
DESIGN_COLUMNS = 2_000
DESIGN_CELLS = 500_000_000
SEQUENCE_LENGTH = 1_000_000
SUPPORT_POINTS = 1_000_000
DENSE_POSITIONS = 1_000
