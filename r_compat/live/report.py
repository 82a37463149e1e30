"""What `compare` found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysor._for_r import Block, Printable, figures, html_of, html_page, to_json, write_file

TOLERANCE = 1e-5
RECORD_ENDINGS = (".html", ".json")
# Why a run has no answer, where the words are pysor's and so quote nothing.
FAILURES = {"not run": "it was not run.", "diverged": "it did not converge.", "infinite": "its answer is not finite."}
_WITHHELD = "(The message is withheld, since it could quote the data.)"
_READING_THE_TABLES = (
    "gap/SE is the difference between two estimates, in standard errors. "
    "SE gap is the relative difference between two standard errors."
)
_TITLES = {"r": "R", "r_equivalent": "R equivalent", "r_compat": "r_compat"}


@dataclass(frozen=True)
class Run:
    """One program's answer to one call.

    Attributes:
        coefs: The estimates.
        se_coefs: Their standard errors.
        seconds: The time that the fit took.
        error: Why there is no answer to use, or None if there is one.
        warnings: What the program warned of.

    Examples:
        >>> import r_compat
        >>> r_compat.Run(coefs=[1.0, 2.0], se_coefs=[0.5, 0.5]).error is None
        True
    """

    coefs: Sequence[float] = ()
    se_coefs: Sequence[float] = ()
    seconds: float = np.nan
    error: str | None = None
    warnings: Sequence[str] = ()

    def gaps(self, other: "Run") -> tuple[np.ndarray, np.ndarray]:
        """Return how far another run is from this one, for each coefficient.

        Args:
            other: A run of the same model.

        Returns:
            Its estimates less these, in these standard errors; and the relative differences in the standard errors.
            Both are NaN if it failed.

        Examples:
            >>> import r_compat
            >>> first = r_compat.Run(coefs=[1.0, 2.0], se_coefs=[0.5, 0.5])
            >>> second = r_compat.Run(coefs=[1.25, 2.0], se_coefs=[0.5, 0.625])
            >>> first.gaps(second)
            (array([0.5, 0. ]), array([0.  , 0.25]))
        """
        if other.error or len(other.coefs) != len(self.coefs):
            return np.full(len(self.coefs), np.nan), np.full(len(self.coefs), np.nan)
        errors = np.array(self.se_coefs)
        return (np.array(other.coefs) - self.coefs) / errors, np.array(other.se_coefs) / errors - 1

    def gap(self, other: "Run") -> float:
        """Return the largest of the `gaps`, whatever its sign.

        Args:
            other: A run of the same model.

        Returns:
            One number, which is NaN if the other run failed.

        Examples:
            >>> import r_compat
            >>> first = r_compat.Run(coefs=[1.0, 2.0], se_coefs=[0.5, 0.5])
            >>> second = r_compat.Run(coefs=[1.25, 2.0], se_coefs=[0.5, 0.625])
            >>> first.gap(second)
            0.5
        """
        return float(np.abs(self.gaps(other)).max())

    def matches(self, other: "Run") -> bool:
        """Return whether two runs agree.

        Args:
            other: A run of the same model.

        Returns:
            True if their `gap` is at most 1e-5.

        Examples:
            >>> import r_compat
            >>> first = r_compat.Run(coefs=[1.0, 2.0], se_coefs=[0.5, 0.5])
            >>> second = r_compat.Run(coefs=[1.25, 2.0], se_coefs=[0.5, 0.625])
            >>> first.matches(second), first.matches(first)
            (False, True)
        """
        return self.gap(other) <= TOLERANCE


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `compare` found when pysor and R ran the same call. It prints as text and as HTML.

    Attributes:
        verdict: "agree", "explained", "differ" or "unchecked".
        reason: The computation behind the verdict.
        departures: The known ways in which R's package differs from pysor on this call.
        coefnames: The names of the coefficients.
        pysor, r: Each program's `Run`.
        r_equivalent, r_compat: The same for R's equivalent call and for `r_compat.sor`, where they were needed.
        r_code: The code that R was given.
        versions: Those of R, its packages and rpy2; and of pysor, Python and the libraries that it computes with.
        notes: What was chosen for you, such as the support.
        coding: Which level of the response and of Z is 1, where labels decided that.
        package: R's package that fitted the model. It is empty if R was not run.
        handed, not_checked: What pysor worked out for R, and what R's answer does not test, as sentences.
        call, r_call, r_equivalent_call: The call in Python, the one that fits the model in R, and any equivalent one.
        formula, nobs: The model, and the number of rows that pysor fitted.
        checksums: The SHA-256 of the data, and of any other frame or vector in the call.
        date: When the comparison was made, in UTC.
        tolerance: The largest gap that counts as a match.

    Examples:
        >>> import r_compat
        >>> report = r_compat.compare(
        ...     "symptoms > 0 ~ time", "referred ~ girl", id="id", pi1_pi0_ratio="ratio", data=data[data.time < 2]
        ... )
        >>> report.verdict
        'explained'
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
    coding: list[str] = field(default_factory=list)
    package: str = ""
    handed: list[str] = field(default_factory=list)
    not_checked: list[str] = field(default_factory=list)
    call: str = ""
    r_call: str = ""
    r_equivalent_call: str = ""
    formula: str = ""
    nobs: int = 0
    checksums: dict[str, str] = field(default_factory=dict)
    date: str = ""
    tolerance: float = TOLERANCE

    def tidy(self) -> pd.DataFrame:
        """Return every estimate and standard error.

        Returns:
            A frame with a row for each coefficient. A `*_gap` is in standard errors, and a `*_se_gap` is relative.

        Examples:
            >>> import r_compat
            >>> report = r_compat.compare(
            ...     "symptoms > 0 ~ time", "referred ~ girl", id="id", pi1_pi0_ratio="ratio", data=data[data.time < 2]
            ... )
            >>> list(report.tidy())[:6]
            ['pysor', 'pysor_se', 'r', 'r_se', 'r_gap', 'r_se_gap']
        """
        columns = {"pysor": np.array(self.pysor.coefs), "pysor_se": np.array(self.pysor.se_coefs)}
        for name, run, base in self._others():
            for key, values in ((name, run.coefs), (f"{name}_se", run.se_coefs)):
                columns[key] = np.array(
                    values if len(values) == len(self.coefnames) else [np.nan] * len(self.coefnames)
                )
            columns[f"{name}_gap"], columns[f"{name}_se_gap"] = base.gaps(run)
        return pd.DataFrame(columns, pd.Index(self.coefnames, name="term"))

    to_frame = tidy

    def save(self, path: Any) -> None:
        """Write a record that can be filed, as one HTML page or as JSON.

        It has the verdict, both sets of numbers, the call in both languages, the checksums, the versions, the date and
        the tolerance. It holds no subject's rows. The text of warnings and of R's errors could, and so is withheld.

        Args:
            path: The file, whose name ends in .html or .json.

        Examples:
            >>> import r_compat, tempfile
            >>> report = r_compat.compare(
            ...     "symptoms > 0 ~ time", "referred ~ 1", id="id", pi1_pi0_ratio="ratio", data=data, method="ipw"
            ... )
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     report.save(f"{folder}/validation.html")
        """

        def write(file: Path) -> None:
            shared = self._without_messages()
            text = shared._json() if file.suffix.lower() == ".json" else shared._page()
            file.write_text(text, encoding="utf-8")

        write_file(path, RECORD_ENDINGS, write)

    def _without_messages(self) -> "Report":
        """The same report, less every message that could quote the data."""
        reason = self.reason
        runs = {}
        for name in ("pysor", *_TITLES):
            if (run := getattr(self, name)) is None:
                continue
            error = run.error
            if error and error not in FAILURES.values():
                reason = reason.replace(error, _WITHHELD)
                error = _WITHHELD
            runs[name] = replace(run, error=error, warnings=[_WITHHELD] * len(run.warnings))
        return replace(self, reason=reason, **runs)

    def _json(self) -> str:
        return to_json(asdict(self)) + "\n"

    def _page(self) -> str:
        """Call it on a report without messages."""
        counts = [f"Warnings from {title}: {len(run.warnings)}" for title, run in self._titled_runs()]
        messages = [*self._failures(), *counts, "The text of a warning can quote the data, and is withheld."]
        details = "".join(map(html_page.paragraph, [self.reason, *self._remarks()]))
        opening = html_page.verdict(f"Verdict: {self.verdict}", details, self.verdict in ("differ", "unchecked"))
        sections = {
            "The numbers": html_of([*self._tables(), _READING_THE_TABLES]),
            "The calls": html_of(self._calls()),
            "Provenance": html_of(["\n".join(self._provenance())]),
            "Messages": html_of(["\n".join(messages)]),
        }
        if self.r_code:
            sections["The code that R ran"] = html_page.code(self.r_code)
        return html_page.page("pysor beside R", opening, sections, "This record holds no subject's rows.")

    def _others(self) -> list[tuple[str, Run, Run]]:
        """Each run, with the one that it is held against."""
        runs = (
            ("r", self.r, self.pysor),
            ("r_equivalent", self.r_equivalent, self.pysor),
            ("r_compat", self.r_compat, self.r),
        )
        return [(name, run, base) for name, run, base in runs if run is not None]

    def _blocks(self) -> Sequence[Block]:
        warnings = [f"{title} warned: {text}" for title, run in self._titled_runs() for text in run.warnings]
        ending = ["\n".join(lines) for lines in (self._failures() + warnings, self._calls(), self._provenance())]
        opening = "\n".join([f"Verdict: {self.verdict}. {self.reason}", *self._remarks()])
        return [opening, *self._tables(), *filter(None, ending)]

    def _remarks(self) -> list[str]:
        handed = [f"Handed to R: {text}" for text in self.handed]
        not_checked = [f"Not checked: {text}" for text in self.not_checked]
        return [*self.departures, *handed, *not_checked, *self.notes, *self.coding]

    def _titled_runs(self) -> list[tuple[str, Run]]:
        return [("pysor", self.pysor), *((_TITLES[name], run) for name, run, _ in self._others())]

    def _failures(self) -> list[str]:
        return [f"{title} failed: {run.error}" for title, run in self._titled_runs() if run.error]

    def _tables(self) -> list[pd.DataFrame]:
        tables = []
        for name, run, base in self._others():
            title = _TITLES[name]
            first = "R" if base is self.r else "pysor"
            columns = {first: figures(base.coefs, 6), f"{first} SE": figures(base.se_coefs, 6)}
            if len(run.coefs) == len(base.coefs) and not run.error:
                gaps = [[f"{value:.1e}" for value in gap] for gap in base.gaps(run)]
                columns |= {
                    title: figures(run.coefs, 6),
                    f"{title} SE": figures(run.se_coefs, 6),
                    "gap/SE": gaps[0],
                    "SE gap": gaps[1],
                }
            tables.append(pd.DataFrame(columns, self.coefnames))
        return tables

    def _calls(self) -> list[str]:
        calls = {"In Python": self.call, "In R": self.r_call, "R's equivalent call": self.r_equivalent_call}
        return [f"{title}: {text}" for title, text in calls.items() if text]

    def _provenance(self) -> list[str]:
        second_program = f" The second program is R's {self.package}." if self.package else ""
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        r_time = f", R {self.r.seconds:.3f} s" if np.isfinite(self.r.seconds) else ""
        return [
            f"Model: {self.formula}, fitted to {self.nobs} rows.{second_program}",
            f"Tolerance: {self.tolerance:g} standard errors for an estimate, and that share of a standard error.",
            *(f"SHA-256 of {name}: {checksum}" for name, checksum in self.checksums.items()),
            f"Versions: {versions}.",
            f"Date: {self.date}.",
            f"Time: pysor {self.pysor.seconds:.3f} s{r_time}.",
        ]
