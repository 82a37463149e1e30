"""The report that `check()` returns."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import AUXILIARY_MODEL
from pysor.diagnostics.curves import distributions, shares_by_response
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.diagnostics.leaving import retention
from pysor.diagnostics.unused_precision import unused_precision
from pysor.errors import SORError, warn
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance, with_used_columns_only
from pysor.fitting.small_samples import corrected_if_small
from pysor.method.scores import MEAN
from pysor.results.findings import Wording, findings, verdict_of
from pysor.results.paper.disclosure import shareable_call
from pysor.results.record import Record
from pysor.results.render.check_figure import CheckPanels, check_figure
from pysor.results.render.labels import Labels
from pysor.results.render.printing import Block, Printable, figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = TypeVar("Result")


class Check(Printable, Generic[Result]):
    """What the checks of a fit found, and which fit to report, as `SORResult.check` returns it.

    A pickled check holds the columns that the model used, for the sake of `recommended`, and no others.

    Attributes:
        reason: Why `recommended` is the fit to report, in a sentence.
        assumptions: A row for each assumption of the fit that could be tested, in the order of the findings.
            It has the `p_value`, whether it is `rejected`, the largest `gap` that it makes, in standard errors, and
            whether it is `in_doubt`: not rejected, but with p below 0.05, or below 0.1 with a gap of at least a half.
            An assumption that the design itself breaks is rejected with no p-value.
        statistic: d' V^-1 d, for the difference d between this fit and IPW, whose sandwich covariance is V.
        df: The rank of V.
        p_value: That of the statistic, from the chi-squared distribution. It runs too small where there are few
            subjects for each coefficient, so the findings quote a test of each coefficient in turn instead.
        by_coefficient: The same comparison for each coefficient.
        means: The observed and the fitted mean in each group of each covariate, and whether they are `far` apart.
        spread: Observed over fitted variance under SOR, overall and at each end of each covariate.
        h_p_value: The score test of h against a richer one. It is NaN where there is none richer.
        calibration: The observed and the fitted share of Z, by groups of the fitted share.
        calibration_p_value: The score test of those groups.

    Examples:
        >>> fit.check().assumptions["rejected"].any().item()
        False
    """

    def __init__(
        self, diagnosis: Diagnosis, as_result: Callable[[Fitted], Result], wording: Wording, level: float = 0.95
    ) -> None:
        self._level = level
        self._diagnosis = diagnosis
        self._as_result = as_result
        self._vocabulary = Record.of(diagnosis.compared.checked).vocabulary
        self._exponentiate = wording.as_ratios
        self._min_count = wording.min_count
        self._wording = wording
        found = findings(diagnosis, wording)
        self._faults = found.faults
        self._others = found.others
        self.reason = diagnosis.recommendation.reason
        verdicts = [
            (
                verdict.test.p_value,
                verdict.is_rejected,
                verdict.difference.largest if verdict.difference else np.nan,
                verdict.is_in_doubt,
            )
            for verdict in diagnosis.verdicts
        ]
        names = pd.Index([verdict.assumption for verdict in diagnosis.verdicts], name="assumption")
        self.assumptions = pd.DataFrame(verdicts, names, ["p_value", "rejected", "gap", "in_doubt"])

        difference, method = diagnosis.against_ipw, diagnosis.compared.checked.method.lower()
        self.statistic, self.df, self.p_value = difference.statistic, difference.df, difference.hausman_p_value
        columns = {method: difference.first, "ipw": difference.second}
        columns["difference"] = difference.first - difference.second
        columns |= {"std_error": difference.std_error, "p_value": difference.coefficient_p_values}
        self.by_coefficient = pd.DataFrame(columns, pd.Index(difference.names, name="term"))

        auxiliary = diagnosis.auxiliary
        self.means, self.spread = diagnosis.means, diagnosis.spread
        self.h_p_value = auxiliary.richer_h.p_value if auxiliary else np.nan
        self.calibration = auxiliary.calibration if auxiliary else pd.DataFrame(columns=["rows", "observed", "fitted"])
        self.calibration_p_value = auxiliary.calibration_test.p_value if auxiliary else np.nan

    @cached_property
    def findings(self) -> list[str]:
        """All but the verdict, in sentences, with any assumption that is rejected or in doubt first, the worst on top.

        If the cohort has unused columns that would make the fit markedly more precise, one finding says by how much.
        """
        # That takes another fit, so it waits until the findings are read.
        remark = unused_precision(self._diagnosis.compared, self._diagnosis.recommendation.fitted)
        *others, what_to_report = self._others
        return [*self._faults, *others, *([] if remark is None else [self._wording.message(remark)]), what_to_report]

    @cached_property
    def _recommended(self) -> Fitted:
        """With the kind of standard error that the user asked for, and corrected if the sample is small."""
        checked = self._diagnosis.compared.checked
        chosen = self._diagnosis.recommendation.fitted
        if chosen.covariance != checked.covariance:
            chosen = fit_by(chosen.method, with_covariance(chosen.prepared, checked.covariance.kind))
        chosen = corrected_if_small(chosen)
        given = [*map(str, checked.notes)]
        warn(*(note for note in chosen.notes if str(note) not in given))
        # The check has given these already. They stay with the fit and with its refits.
        carried = [note for note in self._diagnosis.recommendation.warnings if str(note) not in map(str, chosen.notes)]
        prepared = replace(chosen.prepared, notes=(*chosen.prepared.notes, *carried))
        return replace(chosen, prepared=prepared, notes=(*chosen.notes, *carried)) if carried else chosen

    @cached_property
    def _verdict(self) -> tuple[str, bool]:
        return verdict_of(self._diagnosis, self._recommended, bool(self._faults))

    @property
    def verdict(self) -> str:
        """Which fit to report, and what speaks against this one. The printed check and the report open with it."""
        return self._verdict[0]

    @cached_property
    def recommended(self) -> Result:
        """The one fit to report, as a `SORResult`. Its `call` is the call that gives it, and `reason` says why.

        It is the most precise fit that the data do not contradict. Otherwise it is IPW under independence, calibrated
        if there is a cohort. It has models of dropout and of missed visits if those depend on the responses, and the
        call gives `waves`. Where the data cannot settle something, it keeps your estimator and carries a warning.
        In a small sample it has `cov_type="bias_reduced"` and `t_reference=True`. A confirmatory study should fix its
        estimator beforehand.
        """
        return self._as_result(self._recommended)

    def plot(self, ax: Any = None, *, terms: Any = None, labels: Any = None) -> "Figure":
        """Draw the estimates of each estimator, the means by covariate, and the fit's auxiliary model and distribution.

        Args:
            ax: The matplotlib axes to draw on, one for each panel. By default a new figure is made.
            terms: The coefficients to draw in the first panel, in order. By default, all.
            labels: A mapping from a variable's name, or from any other text in the plot, to the text to show.

        Returns:
            A matplotlib figure of up to six panels. A fit has none for an assumption that it does not make.
            If subjects left, the last shows who stayed after each wave, by their response there.

        Examples:
            >>> len(fit.check().plot().axes)
            6
        """
        return check_figure(self._panels, ax, terms, Labels(labels, vocabulary=self._vocabulary))

    @cached_property
    def _panels(self) -> CheckPanels:
        diagnosis = self._diagnosis
        checked, fits = diagnosis.compared.checked, _shown_fits(diagnosis)
        shares = curves = None
        if checked.estimator.uses_auxiliary_model and diagnosis.auxiliary:
            suspect = [v for v in diagnosis.verdicts if v.assumption == AUXILIARY_MODEL and v.is_suspect]
            split_by = suspect[0].test.covariate if suspect else None
            shares = shares_by_response(checked.sample, checked.study, diagnosis.auxiliary.fitted, split_by)
        if checked.estimator.uses_distribution:
            with suppress(SORError):  # h need not be finite beyond the user's own support
                curves = distributions(checked)
        errors = {name: np.linalg.norm(fit.plain_influence[MEAN], axis=0) for name, fit in fits.items()}
        study = checked.study
        return CheckPanels(
            response=checked.data.y.name,
            marker="" if len(study.levels) != 2 else f"{study.z.name} = {study.levels[1]}",
            estimates=pd.DataFrame({name: fit.solution.beta for name, fit in fits.items()}, checked.names),
            errors=pd.DataFrame(errors, checked.names),
            means=self.means,
            spread=self.spread if checked.estimator.uses_distribution else self.spread[:0],
            shares=shares,
            distributions=curves,
            retention=retention(checked.visits),
        )

    @cached_property
    def _printed(self) -> list[Block]:
        fits, chosen = _shown_fits(self._diagnosis), self._recommended
        record, shown = Record.of(chosen), np.exp if self._exponentiate else np.asarray
        estimates = pd.DataFrame({name: figures(shown(fit.solution.beta)) for name, fit in fits.items()}, chosen.names)
        table = record.table(self._level, self._exponentiate)
        headings = {"estimate": "Estimate", "std_error": "Std. err."}
        headings |= {f"conf_{end}": f"{100 * self._level:g}% {end}" for end in ("low", "high")}
        blocks: list[Block] = [self.verdict, "\n".join(f"- {finding}" for finding in self.findings)]
        if self._exponentiate:
            headings |= {"estimate": record.ratio_name(), "std_error": "SE of log"}
            blocks.append(f"All estimates in these checks are {record.ratio_plural()}.")
        elif (link := chosen.model.link.name) != "identity":
            blocks.append(f"All estimates in these checks are on the scale of the {link} link.")
        if len(fits) > 1:
            others = ". All but the first are under independence" if self._diagnosis.compared.is_correlated else ""
            blocks += [f"The estimates, from the most assumptions to the fewest{others}:", estimates]
        call = shareable_call(chosen, self._min_count) if self._min_count else chosen.call_text
        recommended = {heading: figures(table[name]) for name, heading in headings.items()}
        return [*blocks, f"Recommended: {call}", pd.DataFrame(recommended, chosen.names)]

    def _at_level(self, level: float) -> "Check[Result]":
        """The same check, which prints the recommended fit's intervals at this confidence level."""
        return Check(self._diagnosis, self._as_result, self._wording, level)

    def _blocks(self) -> Sequence[Block]:
        return self._printed

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds what is printed and drawn, and the recommended fit without the columns that it did not use."""
        state = vars(self) | {"_printed": self._printed, "_panels": self._panels, "_verdict": self._verdict}
        state["findings"] = self.findings
        if "_diagnosis" in state:
            chosen = self._recommended
            state["recommended"] = self._as_result(replace(chosen, prepared=with_used_columns_only(chosen.prepared)))
        return {name: item for name, item in state.items() if name not in ("_diagnosis", "_recommended")}


def _shown_fits(diagnosis: Diagnosis) -> dict[str, Fitted]:
    """The user's fit, then each estimator that assumes no more, under independence. The safest is last."""
    compared, checked = diagnosis.compared, diagnosis.compared.checked
    fits: dict[str, Fitted | None] = {}
    if compared.is_correlated:
        fits[f"{checked.method}, {checked.model.correlation.name}"] = compared.fit(checked.method)
    shown = {"SOR": checked.estimator.uses_distribution, "smoothed": checked.estimator.uses_auxiliary_model}
    fits |= {name: compared.fit(name, independence=True) for name, is_shown in shown.items() if is_shown}
    fits["IPW"] = compared.plain_ipw
    if compared.safest is not None:
        fits[compared.safest.method] = compared.safest
    return {name: fit for name, fit in fits.items() if fit is not None}
