"""The public functions that take formulas and data."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from pysor.data.arguments import Call, brief, call_text, without_sizes
from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import SORError, memory_guard, suggest, warn
from pysor.fitting.fitted import fit_by
from pysor.fitting.prepare import prepare
from pysor.fitting.small_samples import with_warning_if_small
from pysor.formula.model_matrix import build_matrix
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Source
from pysor.formula.terms import read_formula
from pysor.numerics.blocks import one_thread
from pysor.results.result import SORResult

P = ParamSpec("P")
T = TypeVar("T")


def _accepts_r_names(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        untyped: Any = function
        return untyped(**_bind(args, kwargs))

    return wrapper


@_accepts_r_names
def sor(
    y_formula: str,
    w1_formula: str | None = None,
    w2_formula: str = "~1",
    id: Any = None,
    waves: Any = None,
    family: str = "binomial",
    y0: float = 0,
    hfunc: str | Callable[..., Any] | None = None,
    support: Any = None,
    pi1_pi0_ratio: Any = 1,
    data: Any = None,
    init_beta: Any = None,
    init_sig_2: float = 1,
    weights: Any = None,
    est_var: bool = True,
    CORSTR: str = "independence",
    *,
    Mv: int = 1,
    corr_mat: Any = None,
    scale_fix: bool | None = None,
    link: str | None = None,
    dispersion_formula: str | None = None,
    cov_type: str = "robust",
    n_boot: int = 500,
    seed: int = 0,
    progress: bool = True,
    maxit: int = 100,
    tol: float = 1e-7,
    method: str = "sor",
    sampling: Any = None,
    cohort: Any = None,
    strata: str | None = None,
    calibrate: str | None = None,
    subset: Any = None,
    cluster: Any = None,
    sampled: Any = None,
    nonresponse: str | None = None,
    last_wave: Any = None,
    dropout: str | None = None,
    missed: str | None = None,
    t_reference: bool | None = None,
) -> SORResult:
    """Fit a population model to a sample that was drawn on a marker Z, by sequential offsetted regression.

    The first sixteen arguments are those of R's `SOR::sor`. R's dotted spellings work as keywords, and so does
    `corstr`. Say how the sample was drawn with one of `pi1_pi0_ratio`, `sampling` and `cohort`.

    A logistic regression of Z on the response, with the offset log(pi1 / pi0), gives rho(y): the chance of being
    sampled with the response y. The sample's density is then f(y) rho(y), scaled to 1, where f is the population's.
    With that density's mean mu and covariance V, the coefficients solve sum D' V^-1 (Y - mu) = 0, where D is the
    derivative of mu. The standard errors come from the sandwich of both regressions together. See Section 3 of
    McDaniel, Schildcrout, Schisterman and Rathouz, "Generalized Linear Models for Longitudinal Data with Biased
    Sampling Designs: A Sequential Offsetted Regressions Approach" (2020), arXiv:2001.04444.

    Args:
        y_formula: The model of interest, as R formula text such as "y ~ x * time".
        w1_formula: Z on the left, and the covariates of the auxiliary model on the right. The methods "ipw",
            "calibrated" and "naive" use only Z, and if the study had no marker they need no w1_formula.
        w2_formula: The covariates that multiply h(y) in the auxiliary model.
        id: The subject, as a column's name or one value per row. By default, each row is a subject.
        waves: Each row's planned visit, as numbers, a categorical in order, or text such as "month 6". The ordered
            correlation structures use it, and need its numbers to be whole. They take named visits as evenly spaced.
            Without it they take the row's rank within its subject.
            `last_wave`, `dropout` and `missed` use it too, and for them it may also be dates.
        family: "binomial", "poisson", "negative_binomial", "normal", "gamma" or "inverse_gaussian". For SOR it is the
            distribution of the response. For the other methods it is only a working variance.
        y0: Accepted because R's function has it. It cancels from every estimate.
        hfunc: The function h of the response in the auxiliary model, as a callable or an R expression in y. It may
            give several columns, as "ns(y, 4)" does. By default, and always for a 0/1 response, it is y itself.
            Its knots and means are fixed from the observed responses.
        support: The responses to sum or integrate over, as numbers or text such as "0:25". By default the points are
            chosen from the data, finely enough that more would not change the fit. Counts are summed, and other
            responses are integrated by the trapezoid rule. A support that changes the fit gets a warning.
        pi1_pi0_ratio: P(sampled | Z = 1) / P(sampled | Z = 0), for a yes/no Z: a number, a column's name or one value
            per row. It belongs to the stratum, and so is the same at both values of Z.
        data: A pandas or polars frame, or a mapping of columns. By default, the caller's variables are used.
        init_beta: Starting values. They are never needed.
        init_sig_2: The known variance or dispersion, when `est_var` is False.
        weights: Multipliers of each row's part in the equations. They are not the weights of the sampling on Z. With
            `sampled`, they are those of a first phase that was itself a survey. A weight of 0 leaves a row out as
            `subset` does, and keeps its place in time. They apply to both regressions and to the sandwich, and a common
            factor changes nothing.
        est_var: Whether to estimate the dispersion. The Poisson and binomial families have none.
        CORSTR: The working correlation: "independence", "exchangeable", "ar1", "m-dependent", "unstructured",
            "fixed" or "userdefined".
        Mv: The order of "m-dependent".
        corr_mat: The matrix for "fixed", or the pattern of parameters for "userdefined".
        scale_fix: True takes the scale as 1 when the correlation is estimated, and False estimates the scale. By
            default it is estimated only if the correlation would otherwise not be positive definite.
        link: The link function. By default it is the family's canonical one, or "log" for the negative binomial.
        dispersion_formula: Covariates of the log dispersion, such as "~ time".
        cov_type: The standard errors: "robust" for the sandwich, "bias_reduced" for Mancl and DeRouen's correction
            of it, or "bootstrap" to resample the subjects and solve every equation again.
        n_boot: The number of bootstrap samples.
        seed: The seed of the bootstrap.
        progress: Whether the bootstrap shows a progress bar.
        maxit: The most iterations of each stage.
        tol: The fit has converged when its next step is shorter than this many standard errors.
        method: The estimator: "sor" for the paper's; "smoothed" for its auxiliary model with no assumption on the
            distribution; "ipw" for inverse probability weights; "calibrated" for those weights raked to a cohort;
            or "naive" for plain GEE.
        sampling: A frame or mapping with a row for each cell of the design. It has a column for Z, which may then have
            any number of levels, a column for each stratum, and either `probability` or the cohort's `count`. For a
            yes/no Z it may instead have a row for each stratum, with `prevalence` and if known its `se`.
            It may also name a column that has each row's known chance of being sampled. That can go with `cohort`,
            which must then have the column for everyone.
        cohort: A frame of everyone who could have been sampled, with the id, Z and whatever else is known of all.
            It may be `data` itself, with the expensive columns missing for those who were not sampled.
        strata: What the sampling from `cohort` used besides Z, such as "~ female".
        calibrate: Further columns of `cohort` that help to predict what it lacks, such as "~ score * time".
            "~ ." takes every column that can help. A prediction that was trained on the sample must be out of fold.
        subset: A subgroup, as an R condition such as "age < 2", a column's name, or true or false for each row.
            Give the whole sample as `data`: the sampling, the dropout and the calibration are estimated from everyone.
        cluster: Units such as clinics that hold whole subjects, as a column's name or one value per row. The standard
            errors allow for any correlation within them. The working correlation stays within subjects.
        sampled: Who was chosen, whether or not their data are complete. It is a column or a condition of `cohort`, or
            of `data` where there is no cohort. True means everyone in `data`. Without it, whoever has complete data is
            taken to have been sampled.
        nonresponse: What it depends on that a chosen subject has complete data, such as "~ age". It is a logistic
            regression with an intercept for each cell of the design, read on each subject's first row in `cohort`, or
            else in `data`. Each row is then weighted by one over its fitted chance. `sampled` alone implies "~ 1".
        last_wave: The last wave at which each subject was due, as one wave or a column. It is in the units of `waves`,
            and is rounded down to a wave, so a time of death will do. Later visits are left out. The fit then stands
            for those who were still due at each wave.
        dropout: What leaving the study depends on, such as "~ y + arm + factor(visit)". It is read at the last visit
            that was made, so the response's own name means the last response. Each row is then weighted by one over
            its chance of still being in the study (Robins, Rotnitzky and Zhao, 1995, Journal of the American
            Statistical Association 90, 106-121). `baseline(y)` is the value at the subject's first visit, and
            `previous(y)` that at the visit before. It needs `waves`, and CORSTR="independence". Without `last_wave`,
            everyone is taken to be due at the largest wave.
        missed: What it depends on that a subject who comes back later misses a visit. It is read as `dropout` is, and
            is the default for `dropout` if anyone leaves. Each row is then also weighted by one over its chance of
            having come at that wave.
        t_reference: Whether intervals and tests use the t distribution. Each coefficient and contrast then has its
            own degrees of freedom. With cov_type="bias_reduced", it is the choice for a small sample.
            By default it is used with `cluster`, since clusters are seldom many, and not otherwise.

    Returns:
        A `SORResult`, which prints as its summary.

    Examples:
        >>> result = pysor.sor(
        ...     "symptoms ~ girl * time", "referred ~ girl * I(time > 0)", "~ I(time > 0)",
        ...     id="id", family="poisson", pi1_pi0_ratio="ratio", data=data,
        ... )
        >>> print(f"{result.coefs['girl']:.2f}")
        -0.41
    """
    return fit_call(make_call(**locals()), caller_variables())


def fit_call(call: Call, scope: Mapping[str, Any]) -> SORResult:
    with one_thread():
        fitted = with_warning_if_small(fit_by(None, prepare(call, scope)))
    warn(*fitted.notes)
    return SORResult(fitted)


PARAMETERS = inspect.signature(sor).parameters
R_ARGUMENTS = [name for name, parameter in PARAMETERS.items() if parameter.kind is not parameter.KEYWORD_ONLY]
_DEFAULTS = {name: parameter.default for name, parameter in PARAMETERS.items()}
_SPELLINGS = {spelling: name for name in PARAMETERS for spelling in (name, name.replace("_", "."))} | {
    "corstr": "CORSTR"
}


def _bind(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    if len(args) > len(R_ARGUMENTS):
        raise SORError(f"sor() takes {len(R_ARGUMENTS)} arguments by position, not {len(args)}. Name the rest.")
    given = dict(zip(R_ARGUMENTS, args, strict=False))
    spelt: dict[str, str] = {}
    for key, value in kwargs.items():
        if key not in _SPELLINGS:
            raise SORError(f"sor() has no argument {key!r}.{suggest(key, PARAMETERS)}")
        if (name := _SPELLINGS[key]) in given:
            raise SORError(f"{name} is given twice: as {key!r} and {spelt.get(name, 'by position')}. Keep one.")
        given[name], spelt[name] = value, f"as {key!r}"
    if "y_formula" not in given:
        raise SORError('sor() needs y_formula, as in sor("y ~ x", "z ~ x", ...).')
    return given


def make_call(*args: Any, **kwargs: Any) -> Call:
    """The arguments of `sor`, under any of their spellings."""
    given = _bind(args, kwargs)
    values = _DEFAULTS | given
    shown = {
        name: brief(value)
        for name, value in values.items()
        if not (value is _DEFAULTS[name] or (isinstance(value, str | int | float) and value == _DEFAULTS[name]))
    }
    return Call(**values, shown=shown, text=call_text(shown), sizeless=without_sizes(given))


@memory_guard()
def model_matrix(formula: str, data: Any = None) -> pd.DataFrame:
    """Return the design matrix of a formula, as R's `model.matrix` does, with the same names for its columns.

    Args:
        formula: R formula text, such as "~ girl * time".
        data: A pandas or polars frame, or a mapping of columns. By default, the caller's variables are used.

    Returns:
        A column for each coefficient, with the data's index. Rows with missing values are left out, with a warning.

    Examples:
        >>> list(pysor.model_matrix("~ girl * time", data))
        ['(Intercept)', 'girl', 'time', 'girl:time']
    """
    table = Table(data)
    parsed = read_formula(Source("formula", formula), table.columns)
    frame = model_frame([parsed], table, caller_variables())
    matrix = build_matrix(parsed, frame.select(frame.kept), int(frame.kept.sum()))
    warn(*frame.notes, *frame.memory.notes.values())
    return pd.DataFrame(matrix.columns.T, index=frame.index[frame.kept], columns=list(matrix.names))
