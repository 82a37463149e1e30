"""The paragraph for a paper's methods section. Each sentence is made from what the fit did."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pysor.fitting.fitted import Fitted
from pysor.fitting.prepare import ModelData
from pysor.method.sampling import Prevalence
from pysor.results.paper.small_counts import count_text, counted
from pysor.results.summary import range_text
from pysor.study.design import CohortVariables, StudyDesign, right_side

# The list of references has each work that the text cites in these words.
_REFERENCES = {
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86, 948-955.",
    "Breslow et al., 2009": "Breslow NE, Lumley T, Ballantyne CM, Chambless LE, Kulich M (2009). Using the whole "
    "cohort in the analysis of case-cohort data. American Journal of Epidemiology 169, 1398-1405.",
    "Liang and Zeger, 1986": "Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear models. "
    "Biometrika 73, 13-22.",
    "Mancl and DeRouen, 2001": "Mancl LA, DeRouen TA (2001). A covariance estimator for GEE with improved small-sample "
    "properties. Biometrics 57, 126-134.",
    "McDaniel et al.": "McDaniel LS, Schildcrout JS, Schisterman EF, Rathouz PJ. Generalized linear models for "
    "longitudinal data with biased sampling designs: a sequential offsetted regressions approach.",
    "Pfeffermann and Sverchkov, 1999": "Pfeffermann D, Sverchkov M (1999). Parametric and semi-parametric estimation "
    "of regression models fitted to survey data. Sankhya B 61, 166-186.",
    "Robins et al., 1995": "Robins JM, Rotnitzky A, Zhao LP (1995). Analysis of semiparametric regression models for "
    "repeated outcomes in the presence of missing data. Journal of the American Statistical Association 90, 106-121.",
    "(Rubin, 1987)": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley.",
}
_ESTIMATORS = {
    "SOR": "We corrected for the sampling by sequential offsetted regression (McDaniel et al.), which fits the "
    "distribution that the response has in the sample.",
    "smoothed": "We corrected for the sampling by smoothed weights, which are the inverse of the probability of being "
    "sampled given the response and the covariates (Pfeffermann and Sverchkov, 1999; McDaniel et al.).",
    "calibrated": "We corrected for the sampling by inverse probability weighting, with the weights calibrated to the "
    "whole cohort by raking (Breslow et al., 2009).",
    "IPW": "We corrected for the sampling by inverse probability weighting.",
    "naive": "The analysis made no correction for the sampling.",
}


@dataclass(frozen=True)
class Methods:
    """The text in its parts, of which pooling changes the second."""

    analysis: str
    intervals: str
    version: str

    @classmethod
    def of(cls, fitted: Fitted, min_count: int) -> "Methods":
        fitted.require_convergence("an account of its methods")
        sentences = [*_design(fitted), *_model(fitted), *_missing(fitted, min_count), *_errors(fitted)]
        intervals = "Confidence intervals and p-values are from Wald statistics and the normal distribution."
        if fitted.reference_df < np.inf:
            intervals = intervals.replace("normal distribution", "t distribution")[:-1]
            intervals += f", on {fitted.reference_df:.0f} degrees of freedom."
        return cls(" ".join(sentences), intervals, version())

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

    def __str__(self) -> str:
        text = f"{self.analysis} {self.intervals} We used the Python package pysor, version {self.version}."
        return "\n".join([text, "", "References", *(work for key, work in _REFERENCES.items() if key in text)])


def version() -> str:
    return str(sys.modules["pysor"].__version__)  # the installed metadata is stale in an editable checkout


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _cell_variables(fitted: Fitted) -> list[str]:
    """The variables that the design's cells are named by, in their order there."""
    study = fitted.study
    names = [fitted.data.sampled.z_name, *fitted.data.table.names]
    if study.everyone is not None:
        names += right_side("strata", fitted.call.strata, study.everyone.table).variables
    cells = [] if study.cells is None else [f", {cell}" for cell in study.cells.index]
    found = {name for name in names if cells and all(f", {name} = " in cell for cell in cells)}
    return sorted(found, key=lambda name: cells[0].index(f", {name} = "))


