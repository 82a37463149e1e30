"""One analysis of several imputed data sets, combined by Rubin's rules."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import overload

import numpy as np

from pysor.errors import DataWarning, ModelWarning, SORError, shareable, shareable_wording, warn
from pysor.fitting.estimators import ESTIMATORS
from pysor.fitting.grid import variables_that_differ
from pysor.results.accounting import without_estimates
from pysor.results.description import Description, follow_up_blocks, heading
from pysor.results.estimates import pooled_estimates
from pysor.results.events import pooled_events
from pysor.results.loaded import Loaded, Pooled
from pysor.results.marginal_means import MarginalMeans
from pysor.results.paper.methods import Methods
from pysor.results.paper.small_counts import MIN_COUNT
from pysor.results.record import CHOICES_SINCE_FORMAT_2, Record
from pysor.results.render.printing import Block
from pysor.results.result import SORResult
from pysor.results.saving import SavedFit
from pysor.results.wald import Estimates

_ROUNDING = 1e-9


@overload
def pool(fits: Iterable[SORResult | Loaded]) -> Pooled: ...
@overload
def pool(fits: Iterable[MarginalMeans]) -> MarginalMeans: ...
def pool(fits: Iterable[SORResult | Loaded] | Iterable[MarginalMeans]) -> Pooled | MarginalMeans:
    """Combine one analysis of several imputed data sets, by Rubin's rules.

    The estimate is the mean of the m fits. Its covariance is U + (1 + 1 / m) B, where U is the mean of their own
    covariances and B is that between them. The degrees of freedom are those of Barnard and Rubin (1999), Biometrika 86,
    948-955. Without missing data they would be the number of subjects, less the number of coefficients. It is an error
    if the fits differ in their method, their model, their weights or the size of their sample.

    Args:
        fits: A fit for each imputed data set, which may have been saved and loaded; or the `marginal_means` of each.

    Returns:
        For fits, a `Pooled`, which prints as a table and has `tidy()`, `contrast()`, `wald_test()` and `vcov()`.
        For marginal means, their pooled `MarginalMeans`.

    Examples:
        >>> imputed = [data.assign(girl=data.girl.mask(data.id % 9 == 0, guess)) for guess in (0, 1)]
        >>> fits = [pysor.sor("symptoms ~ girl", "referred ~ 1", family="poisson", data=d) for d in imputed]
        >>> list(pysor.pool(fits).tidy().index)
        ['(Intercept)', 'girl']
        >>> len(pysor.pool([each.marginal_means({"girl": [0, 1]}) for each in fits]).differences())
        1
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    items = list(given) if isinstance(given, Iterable) else []
    if any(isinstance(item, Pooled) for item in items):
        raise SORError("One of these fits is pooled already. Pool the fits of all the imputations at once.")
    results = [item for item in items if isinstance(item, SORResult | Loaded)]
    means = [item for item in items if isinstance(item, MarginalMeans)]
    if len(items) < 2 or len(items) not in (len(results), len(means)):
        raise SORError("pool needs a list of two or more fits, one for each imputation, or of their marginal means.")
    return _pool_fits(results) if results else _pool_means(means)


def _pool_fits(fits: Sequence[SORResult | Loaded]) -> Pooled:
    for number, fit in enumerate(fits, 1):
        if not fit.converged:
            raise SORError(f"Fit {number} did not converge. Mend it: leaving it out could bias the pooled result.")
    is_of_format_1 = any(isinstance(fit, Loaded) and fit._saved.account is None for fit in fits)
    # A pooled fit does not print the comparison with IPW, so that is not fitted.
    each = [
        fit._saved if isinstance(fit, Loaded) else SavedFit.of(fit._fitted, MIN_COUNT, compares=False) for fit in fits
    ]
    # A saved fit has its choices only as they may be shared.
    records = (
        [fit._record for fit in fits]
        if all(isinstance(fit, SORResult) for fit in fits)
        else [one.record for one in each]
    )
    _require_one_analysis(records, CHOICES_SINCE_FORMAT_2 if is_of_format_1 else ())
    first = each[0]
    doubts: dict[str, ModelWarning] = {}
    for number, (fit, other) in enumerate(zip(fits[1:], each[1:], strict=True), 2):
        for label, levels in first.levels.items():
            if other.levels.get(label) != levels:
                raise SORError(f"{label} has other levels in fit {number} than in fit 1, or has them in another order.")
        if isinstance(fits[0], SORResult) and isinstance(fit, SORResult):
            moved, unknown = variables_that_differ(fits[0]._fitted.data, fit._fitted.data)
            doubts |= {label: _doubt_about(label) for label in unknown}
        else:  # an older file has digests for fewer kinds of variable
            moved = [label for label, digest in first.bases.items() if other.bases.get(label, digest) != digest]
        if moved:
            raise _moved_error(moved[0], first.record, number)
    warn(*doubts.values())
    notes = list(dict.fromkeys(note for saved in each for note in saved.record.notes))
    notes += filter(None, map(shareable_wording, doubts.values()))
    record = replace(first.record, estimates=_pooled([saved.record.estimates for saved in each]), notes=tuple(notes))
    record = replace(record, events=pooled_events([saved.record.events for saved in each]))
    account = next((without_estimates(saved.account) for saved in each if saved.account is not None), None)
    if account is not None:
        record = replace(record, subgroup=account.sizes.subgroup)
    pooled_over = f", pooled over {len(each)} imputations"
    above: list[Block] = [_heading_of_record(record, pooled_over)]
    if account is not None:
        above = [heading(account, pooled_over), *follow_up_blocks(account)]
    description = Description(first.description.call, above, [None, None], notes)
    methods = Methods.pooled([saved.methods for saved in each])
    pooled = replace(first, record=record, account=account, description=description, methods=methods)
    return Pooled(replace(pooled, min_count=min(saved.min_count for saved in each)))


