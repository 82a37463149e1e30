"""What a study samples from: a simulated population, or a cohort that the user has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data import vectors
from pysor.data.arguments import finite_numbers, number, whole_number
from pysor.data.formulas import offset_of
from pysor.data.frame import model_frame
from pysor.data.layout import lay_out
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, choose, listing, memory_guard, suggest, warn
from pysor.fitting.choices import family_of, link_name
from pysor.formula.context import Memory
from pysor.formula.model_matrix import build_matrix
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Source
from pysor.formula.terms import read_formula
from pysor.method.correlation import Correlation
from pysor.method.families import Family
from pysor.method.links import LINKS
from pysor.method.subjects import Subjects
from pysor.simulate.copula import Margins, latent_correlation, latent_normals
from pysor.simulate.markers import Marker, MarkerRule
from pysor.simulate.rows import RowOrder
from pysor.simulate.streams import Streams

GIVE_WEIGHTS = 'and write Cohort(pilot, ..., weights="w"), where w is one over each subject\'s chance of being sampled.'
_SUMMARIES = ("mean", "median", "quantile", "sd", "var", "scale")
_DESIGN_COLUMNS = ("probability", "pi0", "ratio")
_FEW_CHANCES = 60  # a design has no more different probabilities than cells


@memory_guard()
def panel(subjects: int, visits: Any, *, seed: Any = 0, **covariates: Any) -> pd.DataFrame:
    """Make the covariates of a population, with a row for each visit.

    Args:
        subjects: The number of subjects.
        visits: The number of visits of each, or several numbers that are equally likely.
        seed: A whole number, or a numpy generator.
        **covariates: Columns that stay fixed within a subject. Each is the probability of a 0/1 variable, or a
            function that takes a random generator and the number of subjects, and returns a value for each.

    Returns:
        A frame with `id` from 1, `time` from 0, and the covariates.

    Examples:
        >>> people = simulate.panel(100, visits=3, girl=0.5, age=lambda rng, n: rng.normal(10, 2, n))
        >>> len(people), list(people)
        (300, ['id', 'time', 'girl', 'age'])
    """
    streams = Streams.from_seed(seed, "panel")
    count = whole_number("subjects", subjects, 1, limits.PANEL_ROWS)
    choices = [whole_number("visits", size, 1) for size in finite_numbers("visits", visits)]
    if not choices:
        raise SORError("visits must be a number, or several numbers that are equally likely.")
    if (rows := count * sum(choices) // len(choices)) > limits.PANEL_ROWS:
        raise SORError(
            f"The panel would have about {rows:,} rows, and the limit is {limits.PANEL_ROWS:,}. Use fewer subjects "
            "or visits."
        )
    sizes = streams.generator("visits").choice(choices, count)
    ids = np.repeat(np.arange(count), sizes)
    first_rows = np.cumsum(sizes) - sizes
    columns = {"id": ids + 1, "time": np.arange(len(ids)) - first_rows[ids]}
    for name, given in covariates.items():
        generator = streams.generator("covariate", name)
        if callable(given):
            values = np.asarray(given(generator, count))
        else:
            values = (generator.random(count) < number(name, given, 0, 1)).astype(int)
        if values.shape != (count,) or name in columns:
            raise SORError(
                f"The covariate {name!r} must have a new name, and one value for each of the {count:,} subjects."
            )
        columns[name] = values[ids]
    return pd.DataFrame(columns)


class Pool:
    """What a design draws from: rows sorted by subject, and the rule that gives Z."""

    _weights: np.ndarray | None = None  # how many of the population each subject stands for, if not one

    def __init__(self, table: Table, id: str, marker: Marker, level: str, z: str) -> None:
        if not table.columns:
            raise SORError("data must be a frame with a row for each visit.")
        if not isinstance(id, str):
            raise SORError("id must be the name of a column.")
        codes = vectors.subject_codes(table.vector(id, "id", {}))[0]
        if (codes < 0).any() or not len(codes):
            raise SORError(
                f"The data must have rows, each with its id, but {id!r} is missing in {(codes < 0).sum():,}."
            )
        layout = lay_out(codes, None, codes >= 0, Correlation(), pd.RangeIndex(len(codes)))
        frame = pd.DataFrame({name: table.raw(name) for name in dict.fromkeys([*table.columns, id])})
        if z in frame and not (isinstance(marker, str) and marker == z):
            raise SORError(f"The data already has a column {z!r}. Name the marker's column with z=.")
        self._data = frame.take(layout.rows).reset_index(drop=True)
        self._order = RowOrder(frame.index, layout.rows)
        self._subjects, self._id, self._z = layout.subjects, id, z
        self._by_subject = choose("level", level, ("subject", "observation")) == "subject"
        deciding_rows = self._subjects.edges[:-1] if self._by_subject else np.arange(len(frame))
        self._marker = MarkerRule(marker, z, self._order, deciding_rows)
        self._strata: dict[tuple[tuple[str, ...], bool], np.ndarray] = {}
        self._cells: dict[tuple[str, ...], pd.DataFrame] = {}

    def _responses(self, streams: Streams) -> dict[str, np.ndarray]:
        return {}

    def _require_no_hidden_design(self) -> None:
        """Refuse a source that shows itself to be a biased sample, and has no weights."""

    def _whole(self) -> "Pool":
        """The population that the source stands for, from which samples can be drawn."""
        return self

    def _draw(self, streams: Streams, scope: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The columns that are new in each replicate. Z is given as the number of its level.

        Each has a stream under its own name, so that one draw can be the data of another with the same seed.
        """
        drawn = self._responses(streams)
        z = self._marker.draw(self._data, drawn, scope or {}, streams)
        return drawn | {self._z: self._subjects.spread(z) if self._by_subject else z}

    def _frame(self, drawn: dict[str, np.ndarray], rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """Some of the sorted rows, with what was drawn for them."""
        columns = {name: column.array[rows] for name, column in self._data.items()}
        columns |= {name: column[rows] for name, column in drawn.items()}
        columns[self._z] = self._marker.column(drawn[self._z][rows].astype(int))
        return pd.DataFrame(columns)

    @property
    def _level_count(self) -> int:
        return len(self._marker.levels or (0, 1))

    def _try_marker(self) -> None:
        """Draw once, which finds mistakes early, and fixes the marker's variables and any means in it."""
        self._draw(Streams(0, ("trial",)), caller_variables())

    def _stratum_codes(self, by: tuple[str, ...], by_subject: bool) -> np.ndarray:
        """0, 1, ... for each subject's stratum, or each row's."""
        if (by, by_subject) in self._strata:
            return self._strata[by, by_subject]
        for name in by:
            if name not in self._data:
                raise SORError(
                    f"The design is stratified by {name!r}, which is not a covariate.{suggest(name, self._data)}"
                )
            if self._data[name].isna().any():
                raise SORError(f"The design is stratified by {name!r}, which has missing values.")
        codes = np.zeros(len(self._data), dtype=int)
        if by:
            codes = self._data.groupby(list(by), observed=True).ngroup().to_numpy()
        if by_subject:
            first = codes[self._subjects.edges[:-1]]
            if (codes != self._subjects.spread(first)).any():
                raise SORError(f"Subjects cannot be stratified by {listing(by)}, which changes within a subject.")
            codes = first
        self._strata[by, by_subject] = codes
        return codes

    def _cell_labels(self, by: tuple[str, ...]) -> pd.DataFrame:
        """The strata's columns and Z, with a row for each cell. The levels of Z change fastest."""
        if by not in self._cells:
            examples = np.unique(self._stratum_codes(by, by_subject=False), return_index=True)[1]
            labels = self._data[list(by)].iloc[np.repeat(examples, self._level_count)].reset_index(drop=True)
            z = self._marker.column(np.tile(np.arange(self._level_count), len(examples)))
            self._cells[by] = labels.assign(**{self._z: z})[[self._z, *by]]
        return self._cells[by]

    def _samples_subjects(self, by: tuple[str, ...]) -> bool:
        """Whether cells of Z and these strata hold subjects. Otherwise they hold visits."""
        return self._by_subject and self._subjects.is_constant(self._stratum_codes(by, by_subject=False))

    @memory_guard()
    def draw(self, seed: Any = 0) -> pd.DataFrame:
        """Draw everyone, with no sampling.

        Args:
            seed: A whole number, or a numpy generator. The random streams are pysor's own, so it is safe to use the
                same seed here and in `np.random.default_rng`.

        Returns:
            The data in its own order and with its own index, with Z and, for a population, the response.
            A pilot with weights gives the copies of its subjects.

        Examples:
            >>> people = simulate.panel(1000, visits=3, x=0.3)
            >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-2 + 3 * y)")
            >>> list(population.draw(seed=1))
            ['id', 'time', 'x', 'y', 'z']
        """
        whole = self if self._weights is None else self._whole()
        drawn = whole._draw(Streams.from_seed(seed, "everyone"))
        everyone = whole._data.assign(**drawn | {self._z: whole._marker.column(drawn[self._z])})
        return whole._order.as_given(everyone, np.argsort(whole._order.places, kind="stable"))


class Cohort(Pool):
    """A complete cohort of your own, or a pilot study, to plan from and to draw designs from.

    A pilot that was itself a biased sample needs `weights`. `plan` uses them as they are. `study` and `draw` copy each
    subject as many times as its weight, rounded up or down at random. The copies of subject 17 are "17#1", "17#2", ...

    Without weights, a cohort is refused if it has the columns that a design's `draw` adds, or if the model's variables
    are missing for some kinds of subject far more than for others. A biased sample may show neither sign.

    Args:
        data: The cohort, with its responses. Within a subject, the rows must be in order of time.
        marker: The column that holds Z, which may have any number of levels. Or a rule by which Z is drawn afresh for
            each sample, as for a `Population`.
        id: The name of the column of subjects.
        level: "subject" takes Z from each subject's first row, and "observation" gives each row its own.
        z: The name of Z's column in the samples.
        weights: For a pilot, one over each subject's chance of having been sampled: a column's name, or a value for
            each row. Their sum over subjects is taken as the size of the cohort. `marker` sees the pilot unweighted,
            so write any threshold in it as a number.

    Examples:
        >>> cohort = simulate.Cohort(data[["id", "time", "symptoms"]], marker="plogis(-2 + symptoms)")
        >>> list(simulate.AVS(100).draw(cohort))
        ['id', 'time', 'symptoms', 'z', 'ratio', 'pi0']
        >>> pilot = pd.DataFrame({"id": [1, 2], "case": [1, 0], "w": [1, 3]})
        >>> simulate.Cohort(pilot, marker="case", weights="w").draw()["id"].tolist()
        ['1#1', '2#1', '2#2', '2#3']
    """

    @memory_guard()
    def __init__(
        self, data: Any, *, marker: Marker, id: str = "id", level: str = "subject", z: str = "z", weights: Any = None
    ) -> None:
        table = Table(data)
        super().__init__(table, id, marker, level, z)
        self._try_marker()
        self._copies: Pool | None = None
        if weights is not None:
            self._weights = self._subjects_weights(table, weights)
            learned = (self._marker.memory or Memory()).learned
            if summaries := [call for call in learned if call.partition("(")[0] in _SUMMARIES]:
                raise SORError(
                    f"The marker's {summaries[0]} would come from the pilot without its weights. "
                    "Write the population's value as a number, or make Z a column."
                )

    def _subjects_weights(self, table: Table, given: Any) -> np.ndarray:
        values, index = vectors.numeric(table.vector(given, "weights", {}), "weights"), self._order.index
        if len(values) != len(index):
            raise SORError(f"weights must be a column's name, or have a value for each of the {len(index):,} rows.")
        rule = "Every subject of a pilot needs a finite weight above 0. Leave out those who were not sampled."
        vectors.check_values((values > 0) & (values < np.inf), values, index, slice(None), "weights", rule)
        warn(*map(DataWarning, table.doubts))
        values = values[self._order.places]
        first = values[self._subjects.edges[:-1]]
        rule = (
            "That is not the weight on its subject's first row. A pilot must have sampled whole subjects. If it "
            "sampled visits, fit it with sor, and plan from a Population with those coefficients."
        )
        same = np.isclose(values, self._subjects.spread(first), rtol=1e-9, atol=0)
        vectors.check_values(same, values, index, self._order.places, "weights", rule)
        return first

    def _design_columns(self) -> dict[str, np.ndarray]:
        """The columns that look like those which a design gives its sample, with their distinct values."""
        numeric = self._data.select_dtypes("number")
        found = {name: numeric[name].dropna().unique() for name in _DESIGN_COLUMNS if name in numeric}
        return {name: values for name, values in found.items() if len(values) <= _FEW_CHANCES and (values > 0).all()}

    def _require_no_hidden_design(self) -> None:
        for name, values in self._design_columns().items():
            if self._weights is None and ((values != 1).any() if name == "ratio" else len(values) > 1):
                raise SORError(
                    f"The cohort has a column {name!r}, as a biased sample does. If it means something else, rename "
                    f"it. Otherwise keep it, {GIVE_WEIGHTS}"
                )

    def _whole(self) -> Pool:
        self._require_no_hidden_design()
        if self._weights is None:
            return self
        self._copies = self._copies or self._copied(self._weights)
        return self._copies

    def _copied(self, weights: np.ndarray) -> Pool:
        remedy = "Scale them to add up to the number of subjects in the cohort."
        require_counts(weights, remedy)
        if (size := weights @ self._subjects.sizes) > limits.PANEL_ROWS:
            raise SORError(f"The weights stand for {size:,.0f} rows, and the limit is {limits.PANEL_ROWS:,}. {remedy}")
        # Rounding a running total keeps the number of copies right in each group of equal weights.
        order = np.lexsort((Streams(0).generator("rounding").random(len(weights)), weights))
        counts = np.diff(np.rint(np.cumsum(weights[order])), prepend=0).astype(int)[np.argsort(order)]
        subjects, rows = self._subjects.select(np.repeat(np.arange(len(counts)), counts))
        copy = subjects.spread(Subjects(np.append(0, np.cumsum(counts))).ranks + 1)
        # The pilot's own probabilities say nothing of a new sample, which needs their names.
        frame = self._data.drop(columns=list(self._design_columns())).take(rows).reset_index(drop=True)
        ids = frame[self._id].astype(str) + "#" + copy.astype(str)
        frame[self._id] = pd.Categorical(ids, ids.unique())
        level, memory = "subject" if self._by_subject else "observation", self._marker.memory or Memory()
        whole = Pool(Table(frame), self._id, self._marker.marker, level, self._z)
        try:
            whole._draw(Streams(0, ("trial",)), memory.variables | memory.functions)
        except SORError as error:
            raise SORError(f"The marker fails on the copies of the pilot. Let it use only columns. {error}") from None
        whole._order = RowOrder(self._order.index, self._order.places[rows][whole._order.places])
        return whole


def require_counts(weights: np.ndarray, remedy: str) -> None:
    """Weights that were scaled to a mean of 1, or less, no longer say how large the cohort is."""
    if weights.mean() < 1.001 and (weights != 1).any():
        raise SORError(f"The weights have a mean of {weights.mean():.3g}, so they are not one over a chance. {remedy}")


class Population(Pool):
    """Fixed covariates, on which correlated responses and Z are drawn afresh for each sample.

    Args:
        data: The covariates, such as `panel` makes. Within a subject, the rows must be in order of time.
        formula: The true model, such as "y ~ x * time".
        coefs: Its coefficients, in R's order or by name.
        marker: P(Z = 1), as an R expression or a function of the frame, which it sees in your order. It may use the
            response. A column's name gives Z itself, and `rnorm` is drawn afresh for each sample.
            For more than two levels it gives the level itself, as "cut(y + rnorm(length(y)), c(-Inf, -1, 1, Inf))"
            does, or else a named column of probabilities for each level.
        family: The distribution of the response, as in `sor`.
        link: A link other than the family's canonical one.
        dispersion: The variance for the normal family, or the dispersion of another: a number or a column's name.
        trials: For the binomial family, the number of trials: a number or a column's name.
        correlation: The correlation of the responses themselves, averaged over pairs (adjacent pairs, for "ar1").
        structure: "exchangeable" or "ar1".
        id: The name of the column of subjects.
        level: "subject" takes Z from each subject's first row, and "observation" gives each row its own.
        z: The name of Z's column in the samples.

    Attributes:
        coefs: The true coefficients, by name.
        latent_correlation: The parameter of the Gaussian copula that gives the responses their correlation.

    Examples:
        >>> people = simulate.panel(1000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], correlation=0.3, marker="plogis(-2 + 3 * y)")
        >>> population.coefs.to_dict()
        {'(Intercept)': -1.0, 'x': 0.5}
    """

    @memory_guard()
    def __init__(
        self,
        data: Any,
        formula: str,
        coefs: Any,
        *,
        marker: Marker,
        family: str = "binomial",
        link: str | None = None,
        dispersion: float | str = 1.0,
        trials: int | str = 1,
        correlation: float = 0.0,
        structure: str = "exchangeable",
        id: str = "id",
        level: str = "subject",
        z: str = "z",
    ) -> None:
        table = Table(data)
        super().__init__(table, id, marker, level, z)
        kind = family_of(family)
        parsed = read_formula(Source("formula", formula), list(self._data))
        if parsed.response is None or parsed.response.kind != "name":
            raise parsed.source.error(0, 'this needs a name for the response on its left, as in "y ~ x".')
        self._y, parsed = parsed.response.value, replace(parsed, response=None)
        # The formula sees the rows in the caller's order, which is that of the caller's vectors.
        frame = model_frame([parsed], table, caller_variables())
        if not frame.kept.all():
            raise SORError(f"A population's covariates must be complete. {' '.join(map(str, frame.notes))}")
        warn(*frame.notes, *frame.memory.notes.values())
        matrix = build_matrix(parsed, frame.select(self._order.places), len(self._data), drop_unused=True)
        self._basis, self._family, self._link = frame.memory, kind.name, link_name(kind, link)
        self.coefs = named_coefficients(coefs, matrix.names)
        phi = _dispersion_or_trials(kind, dispersion, trials, Table(self._data))
        with np.errstate(all="ignore"):
            eta = self.coefs.to_numpy() @ matrix.columns + offset_of(matrix)
            mean = LINKS[self._link].inverse(eta)[0] * (phi if kind.name == "binomial" else 1)
        if not kind.admits(mean, phi):
            raise SORError(
                f"These coefs give means from {mean.min():.3g} to {mean.max():.3g}, which family={kind.name!r} cannot "
                "have."
            )
        if number("correlation", correlation, below=1) < 0:
            raise SORError(f"correlation must be from 0 to below 1, not {correlation:g}.")
        self._margins = Margins(kind, mean, phi)
        self._structure = choose("structure", structure, ("exchangeable", "ar1"))
        self.latent_correlation = latent_correlation(self._margins, self._subjects, self._structure, correlation)
        self._try_marker()

    def _responses(self, streams: Streams) -> dict[str, np.ndarray]:
        generator = streams.generator("response", self._y)
        values = self._margins(latent_normals(self._subjects, self._structure, self.latent_correlation, generator))
        return {self._y: values.astype(int) if self._margins.family.discrete else values}


def _dispersion_or_trials(family: Family, dispersion: Any, trials: Any, table: Table) -> np.ndarray | float:
    """The family's parameter besides its mean: one number, or one for each row."""
    binomial = family.has_trials
    name, given = ("trials", trials) if binomial else ("dispersion", dispersion)
    for argument, value in (("trials", trials), ("dispersion", dispersion)):
        if np.ndim(value):
            raise SORError(f"{argument} must be a number or a column's name. Make the vector a column of the data.")
    if trials != 1 and not binomial:
        raise SORError(f"family={family.name!r} has no trials to set.")
    if dispersion != 1 and not family.has_dispersion:
        raise SORError(f"family={family.name!r} has no dispersion to set.")
    values = vectors.numeric(table.vector(given, name, {}), name) if isinstance(given, str) else number(name, given, 0)
    if not np.all(values > 0):
        raise SORError(f"{name} must be positive in every row.")
    if binomial and np.any(values % 1 != 0):
        raise SORError("trials must be a whole number in every row.")
    return values


def named_coefficients(coefs: Any, names: tuple[str, ...]) -> pd.Series:
    """Coefficients that were given in order or by name, as a Series in the order of `names`."""
    mismatch = SORError(f"coefs must have one value for each of: {listing(names, 30)}.")
    if hasattr(coefs, "items"):
        if set(dict(coefs)) != set(names):
            raise mismatch
        coefs = [coefs[name] for name in names]
    values = finite_numbers("coefs", coefs)
    if len(values) != len(names):
        raise mismatch
    return pd.Series(values, list(names), name="coefs")
