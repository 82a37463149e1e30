"""What must not leave the analyst's hands: any one subject's value, and whatever rests on very few subjects."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.diagnostics.covariates import LEAST_SUBJECTS, covariates_of
from pysor.diagnostics.curves import Distributions
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.errors import SORWarning
from pysor.fitting.fitted import Fitted
from pysor.formula.values import as_factor
from pysor.results.paper.small_counts import count_text, is_small
from pysor.results.render.check_figure import CheckPanels
from pysor.results.render.printing import Block

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# The places where a message quotes the data, and what stands there instead.
_QUOTATIONS = {
    rf", such as {_NUMBER}": "",
    rf" as large as {_NUMBER}": " so large",
    rf"\b([Ww]here [^\n]+?) <=? {_NUMBER}, the variance": r"\1 is low, the variance",
    rf"\b([Ww]here [^\n]+?) >=? {_NUMBER}, the variance": r"\1 is high, the variance",
    r"\b(?:row|line) (?:\d+|'[^']*'|\([^)]*\))": "a row",
}
_COUNTED = r" (?:rows?|subjects?|visits?|gaps?|duplicated|of the responses)\b"
_UNNAMED = "a coefficient that is not shown"


def without_quotations(fitted: Fitted) -> tuple[Fitted, str | None]:
    """The fit without the warnings about its columns, which quote cells and ids; and a sentence that says so."""
    prepared, call = fitted.prepared, fitted.call
    quoting = {*fitted.data.table.doubts, *fitted.study.cohort_doubts}

    def others(notes: tuple[SORWarning, ...]) -> tuple[SORWarning, ...]:
        return tuple(type(note)(_unquoted(str(note))) for note in notes if str(note) not in quoting)

    if isinstance(call.id, str) and re.search(rf"(?<![\w.]){re.escape(call.id)}(?![\w.])", str(call.subset)):
        call = call.changed(subset=f"a condition on {call.id}") if isinstance(call.subset, str) else call
    cleaned = replace(
        fitted, notes=others(fitted.notes), prepared=replace(prepared, call=call, notes=others(prepared.notes))
    )
    count = len(fitted.notes) - len(cleaned.notes)
    sentence = (
        f"{count} warning(s) about the data are left out, because they may quote it. "
        "The analyst can read them in the summary of the fit itself."
    )
    return cleaned, sentence if count else None


def without_sizes(call: str) -> str:
    """The size of the data, less that of the fit, is the number of rows that were left out."""
    return re.sub(r"=<(\w+) \d[\d x]*>", r"=<\1>", call)


def _unquoted(text: str) -> str:
    for pattern, instead in _QUOTATIONS.items():
        text = re.sub(pattern, instead, text)
    return text


class Screen:
    """Takes out of a fit's text, tables and figures what is about one subject, or about fewer than `min_count`."""

    def __init__(self, fitted: Fitted, min_count: int) -> None:
        self._fitted, self.min_count = fitted, min_count
        self._subject = fitted.sample.subjects.of_rows

    def _is_rare(self, rows: np.ndarray) -> bool:
        return bool(is_small(len(np.unique(self._subject[rows])), self.min_count))

    @cached_property
    def rare_terms(self) -> list[str]:
        """The coefficients that tell the responses of a few subjects, as that of a rare level does."""
        x, rare = self._fitted.data.x, list[str]()
        for name, column in zip(x.names, x.columns, strict=True):
            if self._is_rare(np.asarray(column != (usual := np.median(column)))):
                rare += [name, "(Intercept)"] if usual else [name]
        # A rare level with no column of its own, as that of reference, shows in the intercept and in all the others.
        for term in x.terms.keys() & x.levels.keys():
            codes, places = as_factor(self._fitted.data.covariates[term]).codes, x.terms[term]
            for rows in (codes == code for code in np.unique(codes)):
                if self._is_rare(rows) and not (x.columns[places] == rows).all(axis=1).any():
                    rare += ["(Intercept)", *(x.names[j] for j in places)]
        return [name for name in x.names if name in rare]

    @cached_property
    def _groups(self) -> dict[str, str | None]:
        """Another label for each of the checks' groups whose own label quotes a value. A rare group has None."""
        found: dict[str, str | None] = {}
        for covariate in covariates_of(self._fitted.data):
            member, labels = covariate.groups
            for k, label in enumerate(labels):
                if self._is_rare(member == k):
                    found[label] = None
                elif label.startswith(f"{covariate.name} from "):
                    found[label] = f"{covariate.name} from group {k + 1} of {len(labels)}"
        return found

    @cached_property
    def _few_left(self) -> bool:
        visits = self._fitted.visits
        return visits is not None and bool(is_small(visits.lost, self.min_count))

    def text(self, text: str) -> str:
        least, ids = self.min_count, self._fitted.data.sampled.ids
        text = re.sub(
            r"\bsubject (\S+?)(?=[,.]? )",
            lambda found: "a subject" if found[1] in map(str, ids) else found[0],
            _unquoted(text),
        )
        if least < 2:
            return text
        for label, other in self._groups.items():
            text = re.sub(
                rf"(?<![\w.]){re.escape(label)}(?!\w|\.\d)", (other or "a rare value").replace("\\", ""), text
            )
        for name in sorted(self.rare_terms, key=len, reverse=True):
            text = re.sub(rf"(?<=in ){re.escape(name)} \({_NUMBER} against [^)]*\)", _UNNAMED, text)
            text = re.sub(rf"(?m)^{re.escape(name)} is (not )?significant.*\n?", "", text)
            if name not in self._fitted.data.x.terms:  # it has a level's name in it
                text = re.sub(rf"(?<![\w.]){re.escape(name)}(?!\w|\.\d)", _UNNAMED, text)
        text = re.sub(
            r"Only one was sampled from the cell .*?\. (?=[A-Z])", "Very few were sampled from a cell. ", text
        )

        if self._few_left:
            text = re.sub(r"\d+% of the subjects left", "Some of the subjects left", text)

        def by_column(found: re.Match[str]) -> str:
            counts = [int(n.replace(",", "")) for n in re.findall(r": ([\d,]*\d)", found[0])]
            return re.sub(r": [\d,]*\d", "", found[0]) if is_small(np.array(counts), least).any() else found[0]

        def counted(found: re.Match[str]) -> str:
            count = int(found[1].replace(",", ""))
            words = count_text(count, least) if is_small(count, least) else found[0]
            return words.capitalize() if f". {found.string[: found.start()]}".endswith((". ", "- ")) else words

        text = re.sub(r"(?:(?<=missing values )|(?<=not sampled ))\(.*\)", by_column, text)
        text = without_sizes(text)
        return re.sub(rf"(?<![\w.,])(?<!fewer than )(?<!under )(\d[\d,]*)(?: of [\d,]+)?(?={_COUNTED})", counted, text)

    def blocks(self, blocks: Sequence[Block]) -> list[Block]:
        return [
            self.text(block) if isinstance(block, str) else block[~block.index.isin(self.rare_terms)]
            for block in blocks
        ]

    def _has_enough(self, rows: pd.Series | np.ndarray) -> np.ndarray:
        """Whether so many rows must belong to `min_count` subjects, whichever rows they are."""
        return np.asarray(rows > np.sort(self._fitted.sample.subjects.sizes)[::-1][: self.min_count - 1].sum())

    def diagnosis(self, diagnosis: Diagnosis) -> Diagnosis:
        means, spread = diagnosis.means, diagnosis.spread
        labels = [self._groups.get(label, label) for label in means.index]
        means = means.set_axis(pd.Index(labels, dtype=object))[np.array([*map(bool, labels)], dtype=bool)]
        if self.min_count > LEAST_SUBJECTS:
            spread = spread[self._has_enough(spread["rows"])]
        others = len(self._subject) - spread["rows"]
        spread = spread[(others == 0) | self._has_enough(others)]  # "all but a rare level" would name that level
        ends = {rf" <=? {_NUMBER}$": " is low", rf" >=? {_NUMBER}$": " is high"}
        spread = spread.assign(description=spread["description"].replace(ends, regex=True))
        return replace(diagnosis, means=means, spread=spread)

    def panels(self, panels: CheckPanels) -> CheckPanels:
        counts = panels.retention
        shares = panels.shares and {
            other: table[self._has_enough(table["rows"])]
            for label, table in panels.shares.items()
            if (other := self._groups.get(label, label))
        }
        return replace(
            panels,
            shares=shares if shares and any(map(len, shares.values())) else None,
            distributions=panels.distributions and self._histogram(panels.distributions),
            retention=None if counts is None or is_small(counts.to_numpy(), self.min_count).any() else counts,
        )

    def _histogram(self, curves: Distributions) -> Distributions | None:
        """Without the bars of a few subjects, and cut to those that remain, so that its ends are nobody's value."""
        y, edges = self._fitted.sample.y, curves.edges
        bar = np.where(y == edges[-1], len(edges) - 2, np.searchsorted(edges, y, side="right") - 1)
        heights = curves.heights * [not self._is_rare(bar == k) for k in range(len(curves.heights))]
        if not len(shown := np.flatnonzero(heights)):
            return None
        return replace(curves, edges=edges[shown[0] : shown[-1] + 2], heights=heights[shown[0] : shown[-1] + 1])