def _design(fitted: Fitted) -> Iterator[str]:
    study, call = fitted.study, fitted.call
    sampled, sampling, names = fitted.data.sampled, fitted.sample.sampling, _cell_variables(fitted)
    units = "subjects" if study.by_subject else "visits"
    size = f"{len(sampled.ids):,} subjects" if study.by_subject else f"{len(sampled.rows):,} visits"
    lost, subjects_lost = _left_out(fitted)
    if subjects_lost if study.by_subject else lost:
        size += " with usable data"
    by = f"that depended on {_joined(names)}" if names else "that was the same for all"
    if study.cells is not None and "count" in study.cells:
        cohort = f"{study.cells['count'].sum():,} {units}"
        yield f"From a cohort of {cohort}, {size} were sampled and seen, with a probability {by}."
    elif study.source == "probability":
        yield f"The sample had {size}, drawn with a known probability {by}."
    elif study.source == "column":
        yield f"The sample had {size}, each drawn with a known probability."
    elif study.source == "simple":
        yield f"The sample had {size}" + (
            ", and was taken to be a simple random sample." if fitted.estimator.uses_probabilities else "."
        )
    elif study.source == "ratio" and (sampling.ratios == 1).all():
        yield f"The sample had {size}, and the probability of being sampled was taken not to depend on {study.z.name}."
    else:
        yield f"The sample had {size}, drawn with a probability that depended on {study.z.name}."
        if fitted.estimator.uses_probabilities:
            yield from _ratios(fitted)
    if fitted.estimator.uses_probabilities and study.cells is not None and "count" in study.cells:
        cells = f" in each of {len(study.cells):,} cells" if len(study.cells) > 1 else ""
        yield f"That probability was estimated by the share of the cohort that was sampled{cells}."
    analysed = f"{len(fitted.data.rows):,} observations of {len(fitted.data.ids):,} subjects"
    if call.cluster is not None:
        name = f" ({call.cluster})" if isinstance(call.cluster, str) else ""
        analysed += f" in {fitted.sample.clusters.fitted_count:,} clusters{name}"
    if not fitted.is_of_subgroup:
        yield f"The analysis had {analysed}."
    else:
        which = f"the subgroup with {call.subset}" if isinstance(call.subset, str) else "a subgroup"
        yield f"The analysis was of {which}, which had {analysed}."
        if fitted.estimator.uses_probabilities and sampling.estimated is not None:
            yield "The whole sample was used to estimate the sampling probabilities."


def _ratios(fitted: Fitted) -> Iterator[str]:
    study, sampling, names = fitted.study, fitted.sample.sampling, _cell_variables(fitted)
    ratio = f"The ratio of that probability at {study.z.name} = {study.levels[1]} to that at {study.levels[0]}"
    if study.cells is not None:
        where = f" in each stratum of {_joined(names)}" if names else ""
        percent = range_text(100 * study.cells["prevalence"].to_numpy())
        yield f"{ratio} was estimated from the sample and an outside prevalence{where} ({percent}%)."
    else:
        yield f"{ratio} was taken as known ({range_text(sampling.ratios, rough=True)})."
    if fitted.estimator.uses_distribution:
        return
    if sampling.knows_pi0:
        yield f"The probability at {study.z.name} = {study.levels[0]} was also taken as known."
    elif np.ptp(sampling.ratios) > 0:
        yield "The weights corrected for the sampling within each stratum, but not between strata."


def _model(fitted: Fitted) -> Iterator[str]:
    estimator, solution = fitted.estimator, fitted.solution
    call, model, study = fitted.call, fitted.model, fitted.study
    family, correlation = solution.family.label.replace("_", " "), model.correlation.name
    correlation = {"ar1": "first-order autoregressive", "userdefined": "user-defined"}.get(correlation, correlation)
    yield (
        f"We fitted the marginal model {call.y_formula} by generalized estimating equations (Liang and Zeger, 1986), "
        f"with the {model.link.name.replace('_', ' ')} link, the {family} "
        f"{'distribution' if estimator.uses_distribution else 'variance function'} and the {correlation} working "
        "correlation."
    )
    if solution.step.shrunk:
        yield "That correlation was not positive definite, and was shrunk toward independence."
    if solution.family.label != model.family.label:
        yield f"The {model.family.label.replace('_', ' ')} model showed no overdispersion, and so became that one."
    if fitted.data.y.coding:
        yield f"The response {fitted.data.y.coding}"
    if call.dispersion_formula is not None:
        yield f"The log of the dispersion had the model {call.dispersion_formula}."
    elif model.known_dispersion is not None and model.family.has_dispersion:
        yield f"The dispersion was fixed at {model.known_dispersion:g}."
    is_equal = study.source == "simple" or (
        study.source == "ratio" and np.ptp(fitted.sample.sampling.probabilities) == 0
    )
    if is_equal and fitted.method == "IPW":
        yield "The weights of inverse probability weighting were all equal, so they made no correction."
    else:
        yield _ESTIMATORS[fitted.method].replace("We corrected for the sampling by", "We used", int(is_equal))
    if estimator.uses_auxiliary_model:
        h, kind = getattr(model.h, "text", "y"), "multinomial logistic" if len(study.levels) > 2 else "logistic"
        w1, w2 = (list(fitted.data.matrices[name].terms) for name in ("w1_formula", "w2_formula"))
        w1, w2 = ([term for term in terms if term != "(Intercept)"] for terms in (w1, w2))
        response = "the response" if h == "y" else f"the function {h} of the response y"
        varying = f", whose effect could vary with {_joined(w2)}" if w2 else ""
        yield f"An auxiliary {kind} regression related {study.z.name} to {_joined([*w1, response])}{varying}."
    if fitted.calibration_equals_ipw:
        yield "The cohort added nothing to its counts, so the raking left the weights as they were."
    elif estimator.uses_cohort and isinstance(study.cohort, CohortVariables) and study.cohort.lacking:
        helped = f", with the help of {call.calibrate.partition('~')[2].strip()}" if call.calibrate else ""
        yield f"For the raking, we predicted {_joined(list(study.cohort.lacking))} for everyone in the cohort{helped}."
    if call.weights is not None:
        name = f" ({call.weights})" if isinstance(call.weights, str) else ""
        yield f"Each observation also had a given weight{name}, which was taken as known."


