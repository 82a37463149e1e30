"""A fit as one page for a co-author: the verdict and the estimates, and then what they rest on."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from pysor.data.arguments import flag, whole_number
from pysor.diagnostics.assumptions import REJECTS
from pysor.diagnostics.diagnosis import diagnose
from pysor.errors import SORError, SORWarning, listing
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance, with_pi0
from pysor.formula.syntax import names_in
from pysor.results.checks import Check
from pysor.results.marginal_means import MarginalMeans
from pysor.results.paper.describing import describe
from pysor.results.paper.disclosure import Screen, without_quotations, without_sizes
from pysor.results.paper.methods import Methods, version
from pysor.results.paper.small_counts import HIDDEN, hidden_cells, hidden_note
from pysor.results.record import Record
from pysor.results.render.check_figure import check_figure
from pysor.results.render.drawing import Labels, chosen_terms
from pysor.results.render.page import Page, code, page, paragraph, picture, verdict
from pysor.results.render.plots import forest_figure
from pysor.results.render.printing import Block, figures, html_of, p_text
from pysor.results.sensitivity import Sensitivity
from pysor.results.summary import MOST_STRATA, design_blocks, dropout_blocks, heading, range_text, remarks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TERMS = 12  # in a figure, unless the user chose them
_ABBREVIATIONS = (
    "GEE stands for generalized estimating equations, IPW for inverse probability weighting, and SOR for sequential "
    "offsetted regression."
)


class _Result(Protocol):
    """What the report asks of a `SORResult`."""

    def sensitivity(self, *, level: float, exponentiate: bool, **varied: Any) -> Sensitivity: ...


@dataclass(frozen=True)
class ReportOptions:
    """The arguments of `SORResult.report`."""

    title: str | None
    pi0: Any
    level: float
    exponentiate: bool
    terms: Any
    labels: Any
    describe: Any
    by: str | None
    means: Any
    sensitivity: Any
    min_count: int


def report(fitted: Fitted, result_of: Callable[[Fitted], _Result], options: ReportOptions) -> Page:
    # A bad argument is an error now. Later it would only be given as the reason why a part is absent.
    options = replace(options, min_count=max(whole_number("min_count", options.min_count, 0), 2))
    _check_arguments(fitted, options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SORWarning)  # the page has them in its own text
        return _Report(fitted, result_of, options).page()


def _check_arguments(fitted: Fitted, options: ReportOptions) -> None:
    with_pi0(fitted.prepared, options.pi0)
    if options.pi0 is not None and fitted.estimator.uses_probabilities and not fitted.estimator.uses_distribution:
        raise SORError(
            f"pi0 changes the {fitted.method} estimates themselves, so the checks would be those of another fit. "
            f"Use fit.{fitted.method.lower()}(pi0).report()."
        )
    Labels(options.labels)
    Record.of(fitted).table(options.level, flag("exponentiate", options.exponentiate))
    varied, means = {} if options.sensitivity is None else options.sensitivity, options.means
    if not isinstance(varied, Mapping) or not set(varied) <= {"multiples", "where", "z_level"}:
        raise SORError("sensitivity must be a mapping with multiples, where or z_level, as in {'multiples': [0.5, 2]}.")
    if means is None:
        return
    if not isinstance(means, MarginalMeans) or not np.array_equal(
        means._record.estimates.values, fitted.solution.beta[None]
    ):
        raise SORError("means must come from this fit, as in means=fit.marginal_means({'time': [0, 4]}).")
    if means._estimates.imputations > 1:
        raise SORError("These means are pooled, and the page is about one fit. Give that fit's own means.")
    if means._fewest < options.min_count:
        raise SORError(f"means has a group of fewer than {options.min_count} subjects. Merge it, or lower min_count.")


class _Report:
    """The parts of the page. All of their text and tables go through `_html`, and so through the screen."""

    def __init__(self, fitted: Fitted, result_of: Callable[[Fitted], _Result], options: ReportOptions) -> None:
        self.original, self.result_of, self.options = fitted, result_of, options
        self.fitted, self.withheld = without_quotations(fitted)
        self.screen, self.record = Screen(self.fitted, options.min_count), Record.of(self.fitted)
        self.quantity = self.record.ratio_name() if options.exponentiate else "Estimate"
        shown = [name for name in fitted.names if name not in self.screen.rare_terms]
        self.terms = [name for name in shown if name != "(Intercept)"][:_MOST_TERMS] or shown
        if options.terms is not None:
            self.terms = [name for name in chosen_terms(options.terms, fitted.names) if name in shown]
        self.check: Check[_Result] | str
        try:
            diagnosis = diagnose(self.fitted, with_pi0(self.fitted.prepared, options.pi0))
            self.check = Check(self.screen.diagnosis(diagnosis), result_of, options.exponentiate)
            self.check._blocks()
        except SORError as error:
            self.check = str(error)

    def page(self) -> Page:
        fitted, options = self.fitted, self.options
        sections = {"Estimates": self._estimates(), "Design": self._html(self._design()), "Table 1": self._table_one()}
        if options.means is not None:
            sections["Marginal means"] = self._means(options.means)
        sections["Checks"] = self._part("There are no checks.", self._checks)
        sections["Sensitivity to the sampling probabilities"] = (
            self._of_sampling()
            if options.sensitivity
            else self._part("There is no sensitivity analysis.", self._of_sampling)
        )
        if fitted.dropout is not None:
            sections["Sensitivity to dropout"] = self._part("There is no sensitivity analysis.", self._of_dropout)
        sections["Methods"] = self._part("There is no account of the methods.", self._methods) + code(_call(fitted))
        title = options.title
        title = f"{fitted.estimator.title}: {fitted.call.y_formula}" if title is None else str(title)
        today = datetime.now().astimezone().date().isoformat()
        size = f"{self.record.subjects:,} subjects, {self.record.rows:,} observations"
        byline = paragraph(f"{today} \N{MIDDLE DOT} {size} \N{MIDDLE DOT} {_ABBREVIATIONS}", "byline")
        footer = (
            f"Made by pysor {version()} on {today}. This page holds summaries, and no row of the data. Counts, bars "
            f"and points of fewer than {options.min_count} subjects are hidden."
        )
        return page(title, byline + self._verdict(), sections, footer)

    def _html(self, blocks: Sequence[Block]) -> str:
        label = Labels(self.options.labels, is_drawn=False)
        return html_of(
            [
                block if isinstance(block, str) else block.rename(index=label.row)
                for block in self.screen.blocks(blocks)
                if len(block)
            ]
        )

    def _part(self, absence: str, make: Callable[[], str]) -> str:
        """A part of the page, or why it could not be made."""
        try:
            return make()
        except SORError as error:
            return paragraph(self.screen.text(f"{absence} {error}"), "absent")

    def _figure(self, draw: Callable[[], "Figure"], caption: str) -> str:
        return self._part("There is no figure.", partial(picture, draw, caption))

    def _verdict(self) -> str:
        """Whether the estimates below can be reported as they are, and if not, why."""
        fitted, check, details = self.fitted, self.check, []
        is_sound = False
        if not fitted.solution.converged:
            headline = "The fit did not converge. Its estimates are not to be used."
        elif not fitted.estimator.uses_probabilities:
            headline = "This fit ignores how the sample was drawn. It holds only if the sampling caused no bias."
            details = [] if isinstance(check, str) else [check.reason]
        elif isinstance(check, str):
            headline, details = "The assumptions of this fit could not be checked.", [check]
        else:
            tests, chosen = check.assumptions, check._recommended
            rejected, in_doubt = (listing(tests.index[tests[name].astype(bool)]) for name in ("rejected", "in_doubt"))
            found = check._diagnosis
            differs = fitted.method != "IPW" and found.against_ipw.df > 0 and found.against_ipw.p_value < REJECTS
            # The findings begin with these, in this order.
            faults = [
                *(each.is_suspect for each in found.verdicts),
                found.compared.calibration_difference,
                found.means["far"].any(),
            ]
            details = check.findings[: sum(map(bool, [*faults, differs]))]
            is_sound = not details
            headline = "The checks find no clear fault in this fit. They cannot prove it right."
            if details:
                headline = f"Read these estimates with care. The checks cast doubt on: {in_doubt or 'the fit'}."
            if rejected:
                headline = f"Do not report these estimates as they are. The checks find a fault in: {rejected}."
            if not np.allclose(
                [*chosen.solution.beta, *chosen.errors], [*fitted.solution.beta, *fitted.errors], 1e-6, 0
            ):
                details.append(f"The checks recommend another fit, whose estimates are under Checks. {check.reason}")
                if chosen.covariance != fitted.covariance:
                    details[-1] += " That fit has a correction for a small sample."
        if warned := [str(note) for note in fitted.notes]:
            details.append(f"The fit gave {len(warned)} warning(s), which stand below the estimates.")
        details += filter(None, [self.withheld])
        text = self._html(["\n".join(f"- {detail}" for detail in details)]) if details else ""
        return verdict(headline, text, not is_sound or bool(warned or self.withheld))

    def _estimates(self) -> str:
        options, percent = self.options, f"{100 * self.options.level:g}% interval"
        table = self.record.table(options.level, options.exponentiate)
        estimates, lows, highs = (figures(table[name], 3) for name in ("estimate", "conf_low", "conf_high"))
        columns = {
            self.quantity: estimates,
            percent: [f"{low} to {high}" for low, high in zip(lows, highs, strict=True)],
            "p": [*map(p_text, table["p_value"])],
        }
        if not options.exponentiate:
            columns = {self.quantity: estimates, "Std. err.": figures(table["std_error"], 3)} | columns
        response = Labels(options.labels, is_drawn=False)(self.record.choices["response"])
        scale = f"{self.quantity}s for {response}{self.record.scale_words(options.exponentiate)}"
        blocks: list[Block] = [f"{scale}, from the {self.fitted.method} fit.", pd.DataFrame(columns, self.fitted.names)]
        if options.exponentiate and "(Intercept)" in self.fitted.names:
            blocks.append("The intercept is not a ratio. It is the baseline that the ratios multiply.")
        if rare := self.screen.rare_terms:
            blocks.append(
                f"{len(rare)} coefficient(s) are not shown, because they rest on under {options.min_count} subjects."
            )
        notes = "\n".join(f"- {note}" for note in remarks(self.fitted))
        return self._html([*blocks, notes]) + self._part("There is no figure.", self._forest)

    def _forest(self) -> str:
        fitted, options = self.fitted, self.options
        fitted.require_convergence("its intervals")
        fits, caption = [fitted], "The estimates and their intervals."
        if fitted.estimator.uses_probabilities:
            try:
                naive = fit_by("naive", _without_bootstrap(fitted).prepared)
                naive.require_convergence("a comparison")
                fits.append(naive)
                caption += " The naive fit ignores the sampling, so the difference shows what the correction did."
            except SORError:
                caption += " The naive fit, which ignores the sampling, failed and is not shown."
        tables = {fit.method: Record.of(fit).table(options.level, options.exponentiate) for fit in fits}
        table = pd.concat(tables, names=["fit"]).reset_index()
        axis = f"{self.quantity} ({100 * options.level:g}% interval)", self.record.scale_words(options.exponentiate)
        draw = partial(forest_figure, table, *axis, options.exponentiate, None, self.terms, options.labels)
        return picture(draw, caption + self._terms_drawn())

    def _terms_drawn(self) -> str:
        if set(self.fitted.names) <= {*self.terms, "(Intercept)"}:
            return ""
        return f" {len(self.terms)} of the {len(self.fitted.names)} coefficients are drawn."

    def _design(self) -> list[Block]:
        fitted, least = self.fitted, self.options.min_count
        study, blocks = fitted.study, design_blocks(fitted, least)
        if study.source == "ratio" and fitted.estimator.uses_probabilities:
            blocks = _ratio_blocks(fitted, least)
        marker = f"\nThe marker Z is {study.z.name}." if study.z.name else ""
        return [heading(fitted, rough=True) + marker, *blocks, *dropout_blocks(fitted, least)]

    def _table_one(self) -> str:
        options = self.options
        pi0 = options.pi0 if self.fitted.estimator.uses_probabilities else None

        def table(variables: Any) -> str:
            blocks = describe(self.original, variables, options.by, pi0, options.min_count)._blocks(options.labels)
            return html_of(blocks)

        if options.describe is not None:
            return table(options.describe)
        formula, visits = self.fitted.data.x.formula, self.fitted.visits
        used = names_in(*filter(None, [formula.response]), *formula.variables.values())
        skipped = {options.by, visits and visits.column, *(n for n in (self.fitted.call.id,) if isinstance(n, str))}
        columns = [name for name in self.fitted.data.table.names if name in used and name not in skipped]
        if options.by is not None:
            return table(columns)
        return self._part("There is no Table 1.", partial(table, columns))

    def _means(self, means: MarginalMeans) -> str:
        if self.screen.rare_terms:
            return paragraph(
                "They are not shown, because they would give away the coefficients that are not.", "absent"
            )
        blocks = list(means._blocks())
        with suppress(SORError):  # they are plain only where one covariate has several values
            found, percent = means.differences(), f"{100 * means._level:g}%"
            name = next(name for name, values in means._grid.items() if len(values) > 1)
            shown = {"estimate": "Difference", "conf_low": f"{percent} low", "conf_high": f"{percent} high"}
            columns = {title: figures(found[column]) for column, title in shown.items()}
            blocks.insert(2, pd.DataFrame(columns, [f"{name} = {pair}" for pair in found[name]]))
        draw = partial(means.plot, labels=self.options.labels)
        return self._html(blocks) + (self._figure(draw, "The means and their intervals.") if means._grid else "")

    def _checks(self) -> str:
        if isinstance(check := self.check, str):
            raise SORError(check)

        def draw() -> "Figure":
            return check_figure(self.screen.panels(check._panels), None, self.terms, self.options.labels, columns=2)

        caption = f"The checks. Bars and points that may be of under {self.options.min_count} subjects are left out."
        return self._html(check._blocks()) + self._figure(draw, caption)

    def _of_sampling(self) -> str:
        study, varied = self.fitted.study, dict(self.options.sensitivity or {})
        if not self.fitted.estimator.uses_probabilities:
            raise SORError("The naive fit does not use the sampling probabilities.")
        if self.fitted.estimator.uses_cohort:
            raise SORError("The weights are raked to the cohort, which undoes any change in the probabilities.")
        if not study.z.name:
            raise SORError("The study has no marker whose chance of being sampled could be varied.")
        text = self._opening(
            "No check can show that a sampling probability is wrong. These refits show what would change if it were."
        )
        if len(study.levels) == 2 or "z_level" in varied:
            return text + self._refits(**varied)
        refits = {name: partial(self._refits, z_level=name, **varied) for name in study.levels}
        if varied:
            return text + "\n".join(make() for make in refits.values())
        return text + "\n".join(
            self._part(f"There is none for {study.z.name} = {k}.", make) for k, make in refits.items()
        )

    def _of_dropout(self) -> str:
        text = self._opening(
            "The fit assumes that leaving does not depend on the response that was never seen. "
            "These refits show what would change if it did."
        )
        return text + self._refits(dropout=True, multiples=(self.options.sensitivity or {}).get("multiples"))

    def _opening(self, text: str) -> str:
        self.fitted.require_convergence("its refits")
        if self.fitted.covariance.kind == "bootstrap":
            text += " Their intervals are from the sandwich, and not from the bootstrap."
        return paragraph(text)

    def _refits(self, **varied: Any) -> str:
        options, result = self.options, self.result_of(_without_bootstrap(self.fitted))
        analysis = result.sensitivity(level=options.level, exponentiate=options.exponentiate, **varied)
        caption = f"The estimates, with {100 * options.level:g}% intervals.{self._terms_drawn()}"
        draw = partial(analysis.plot, terms=self.terms, labels=options.labels)
        return self._html(analysis._blocks()) + self._figure(draw, caption)

    def _methods(self) -> str:
        text, _, references = str(Methods.of(self.fitted, self.options.min_count)).partition("\n\nReferences\n")
        return self._html([text, "\n".join(f"- {work}" for work in references.split("\n"))])


def _ratio_blocks(fitted: Fitted, min_count: int) -> list[Block]:
    """A design that was given as ratios has no cells of its own."""
    study, sample = fitted.study, fitted.sample
    units = sample.subjects.edges[:-1] if study.by_subject else slice(None)
    ratio, z = sample.sampling.ratios[0][units], sample.z[units]
    # A ratio that went through pi0 has rounding errors.
    ratios, stratum = np.unique(ratio.astype(np.float32), return_inverse=True)
    names = [f"Ratio {value:.4g}" for value in ratios]
    if len(ratios) > MOST_STRATA:
        names, stratum = [f"Ratios from {range_text(ratios, rough=True)}"], np.zeros(len(z), dtype=int)
    counts = np.bincount(2 * stratum + z, minlength=2 * len(names)).reshape(-1, 2)
    hidden = hidden_cells(counts, min_count)
    table = pd.DataFrame([[f"{n:,}" for n in row] for row in counts], names, ["Z = 0", "Z = 1"]).mask(hidden, HIDDEN)
    sentence = (
        "The ratio is the chance of being sampled with Z = 1, over that with Z = 0. It is taken as known. "
        f"The table counts the {'subjects' if study.by_subject else 'visits'} in the fit."
    )
    return [sentence, table, *[hidden_note(min_count)] * bool(hidden.any())]


def _without_bootstrap(fitted: Fitted) -> Fitted:
    """The fit with its sandwich, so that the report's dozens of refits do not each run a bootstrap."""
    if fitted.covariance.kind != "bootstrap":
        return fitted
    return replace(fitted, prepared=with_covariance(fitted.prepared, "robust"), replicates=None)


def _call(fitted: Fitted) -> str:
    lines = ["pysor.sor(", *(f"    {name}={text}," for name, text in fitted.call.shown.items()), ")"]
    if fitted.sample.sampling.knows_pi0 and fitted.study.source in ("ratio", "prevalence"):
        lines.append("# Then it was fitted again with pi0, the probability of being sampled at Z = 0.")
    return without_sizes("\n".join(lines))
