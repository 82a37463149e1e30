"""How the estimators of a study did, with Monte Carlo errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysor.results.printing import Block, Printable, figures

_KEYS = ["design", "analysis", "term"]


class Study(Printable):
    """The result of `study`.

    Attributes:
        estimates: Each replicate's estimates and standard errors.
        failures: Each fit that failed, with its cause.
        truth: What bias and coverage are measured against.
    """

    def __init__(
        self,
        records: list[tuple[Any, ...]],
        pairs: list[tuple[str, str]],
        truth: pd.Series,
        reference: tuple[str, str],
        critical: float,
    ) -> None:
        self.truth, self._pairs, self._reference, self._critical = truth, pairs, reference, critical
        self.failures = pd.DataFrame(
            [r[:4] for r in records if r[3]], columns=["design", "analysis", "replicate", "cause"]
        )
        self.estimates = pd.DataFrame(
            [(*r[:3], *row) for r in records if not r[3] for row in zip(*r[4:], strict=True)],
            columns=["design", "analysis", "replicate", "term", "estimate", "std_error"],
        )

    def tidy(self) -> pd.DataFrame:
        """One row for each design, analysis and coefficient. Each `*_mcse` is a Monte Carlo standard error."""
        groups = dict(iter(self.estimates.groupby(_KEYS, sort=False)))
        rows = []
        for pair in self._pairs:
            failed = int(((self.failures["design"] == pair[0]) & (self.failures["analysis"] == pair[1])).sum())
            for term in [key[2] for key in groups if key[:2] == pair] or self.truth.index:
                own, base = (groups.get((*key, term), self.estimates[:0]) for key in (pair, self._reference))
                truth = self.truth.get(term, np.nan)
                row = dict(zip(_KEYS, (*pair, term), strict=True)) | {
                    "truth": truth,
                    "fits": len(own),
                    "failed": failed,
                }
                rows.append(row | _accuracy(own, truth, self._critical) | _efficiency(own, base))
        return pd.DataFrame(rows)

    def _blocks(self) -> Sequence[Block]:
        table = self.tidy()
        columns = {"truth": figures(table["truth"], 3)}
        for name, scale, digits in (("bias", 1, None), ("coverage", 100, 1), ("power", 100, 1), ("efficiency", 1, 2)):
            parts = [table[name], table[f"{name}_mcse"]]
            shown = [
                [f"{scale * value:.{digits}f}" for value in part] if digits else figures(part, 4) for part in parts
            ]
            columns[name + " %" * (scale == 100)] = [f"{value} ({error})" for value, error in zip(*shown, strict=True)]
        columns["failed"] = [*map(str, table["failed"])]
        labels = table["design"] + ", " + table["analysis"] + ": " + table["term"]
        heading = f"Monte Carlo errors are in brackets. Efficiency is relative to {', '.join(self._reference)}."
        return [heading, pd.DataFrame(columns, list(labels))]


def _accuracy(own: pd.DataFrame, truth: float, critical: float) -> dict[str, float]:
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
    estimates = [rows.set_index("replicate")["estimate"] for rows in (base, own)]
    squares = [(values - values.mean()) ** 2 for values in estimates]
    shares = [(square / square.mean() - 1) / len(square) for square in squares]
    ratio = estimates[0].var() / estimates[1].var()
    return {"efficiency": ratio, "efficiency_mcse": ratio * np.linalg.norm(shares[0].sub(shares[1], fill_value=0))}
