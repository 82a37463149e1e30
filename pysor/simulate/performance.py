"""How the estimators of a study did, with Monte Carlo errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysor.results.render.printing import Block, Printable, figures
from pysor.results.wald import critical_value

_KEYS = ["design", "analysis", "term"]


class Outcome(NamedTuple):
    """One fit of a study. `cause` says why it failed; then it has no estimates."""

    design: str
    analysis: str
    replicate: int
    cause: str | None = None
    terms: Sequence[str] = ()
    estimates: Sequence[float] = ()
    errors: Sequence[float] = ()
    df: Sequence[float] = ()  # of t, for each term; infinite where intervals use the normal distribution


class Study(Printable):
    """How the estimators did in a replicated study, as `study` returns it. It prints as a table.

    Attributes:
        estimates: A row for each design, analysis, replicate and term, with its `estimate` and `std_error`.
            If any fit has `t_reference`, `df` has the degrees of freedom.
        failures: A row for each fit that failed, with its `cause`. These fits are left out of the figures.
        truth: The coefficients that bias and coverage are measured against.

    Examples:
        >>> people = simulate.panel(2000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> model = {"y_formula": "y ~ x", "w1_formula": "z ~ x + I(time > 0)", "w2_formula": "~ I(time > 0)"}
        >>> result = simulate.study(population, [simulate.AVS(300)], model, replicates=4, progress=False)
        >>> len(result.estimates), len(result.failures)
        (24, 0)
    """

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        pairs: list[tuple[str, str]],
        truth: pd.Series,
        reference: tuple[str, str],
        level: float,
    ) -> None:
        self.truth, self._pairs, self._reference, self._level = truth, pairs, reference, level
        keys = ["design", "analysis", "replicate"]
        failures = [(fit.design, fit.analysis, fit.replicate, fit.cause) for fit in outcomes if fit.cause]
        self.failures = pd.DataFrame(failures, columns=[*keys, "cause"])
        estimates = [
            (fit.design, fit.analysis, fit.replicate, *coefficient)
            for fit in outcomes
            for coefficient in zip(fit.terms, fit.estimates, fit.errors, strict=True)
        ]
        self.estimates = pd.DataFrame(estimates, columns=[*keys, "term", "estimate", "std_error"])
        df = np.array([each for fit in outcomes for each in fit.df])
        if np.isfinite(df).any():
            self.estimates["df"] = df

    def tidy(self) -> pd.DataFrame:
        """Return the figures of the study, with a row for each design, analysis and coefficient.

        Returns:
            `truth`, and the numbers of `fits` and of `failed` fits. `bias` is the mean estimate minus the truth, `sd`
            the standard deviation of the estimates, and `mean_se` their mean standard error. `coverage` is the share of
            intervals that hold the truth, and `power` the share that leave out 0. `efficiency` is the reference's
            variance over this one's. Each `*_mcse` is a Monte Carlo standard error.

        Examples:
            >>> people = simulate.panel(2000, visits=3, x=0.3)
            >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
            >>> model = {"y_formula": "y ~ x", "w1_formula": "z ~ x + I(time > 0)", "w2_formula": "~ I(time > 0)"}
            >>> result = simulate.study(population, [simulate.AVS(300)], model, replicates=4, progress=False)
            >>> result.tidy().query("term == 'x'")["analysis"].tolist()
            ['naive', 'IPW', 'SOR']
        """
        groups = dict(iter(self.estimates.groupby(_KEYS, sort=False)))
        rows, nothing = [], self.estimates[:0]
        for pair in self._pairs:
            failed = int(((self.failures["design"] == pair[0]) & (self.failures["analysis"] == pair[1])).sum())
            for term in [key[2] for key in groups if key[:2] == pair] or self.truth.index:
                own, base = (groups.get((*key, term), nothing) for key in (pair, self._reference))
                truth = self.truth.get(term, np.nan)
                row = dict(zip(_KEYS, (*pair, term), strict=True)) | {
                    "truth": truth,
                    "fits": len(own),
                    "failed": failed,
                }
                rows.append(row | _accuracy(own, truth, self._level) | _efficiency(own, base))
        return pd.DataFrame(rows)

    def _blocks(self) -> Sequence[Block]:
        table = self.tidy()
        columns = {"truth": figures(table["truth"], 3)}
        biases = zip(figures(table["bias"]), figures(table["bias_mcse"]), strict=True)
        columns["bias"] = [f"{bias} ({error})" for bias, error in biases]
        columns["coverage %"] = _with_errors(100 * table["coverage"], 100 * table["coverage_mcse"], 1)
        columns["power %"] = _with_errors(100 * table["power"], 100 * table["power_mcse"], 1)
        columns["efficiency"] = _with_errors(table["efficiency"], table["efficiency_mcse"], 2)
        columns["failed"] = [*map(str, table["failed"])]
        labels = table["design"] + ", " + table["analysis"] + ": " + table["term"]
        heading = f"Monte Carlo errors are in brackets. Efficiency is relative to {', '.join(self._reference)}."
        return [heading, pd.DataFrame(columns, list(labels))]


def _with_errors(values: pd.Series, errors: pd.Series, digits: int) -> list[str]:
    return [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in zip(values, errors, strict=True)]


def _accuracy(own: pd.DataFrame, truth: float, level: float) -> dict[str, float]:
    critical = own["df"].map(lambda df: critical_value(level, df)) if "df" in own else critical_value(level)
    estimates, errors, root = own["estimate"], own["std_error"], np.sqrt(max(len(own), 1))
    found = {
        "bias": estimates.mean() - truth,
        "bias_mcse": estimates.std() / root,
        "sd": estimates.std(),
        "mean_se": errors.mean(),
    }
    covered = ((estimates - truth).abs() <= critical * errors).mean() if np.isfinite(truth) else np.nan
    for name, share in (("coverage", covered), ("power", (estimates.abs() > critical * errors).mean())):
        found |= {name: share, f"{name}_mcse": np.sqrt(share * (1 - share)) / root}
    return found


def _efficiency(own: pd.DataFrame, base: pd.DataFrame) -> dict[str, float]:
    """The ratio of variances. Its error allows for heavy tails, and for both having seen the same replicates."""
    if min(len(own), len(base)) < 2:
        return {"efficiency": np.nan, "efficiency_mcse": np.nan}
    estimates = [rows["estimate"].to_numpy() for rows in (base, own)]
    squares = [(values - values.mean()) ** 2 for values in estimates]
    with np.errstate(all="ignore"):  # a design that takes everyone has no variance
        shares = [(square / square.mean() - 1) / len(square) for square in squares]
        ratio = estimates[0].var(ddof=1) / estimates[1].var(ddof=1)
    differences = np.bincount(np.append(base["replicate"], own["replicate"]), np.append(shares[0], -shares[1]))
    return {"efficiency": ratio, "efficiency_mcse": ratio * np.linalg.norm(differences)}
