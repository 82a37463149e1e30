"""Wald inference for estimates from one data set, or by Rubin's rules from several imputations of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pysor.data.arguments import number
from pysor.errors import SORError
from pysor.method.freedom import Freedom

_RANK_TOLERANCE = 1e-12  # a smaller singular value of the scaled hypotheses counts as 0
_NO_FREEDOM = 1e-6  # fewer degrees of freedom than this are 0 but for rounding


class TooFewClustersError(SORError):
    """A joint test has no degrees of freedom left."""


def critical_value(level: float, df: float = np.inf) -> float:
    return float(critical_values(level, np.array(df)))


def critical_values(level: float, df: np.ndarray) -> np.ndarray:
    """The quantiles of t for two-sided intervals, and of the normal distribution where `df` is infinite."""
    tail = (1 + number("level", level, 0, 1)) / 2
    return np.where(df == np.inf, special.ndtri(tail), special.stdtrit(df, tail))


def root_of_combinations(root: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """root @ weights. A quantity with no standard error has NaN, and spoils only the combinations that use it."""
    has_no_error = np.isnan(root).any(axis=0)
    if not has_no_error.any():
        return np.asarray(root @ weights)
    return np.where(weights[has_no_error].any(axis=0), np.nan, root[:, ~has_no_error] @ weights[~has_no_error])


@dataclass(frozen=True)
class Estimates:
    """k quantities, from each of m data sets.

    Attributes:
        values: The estimates, (m, k).
        roots: For each data set, R with R'R their covariance.
        complete_df: The degrees of freedom without missing data: the subjects, less the coefficients.
        reference_df: Those of t for an average contrast in one data set. They are infinite for the normal distribution.
        freedom: For each data set, what gives each quantity its own degrees of freedom. It is empty for the normal
            distribution, and for a file of format 1, in which `reference_df` serves for every quantity.
    """

    values: np.ndarray
    roots: Sequence[np.ndarray]
    complete_df: int
    reference_df: float = np.inf
    freedom: Sequence[Freedom] = ()

    @property
    def imputations(self) -> int:
        return len(self.values)

    def combination(self, weights: np.ndarray, constants: np.ndarray | float = 0.0) -> "Estimates":
        """Linear combinations, one for each row of `weights`."""
        roots = [root_of_combinations(root, weights.T) for root in self.roots]
        freedom = [each.combination(weights) for each in self.freedom]
        return replace(self, values=self.values @ weights.T + constants, roots=roots, freedom=freedom)

    def derived(self, values: np.ndarray, root: np.ndarray, slopes: np.ndarray) -> "Estimates":
        """Other quantities from one data set, given their own `root` and their derivatives by these, (new, k)."""
        return replace(self.combination(slopes), values=values[None], roots=[root])

    def log(self) -> "Estimates":
        """The logarithms, by the delta method."""
        roots = [root / values for root, values in zip(self.roots, self.values, strict=True)]
        freedom = [each.combination(np.diag(1 / self.values[place])) for place, each in enumerate(self.freedom)]
        return replace(self, values=np.log(self.values), roots=roots, freedom=freedom)

    def covariance(self) -> np.ndarray:
        """For several imputations it is the total, T = U + (1 + 1 / m) B."""
        within = np.mean([root.T @ root for root in self.roots], axis=0)
        if self.imputations == 1:
            return np.asarray(within)
        return within + (1 + 1 / self.imputations) * np.atleast_2d(np.cov(self.values, rowvar=False))

    def table(self, level: float, exponentiate: bool = False, terms: Sequence[str] | None = None) -> pd.DataFrame:
        """The columns of `SORResult.tidy`. Several imputations give t in place of z, and add `df` and `fmi`."""
        m, estimate = self.imputations, self.values.mean(axis=0)
        variance = np.mean([(root**2).sum(axis=0) for root in self.roots], axis=0)
        df = np.full(len(estimate), self.reference_df if m == 1 else min(self.complete_df, self.reference_df))
        if self.freedom:
            df = np.where(np.isnan(variance), np.nan, np.min([each.each() for each in self.freedom], axis=0))
        of_t = {"df": df} if self.reference_df < np.inf else {}
        with np.errstate(all="ignore"):
            if m > 1:
                from_missing = (1 + 1 / m) * self.values.var(axis=0, ddof=1)
                variance = variance + from_missing
                df = _barnard_rubin(from_missing / variance, m, df)
                of_t = {"df": df, "fmi": 1 - (df + 1) / (df + 3) * (1 - from_missing / variance)}
            error = np.sqrt(variance)
            half = error * critical_values(level, df)
            statistic, shown = estimate / error, np.exp if exponentiate else np.asarray
            columns = {
                "estimate": shown(estimate),
                "std_error": error,
                "statistic": statistic,
                "p_value": 2 * (special.stdtr(df, -np.abs(statistic)) if of_t else special.ndtr(-np.abs(statistic))),
                "conf_low": shown(estimate - half),
                "conf_high": shown(estimate + half),
            }
        return pd.DataFrame(columns | of_t, None if terms is None else pd.Index(terms, name="term"))

    def joint_test(self) -> dict[str, float]:
        """That all of the quantities are 0. `df` is the rank of their covariance."""
        m, within = self.imputations, np.vstack(self.roots) / np.sqrt(self.imputations)
        if np.isnan(within).any():
            raise TooFewClustersError(
                "Some of these coefficients rest on one cluster each, and have no standard error."
            )
        scale = np.linalg.norm(within, axis=0)
        scale[scale == 0] = 1
        _, singular, directions = np.linalg.svd(within / scale, full_matrices=False)
        used = singular > _RANK_TOLERANCE
        standardised = self.values / scale @ directions[used].T / singular[used]
        statistic = float(np.sum(standardised.mean(axis=0) ** 2))
        df = int(used.sum())
        if not df or (m == 1 and self.reference_df == np.inf):
            return {"statistic": statistic, "df": df, "p_value": float(special.chdtrc(df, statistic))}
        shrinkage = 1.0
        denominator = self.reference_df if m == 1 else min(self.complete_df, self.reference_df)
        if self.freedom:
            shrinkage, denominator = self._hotelling(directions[used] / scale)
        f_ratio = shrinkage * statistic / df
        if m > 1:
            increase = (1 + 1 / m) * float(standardised.var(axis=0, ddof=1).mean())
            statistic = f_ratio = f_ratio / (1 + increase)
            denominator = _reiter(increase, df, m, denominator)
        test = {"statistic": statistic, "df": df, "p_value": float(special.fdtrc(df, denominator, f_ratio))}
        return test | {"df_denominator": denominator} if m > 1 or self.freedom else test

    def _hotelling(self, hypotheses: np.ndarray) -> tuple[float, float]:
        """For q distinct hypotheses, (eta - q + 1) / eta times Wald's statistic over q is F on q and eta - q + 1."""
        eta = min(each.combination(hypotheses).joint() for each in self.freedom)
        denominator = eta - (len(hypotheses) - 1)
        if not denominator > _NO_FREEDOM:
            raise TooFewClustersError(
                f"A joint test of {len(hypotheses)} hypotheses needs more than {len(hypotheses) - 1} degrees of "
                f"freedom, and these have {eta:.3g}: too few subjects or clusters bear on them. Test fewer at a time, "
                "or merge levels."
            )
        return denominator / eta, denominator


