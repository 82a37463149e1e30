"""Whether leaving, or missing a visit, depends on the responses; and the model that would allow for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.data.formulas import left_label, response_names
from pysor.diagnostics.added_terms import AddedTerms, FittedLogistic
from pysor.diagnostics.evidence import TermTest, strongest
from pysor.fitting.fitted import Fitted
from pysor.formula.labels import deparse
from pysor.formula.syntax import Source, names_in, parse
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, is_missing, take
from pysor.numerics.grouped_logistic import fit_grouped_logistic
from pysor.study.design import right_side
from pysor.study.entry import EntryWeights, weights_of_rows
from pysor.study.missed import DueWaves, MissedVisits
from pysor.study.visit_terms import matrix_at_visits
from pysor.study.visits import Attendance, frame_of_visits

_MOST_WAVES = 12  # for a term for each. More get a spline, so that the cost does not grow with their square
_MOST_LEVELS = 30
_MOST_COVARIATES = 12
_MOST_COLUMNS = 6  # of a covariate whose product with the response is tested
_FEW_VALUES = 10
_ROWS_EXAMINED = 10_000
_SUSPECT = 0.05
_MARKER_MATTERS = 0.005
_CHANGE = "the change"
_MARKER = "the marker"
_AS_IT_IS = "the response as it is"


@dataclass(frozen=True)
class Dependence:
    """What the rows say of leaving, or of missed visits.

    Attributes:
        test: Whether it depends on the responses, or on anything else that the user's own model lacks.
        terms: The model that allows for that.
        added: Those of its terms that were found to matter.
        marker_matters: Whether it goes with Z, even given those terms.
    """

    test: TermTest
    terms: tuple[str, ...]
    added: tuple[str, ...]
    marker_matters: bool

    @property
    def formula(self) -> str:
        return f"~ {' + '.join(self.terms) or 1}"


@dataclass(frozen=True)
class _Trials:
    """The rows of one regression: the visit at which each is read, its group for the intercepts, and its outcome."""

    visit: np.ndarray
    group: np.ndarray
    outcome: np.ndarray
    less_often: str


def retention(visits: Attendance | None) -> pd.DataFrame | None:
    """If subjects left, how many are and are not seen again after each wave, by a low or high response there."""
    if visits is None or visits.responses is None or not visits.lost:
        return None
    y = visits.responses[visits.at_risk]
    wave = visits.wave[visits.at_risk]
    # Each wave has its own median, since a trend would put all of a late wave in one group.
    median, highest = (pd.Series(y).groupby(wave).transform(name).to_numpy() for name in ("median", "max"))
    is_high = np.where(median < highest, y > median, (y == highest) & (y > y.min()))
    counts = np.bincount(4 * wave + 2 * is_high + visits.stays, minlength=4 * (len(visits.labels) - 1))
    columns = pd.MultiIndex.from_product([["Low", "High"], ["left", "stayed"]])
    return pd.DataFrame(counts.reshape(-1, 4), pd.Index(visits.labels[:-1], name=visits.column or "wave"), columns)


def leaving_test(fitted: Fitted, visits: Attendance, entry: EntryWeights | None) -> Dependence | None:
    """It is None if there is nothing to test: nobody left, or the user's model has every term that is tried."""
    if not visits.lost:
        return None
    wave = pd.factorize(visits.wave[visits.at_risk])[0]
    trials = _Trials(visits.at_risk, wave, visits.stays, "subjects were less often seen again")
    search = _Search(fitted, visits, entry, trials)
    if (given := fitted.dropout) is None:
        return search.from_the_start(search.wave_terms)
    columns = given.retention.directions.T @ given.basis.columns
    return search.beyond(given.formula, search.as_fitted(columns, given.retention.chance), has_waves=True)


def missed_visits_test(fitted: Fitted, visits: Attendance, entry: EntryWeights | None) -> Dependence | None:
    if not visits.gaps:
        return None
    due = DueWaves.of(visits)
    search = _Search(
        fitted, visits, entry, _Trials(due.visit, due.group, due.came, "the next visit was less often made")
    )
    if (given := fitted.prepared.factor(MissedVisits)) is None:
        return search.from_the_start([])
    return search.beyond(given.formula, search.as_fitted(given.model.columns, given.model.chance), has_waves=False)


