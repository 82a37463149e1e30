"""Columns for an expression that come from no frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pysor.data.table import Table
from pysor.formula.values import Value


@dataclass(frozen=True)
class KnownColumns:
    """Values that are known already, offered to the evaluator as columns."""

    values: Mapping[str, Value]

    @property
    def names(self) -> Sequence[str]:
        return list(self.values)

    def value(self, name: str) -> Value:
        return self.values[name]

    def outside_value(self, item: Any, name: str) -> Value:
        return Table(None).outside_value(item, name)
