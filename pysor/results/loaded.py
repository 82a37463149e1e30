"""Fits that have no rows: one that was loaded from its file, and several that were pooled."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from pysor.data.arguments import whole_number
from pysor.errors import SORError
from pysor.results import saving
from pysor.results.account import FlowFacts, Stage
from pysor.results.coefficients import Coefficients
from pysor.results.paper.flow import Flow
from pysor.results.render.printing import Block, Printable
from pysor.results.render.tables import Exported, Style
from pysor.results.result import SORResult


class _NeedsRowsError(SORError, AttributeError):
    """It is also an AttributeError, so that `hasattr` works."""


class WithoutRows(Printable, Coefficients):
    """What a loaded fit and a pooled fit have in common."""

    _ADVICE: str
    _FOR_MIN_COUNT: str

    def __init__(self, saved: saving.SavedFit) -> None:
        self._saved = saved
        self._record = saved.record
        self._description = saved.description

    @property
    def call(self) -> str:
        """The call that made the fit, as text. For pooled fits it is the first one's."""
        return self._description.call

    def methods_text(self, *, min_count: int | None = None) -> str:
        """Return a paragraph for the methods section of a paper, with its references.

        Args:
            min_count: It can only confirm the threshold that this fit has, since there are no rows to count again.
                Any other is an error, which says how to get it.

        Returns:
            The text of `SORResult.methods_text`, as it was saved. For pooled fits it also tells of the pooling.

        Examples:
            >>> "sequential offsetted regression" in pysor.load("tests/saved/format_1.json").methods_text()
            True
        """
        self._require_min_count(min_count)
        return str(self._saved.methods)

    def flow(self, *, min_count: int | None = None) -> Flow:
        """Return what became of every subject, with the counts hidden that were hidden when the fit was saved.

        Args:
            min_count: It can only confirm the threshold that this fit has, since there are no rows to count again.
                Any other is an error, which says how to get it.

        Returns:
            A `Flow`. For pooled fits it is the first one's. A file of format 1 has only the stage "fitted".

        Examples:
            >>> pysor.load("tests/saved/format_2.json").flow().tidy()["stage"].tolist()
            ['cohort', 'sampled', 'no data', 'missing values', 'fitted']
        """
        self._require_min_count(min_count)
        if (account := self._saved.account) is not None:
            return Flow(account.flow, account.min_count, self._record.vocabulary)
        return Flow(FlowFacts((Stage("fitted", "", self._record.subjects),), False, False, unit=""), 0)

    def save(self, path: Any, *, min_count: int | None = None) -> None:
        """Write the estimates and their description to a JSON file, for `load`.

        Args:
            path: The file, whose name ends in .json.
            min_count: It can only confirm the threshold that this fit has, since there are no rows to count again.
                Any other is an error, which says how to get it.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     pysor.load("tests/saved/format_1.json").save(f"{folder}/copy.json")
        """
        self._require_min_count(min_count)
        saving.write_saved(self._saved, path)

    def _require_min_count(self, min_count: int | None) -> None:
        """Which counts would give a small one away is worked out from the subjects, so it cannot be done again."""
        if min_count is None or (least := whole_number("min_count", min_count, 0)) == self._saved.min_count:
            return
        raise SORError(
            f"This fit has its counts as they are with min_count={self._saved.min_count}, and has no rows from which "
            f"to hide or show others. {self._FOR_MIN_COUNT.format(least)}"
        )

    def _blocks(self) -> Sequence[Block]:
        return self.summary()._blocks()

    def _styled(self, style: Style) -> Sequence[Exported]:
        return self.summary()._styled(style)

    if not TYPE_CHECKING:  # a type checker would take it to mean that every name exists

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and hasattr(SORResult, name):
                raise _NeedsRowsError(f"{name} needs the rows of the data, and {self._ADVICE}")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class Loaded(WithoutRows):
    """A fit that was saved, as `load` returns it.

    It prints as the fit did, but for what may not be shared, and has its tables and tests. `pool`, `compare_fits` and
    maketables take it. It has no rows of data, so it cannot predict, describe, check or refit.

    Examples:
        >>> print(pysor.load("tests/saved/format_1.json"))
        Sequential offsetted regression
        Model: symptoms ~ girl * time  (Poisson, log link)
        ...
    """

    _ADVICE = "a saved fit has none. Fit the model again from the data, with the call that .call shows."
    _FOR_MIN_COUNT = "Fit the model again from the data, and give that fit min_count={}."


class Pooled(WithoutRows):
    """The coefficients of several imputations, combined, as `pool` returns them.

    It holds the estimates and their covariances, and no rows of data. `compare_fits` and maketables take it.

    Examples:
        >>> imputed = [data.assign(girl=data.girl.mask(data.id % 9 == 0, guess)) for guess in (0, 1)]
        >>> fits = [pysor.sor("symptoms ~ girl", "referred ~ 1", family="poisson", data=d) for d in imputed]
        >>> print(pysor.pool(fits))
        Sequential offsetted regression, pooled over 2 imputations
        ...
    """

    _ADVICE = "a pooled fit has none. Ask it of each imputation's own fit. Their marginal means can be pooled."
    _FOR_MIN_COUNT = "Save each imputation's own fit with min_count={}, then load those files and pool them."


def load(path: Any) -> Loaded | Pooled:
    """Read a fit that `save` wrote. The file holds only numbers and text, so reading it runs no code.

    It is an error if the file is damaged, was changed after it was saved, or has a format that is too new.

    Args:
        path: The JSON file.

    Returns:
        A `Loaded`, or a `Pooled` if that was saved. Each prints, and has `tidy`, `vcov`, `contrast` and `wald_test`.

    Examples:
        >>> print(f"{pysor.load('tests/saved/format_1.json').coefs['girl']:.3f}")
        -0.419
    """
    saved = saving.read_saved(path)
    return Pooled(saved) if saved.record.estimates.imputations > 1 else Loaded(saved)