def _moved_error(label: str, record: Record, number: int) -> SORError:
    other_way = "" if label == record.choices["response"] else ", or pool marginal means"
    return SORError(
        f"{label} takes its breaks, its knots or its centre from the data, so it means one thing in fit 1 and another "
        f"in fit {number}. Give those as numbers in the formula{other_way}."
    )


def _doubt_about(label: str) -> ModelWarning:
    text = (
        "The value of {} for a row depends on the other rows. If it takes a centre or breaks from imputed data, it "
        "means something else in each fit, and cannot be pooled. Give those as numbers."
    )
    return shareable(ModelWarning(text.format(label)), text.format("a function in the formula"))


def _heading_of_record(record: Record, after_title: str) -> str:
    """For fits that were saved without an account."""
    choices = record.choices
    terms = [*(term for term in record.terms if term != "(Intercept)"), *{choices["offset"]} - {"none"}]
    formula = f"{choices['response']} ~ {' + '.join(terms) or 1}{'' if '(Intercept)' in record.names else ' - 1'}"
    lines = [
        ESTIMATORS[choices["method"].lower()].title + after_title,
        f"Model: {formula}  ({choices['family']}, {choices['link']} link)",
        f"Sample: {record.rows:,} rows of {record.subjects:,} subjects",
    ]
    if record.subgroup is not None:
        lines.append(f"Subgroup: {record.subgroup or 'as given'}")
    headings = {"cluster": "Clusters", "dropout": "Dropout", "CORSTR": "Correlation"}
    lines += [f"{title}: {choices[name]}" for name, title in headings.items() if name in choices]
    if choices["cov_type"] != "robust":
        lines.append(f"Standard errors: {choices['cov_type'].replace('_', '-')}")
    return "\n".join(lines)


def _pool_means(means: Sequence[MarginalMeans]) -> MarginalMeans:
    first = means[0]
    _require_one_analysis([item._record for item in means])
    for number, item in enumerate(means, 1):
        if item._estimates.imputations > 1:
            raise SORError(f"Item {number} is pooled already. Pool the means of all the imputations at once.")
        if item._response_basis != first._response_basis:
            raise _moved_error(first._record.choices["response"], first._record, number)
        if list(item._grid) != list(first._grid) or item._level != first._level:
            raise SORError(f"Items 1 and {number} differ in their covariates or level. Ask the same of each.")
        for name, values in first._grid.items():
            if item._grid[name] == values:
                continue
            advice = (
                f"Give each the same list, as in marginal_means({{{name!r}: [...]}}). A column that is named without "
                "values takes them from its own imputed data."
            )
            if name in first._record.choices["by"].split(", "):
                advice = "Every imputation must have the same groups, in the same order."
            raise SORError(f"Items 1 and {number} have different values of {name}. {advice}")
    notes = tuple(dict.fromkeys(note for item in means for note in item._notes))
    record = replace(first._record, events=pooled_events([item._record.events for item in means]))
    return replace(first, _estimates=_pooled([item._estimates for item in means]), _record=record, _notes=notes)


def _require_one_analysis(analyses: Sequence[Record], not_known: Collection[str] = ()) -> None:
    first = analyses[0]
    for number, other in enumerate(analyses[1:], 2):
        for name in first.choices | other.choices:
            one, another = first.choices.get(name, "none"), other.choices.get(name, "none")
            if one != another and name not in not_known:
                raise SORError(
                    f"Fits 1 and {number} differ in their {name} ({one}; and {another}). "
                    "Only one analysis, repeated for each imputation, can be pooled."
                )
        if (first.rows, first.subjects) != (other.rows, other.subjects):
            raise SORError(
                f"Fit 1 has {first.rows:,} rows of {first.subjects:,} subjects, and fit {number} has {other.rows:,} of "
                f"{other.subjects:,}. Rubin's rules are for imputations of one sample, which all have the same rows."
            )


def _pooled(each: Sequence[Estimates]) -> Estimates:
    values = np.vstack([one.values for one in each])
    if (np.ptp(values, axis=0) <= _ROUNDING * np.nan_to_num(np.linalg.norm(each[0].roots[0], axis=0))).all():
        warn(DataWarning("Every fit has the same estimates. Was each made from its own imputed data set?"))
    return pooled_estimates(each)
