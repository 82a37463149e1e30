"""The paragraph for a paper's methods section. Each sentence is made from the account."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pysor.results.account import Account, Count, DesignFacts
from pysor.results.counting import WEIGHT_OF_ZERO
from pysor.results.description import degrees_text, span_text
from pysor.results.paper.small_counts import count_text, counted

_OF_FOLLOW_UP = ("dropout", "missed")
_MOST_NAMED = 8
# The list of references has each work that the text cites in these words.
_REFERENCES = {
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86, 948-955.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. Survey Methodology 28, 169-181.",
    "Breslow et al., 2009": "Breslow NE, Lumley T, Ballantyne CM, Chambless LE, Kulich M (2009). Using the whole "
    "cohort in the analysis of case-cohort data. American Journal of Epidemiology 169, 1398-1405.",
    "Liang and Zeger, 1986": "Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear models. "
    "Biometrika 73, 13-22.",
    "Mancl and DeRouen, 2001": "Mancl LA, DeRouen TA (2001). A covariance estimator for GEE with improved small-sample "
    "properties. Biometrics 57, 126-134.",
    "McDaniel et al.": "McDaniel LS, Schildcrout JS, Schisterman EF, Rathouz PJ (2020). Generalized linear models "
    "for longitudinal data with biased sampling designs: a sequential offsetted regressions approach. "
    "arXiv:2001.04444.",
    "Pfeffermann and Sverchkov, 1999": "Pfeffermann D, Sverchkov M (1999). Parametric and semi-parametric estimation "
    "of regression models fitted to survey data. Sankhya B 61, 166-186.",
    "Robins et al., 1995": "Robins JM, Rotnitzky A, Zhao LP (1995). Analysis of semiparametric regression models for "
    "repeated outcomes in the presence of missing data. Journal of the American Statistical Association 90, 106-121.",
    "(Rubin, 1987)": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley.",
}
_ESTIMATORS = {
    "SOR": "sequential offsetted regression (McDaniel et al., 2020), which fits the distribution that the response has "
    "in the sample.",
    "smoothed": "smoothed weights, which are the inverse of the probability of being sampled given the response and "
    "the covariates (Pfeffermann and Sverchkov, 1999; McDaniel et al., 2020).",
    "calibrated": "inverse probability weighting, with the weights calibrated to the whole cohort by raking (Breslow "
    "et al., 2009).",
    "IPW": "inverse probability weighting.",
}


@dataclass(frozen=True)
class Methods:
    """The text in its parts, of which pooling changes the second."""

    analysis: str
    intervals: str
    version: str

    @classmethod
    def of(cls, account: Account) -> "Methods":
        parts = _design, _analysed, _model, _missing, _follow_up, _errors
        intervals = "Confidence intervals and p-values are from Wald statistics and the normal distribution."
        if (freedom := account.errors.degrees_of_freedom) is not None:
            intervals = (
                "Confidence intervals and p-values are from Wald statistics and the t distribution, on "
                f"{degrees_text(freedom)} degrees of freedom (Bell and McCaffrey, 2002)."
            )
        return cls(" ".join(sentence for part in parts for sentence in part(account)), intervals, version())

    @staticmethod
    def pooled(each: list["Methods"]) -> "Methods":
        text = (
            f"This analysis was run on each of {len(each)} imputed data sets, and the results were combined by Rubin's "
            "rules (Rubin, 1987). Confidence intervals and p-values are from the t distribution (Barnard and Rubin, "
            "1999)."
        )
        if any(one.analysis != each[0].analysis for one in each):
            text += " The numbers above are those of the first data set."
        return replace(each[0], intervals=text, version=" and ".join(dict.fromkeys(one.version for one in each)))

    @property
    def paragraph(self) -> str:
        return f"{self.analysis} {self.intervals} We used the Python package pysor, version {self.version}."

    @property
    def references(self) -> list[str]:
        return [work for citation, work in _REFERENCES.items() if citation in self.paragraph]

    def __str__(self) -> str:
        return "\n".join([self.paragraph, "", "References", *self.references])


def version() -> str:
    return str(sys.modules["pysor"].__version__)  # the installed metadata is stale in an editable checkout


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _design(account: Account) -> Iterator[str]:
    design = account.design
    is_corrected = account.model.method != "naive"
    complete = design.with_data if design.with_complete_data is None else design.with_complete_data
    drawn = design.with_data if design.chosen is None else design.chosen
    if design.chosen is None and design.in_cohort is None:
        drawn = complete
    size = counted(drawn, design.unit.removesuffix("s"), account.min_count) if isinstance(drawn, int) else None
    lost = account.sizes.incomplete_subjects if design.unit == "subjects" else account.sizes.incomplete_rows
    if size and design.chosen is None and (lost or _has_uncounted_zero_weights(account)):
        size += "" if design.lacking_by_chance and design.in_cohort is not None else " with usable data"
    sample = "The sample" if size or design.unit == "subjects" else "The sample of visits"
    opening = f"{sample} had {size}," if size else f"{sample} was"
    variables = [name for name in design.variables if name not in design.without_effect]
    by = f"that depended on {_joined(variables)}" if variables else "that was the same for all"
    if design.in_cohort is not None:
        yield from _from_a_cohort(
            design, size, "that was known for each" if design.source == "column" else by, is_corrected
        )
        yield from _whole_clusters(account)
    elif design.source == "probability":
        yield f"{opening} drawn with a known probability {by}."
    elif design.source == "column":
        yield f"{opening} {'each drawn with a known probability' if size else 'drawn with known probabilities'}."
    elif design.source == "simple" and is_corrected:
        yield f"{opening} {'and was ' if size else ''}taken to be a simple random sample."
    elif design.source == "simple":
        yield from [f"{sample} had {size}."] if size else []
    elif design.ratio == (1, 1):
        start = f"{opening} and the" if size else "The"
        yield f"{start} probability of being sampled was taken not to depend on {design.marker}."
    else:
        yield f"{opening} drawn with a probability that depended on {design.marker}."
        if is_corrected:
            yield from _ratios(account)
    some_lack_data = design.has_nonresponse or (design.says_who_was_chosen and design.lacking_by_chance)
    if some_lack_data and complete == "hidden":
        yield "Not all of those who were chosen had complete data."
    elif some_lack_data:
        count = count_text(complete, account.min_count, design.unit.removesuffix("s"))
        yield f"Of those who were chosen, {count} had complete data."
    yield from _lacking_by_chance(account)


def _lacking_by_chance(account: Account) -> Iterator[str]:
    design = account.design
    if not (count := design.lacking_by_chance):
        return
    who = counted(count, "subject", account.min_count)
    opening = "Among them" if design.chosen is None and design.in_cohort is not None else "In addition"
    yield f"{opening}, {who} {'was' if count == 1 else 'were'} seen but lacked a covariate at every visit."
    yield "They could not be analysed, but counted as having responded."
    if account.weight("nonresponse") is not None:
        yield "So the model of nonresponse took them together with those who had complete data."


def _with_zero_weight(account: Account) -> Count:
    return next((each.subjects for each in account.flow.stages if each.reason == WEIGHT_OF_ZERO), 0)


def _has_uncounted_zero_weights(account: Account) -> bool:
    """Whether the flow has more subjects than the sample's size, which leaves out the incomplete of weight 0."""
    sampled = next((each.subjects for each in account.flow.stages if each.stage == "sampled"), None)
    return bool(_with_zero_weight(account)) and sampled != account.sizes.whole_subjects


