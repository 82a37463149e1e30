"""What `compare` found."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor.results.printing import Block, Printable, figures

TOLERANCE = 1e-5


@dataclass(frozen=True)
class Run:
    """One program's answer to one call. `error` is set where there is none, or it did not converge."""

    coefs: Sequence[float] = ()
    se_coefs: Sequence[float] = ()
    seconds: float = np.nan
    error: str | None = None
    warnings: Sequence[str] = ()

    def gaps(self, other: "Run") -> tuple[np.ndarray, np.ndarray]:
        """The other's estimates less these, in these standard errors; and the relative difference in those."""
        if other.error or len(other.coefs) != len(self.coefs):
            return np.full(len(self.coefs), np.nan), np.full(len(self.coefs), np.nan)
        errors = np.array(self.se_coefs)
        return (np.array(other.coefs) - self.coefs) / errors, np.array(other.se_coefs) / errors - 1

    def gap(self, other: "Run") -> float:
        return float(np.abs(self.gaps(other)).max())

    def matches(self, other: "Run") -> bool:
        return self.gap(other) <= TOLERANCE


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """pysor and R on the same call.

    Attributes:
        verdict: "agree", "explained", "differ" or "unchecked".
        reason: The computation behind the verdict.
        departures: Those of R's that apply to the call.
        pysor, r: Each program's `coefs`, `se_coefs`, `seconds`, `error` and `warnings`.
        r_equivalent, r_compat: The same for R's equivalent call and for `r_compat.sor`, where they were needed.
        r_code: The call that R was given.
    """

    verdict: str
    reason: str
    departures: list[str]
    coefnames: list[str]
    pysor: Run
    r: Run
    r_equivalent: Run | None
    r_compat: Run | None
    r_code: str
    versions: dict[str, str]
    notes: list[str]

    def tidy(self) -> pd.DataFrame:
        """Every estimate and standard error. `*_gap` is in standard errors, and `*_se_gap` is relative."""
        columns = {"pysor": np.array(self.pysor.coefs), "pysor_se": np.array(self.pysor.se_coefs)}
        for name, run, base in self._others():
            for key, values in ((name, run.coefs), (f"{name}_se", run.se_coefs)):
                columns[key] = np.array(
                    values if len(values) == len(self.coefnames) else [np.nan] * len(self.coefnames)
                )
            columns[f"{name}_gap"], columns[f"{name}_se_gap"] = base.gaps(run)
        return pd.DataFrame(columns, pd.Index(self.coefnames, name="term"))

    to_frame = tidy

    def _others(self) -> list[tuple[str, Run, Run]]:
        """Each run, with the one that it is held against."""
        runs = (
            ("r", self.r, self.pysor),
            ("r_equivalent", self.r_equivalent, self.pysor),
            ("r_compat", self.r_compat, self.r),
        )
        return [(name, run, base) for name, run, base in runs if run is not None]

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = ["\n".join([f"Verdict: {self.verdict}. {self.reason}", *self.departures, *self.notes])]
        titles = {"r": "R", "r_equivalent": "R equivalent", "r_compat": "r_compat"}
        messages = [f"pysor warned: {warning}" for warning in self.pysor.warnings]
        for name, run, base in self._others():
            title, first = titles[name], "R" if base is self.r else "pysor"
            messages += [f"{title} warned: {warning}" for warning in run.warnings] + [
                f"{title} failed: {run.error}"
            ] * bool(run.error)
            columns = {first: figures(base.coefs, 6), f"{first} SE": figures(base.se_coefs, 6)}
            if len(run.coefs) == len(base.coefs) and not run.error:
                gaps = [[f"{value:.1e}" for value in gap] for gap in base.gaps(run)]
                columns |= {
                    title: figures(run.coefs, 6),
                    f"{title} SE": figures(run.se_coefs, 6),
                    "gap/SE": gaps[0],
                    "SE gap": gaps[1],
                }
            blocks.append(pd.DataFrame(columns, self.coefnames))
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        messages.append(f"Time: pysor {self.pysor.seconds:.3f} s, R {self.r.seconds:.3f} s ({versions}).")
        return [*blocks, "\n".join(messages)]
