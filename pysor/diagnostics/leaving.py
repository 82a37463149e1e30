"""Whether leaving the study depends on the last response, and the model of leaving that allows for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor.data.formulas import left_label
from pysor.diagnostics.evidence import TermTest, score_test
from pysor.fitting.fitted import Fitted
from pysor.fitting.prepare import ModelData
from pysor.formula.labels import deparse
from pysor.formula.syntax import Source, names_in, parse
from pysor.formula.terms import Formula
from pysor.method.subjects import totals
from pysor.numerics.basis import orthonormalise
from pysor.numerics.blocks import row_blocks
from pysor.study.design import right_side
from pysor.study.dropout import at_risk_matrix, fit_staying
from pysor.study.visits import Attendance

_NO_INFORMATION = 1e-8  # as a share of the response's own. What the model of leaving has already is not tested


@dataclass(frozen=True)
class Leaving:
    """`formula` is the value of `dropout` that has the last response."""

    test: TermTest
    formula: str
    visits: Attendance


def retention(data: ModelData, visits: Attendance | None) -> pd.DataFrame | None:
    """If subjects left, how many are and are not seen again after each wave, by a low or high response there."""
    if (found := _last_responses(data, visits)) is None:
        return None
    visits, y = found
    wave = visits.wave[visits.at_risk]
    # Each wave has its own median, since a trend would put all of a late wave in one group.
    median, highest = (pd.Series(y).groupby(wave).transform(name).to_numpy() for name in ("median", "max"))
    is_high = np.where(median < highest, y > median, (y == highest) & (y > y.min()))
    counts = np.bincount(4 * wave + 2 * is_high + visits.stays, minlength=4 * (len(visits.labels) - 1))
    columns = pd.MultiIndex.from_product([["Low", "High"], ["left", "stayed"]])
    return pd.DataFrame(counts.reshape(-1, 4), pd.Index(visits.labels[:-1], name=visits.column or "wave"), columns)


def _last_responses(data: ModelData, visits: Attendance | None) -> tuple[Attendance, np.ndarray] | None:
    """The visits, and the response at each one at risk. It is None if nobody left, or those responses are not known."""
    y = None if visits is None else visits.of_visits(data.sampled.response_share())
    if visits is None or y is None or not visits.lost or not np.isfinite(y).all():
        return None
    return visits, y[visits.at_risk]


def leaving_test(fitted: Fitted) -> Leaving | None:
    """The score test of the last response, given the fit's own model of leaving, or else its covariates and the wave.

    It is None if nobody is known to have left, or if the model of leaving has the response already.
    """
    if (found := _last_responses(fitted.data, fitted.visits)) is None:
        return None
    (visits, y), sampled = found, fitted.data.sampled
    model, terms, marker = fitted.dropout, fitted.call.dropout, []
    wave, used = visits.wave[visits.at_risk], np.ones(len(y), dtype=bool)
    with np.errstate(all="ignore"):
        if model is not None:
            basis, fit = model.basis, model.staying
        else:
            terms = f"~ {' + '.join(_usual_terms(fitted.data, visits)) or 1}"
            marker = list(filter(None, [sampled.z_name]))
            matrix = at_risk_matrix(right_side("dropout", terms, sampled.table), visits, sampled, sampled)
            if visits.column is not None:  # each wave has its own term, so one that nobody leaves tells nothing
                used = np.bincount(wave, ~visits.stays)[wave] > 0
            basis = orthonormalise(matrix.columns.compress(used, axis=1), overwrite=True)
            fit = fit_staying(basis, visits.stays[used])
    last, columns, finite = y[used] - y.mean(), basis.columns, fit.directions
    information = sum((columns[:, rows] * fit.slope[rows]) @ columns[:, rows].T for rows in row_blocks(len(last)))
    on_finite = np.linalg.solve(finite.T @ information @ finite, finite.T @ (columns @ (fit.slope * last)))
    rest = last - finite @ on_finite @ columns
    if not rest**2 @ fit.slope > _NO_INFORMATION * (last**2 @ fit.slope):
        return None
    scores, variances, clusters = rest * fit.residual, [rest**2 @ fit.slope], fitted.sample.clusters
    if not clusters.are_subjects:
        cluster = clusters.of_subjects[visits.subjects.of_rows[visits.at_risk[used]]]
        variances.append(np.sum(totals(scores, cluster) ** 2))
    p_value = score_test(np.array([scores.sum()]), *np.reshape(variances, (-1, 1, 1)))
    others = [] if terms == "~ 1" else [terms.partition("~")[2].strip()]
    formula = "~ " + " + ".join([_response_term(fitted.data.x.formula), *map(_as_term, marker), *others])
    omission = (
        f"{visits.lost / len(visits.subjects):.0%} of the subjects left, and those with a "
        f"{'high' if scores.sum() < 0 else 'low'} last {fitted.data.y.name} were more likely to"
    )
    waves = f" and waves={visits.column!r}" if fitted.call.waves is None else ""
    return Leaving(TermTest(p_value, omission, f"Give dropout={formula!r}{waves}."), formula, visits)


def _usual_terms(data: ModelData, visits: Attendance) -> list[str]:
    """The model's covariates, with the wave as a factor in place of any that is made from it."""
    variables, sampled, wave = data.x.formula.variables, data.sampled, visits.column
    terms = [label for label, node in variables.items() if names_in(node) != {wave} and not sampled.has_gaps(label)]
    return terms if wave is None else [*terms, f"factor({wave if wave.isidentifier() else f'`{wave}`'})"]


def _as_term(label: str) -> str:
    """A left side such as `y / n` or `z > 0` means something else on the right, unless it is inside I()."""
    tree = parse(Source("dropout", label))
    return label if tree.kind in ("name", "call") else f"I({label})"


def _response_term(formula: Formula) -> str:
    left, label = formula.response, left_label(formula)
    if left is not None and left.kind == "call" and left.value == "cbind" and len(left.args) == 2:
        successes, failures = map(deparse, left.args)
        return f"I(({successes}) / ({successes} + {failures}))"
    return _as_term(label)