class _Search:
    """The terms that are tried in one regression. It never takes Z, which may rest on later visits."""

    def __init__(self, fitted: Fitted, visits: Attendance, entry: EntryWeights | None, trials: _Trials) -> None:
        assert visits.responses is not None
        self.fitted = fitted
        self.visits = visits
        self.trials = trials
        self.entry = entry
        self.source = frame_of_visits(fitted.data.sampled, fitted.study)
        self.subject = visits.subject[trials.visit]
        weights = weights_of_rows(entry, self.subject, None)
        self.weights = np.ones(len(self.subject)) if weights is None else weights
        self.last = _response_term(fitted.data.x.formula)
        self.interactions: set[str] = set()
        self.covariates, self.of_wave = self._covariates()

        narrow = [label for label, columns in self.covariates.items() if len(columns) <= _MOST_COLUMNS]
        narrow = [label for label in narrow if label not in self.interactions]
        self.narrow = narrow[:_MOST_COVARIATES]
        self.responses, self.products = self._terms_of(visits.responses - visits.responses.mean())
        self.curve = f"ns({self.last}, 4)"
        self.logged = f"log1p({self.last})"

    @cached_property
    def _scales(self) -> dict[str, np.ndarray]:
        """A count as it is, and logged. A straight line in its long tail can give a few subjects enormous weights."""
        assert self.visits.responses is not None
        y = self.visits.responses[None, self.trials.visit]
        is_count = self.fitted.model.family.name in ("poisson", "negative_binomial") and y.min() >= 0 and y.max() > 1
        return {_AS_IT_IS: y, self.logged: np.log1p(y)} if is_count else {}

    @cached_property
    def _parts(self) -> dict[str, np.ndarray]:
        """The columns of a response such as y - y0. Leaving may depend on one of them, and not on their difference."""
        table = self.source.table
        names = sorted(response_names(self.fitted.data.x.formula).intersection(table.names))
        if len(names) < 2:
            return {}
        values = {name: take(table.value(name), self.visits.rows[self.trials.visit]) for name in names}
        return {
            _quoted(name): value[None]
            for name, value in values.items()
            if isinstance(value, np.ndarray) and np.isfinite(value).all()
        }

    def _terms_of(self, y: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The last, previous and baseline values of `y`, and the products of the last with the covariates."""
        visit = self.trials.visit
        responses = {
            self.last: y[None, visit],
            f"previous({self.last})": y[None, self.visits.previous[visit]],
            f"baseline({self.last})": y[None, self.visits.first[visit]],
        }
        last = responses[self.last]
        return responses, {f"{self.last}:{label}": last * self.covariates[label] for label in self.narrow}

    def _residuals(self) -> np.ndarray:
        """Each visit's response, less its fitted mean. A visit that is not in the fit has the mean of its like."""
        fitted = self.fitted
        visits = self.visits
        assert visits.responses is not None
        is_other = np.ones(len(visits.wave), dtype=bool)
        means = np.empty(len(visits.wave))
        if fitted.study.by_subject:
            in_fit = visits.of_sampled[fitted.sample.places]
            is_other[in_fit] = False
            means[in_fit] = fitted.solution.point.mean / fitted.sample.trials
        wave = visits.wave[is_other]
        means[is_other] = (np.bincount(wave, visits.responses[is_other]) / np.bincount(wave).clip(1))[wave]
        return visits.responses - means

    def _shapes(self, labels: list[str], wave_terms: list[str]) -> dict[str, np.ndarray]:
        """Curves, and effects that differ by wave or by covariate. The wrong shape gives the wrong weights."""
        shapes = {self.curve: _bends(self.responses[self.last])}
        if self._scales:
            shapes[self.logged] = self._scales[self.logged]
        by_group = self.trials.group == np.arange(1, self.trials.group.max() + 1)[:, None]
        has_term_by_wave = wave_terms and len(self.visits.labels) <= _MOST_WAVES
        if has_term_by_wave and len(by_group) > 1:
            shapes[f"{self.last}:{wave_terms[0]}"] = self.responses[self.last] * by_group
        for label in [label for label in self.narrow if label not in self.of_wave]:
            for earlier in list(self.responses)[1:]:
                shapes[f"{earlier}:{label}"] = self.responses[earlier] * self.covariates[label]
        for label in self.narrow:
            if label in labels and len(columns := self.covariates[label]) == 1:
                shapes[f"ns({label}, 4)"] = _bends(columns)
                if has_term_by_wave:
                    shapes[f"{label}:{wave_terms[0]}"] = columns * by_group
        return {term: columns for term, columns in shapes.items() if len(columns)}

    def _covariates(self) -> tuple[dict[str, np.ndarray], set[str]]:
        """The columns of the model's covariates and of the subgroup's; and which of them are made from the wave."""
        data = self.fitted.data
        table = self.source.table
        marker = data.sampled.formulas["w1_formula"].response
        barred = names_in(*filter(None, [marker])) | response_names(data.x.formula)
        variables = {label: names_in(node) for label, node in data.x.formula.variables.items()}
        for name in sorted(data.exclusions.subgroup_columns.intersection(table.names)):
            value = table.value(name)
            if name != self.fitted.call.id and not (isinstance(value, Factor) and len(value.levels) > _MOST_LEVELS):
                variables.setdefault(_quoted(name), {name})

        def is_known(label: str, names: set[str]) -> bool:
            if self.source is data.sampled and label in data.sampled.on_table:
                return not is_missing(take(data.sampled.on_table[label], self.visits.rows)).any()
            return names <= set(table.names) and not any(
                is_missing(table.value(name))[self.visits.rows].any() for name in names
            )

        labels = [label for label, names in variables.items() if names.isdisjoint(barred) and is_known(label, names)]
        interactions = [":".join(term) for term in data.x.formula.terms if len(term) > 1 and set(term) <= set(labels)]
        formula = right_side("dropout", f"~ {' + '.join([*labels, *interactions]) or 1}", table)
        self.interactions = {":".join(term) for term in formula.terms if len(term) > 1}
        matrix = matrix_at_visits(formula, self.visits, self.trials.visit, data.sampled, self.source)[0]
        columns = {label: matrix.columns[places] for label, places in matrix.terms.items()}
        return columns, {label for label in columns if variables.get(label) == {self.visits.column}}

    @property
    def wave_terms(self) -> list[str]:
        column = self.visits.column
        if column is None:
            return []
        if len(self.visits.labels) <= _MOST_WAVES:
            return [f"factor({_quoted(column)})"]
        is_numeric = pd.Series(self.source.table.raw(column)).dtype.kind in "iuf"
        return [f"ns({_quoted(column)}, 4)"] if is_numeric else sorted(self.of_wave)

    def as_fitted(self, columns: np.ndarray, chance: np.ndarray) -> FittedLogistic:
        cluster = self.fitted.sample.clusters.of_subjects[self.subject]
        return FittedLogistic(columns, self.trials.outcome, chance, self.weights, cluster)

    def _fit(self, labels: list[str], *more: np.ndarray) -> FittedLogistic:
        matrix = np.vstack([np.empty((0, len(self.subject))), *(self.covariates[label] for label in labels), *more])
        model = fit_grouped_logistic(matrix, self.trials.group, self.trials.outcome, self.weights)
        return self.as_fitted(model.columns, model.chance)

    def from_the_start(self, wave_terms: list[str]) -> Dependence | None:
        """The tests given the covariates. `wave_terms` stand in a formula for the groups' intercepts."""
        labels = [label for label in self.covariates if label not in self.of_wave or not wave_terms]
        # If only the covariates matter, in whatever shape, the residuals tell nothing. The responses themselves would.
        responses, products = self._terms_of(self._residuals())
        scores = self._scores(self._fit(labels), responses | products | self._scales)
        if (found := self._strongest(scores, {})) is None:
            return None
        test, first = found
        added = [self.last]
        if test.p_value < _SUSPECT:
            tried = self.responses | self.products | self._parts
            shapes = self._shapes(labels, wave_terms)
            # A strong effect of the last response would distort the scores of the others, so it is fitted first.
            last = self.last
            if self._scales and scores.p_value(self.logged) < scores.p_value(_AS_IT_IS):
                last = self.logged
            terms = tried | shapes
            scores = self._scores(self._fit(labels, terms[last]), terms)
            start = list(dict.fromkeys([last, last if first == self.last else first]))
            added = scores.chosen(list(tried), start, list(shapes))
        chosen = _without_lines_of_curves([*added, *labels, *wave_terms])
        return Dependence(test, chosen, tuple(added), self._marker_matters(scores, added))

    def beyond(self, formula: str, fit: FittedLogistic, has_waves: bool) -> Dependence | None:
        """The tests of what the user's own model lacks."""
        others = self.covariates | self._parts
        if has_waves and self.wave_terms and len(self.visits.labels) <= _MOST_WAVES and self.trials.group.any():
            others = {label: columns for label, columns in others.items() if label not in self.of_wave}
            others[self.wave_terms[0]] = 1.0 * (self.trials.group == np.arange(1, self.trials.group.max() + 1)[:, None])
        others = {label: columns for label, columns in others.items() if len(columns) <= _MOST_LEVELS}
        if len(bends := _bends(self.responses[self.last])) and not _has_a_curve(formula, self.last):
            others[self.curve] = bends
        tried = self.responses | self.products | others
        scores = self._scores(fit, tried)
        if (found := self._strongest(scores, others)) is None:
            return None
        test, first = found
        added = scores.chosen(list(tried), [first]) if test.p_value < _SUSPECT else []
        # A product needs its two parts beside it.
        parts = [part for term in added if term in self.products for part in (self.last, term[len(self.last) + 1 :])]
        added += [part for part in dict.fromkeys(parts) if part in tried and not np.isnan(scores.p_value(part, added))]
        given = right_side("dropout", formula, self.source.table)
        terms = _without_lines_of_curves([*(":".join(term) for term in given.terms), *added])
        return Dependence(test, terms, tuple(added), self._marker_matters(scores, added))

    def _scores(self, fit: FittedLogistic, tried: dict[str, np.ndarray]) -> AddedTerms:
        last, previous, _ = (tried[term] for term in self.responses)
        besides = {_CHANGE: last - previous}
        if self._has_marker:
            assert self.entry is not None
            levels = np.arange(1, len(self.fitted.study.levels))
            besides[_MARKER] = 1.0 * (self.entry.z[self.subject] == levels[:, None])
        return AddedTerms(fit, tried | besides)

    @property
    def _has_marker(self) -> bool:
        return self.entry is not None and len(self.fitted.study.levels) > 1

    def _marker_matters(self, scores: AddedTerms, added: list[str]) -> bool:
        return self._has_marker and scores.p_value(_MARKER, added) < _MARKER_MATTERS

    def _strongest(self, scores: AddedTerms, others: dict[str, np.ndarray]) -> tuple[TermTest, str] | None:
        """All the tests as one, and the term with the most evidence. The last response has half of the level."""
        name = self.fitted.data.y.name
        last, previous, baseline = self.responses
        less_often = self.trials.less_often

        def after(term: str, low: str, high: str, weight: float) -> TermTest:
            omission = f"{less_often} after {low if scores.is_positive(term) else high}"
            return TermTest(scores.p_value(term), omission, previous if term == _CHANGE else term, weight=weight)

        # Here each test's advice is the term that it calls for.
        tests = [
            after(last, f"a low {name}", f"a high {name}", 1),
            after(_CHANGE, f"a fall in {name}", f"a rise in {name}", 0.3),
            after(previous, f"a low {name} at the visit before", f"a high {name} at the visit before", 0.1),
            after(baseline, f"a low first {name}", f"a high first {name}", 0.2),
        ]
        for term in self.products:
            covariate = term[len(last) + 1 :]
            given = [last, *[covariate] * (covariate in others)]
            omission = f"how it goes with the last {name} differs with {covariate}"
            tests.append(TermTest(scores.p_value(term, given), omission, term, weight=0.4 / len(self.products)))
        for term in others:
            p_value = scores.p_value(term, [last] * (term == self.curve))
            omission = f"how it goes with the last {name} is curved" if term == self.curve else f"it goes with {term}"
            tests.append(TermTest(p_value, omission, term, weight=0.5 / len(others)))
        test = strongest(tests)
        return None if test is None else (replace(test, advice=""), test.advice)


def _bends(column: np.ndarray) -> np.ndarray:
    """Bends at the quartiles, which stand in for a spline. There are none unless the values are many and spread."""
    examined = column[0, :: 1 + column.size // _ROWS_EXAMINED]
    knots = np.quantile(examined, [0, 0.25, 0.5, 0.75, 1])
    if len(np.unique(knots)) < len(knots) or len(np.unique(examined)) <= _FEW_VALUES:
        return column[:0]
    return np.asarray((column - knots[1:-1, None]).clip(0))


def _has_a_curve(formula: str, response: str) -> bool:
    source = Source("dropout", formula.partition("~")[2])
    calls = [node for node in parse(source).walk() if node.kind == "call" and node.value in ("ns", "bs", "poly")]
    return any(node.args and deparse(node.args[0]) == response for node in calls)


def _without_lines_of_curves(terms: list[str]) -> tuple[str, ...]:
    return tuple(term for term in dict.fromkeys(terms) if f"ns({term}, 4)" not in terms)


def _quoted(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _response_term(formula: Formula) -> str:
    """A left side such as `y / n` or `y > 0` means something else on the right, unless it is inside I()."""
    left = formula.response
    if left is not None and left.kind == "call" and left.value == "cbind" and len(left.args) == 2:
        successes, failures = map(deparse, left.args)
        return f"I(({successes}) / ({successes} + {failures}))"
    label = left_label(formula)
    return label if parse(Source("dropout", label)).kind in ("name", "call") else f"I({label})"