def _reiter(increase: float, tested: int, imputations: int, complete_df: float) -> float:
    """The denominator's degrees of freedom for D1, from the mean relative increase in variance (Reiter, 2007)."""
    t, v = tested * (imputations - 1), (complete_df + 1) / (complete_df + 3) * complete_df
    a = increase * t / max(t - 2, 1)
    two, four = v - 2 * (1 + a), v - 4 * (1 + a)
    if t <= 4 or four <= 0:
        # His expansion fails here. Those of Li, Raghunathan and Rubin are bounded as Barnard and Rubin's are.
        inverse = 2 * (increase / (1 + increase)) ** 2 / (t * (1 + 1 / tested))
        return 1 / (inverse + (1 + increase) / v)
    terms = two / ((1 + a) ** 2 * four) + (8 * two / four + 4) / ((1 + a) * four)
    terms += 4 / (four * two) + 16 * two / four**3 + 8 / four**2
    return 4 + 1 / (1 / four + a**2 * terms / (t - 4))


def _barnard_rubin(missing_share: np.ndarray, imputations: int, complete_df: np.ndarray) -> np.ndarray:
    """Barnard and Rubin's (1999) degrees of freedom, from the share of the variance that the missing data cause."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    return 1 / (missing_share**2 / (imputations - 1) + 1 / observed)
