"""What a study samples from: a simulated population, or a cohort that the user has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.arguments import finite_numbers, number, whole_number
from pysor.data.call import family_of, link_name
from pysor.data.clusters import Layout, lay_out
from pysor.data.frame import model_frame
from pysor.data.response import marker as marker_of
from pysor.data.table import Table
from pysor.errors import SORError, choose, listing, suggest
from pysor.formula.context import Context, Memory
from pysor.formula.design import build_design
from pysor.formula.evaluate import evaluate
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Source, check_depth, names_in, parse
from pysor.formula.terms import read_formula
from pysor.formula.values import Factor
from pysor.method.correlation import Correlation
from pysor.method.links import LINKS
from pysor.simulate.copula import Margins, latent_correlation, latent_normals

Marker = str | Callable[[pd.DataFrame], Any]


def generator_of(seed: Any, purpose: str = "") -> np.random.Generator:
    """Each purpose has its own stream, or one seed used twice would make the responses copy the covariates."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng([whole_number("seed", seed, 0), *purpose.encode()])


def panel(subjects: int, visits: Any, *, seed: Any = 0, **covariates: Any) -> pd.DataFrame:
    """Covariates for a population: `id`, `time` from 0, and any that stay fixed within a subject.

    `visits` is a number, or several that are equally likely. A covariate is the probability of a 0/1 variable, or a
    function of a random generator and the number of subjects.
    """
    generator, count = generator_of(seed, "panel"), whole_number("subjects", subjects, 1, 10**8)
    sizes = generator.choice([whole_number("visits", size, 1) for size in finite_numbers("visits", visits)], count)
    ids = np.repeat(np.arange(count), sizes)
    columns = {"id": ids + 1, "time": np.arange(len(ids)) - (np.cumsum(sizes) - sizes)[ids]}
    for name, given in covariates.items():
        values = np.asarray(
            given(generator, count) if callable(given) else 1 * (generator.random(count) < number(name, given, 0, 1))
        )
        if values.shape != (count,) or name in columns:
            raise SORError(
                f"The covariate {name!r} must have a new name, and one value for each of the {count:,} subjects."
            )
        columns[name] = values[ids]
    return pd.DataFrame(columns)


