"""What an expression may see, and what it learns from the data for use on new data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from pysor.errors import SORWarning
from pysor.formula.values import Value, take

T = TypeVar("T")


class Columns(Protocol):
    """The part of a table that formulas use."""

    @property
    def names(self) -> Sequence[str]: ...

    def value(self, name: str) -> Value: ...

    def outside_value(self, item: Any, name: str) -> Value: ...


@dataclass
class Memory:
    """Means, knots and levels, by the expression that found them; and the caller's variables that were used.

    `notes` holds a warning for each function whose name could have meant another.
    """

    learned: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Value] = field(default_factory=dict)  # each with no rows: only its type matters
    variables: dict[str, Value] = field(default_factory=dict)
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)  # taken over from other data, and not learned again
    notes: dict[str, SORWarning] = field(default_factory=dict)

    def handed_on(self) -> "Memory":
        """A new memory with these means and knots. What the caller's own functions returned belongs to these rows."""
        return Memory(
            fixed={key: item for key, item in self.learned.items() if key.partition("(")[0] not in self.functions}
        )


@dataclass
class Context:
    """`kept` marks the rows to learn from. With `replay`, all comes from `memory` and nothing is learned.

    `unwanted` marks the rows that are outside the subgroup, which still count in the numbering of levels.

    `replayed_on` says what the rows of a replay are: the user's new data, the responses at which h is needed, or a
    new draw of a whole population.
    """

    columns: Columns
    scope: Mapping[str, Any]
    memory: Memory = field(default_factory=Memory)
    kept: np.ndarray | None = None
    replay: bool = False
    replayed_on: Literal["new data", "support", "population"] = "new data"
    unwanted: np.ndarray | None = None


@dataclass(frozen=True)
class Learner:
    """The context as one call sees it."""

    context: Context
    key: str

    def learn(self, compute: Callable[[], T]) -> T:
        learned, fixed = self.context.memory.learned, self.context.memory.fixed
        if not self.context.replay:
            learned[self.key] = fixed[self.key] if self.key in fixed else compute()
        return learned[self.key]

    def kept(self, value: T) -> T:
        """The rows of a value that are in the fit."""
        rows: Any = self.context.kept
        item: Any = value
        if rows is not None and len(item) == len(rows):
            item = take(item, rows)
        return item

    def sample(self, values: np.ndarray) -> np.ndarray:
        values = self.kept(values)
        return values[~np.isnan(values)]
