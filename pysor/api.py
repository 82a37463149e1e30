"""The public functions that take formulas and data."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from pysor.data.call import Call
from pysor.data.frame import model_frame
from pysor.data.prepare import prepare
from pysor.data.table import Table
from pysor.errors import SORError, suggest, warn
from pysor.fitting.fitted import fit_sor
from pysor.formula.design import build_design
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Source
from pysor.formula.terms import read_formula
from pysor.numerics.threads import one_thread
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
    w1_formula: str,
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
) -> SORResult:
    """Fit a population model to a sample that was drawn on a yes/no marker Z, by sequential offsetted regression.

    The first sixteen arguments are those of R's `SOR::sor`; R's dotted spellings and `corstr` work too.

    Args:
        y_formula: The model of interest, such as "y ~ x * time".
        w1_formula: Z on the left, and the auxiliary model's covariates on the right.
        w2_formula: The covariates that multiply h(y) in the auxiliary model.
        id: The subject: a column's name or one value per row. Without it, each row is a subject.
        waves: Each row's place in time, for the ordered correlation structures.
        family: "binomial", "poisson", "negative_binomial", "normal", "gamma" or "inverse_gaussian".
        y0: Accepted for R's sake. It cancels from every estimate.
        hfunc: h, as a callable or an R expression such as "abs(y)" or "ns(y, 4)". None is the identity.
        support: The responses to sum or integrate over. None chooses them so that they do not matter.
        pi1_pi0_ratio: P(sampled | Z = 1) / P(sampled | Z = 0): a number, a column's name or one value per row.
        data: A pandas or polars frame, or a mapping of columns. None uses the caller's variables.
        init_beta: Starting values, which are never needed.
        init_sig_2: The known variance or dispersion, when `est_var` is False.
        weights: Multipliers of each row's part in the equations. They are not sampling weights.
        est_var: Whether to estimate the dispersion.
        CORSTR: "independence", "exchangeable", "ar1", "m-dependent", "unstructured", "fixed" or "userdefined".
        Mv: The order of "m-dependent".
        corr_mat: The matrix for "fixed", or the pattern of parameters for "userdefined".
        scale_fix: True takes the scale as 1 in the correlation, False estimates it, and None does so only if needed.
        link: A link other than the family's canonical one.
        dispersion_formula: Covariates of the log dispersion, such as "~ time".
        cov_type: "robust", "bias_reduced" or "bootstrap".
        n_boot: The number of bootstrap samples.
        seed: The bootstrap's seed.
        progress: Whether the bootstrap shows a progress bar.
        maxit: The most iterations of each stage.
        tol: The fit has converged when its next step is shorter than this many standard errors.
    """
    return fit_call(make_call(**locals()), caller_variables())


def fit_call(call: Call, scope: Mapping[str, Any]) -> SORResult:
    with one_thread():
        fitted = fit_sor(prepare(call, scope))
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
    for name in R_ARGUMENTS[:2]:
        if name not in given:
            raise SORError(f'sor() needs {name}, as in sor("y ~ x", "z ~ x", ...).')
    return given


def make_call(*args: Any, **kwargs: Any) -> Call:
    """The arguments of `sor`, under any of their spellings."""
    given = _bind(args, kwargs)
    values = _DEFAULTS | given
    shown = [
        f"{name}={_brief(value)}"
        for name, value in values.items()
        if not (value is _DEFAULTS[name] or (isinstance(value, str | int | float) and value == _DEFAULTS[name]))
    ]
    return Call(**values, text=f"sor({', '.join(shown)})")


def _brief(value: Any) -> str:
    if getattr(value, "shape", ()):
        return f"<{type(value).__name__} {' x '.join(map(str, value.shape))}>"
    if isinstance(value, Mapping) or callable(value):
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value) if isinstance(value, str) else reprlib.repr(value.item() if hasattr(value, "item") else value)


def model_matrix(formula: str, data: Any = None) -> pd.DataFrame:
    """R's `model.matrix`, names included. Rows with missing values are left out, with a warning."""
    table = Table(data)
    parsed = read_formula(Source("formula", formula), table.columns)
    frame = model_frame([parsed], table, caller_variables())
    design = build_design(parsed, frame.select(frame.kept), int(frame.kept.sum()))
    warn(*frame.notes, *frame.memory.notes.values())
    return pd.DataFrame(design.columns.T, index=frame.index[frame.kept], columns=list(design.names))