class Pool(ABC):
    """Rows sorted by subject, and the rule that gives Z."""

    def __init__(self, data: Any, id: str, marker: Marker, level: str, z: str) -> None:
        table = Table(data)
        if not table.columns:
            raise SORError("data must be a frame with a row for each visit.")
        if not isinstance(id, str):
            raise SORError("id must be the name of a column.")
        codes = vectors.subject_codes(table.vector(id, "id", {}))[0]
        if (codes < 0).any() or not len(codes):
            raise SORError(
                f"The data must have rows, each with its id, but {id!r} is missing in {(codes < 0).sum():,}."
            )
        layout: Layout = lay_out(codes, None, codes >= 0, Correlation(), pd.RangeIndex(len(codes)))
        frame = pd.DataFrame({name: table.raw(name) for name in dict.fromkeys([*table.columns, id])})
        self._data, self._clusters = frame.take(layout.rows).reset_index(drop=True), layout.clusters
        self._id, self._z, self._marker = id, z, marker
        self._by_subject = choose("level", level, ("subject", "observation")) == "subject"
        self._memory: Memory | None = None
        self._strata: dict[Any, np.ndarray] = {}
        if not (isinstance(marker, str) or callable(marker)):
            raise SORError(
                'marker must give P(Z = 1), as an expression such as "plogis(-3 + y)" or a function of the frame.'
            )

    @abstractmethod
    def _responses(self, generator: np.random.Generator) -> dict[str, np.ndarray]: ...

    def _draw(self, generator: np.random.Generator, scope: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The columns that are new in each replicate."""
        drawn = self._responses(generator)
        rows: Any = self._clusters.edges[:-1] if self._by_subject else slice(None)
        if isinstance(self._marker, str):
            source = Source("marker", self._marker)
            check_depth(tree := parse(source), source)
            names = names_in(tree)
            wanted = [name for name in [*self._data, *drawn] if name in names or self._memory is None]
            table = Table(
                {name: drawn[name][rows] if name in drawn else self._data[name].array[rows] for name in wanted}
            )
            context = Context(table, scope or {}, self._memory or Memory(), replay=self._memory is not None)
            chance, self._memory = evaluate(tree, source, context), context.memory
            if isinstance(chance, Factor):
                chance = marker_of(self._marker, chance, self._data.index, rows).values
            chance = getattr(chance, "values", chance)
        else:
            chance = self._marker(self._data.assign(**drawn).iloc[rows])
        count = len(self._clusters) if self._by_subject else len(self._data)
        chance = vectors.numeric(chance, "marker")
        if len(chance) not in (1, count):
            raise SORError(f"marker gave {len(chance):,} values for {count:,} rows.")
        rule = "It must be a probability, or 0 and 1, with none missing."
        vectors.require((chance >= 0) & (chance <= 1), chance, self._data.index, rows, "marker", rule)
        z = (generator.random(count) < chance).astype(np.int8)
        return drawn | {self._z: self._clusters.spread(z) if self._by_subject else z}

    def _check_marker(self) -> None:
        """Try the marker once, which also fixes any of the caller's variables and any means in it."""
        if self._z in self._data and not (isinstance(self._marker, str) and self._marker == self._z):
            raise SORError(f"The data already has a column {self._z!r}. Name the marker's column with z=.")
        self._draw(np.random.default_rng(0), caller_variables())

    def _stratum_codes(self, by: tuple[str, ...], by_subject: bool) -> np.ndarray:
        """0, 1, ... for each subject's stratum, or each row's."""
        if (by, by_subject) not in self._strata:
            for name in by:
                if name not in self._data:
                    raise SORError(
                        f"The design is stratified by {name!r}, which is not a covariate.{suggest(name, self._data)}"
                    )
                if self._data[name].isna().any():
                    raise SORError(f"The design is stratified by {name!r}, which has missing values.")
            codes = (
                self._data.groupby(list(by), observed=True).ngroup().to_numpy()
                if by
                else np.zeros(len(self._data), int)
            )
            if by_subject and (codes != self._clusters.spread(codes[self._clusters.edges[:-1]])).any():
                raise SORError(f"Subjects cannot be stratified by {listing(by)}, which changes within a subject.")
            self._strata[by, by_subject] = codes[self._clusters.edges[:-1]] if by_subject else codes
        return self._strata[by, by_subject]

    def draw(self, seed: Any = 0) -> pd.DataFrame:
        """The whole of it, with Z."""
        return self._data.assign(**self._draw(generator_of(seed, "everyone")))


class Cohort(Pool):
    """A complete cohort of the user's, to draw designs from.

    Args:
        data: The cohort, with its responses.
        marker: The column that holds Z; or P(Z = 1), as an R expression or a function of the frame, drawn afresh
            for each sample.
        id: The column of subjects.
        level: "subject" takes Z from each subject's first row, and "observation" gives each row its own.
        z: The name of Z's column in the samples.
    """

    def __init__(self, data: Any, *, marker: Marker, id: str = "id", level: str = "subject", z: str = "z") -> None:
        super().__init__(data, id, marker, level, z)
        self._check_marker()

    def _responses(self, generator: np.random.Generator) -> dict[str, np.ndarray]:
        return {}


class Population(Pool):
    """Fixed covariates, on which correlated responses and Z are drawn afresh for each sample.

    Args:
        data: The covariates, such as `panel` makes.
        formula: The true model, such as "y ~ x * time".
        coefs: Its coefficients, in R's order or by name.
        family, link: As in `sor`.
        dispersion: The variance for the normal family, or the dispersion of another: a number or a column's name.
        trials: For the binomial family, the number of trials: a number or a column's name.
        correlation: That of the responses themselves, averaged over pairs (adjacent pairs, for "ar1").
        structure: "exchangeable" or "ar1".
        marker, id, level, z: As in `Cohort`.
    """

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
        super().__init__(data, id, marker, level, z)
        kind, table = family_of(family), Table(self._data)
        parsed = read_formula(Source("formula", formula), table.columns)
        if parsed.response is None or parsed.response.kind != "name":
            raise parsed.source.error(0, 'this needs a name for the response on its left, as in "y ~ x".')
        self._y, parsed = parsed.response.value, replace(parsed, response=None)
        frame = model_frame([parsed], table, caller_variables())
        if not frame.kept.all():
            raise SORError(f"A population's covariates must be complete. {frame.notes[0]}")
        design = build_design(parsed, frame.values, len(self._data), drop_unused=True)
        self._basis, self._family, self._link = frame.memory, kind.name, link_name(kind, link)
        self.coefs = named_coefficients(coefs, design.names)
        if (dispersion != 1 and not kind.has_dispersion) or (trials != 1 and kind.name != "binomial"):
            raise SORError(f"family={kind.name!r} has no {'trials' if trials != 1 else 'dispersion'} to set.")
        name, given = ("trials", trials) if kind.name == "binomial" else ("dispersion", dispersion)
        phi: Any = (
            vectors.numeric(table.vector(given, name, {}), name) if isinstance(given, str) else number(name, given, 0)
        )
        if not np.all((phi > 0) & ((phi % 1 == 0) | (name != "trials"))):
            raise SORError(f"{name} must be positive{' and whole' * (name == 'trials')} in every row.")
        with np.errstate(all="ignore"):
            eta = self.coefs.to_numpy() @ design.columns + (0 if design.offset is None else design.offset)
            mean = LINKS[self._link].inverse(eta)[0] * (phi if name == "trials" else 1)
        if not kind.admits(mean, phi):
            raise SORError(
                f"These coefs give means from {mean.min():.3g} to {mean.max():.3g}, which family={kind.name!r} cannot "
                "have."
            )
        if number("correlation", correlation, below=1) < 0:
            raise SORError(f"correlation must be from 0 to below 1, not {correlation:g}.")
        self._margins, self._structure = (
            Margins(kind, mean, phi),
            choose("structure", structure, ("exchangeable", "ar1")),
        )
        self.latent_correlation = latent_correlation(self._margins, self._clusters, self._structure, correlation)
        self._check_marker()

    def _responses(self, generator: np.random.Generator) -> dict[str, np.ndarray]:
        values = self._margins(latent_normals(self._clusters, self._structure, self.latent_correlation, generator))
        return {self._y: values.astype(int) if self._margins.family.discrete else values}


def named_coefficients(coefs: Any, names: tuple[str, ...]) -> pd.Series:
    by_name = hasattr(coefs, "items")
    values = finite_numbers("coefs", [dict(coefs).get(name, 0) for name in names] if by_name else coefs)
    if len(values) != len(names) or (by_name and set(dict(coefs)) != set(names)):
        raise SORError(f"coefs must have one value for each of: {listing(names, 30)}.")
    return pd.Series(values, list(names), name="coefs")
