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
from pysor.diagnostics.diagnosis import diagnose
from pysor.errors import SORError, SORWarning, shareable
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance, with_pi0
from pysor.formula.syntax import names_in
from pysor.results.accounting import account_of
from pysor.results.checks import Check
from pysor.results.description import design_blocks, follow_up_blocks, heading, notes, withheld_note
from pysor.results.events import shareable_events
from pysor.results.findings import Wording
from pysor.results.journal import INTERCEPT, baselines, ratio_notes
from pysor.results.marginal_means import MarginalMeans
from pysor.results.paper.describing import describe
from pysor.results.paper.disclosure import DisclosureFilter, shareable_arguments, with_numbered_cuts
from pysor.results.paper.flow import Flow
from pysor.results.paper.methods import Methods, version
from pysor.results.paper.small_counts import Ledger
from pysor.results.record import Record
from pysor.results.render.check_figure import check_figure
from pysor.results.render.drawing import chosen_terms
from pysor.results.render.labels import FACTOR_MAKERS, Labels, read_labels
from pysor.results.render.page import Page, code, page, paragraph, picture, verdict
from pysor.results.render.plots import forest_figure
from pysor.results.render.printing import Block, figures, html_of, p_text
from pysor.results.render.tables import Exported, labelled
from pysor.results.sensitivity import Sensitivity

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
    median: Any
    smd: bool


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
    read_labels(options.labels)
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
    """The parts of the page. One ledger has all of its counts, and a message is shown only in its shareable wording."""

    def __init__(self, fitted: Fitted, result_of: Callable[[Fitted], _Result], options: ReportOptions) -> None:
        self.result_of = result_of
        self.options = options
        self.fitted = with_numbered_cuts(fitted)
        self.ledger = Ledger(options.min_count)
        self.account = account_of(self.fitted, self.ledger)
        self.filter = DisclosureFilter(self.fitted, options.min_count)
        hidden = frozenset(self.filter.rare_terms)
        self.wording = Wording(fitted.model.link.name, options.exponentiate, options.min_count, hidden)
        self.record = Record.of(self.fitted)
        vocabulary = replace(self.record.vocabulary, from_file=fitted.data.table.variable_labels())
        self.label = Labels(options.labels, is_drawn=False, vocabulary=vocabulary)
        self.drawn_label = Labels(options.labels, vocabulary=vocabulary)
        self.quantity = self.record.ratio_name() if options.exponentiate else "Estimate"
        shown = [name for name in self.fitted.names if name not in hidden]
        not_drawn = baselines(self.record) if options.exponentiate else [INTERCEPT]
        self.terms = [name for name in shown if name not in not_drawn][:_MOST_TERMS] or shown
        if options.terms is not None:
            renamed = dict(zip(fitted.names, self.fitted.names, strict=True))
            chosen = chosen_terms(options.terms, fitted.names, Record.of(fitted).vocabulary)
            self.terms = [renamed[name] for name in chosen if renamed[name] in shown]
        self.check: Check[_Result] | SORError
        try:
            diagnosis = diagnose(self.fitted, with_pi0(self.fitted.prepared, options.pi0))
            self.check = Check(self.filter.diagnosis(diagnosis), result_of, self.wording, options.level)
            self.check._blocks()
        except SORError as error:
            self.check = error

    def page(self) -> Page:
        fitted, options = self.fitted, self.options
        sections = {"Estimates": self._estimates(), "Design": self._html(self._design()), "Flow": self._flow()}
        sections["Table 1"] = self._table_one()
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
        sections["Methods"] = self._part("There is no account of the methods.", self._methods)
        sections["Methods"] += code(_call(fitted, options.min_count))
        title = options.title
        title = f"{fitted.estimator.title}: {fitted.call.y_formula}" if title is None else str(title)
        today = datetime.now().astimezone().date().isoformat()
        size = f"{self.record.subjects:,} subjects, {self.record.rows:,} observations"
        if isinstance(events := shareable_events(fitted, self.ledger), int):
            size += f", {events:,} events"
        byline = paragraph(f"{today} \N{MIDDLE DOT} {size} \N{MIDDLE DOT} {_ABBREVIATIONS}", "byline")
        footer = (
            f"Made by pysor {version()} on {today}. This page holds summaries, and no row of the data. Counts, bars "
            f"and points of fewer than {options.min_count} subjects are hidden."
        )
        return page(title, byline + self._verdict(), sections, footer)

    def _html(self, blocks: Sequence[Block]) -> str:
        """Without the rows of the coefficients that are hidden."""
        shown = [block if isinstance(block, str) else block[~block.index.isin(self.wording.hidden)] for block in blocks]
        return html_of([block if isinstance(block, str) else self._labelled(block) for block in shown if len(block)])

    def _labelled(self, table: pd.DataFrame) -> Exported:
        """Only a factor needs the headings of a journal's table."""
        parts = self.label.vocabulary.parts
        if all(part.is_whole for name in table.index for part in parts.get(name, ())):
            return table.rename(index=self.label.row)
        return labelled(table, self.label)

    def _part(self, absence: str, make: Callable[[], str]) -> str:
        """A part of the page, or why it could not be made."""
        try:
            return make()
        except SORError as error:
            return paragraph(f"{absence} {self.wording.message(error)}", "absent")

    def _figure(self, draw: Callable[[], "Figure"], caption: str) -> str:
        return self._part("There is no figure.", partial(picture, draw, caption))

    def _verdict(self) -> str:
        """The check's own verdict, with what speaks against the fit."""
        check = self.check
        is_sound = False
        details: list[str] = []
        if not self.fitted.solution.converged:
            headline = "The fit did not converge. Its estimates are not to be used."
        elif isinstance(check, SORError):
            headline = "The assumptions of this fit could not be checked."
            details.append(self.wording.message(check))
        else:
            headline, is_sound = check._verdict
            details += check._faults
            chosen = check._recommended
            if not np.allclose(
                [chosen.solution.beta, chosen.errors], [self.fitted.solution.beta, self.fitted.errors], 1e-6, 0
            ):
                details.append("The estimates of the fit to report are under Checks.")
        if self.account.warnings:
            details.append("The fit's warnings stand below its estimates.")
        details += filter(None, [withheld_note(self.account)])
        text = self._html(["\n".join(f"- {detail}" for detail in details)]) if details else ""
        return verdict(headline, text, not is_sound or bool(self.fitted.notes))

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
        response = self.label.variable(self.record.choices["response"])
        plural = self.record.ratio_plural().capitalize() if options.exponentiate else "Estimates"
        scale = f"{plural} for {response}{self.record.scale_words(options.exponentiate)}"
        blocks: list[Block] = [f"{scale}, from the {self.fitted.method} fit.", pd.DataFrame(columns, self.fitted.names)]
        if options.exponentiate:
            blocks += ratio_notes(self.record, self.fitted.names, self.label)
        if rare := self.wording.hidden:
            blocks.append(
                f"{len(rare)} coefficient(s) are not shown, because they rest on under {options.min_count} subjects."
            )
        blocks.append("\n".join(f"- {note}" for note in notes(self.account)))
        return self._html(blocks) + self._part("There is no figure.", self._forest)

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
        draw = partial(forest_figure, table, *axis, options.exponentiate, None, self.terms, self.drawn_label)
        return picture(draw, caption + self._terms_drawn())

    def _terms_drawn(self) -> str:
        if set(self.fitted.names) <= {*self.terms, "(Intercept)"}:
            return ""
        return f" {len(self.terms)} of the {len(self.fitted.names)} coefficients are drawn."

    def _design(self) -> list[Block]:
        account = self.account
        marker = f"\nThe marker Z is {account.design.marker}." if account.design.marker else ""
        return [heading(account) + marker, *design_blocks(account), *follow_up_blocks(account)]

    def _flow(self) -> str:
        flow = Flow(self.account.flow, self.options.min_count, self.label.vocabulary)
        draw = partial(flow.plot, labels=self.options.labels)
        return html_of(flow._blocks(self.label)) + self._figure(draw, "The flow of subjects.")

    def _table_one(self) -> str:
        options = self.options
        pi0 = options.pi0 if self.fitted.estimator.uses_probabilities else None

        def table(variables: Any) -> str:
            on_page = self.ledger, self.account
            asked = {"median": options.median, "smd": options.smd}
            found = describe(self.fitted, variables, options.by, pi0, options.min_count, on_page, **asked)
            return html_of(found._for_a_page(self.label))

        if options.describe is not None:
            return table(options.describe)
        formula = self.fitted.data.x.formula
        visits = self.fitted.visits
        used = names_in(*filter(None, [formula.response]), *formula.variables.values())
        skipped = {options.by, visits and visits.column, *(n for n in (self.fitted.call.id,) if isinstance(n, str))}
        columns = [name for name in self.fitted.data.table.names if name in used and name not in skipped]
        codes = _columns_made_factors(self.fitted)
        columns = [f"factor({name})" if name in codes else name for name in columns]
        if options.by is not None or options.median is not None or options.smd:
            return table(columns)
        return self._part("There is no Table 1.", partial(table, columns))

    def _means(self, means: MarginalMeans) -> str:
        if self.wording.hidden:
            return paragraph(
                "They are not shown, because they would give away the coefficients that are not.", "absent"
            )
        # The condition as the analyst wrote it may quote an id.
        blocks = list(replace(means, _record=replace(means._record, subgroup=self.account.sizes.subgroup))._blocks())
        with suppress(SORError):  # they are plain only where one covariate has several values
            found, percent = means.differences(), f"{100 * means._level:g}%"
            name = next(name for name, values in means._grid.items() if len(values) > 1)
            shown = {"estimate": "Difference", "conf_low": f"{percent} low", "conf_high": f"{percent} high"}
            columns = {title: figures(found[column]) for column, title in shown.items()}
            blocks.insert(2, pd.DataFrame(columns, [f"{name} = {pair}" for pair in found[name]]))
        draw = partial(means.plot, labels=self.options.labels)
        return self._html(blocks) + (self._figure(draw, "The means and their intervals.") if means._grid else "")

    def _checks(self) -> str:
        if isinstance(check := self.check, SORError):
            raise check

        def draw() -> "Figure":
            return check_figure(self.filter.panels(check._panels), None, self.terms, self.drawn_label, columns=2)

        caption = f"The checks. Bars and points that may be of under {self.options.min_count} subjects are left out."
        return self._html(check._blocks()) + self._figure(draw, caption)

    def _of_sampling(self) -> str:
        study, varied = self.fitted.study, dict(self.options.sensitivity or {})
        if not self.fitted.estimator.uses_probabilities:
            raise shareable(SORError("The naive fit does not use the sampling probabilities."))
        if self.fitted.estimator.uses_cohort:
            raise shareable(
                SORError("The weights are raked to the cohort, which undoes any change in the probabilities.")
            )
        if not study.z.name:
            raise shareable(SORError("The study has no marker whose chance of being sampled could be varied."))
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
        return self._html(analysis._blocks(self.wording)) + self._figure(draw, caption)

    def _methods(self) -> str:
        self.fitted.require_convergence("an account of its methods")
        methods = Methods.of(self.account)
        return self._html([methods.paragraph, "\n".join(f"- {work}" for work in methods.references)])


def _columns_made_factors(fitted: Fitted) -> set[str]:
    """The columns whose values the model takes as levels, as it does in factor(race)."""
    found = set()
    for label, node in fitted.data.x.formula.variables.items():
        while node.kind == "call" and node.args and node.value.rpartition("::")[2] in FACTOR_MAKERS:
            node = node.args[0]
        if node.kind == "name" and label in fitted.data.x.levels:
            found.add(node.value)
    return found


def _without_bootstrap(fitted: Fitted) -> Fitted:
    """The fit with its sandwich, so that the report's dozens of refits do not each run a bootstrap."""
    if fitted.covariance.kind != "bootstrap":
        return fitted
    return replace(fitted, prepared=with_covariance(fitted.prepared, "robust"), replicates=None)


def _call(fitted: Fitted, min_count: int) -> str:
    lines = [
        "pysor.sor(",
        *(f"    {name}={text}," for name, text in shareable_arguments(fitted, min_count).items()),
        ")",
    ]
    if fitted.call.pi0_text is not None:
        lines.append("# Then it was fitted again with pi0, the probability of being sampled at Z = 0.")
    return "\n".join(lines)
