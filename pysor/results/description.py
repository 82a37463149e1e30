"""What a summary says above and below its table. All of it is made from the account."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from pysor.errors import listing, p_phrase
from pysor.fitting.estimators import ESTIMATORS
from pysor.results.account import (
    Account,
    AuxiliaryFacts,
    CalibrationFacts,
    CellFacts,
    FollowUpFacts,
    SampledClusters,
    Span,
)
from pysor.results.findings import Wording
from pysor.results.paper.small_counts import HIDDEN, count_cell, count_text, counted, hidden_note
from pysor.results.render.printing import Block, figures

_DESIGN_HEADINGS = {
    "count": "In cohort",
    "chosen": "Chosen",
    "fitted": "{}",
    "probability": "Probability",
    "prevalence": "Prevalence",
    "se": "Std. err.",
    "fitted_0": "Fitted, Z = 0",
    "fitted_1": "Fitted, Z = 1",
    "ratio": "Ratio",
}
_DESIGN_SOURCES = {
    "probability": "with known probabilities",
    "count": "with probabilities from the cohort's counts",
    "cohort": "with probabilities from the cohort's counts",
    "column": "each with its own known probability",
    "prevalence": "with ratios from an outside prevalence",
}
_LEFT_OUT_OF_CALIBRATION = {
    "lacking": "the cohort lacks it",
    "many gaps": "the cohort lacks too many of its values",
    "gaps tell": "its gaps tell who was sampled",
    "values tell": "its values tell who was sampled",
    "changes within subjects": "it changes within subjects",
    "constant": "it is constant",
    "too rare": "its values are too rare",
    "unreadable": "it could not be read",
}
_FEW_CLUSTERS = 50
_MOST_NAMED = 30  # columns or waves
# A fit is far from IPW if some estimate is this many standard errors away, with a p-value below this.
_FAR_DIFFERENCE = 1.0
_FAR_P_VALUE = 0.01


@dataclass(frozen=True)
class Description:
    """`against_ipw` has its line on the scale of the link, and then in ratios."""

    call: str
    above: list[Block]
    against_ipw: list[str | None]
    notes: list[str]

    @classmethod
    def of(cls, account: Account, call: str, converged: bool = True) -> "Description":
        alert = [] if converged else ["NOT CONVERGED: these estimates are not to be used."]
        design = [] if account.design.source == "ratio" else design_blocks(account)
        above = [*alert, heading(account), *design, *follow_up_blocks(account)]
        against_ipw = [_against_ipw(account, as_ratios) for as_ratios in (False, True)]
        return cls(call, above, against_ipw, notes(account))


def span_text(span: Span, form: str = ".4g") -> str:
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in span))


def heading(account: Account, after_title: str = "") -> str:
    model = account.model
    sizes = account.sizes
    estimator = ESTIMATORS[model.method.lower()]
    lines = [estimator.title + after_title, f"Model: {model.formula}  ({model.family}, {model.link} link)"]
    if model.auxiliary is not None:
        lines.append(f"Auxiliary: {_auxiliary_formula(model.auxiliary)}")
    if model.calibration is not None:
        lines += _calibration_lines(model.calibration)
        if model.calibration.lacks_weights:
            lines.append("Raked to: the unweighted cohort, since cohort does not have the same weights for everyone")
    ratio = account.design.ratio
    with_ratio = f", sampling ratio {span_text(ratio)}" if ratio and estimator.uses_probabilities else ""
    lines.append(f"Sample: {sizes.rows:,} rows of {sizes.subjects:,} subjects{with_ratio}")
    if sizes.subgroup is not None:
        whole = ""
        if isinstance(sizes.whole_rows, int) and isinstance(sizes.whole_subjects, int):
            whole = f", from a whole sample of {sizes.whole_rows:,} rows of {sizes.whole_subjects:,} subjects"
        lines.append(f"Subgroup: {sizes.subgroup or 'as given'}{whole}")
    if sizes.clusters is not None:
        lines.append(f"Clusters: {sizes.clusters:,}" + (f", by {sizes.cluster_column}" if sizes.cluster_column else ""))
    lines += [each.line for each in account.weights if each.argument not in ("dropout", "missed")]
    follow_up = account.follow_up
    if follow_up is not None and not follow_up.seen and any(map(str.isalpha, "".join(follow_up.waves))):
        lines.append(f"Waves, in order: {listing(follow_up.waves, _MOST_NAMED)}")
    lines.append(f"Correlation: {model.correlation}" + (f", alpha {span_text(model.alpha)}" if model.alpha else ""))
    if model.dispersion is not None:
        how = "known" if model.known_dispersion else model.dispersion_formula or "estimated"
        lines.append(f"Dispersion: {span_text(model.dispersion)} ({how})")
    if account.errors.kind != "robust":
        lines.append(f"Standard errors: {account.errors.kind.replace('_', '-')}")
    if (freedom := account.errors.degrees_of_freedom) is not None:
        lines.append(f"Intervals: t, on {degrees_text(freedom)} degrees of freedom")
    return "\n".join(lines)


def degrees_text(span: Span) -> str:
    return " to ".join(dict.fromkeys(f"{end:.1f}" if end < 10 else f"{end:,.0f}" for end in span))


def _auxiliary_formula(auxiliary: AuxiliaryFacts) -> str:
    of_response = [*["h(y)"] * auxiliary.has_h_alone, *(f"h(y):{term}" for term in auxiliary.w2_terms)]
    return f"{' + '.join([auxiliary.formula, *of_response])}, where h(y) = {auxiliary.h}"


def _calibration_lines(calibration: CalibrationFacts) -> Iterator[str]:
    if not calibration.predicted:
        yield "Calibration: the cohort has every variable, so nothing predicted"
        return
    helped = f", with the help of {listing(calibration.predictors, _MOST_NAMED)}" if calibration.predictors else ""
    yield f"Calibration: {listing(calibration.predicted)} predicted{helped}"
    by_cause: dict[str, list[str]] = {}
    for name, reason in calibration.left_out:
        if reason != "in the model":
            by_cause.setdefault(_LEFT_OUT_OF_CALIBRATION.get(reason, f"it is given as {reason}"), []).append(name)
    if by_cause:
        yield "Left out of it: " + "; ".join(
            f"{listing(names, _MOST_NAMED)} ({why})" for why, names in by_cause.items()
        )


def _calibration_without_gain(calibration: CalibrationFacts) -> str:
    effect = "Calibration only scaled the weights to the sizes of the cells, so this is close to the IPW fit."
    if calibration.equals_ipw:
        effect = "Calibration changed nothing, so this is the IPW fit."
    if not calibration.predicted:
        return f"{effect} The cohort added nothing to its counts."
    note = f"{effect} The cohort's predictions added nothing to the model's."
    if calibration.has_dot:
        return note
    return f"{note} Put in calibrate whatever else it has that predicts the expensive variable."


def design_blocks(account: Account) -> list[Block]:
    """The design as it was understood: some sentences, and a row for each cell."""
    design = account.design
    if account.model.method == "naive":
        return []
    if design.source == "simple":
        return [f"Design: none was given, so all {design.unit} are taken to have had the same chance of being sampled."]
    if design.source == "ratio":
        sentences = [
            "The ratio is the chance of being sampled with Z = 1, over that with Z = 0. It is taken as known.",
            f"The table counts the {design.unit} in the fit.",
        ]
    elif design.sampled_clusters is not None:
        sentences = [
            f"Design: whole clusters were sampled, {_DESIGN_SOURCES[design.source]}.",
            f"That is assumed because {clusters_in_or_out(design.sampled_clusters)}.",
            "The table counts their subjects.",
        ]
    else:
        sentences = [f"Design: {design.unit} were sampled, {_DESIGN_SOURCES[design.source]}."]
    if design.probability is not None:
        sentences.append(
            f"{'The probabilities' if design.sampled_clusters else 'They'} are {span_text(design.probability)}."
        )
    if design.source == "count" and design.unit == "visits":
        sentences.append("Counts of visits are taken as known probabilities.")
    elif design.source == "count" and account.sizes.clusters is not None:
        sentences.append(
            "The counts do not say in which clusters the unsampled are, so the probabilities are taken as known."
        )
    if design.has_nonresponse and account.weight("nonresponse") is None:
        sentences.append("Nonresponse is taken to depend on the cell alone.")
    if design.lacking_by_chance:
        who = counted(design.lacking_by_chance, "subject", account.min_count)
        sentences.append(f"Those who responded include {who} with a missing covariate at every visit.")
    if design.source == "prevalence" and not design.prevalence_has_error:
        sentences.append("The prevalence is taken as known.")
    if design.cells is None:
        return [" ".join(sentences)]
    # The design counts all who have data, though the fit may have only some of them.
    is_whole = account.sizes.whole_subjects == account.sizes.subjects and not account.sizes.is_part_of_sample
    is_whole |= account.sizes.design_has_only_subgroup
    with_data = "Complete" if design.says_who_was_chosen else "Fitted" if is_whole else "Sampled"
    table = _cell_table(design.cells, "Responded" if design.lacking_by_chance else with_data)
    if not design.prevalence_has_error:
        table = table.drop(columns=_DESIGN_HEADINGS["se"], errors="ignore")
    return [" ".join(sentences), table, *[hidden_note(account.min_count)] * bool((table == HIDDEN).any(axis=None))]


def clusters_in_or_out(clusters: SampledClusters) -> str:
    if not isinstance(clusters.in_cohort, int):
        return "each cluster is wholly in the sample or wholly out of it"
    counts = f"{clusters.sampled:,} of the {clusters.in_cohort:,}"
    return f"{counts} clusters are wholly in the sample, and the rest wholly out"


def _cell_table(cells: CellFacts, with_data: str) -> pd.DataFrame:
    columns = {}
    for name, values in cells.columns:
        is_count = name.startswith(("count", "chosen", "fitted"))
        shown = [value for value in values if not isinstance(value, str)]
        texts = iter([f"{value:,.0f}" for value in shown] if is_count else figures(shown))
        columns[_DESIGN_HEADINGS[name].format(with_data)] = [
            HIDDEN if isinstance(value, str) else next(texts) for value in values
        ]
    return pd.DataFrame(columns, list(cells.names))


def follow_up_blocks(account: Account) -> list[Block]:
    """Who was due, the models of follow-up, and the numbers seen at each wave with their weights."""
    follow_up = account.follow_up
    models = [each for each in account.weights if each.argument in ("dropout", "missed")]
    if follow_up is None or not (models or follow_up.last_wave):
        return []
    lines = [_who_was_due(follow_up)]
    if follow_up.many_entered_late:
        lines[-1] += " Those who are first seen after the first wave are taken to have entered then."
    least = account.min_count
    if (dropout := account.weight("dropout")) is not None:
        among = ", in the whole sample" if account.sizes.is_part_of_sample else ""
        total = f"{follow_up.subjects:,}" if isinstance(follow_up.subjects, int) else "the"
        lines.append(f"Dropout: {count_text(follow_up.ended_early, least)} of {total} subjects left{among}.")
        lines[-1] += f" {dropout.line}".rstrip()
    if (missed := account.weight("missed")) is not None:
        lines.append(
            f"Missed visits: there are {counted(follow_up.gaps, 'gap', least)} with a return. {missed.line}".strip()
        )
    elif dropout is not None and follow_up.gaps:
        lines[-1] += f" It does not count {counted(follow_up.gaps, 'gap', least)} with a return as leaving."
    if not follow_up.seen:
        return ["\n".join(lines)]
    columns = {
        "Seen": [*map(count_cell, follow_up.seen)],
        "Left after": [*map(count_cell, follow_up.left_after)],
        "Weights": [HIDDEN if span is None else span_text(span) for span in follow_up.weights],
    }
    table = pd.DataFrame(columns, [f"{follow_up.column or 'wave'} = {label}" for label in follow_up.waves])
    return ["\n".join(lines), table, *[hidden_note(least)] * (None in follow_up.weights)]


def _who_was_due(follow_up: FollowUpFacts) -> str:
    found = "" if follow_up.says_waves else f" The waves are taken to be the column {follow_up.column}."
    if follow_up.last_wave is None:
        return f"Due: everyone is taken to be due up to the largest wave, since no last_wave was given.{found}"
    return (
        f"Due: each subject up to last_wave ({follow_up.last_wave}). The fit stands for those still due at each wave. "
        "If last_wave marks deaths, it must have those of the subjects who left too."
    )


def _against_ipw(account: Account, as_ratios: bool) -> str | None:
    distance = account.distance_from_ipw
    if distance is None or isinstance(distance, str):
        return distance if distance is None else f"There is no IPW fit to compare with. {distance}".strip()
    ipw = "IPW" if account.model.correlation == "independence" else "IPW under independence"
    wording = Wording(account.model.link, as_ratios)
    coefficient = wording.coefficient(distance.coefficient, distance.estimate, distance.of_ipw)
    largest = f"the largest difference is {distance.standard_errors:.1f} standard errors, in {coefficient}"
    if distance.standard_errors >= _FAR_DIFFERENCE and distance.p_value < _FAR_P_VALUE:
        return f"*** FAR FROM {ipw}: {largest}. Run check() before you report this fit. ***"
    return (
        f"Against {ipw}: {largest}. Those are this fit's errors. By the errors of the differences themselves, "
        f"{p_phrase(distance.p_value)}."
    )


def notes(account: Account) -> list[str]:
    model = account.model
    design = account.design
    sizes = account.sizes
    found = [model.response_coding, design.marker_coding, *account.remarks, *account.warnings]
    if model.method != "naive" and design.ratio == (1, 1):
        found.append("pi1_pi0_ratio is 1, so no correction for the sampling was made.")
    if model.calibration is not None and (model.calibration.equals_ipw or model.calibration.only_cells):
        found.append(_calibration_without_gain(model.calibration))
    found.append(_unmodelled_follow_up(account))
    if sizes.cluster_term is not None:
        found.append(
            f"{sizes.cluster_term} has a level for each cluster, so the other terms compare within clusters. The "
            "clusters' levels, and any intercept, have no standard error, since each rests on one cluster."
        )
    elif (sizes.clusters or sizes.subjects) < _FEW_CLUSTERS and account.errors.kind == "robust":
        found.append("With so few clusters the sandwich runs small. Consider cov_type='bias_reduced'.")
    return list(filter(None, [*found, withheld_note(account)]))


def withheld_note(account: Account) -> str | None:
    text = (
        f"{account.withheld} warning(s) about the data are left out, because they may quote it. "
        "The analyst can read them in the summary of the fit itself."
    )
    return text if account.withheld else None


def _unmodelled_follow_up(account: Account) -> str | None:
    """Only the call can say that a subject whose rows end early was still due."""
    follow_up = account.follow_up
    if follow_up is None:
        text = (
            "Subjects differ in their number of rows. If some left when still due, that can bias the fit. Give waves "
            "and last_wave, and see check()."
        )
        return text if account.sizes.rows_differ else None
    if account.weight("dropout") is not None or not follow_up.many_ended_early:
        return None
    share = "Many"
    if isinstance(follow_up.ended_early, int) and isinstance(follow_up.subjects, int):
        share = f"{follow_up.ended_early / follow_up.subjects:.0%}"
    who = f"{share} of the subjects"
    if account.sizes.is_part_of_sample:
        who = f"In the whole sample, {share.lower()} of the subjects"
    if follow_up.last_wave is not None:
        return f"{who} left before their last wave, which can bias the fit. See check() and dropout=."
    return (
        f"{who} have no visit at the largest wave. If they left when still due, that can bias the fit. Give last_wave, "
        "and see check()."
    )