def _from_a_cohort(design: DesignFacts, size: str | None, by: str, is_corrected: bool) -> Iterator[str]:
    """`size` is None if it is hidden."""
    cohort = f"a cohort of {design.in_cohort:,} {design.unit}" if isinstance(design.in_cohort, int) else "a cohort"
    sample = "a sample" if design.unit == "subjects" else "a sample of visits"
    if design.says_who_was_chosen:
        chosen = f"{size} were chosen" if size else f"{sample} was chosen"
        yield f"From {cohort}, {chosen}, with a probability {by}."
        counted_as = "that was chosen"
    elif design.data_is_the_cohort:
        who = f"{size} had complete data. They" if size else f"the {design.unit} with complete data"
        yield f"In {cohort}, {who} were taken to have been sampled with a probability {by}."
        counted_as = "that had complete data"
    else:
        seen = f"{size} were sampled and seen" if size else f"{sample} was drawn and seen"
        yield f"From {cohort}, {seen}, with a probability {by}."
        counted_as = "that was sampled and seen"
    if is_corrected and design.cells is not None and design.source != "column":
        cells = f" in each of {len(design.cells.names):,} cells" if len(design.cells.names) > 1 else ""
        yield f"That probability was estimated by the share of the cohort {counted_as}{cells}."


def _whole_clusters(account: Account) -> Iterator[str]:
    if (clusters := account.design.sampled_clusters) is None:
        return
    column = f" ({account.sizes.cluster_column})" if account.sizes.cluster_column else ""
    counts = ""
    if isinstance(clusters.in_cohort, int):
        counts = f", {clusters.sampled:,} of the cohort's {clusters.in_cohort:,}"
    yield f"The sample was made up of whole clusters{column}{counts}, which were taken as the sampled units."