def _data_is_the_cohort(data: ModelData, study: StudyDesign) -> bool:
    return study.everyone is not None and len(study.everyone.subject) == len(data.index)


def _left_out(fitted: Fitted) -> tuple[int, int]:
    """How many of the sample's rows had a missing value, and how many subjects had no other row."""
    given = fitted.data.given
    lost = np.ones(len(fitted.data.index), dtype=bool)
    lost[fitted.data.sampled.rows] = False
    if "weights" in given:
        lost &= given["weights"] != 0
    codes = given.get("id", np.arange(len(lost)))
    is_seen = np.isin(codes, codes[fitted.data.sampled.rows])
    if _data_is_the_cohort(fitted.data, fitted.study):
        lost &= is_seen & fitted.study.by_subject
    return int(lost.sum()), len(np.unique(codes[lost & ~is_seen & (codes >= 0)]))


def _missing(fitted: Fitted, min_count: int) -> Iterator[str]:
    lost, subjects_lost = _left_out(fitted)
    sample = "the whole sample" if fitted.data.leaves_out_sampled else "the sample"
    if _data_is_the_cohort(fitted.data, fitted.study) and len(fitted.data.sampled.rows) < len(fitted.data.index):
        unit = "A subject with no complete observation" if fitted.study.by_subject else "A visit with a missing value"
        yield f"{unit} counted as not sampled."
    if lost:
        wholly = f", and so lost {counted(subjects_lost, 'subject', min_count)}" if subjects_lost else ""
        yield f"From {sample}, we left out {counted(lost, 'observation', min_count)} with a missing value{wholly}."
    else:
        yield f"No observation in {sample} was left out for a missing value."
    if (visits := fitted.visits) is None or not visits.lost:
        return
    gone = count_text(visits.lost, min_count)
    whose = sample if fitted.study.by_subject else "the cohort"
    left = f"Of the {len(visits.subjects):,} subjects in {whose}, {gone} were last seen before the final wave"
    if fitted.dropout is None:
        yield f"{left}, and their leaving was not modelled."
    else:
        terms = fitted.call.dropout.partition("~")[2].strip()
        yield (
            f"{left}. To allow for this dropout, each observation was weighted by the inverse of the probability of "
            f"still being in the study, from a logistic regression of staying on {terms} "
            "(Robins et al., 1995). This assumes that leaving depends only on what had been observed."
        )
        if visits.gaps:
            yield "A missed visit from which the subject came back was not weighted for."


def _errors(fitted: Fitted) -> Iterator[str]:
    estimator, estimated = fitted.estimator, fitted.sample.sampling.estimated
    unit = "subject" if fitted.call.cluster is None else "cluster"
    if fitted.replicates is not None:
        text = f"Standard errors are from {len(fitted.replicates.numbers):,} bootstrap samples of whole {unit}s"
    else:
        text = f"Standard errors are from the robust (sandwich) estimator, with each {unit} as an independent unit"
        if fitted.covariance.kind == "bias_reduced":
            text += " and with a correction for small samples (Mancl and DeRouen, 2001)"
    parts = {
        "the sampling probabilities": estimator.uses_probabilities and estimated is not None,
        "the calibrated weights": estimator.uses_cohort,
        "the auxiliary model": estimator.uses_auxiliary_model,
        "the model of dropout": fitted.dropout is not None and fitted.dropout.visits.lost,
    }
    allowed = [part for part, is_estimated in parts.items() if is_estimated]
    yield text + (f". They allow for the estimation of {_joined(allowed)}." if allowed else ".")
    if estimator.uses_probabilities and isinstance(estimated, Prevalence):
        has_error = estimated.std_error.any()
        yield f"They {'include the standard error of the prevalence' if has_error else 'take the prevalence as known'}."
    elif estimator.uses_probabilities and estimated is None and fitted.study.source == "count":
        yield "They take the sampling probabilities as known."
    if fitted.replicates is None and fitted.influence.neglected:
        yield "They take the variance of the response as known."