def _ratios(account: Account) -> Iterator[str]:
    design = account.design
    ratio = f"The ratio of that probability at {design.marker} = {design.levels[1]} to that at {design.levels[0]}"
    if design.prevalence is not None:
        where = f" in each stratum of {_joined(design.variables)}" if design.variables else ""
        percent = span_text((100 * design.prevalence[0], 100 * design.prevalence[1]))
        yield f"{ratio} was estimated from the sample and an outside prevalence{where} ({percent}%)."
    elif design.ratio is not None:
        yield f"{ratio} was taken as known ({span_text(design.ratio)})."
    if account.model.method == "SOR":
        return
    if design.knows_pi0:
        yield f"The probability at {design.marker} = {design.levels[0]} was also taken as known."
    elif design.variables or (design.ratio is not None and design.ratio[0] < design.ratio[1]):
        yield "The weights corrected for the sampling within each stratum, but not between strata."


def _analysed(account: Account) -> Iterator[str]:
    sizes = account.sizes
    analysed = f"{sizes.rows:,} observations of {sizes.subjects:,} subjects"
    if sizes.clusters is not None:
        analysed += f" in {sizes.clusters:,} clusters" + (f" ({sizes.cluster_column})" if sizes.cluster_column else "")
    if sizes.subgroup is None:
        yield f"The analysis had {analysed}."
        if count := _with_zero_weight(account):
            yield f"It left out {counted(count, 'subject', account.min_count)} with a weight of 0 and incomplete data."
        return
    which = f"the subgroup with {sizes.subgroup}" if sizes.subgroup else "a subgroup"
    yield f"The analysis was of {which}, which had {analysed}."
    if account.model.method != "naive" and account.design.is_estimated:
        yield "The whole sample was used to estimate the sampling probabilities."


def _model(account: Account) -> Iterator[str]:
    model = account.model
    design = account.design
    names = {"ar1": "first-order autoregressive", "userdefined": "user-defined"}
    yield (
        f"We fitted the marginal model {model.formula} by generalized estimating equations (Liang and Zeger, 1986), "
        f"with the {model.link.replace('_', ' ')} link, the {model.fitted_family.replace('_', ' ')} "
        f"{'distribution' if model.method == 'SOR' else 'variance function'} and the "
        f"{names.get(model.correlation, model.correlation)} working correlation."
    )
    if model.is_shrunk:
        yield "That correlation was not positive definite, and was shrunk toward independence."
    if model.fitted_family != model.family:
        yield f"The {model.family.replace('_', ' ')} model showed no overdispersion, and so became that one."
    if model.response_coding:
        yield f"The response {model.response_coding}"
    if model.dispersion_formula is not None:
        yield f"The log of the dispersion had the model {model.dispersion_formula}."
    elif model.known_dispersion is not None:
        yield f"The dispersion was fixed at {model.known_dispersion:g}."

    if design.is_equal and model.method == "IPW":
        yield "The weights for the sampling were all equal, so they made no correction."
    elif model.method == "naive":
        yield "The analysis made no correction for the sampling."
    else:
        yield f"{'We used' if design.is_equal else 'We corrected for the sampling by'} {_ESTIMATORS[model.method]}"
    if (auxiliary := model.auxiliary) is not None:
        kind = "multinomial logistic" if len(design.levels) > 2 else "logistic"
        response = "the response" if auxiliary.h == "y" else f"the function {auxiliary.h} of the response y"
        varying = f", whose effect could vary with {_joined(auxiliary.w2_terms)}" if auxiliary.w2_terms else ""
        terms = _joined([*auxiliary.w1_terms, response])
        yield f"An auxiliary {kind} regression related {design.marker} to {terms}{varying}."
    if (calibration := model.calibration) is not None and calibration.equals_ipw:
        yield "The cohort added nothing to its counts, so the raking left the weights as they were."
    elif calibration is not None and calibration.only_cells:
        yield "The cohort added nothing to its counts, so the raking only scaled the weights to those counts."
    elif calibration is not None and calibration.predicted:
        predictors = calibration.predictors
        named = _joined(predictors) if 0 < len(predictors) <= _MOST_NAMED else f"{len(predictors)} other variables"
        helped = f", with the help of {named}" if predictors else ""
        yield f"For the raking, we predicted {_joined(calibration.predicted)} for everyone in the cohort{helped}."
    yield from (each.sentence for each in account.weights if each.argument not in _OF_FOLLOW_UP)


def _missing(account: Account) -> Iterator[str]:
    design = account.design
    sizes = account.sizes
    least = account.min_count
    if design.has_nonresponse and account.weight("nonresponse") is None and account.model.method != "naive":
        who = "who responded" if design.lacking_by_chance else "with complete data"
        yield f"Those {who} stood for the others who were chosen from their cell."
    sample = "the whole sample" if sizes.is_part_of_sample else "the sample"
    is_of_complete = design.says_who_was_chosen or design.data_is_the_cohort
    if design.data_is_the_cohort and not design.says_who_was_chosen and design.with_data != design.in_cohort:
        unit = "A subject with no complete observation" if design.unit == "subjects" else "A visit with a missing value"
        yield f"{unit} counted as not sampled, even if it was sampled and then lacked a covariate."
    elif not sizes.incomplete_rows and not design.has_nonresponse and not design.lacking_by_chance:
        yield f"No observation in {sample} was left out for a missing value."
    if sizes.incomplete_rows:
        whose = "the subjects who had a complete observation" if is_of_complete else sample
        wholly = f", and so lost {counted(sizes.incomplete_subjects, 'subject', least)}"
        rows = counted(sizes.incomplete_rows, "observation", least)
        yield f"From {whose}, we left out {rows} with a missing value{wholly if sizes.incomplete_subjects else ''}."


def _follow_up(account: Account) -> Iterator[str]:
    """Only the call can say that a subject whose rows end early was still due, and so left."""
    follow_up = account.follow_up
    least = account.min_count
    if follow_up is None:
        if account.sizes.rows_differ:
            yield "The subjects differed in their number of observations, and no weights allowed for that."
        return
    models = [each for each in account.weights if each.argument in _OF_FOLLOW_UP]
    if follow_up.last_wave is not None:
        yield (
            f"Each subject was due up to a last wave ({follow_up.last_wave}), so the estimates stand for those who "
            "were still due at each wave."
        )
        if account.sizes.late_rows:
            yield f"We left out {counted(account.sizes.late_rows, 'observation', least)} made after that wave."
    elif models:
        yield "Every subject was taken to be due up to the final wave."
    if follow_up.many_entered_late and (models or follow_up.last_wave):
        yield "Subjects who were first seen after the first wave were taken to have entered then."
    if follow_up.ended_early:
        whose = "the whole sample" if account.sizes.is_part_of_sample else "the sample"
        if account.sizes.design_has_only_subgroup:
            whose = "the subgroup"
        total = f"{follow_up.subjects:,} " if isinstance(follow_up.subjects, int) else ""
        among = f"Of the {total}subjects in {whose if account.design.unit == 'subjects' else 'the cohort'}"
        if account.design.lacking_by_chance:
            among += " who counted as having responded"
        count = count_text(follow_up.ended_early, least)
        if follow_up.last_wave is None and not models:
            yield f"{among}, {count} had no observation at the final wave, and no weights allowed for that."
        else:
            wave = "the final wave" if follow_up.last_wave is None else "their last wave"
            ending = "" if account.weight("dropout") else ", and their leaving was not modelled"
            yield f"{among}, {count} {'was' if follow_up.ended_early == 1 else 'were'} last seen before {wave}{ending}."
    yield from (each.sentence for each in models)
    if follow_up.gaps and account.weight("missed") is None and (models or follow_up.last_wave):
        yield "A missed visit from which the subject came back was not weighted for."


def _errors(account: Account) -> Iterator[str]:
    errors = account.errors
    design = account.design
    is_corrected = account.model.method != "naive"
    unit = "subject" if account.sizes.clusters is None else "cluster"
    if errors.bootstrap_samples is not None:
        text = f"Standard errors are from {errors.bootstrap_samples:,} bootstrap samples of whole {unit}s"
    else:
        text = f"Standard errors are from the robust (sandwich) estimator, with each {unit} as an independent unit"
        if errors.kind == "bias_reduced":
            text += " and with a correction for small samples (Mancl and DeRouen, 2001)"
    parts = {
        "the sampling probabilities": is_corrected and design.is_estimated,
        "the calibrated weights": account.model.calibration is not None,
        "the auxiliary model": account.model.auxiliary is not None,
    }
    allowed = [part for part, is_estimated in parts.items() if is_estimated]
    allowed += [each.estimated for each in account.weights if each.estimated]
    yield text + (f". They allow for the estimation of {_joined(allowed)}." if allowed else ".")
    if account.sizes.cluster_term is not None:
        yield "The model had a level for each cluster, and no standard errors are given for those levels."
    if is_corrected and design.prevalence is not None:
        has_error = design.prevalence_has_error
        yield f"They {'include the standard error of the prevalence' if has_error else 'take the prevalence as known'}."
    elif is_corrected and design.source == "count" and not design.is_estimated:
        yield "They take the sampling probabilities as known."
    if errors.takes_variance_as_known:
        yield "They take the variance of the response as known."
