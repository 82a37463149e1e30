"""Where SOR 0.23.1 departs from the paper or its own manual, as seen by running it, and when each applies."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pysor import SORWarning, sor
from pysor._for_r import Call, Expression, Factor, Fitted, ModelData, Prepared, is_missing, parse
from r_compat.numbers import reading

R_FAMILIES = ("binomial", "poisson", "normal")
# Some values of these arguments ask for nothing that R lacks. Any other of pysor's own is beyond R if it is set.
_JUDGED_BY_EFFECT = ("Mv", "corr_mat", "scale_fix", "link", "cov_type", "n_boot", "seed", "progress", "maxit", "tol")
_BY_DISTANCE = ("ar1", "m-dependent")  # the structures that heed only how far apart two rows are


class DepartureWarning(SORWarning):
    """R's SOR departs from the paper on this call. The message names the departure, and says whose answer you have.

    Examples:
        >>> import warnings, r_compat
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", r_compat.DepartureWarning)
        ...     as_r = r_compat.sor("symptoms > 0 ~ girl", "referred ~ girl", id="id", pi1_pi0_ratio="ratio", data=data)
        >>> print(caught[0].message)
        Departure 1, binomial not corrected: R makes no sampling correction, ...
    """


def _never(fitted: Fitted) -> bool:
    return False


@dataclass(frozen=True)
class Departure:
    """One way in which R departs. Its number is only a label for the manual.

    Attributes:
        compat: Whose answer `r_compat.sor` gives.
        applies: Whether a fit meets it.
        mendable: Whether an equivalent call gets round it.
        fails: Whether R stops with an error. Where it does not, it returns other numbers in silence.
        changes_data: Whether R fits other rows or values than it was given.
    """

    number: int
    name: str
    effect: str
    compat: Literal["R", "pysor"]
    applies: Callable[[Fitted], object]
    mendable: Callable[[Fitted], bool] = _never
    fails: Literal["never", "sometimes", "always"] = "never"
    changes_data: bool = False

    def __str__(self) -> str:
        return f"Departure {self.number}, {self.name}: {self.effect}"


def _always(fitted: Fitted) -> bool:
    return True


def _normal(fitted: Fitted) -> bool:
    return fitted.model.family.name == "normal"


def _estimates_variance(fitted: Fitted) -> bool:
    return _normal(fitted) and fitted.model.estimates_dispersion


def _correlated(fitted: Fitted) -> bool:
    return fitted.model.correlation.name != "independence"


def consecutive(fitted: Fitted) -> bool:
    """Whether ranks within clusters give the correlation that the true positions do."""
    subjects = fitted.sample.subjects
    if subjects.positions is None:
        return True
    offsets = subjects.positions - subjects.ranks
    if fitted.model.correlation.name in _BY_DISTANCE:
        offsets = offsets - subjects.spread(offsets[subjects.edges[:-1]])
    return not offsets.any()


def _gaps(fitted: Fitted) -> bool:
    waves, subjects = fitted.data.given.get("waves"), fitted.sample.subjects
    if waves is None or subjects.positions is None:
        return False
    return bool((np.diff(waves[fitted.data.rows]) != 1)[subjects.ranks[1:] > 0].any())


def _late_entry(fitted: Fitted) -> bool:
    subjects = fitted.sample.subjects
    if (
        fitted.model.correlation.name != "unstructured"
        or "waves" not in fitted.data.given
        or subjects.positions is None
    ):
        return False
    return bool(subjects.positions[subjects.edges[:-1]].any())


def _zero_weights(fitted: Fitted) -> int:
    return int(np.sum(fitted.data.given.get("weights", 1) == 0))


def _missing(fitted: Fitted) -> bool:
    in_columns = any(is_missing(fitted.data.table.value(name)).any() for name in fitted.data.memory.columns)
    return in_columns or len(fitted.data.rows) + _zero_weights(fitted) < len(fitted.data.index)


def _other_weights(fitted: Fitted) -> bool:
    return "weights" in fitted.data.given and bool((fitted.data.given["weights"][fitted.data.rows] != 1).any())


def _far_from_unit(fitted: Fitted) -> bool:
    variances = np.append(fitted.solution.point.nuisance, fitted.call.init_sig_2)
    return _normal(fitted) and not 0.5 < variances.min() <= variances.max() < 14


def needs_start(call: Call, data: ModelData) -> bool:
    return not data.x.formula.intercept and call.init_beta is None


def _refused_design(fitted: Fitted) -> bool:
    used = {label for matrix in fitted.data.matrices.values() for label in matrix.levels}
    columns = (fitted.data.table.value(name) for name in fitted.data.memory.columns if name in used)
    unused = any(isinstance(column, Factor) and column.used_levels() != column.levels for column in columns)
    return bool(unused or needs_start(fitted.call, fitted.data) or np.isnan(fitted.solution.gamma).any())


def _drops_subjects(fitted: Fitted) -> bool:
    return bool(reading.incomplete_subjects(fitted.call, fitted.data)[fitted.data.rows].any())


def _unsorted_variables(fitted: Fitted) -> bool:
    per_row = any(len(value) == len(fitted.data.index) for value in fitted.data.memory.variables.values())
    return per_row and bool(fitted.data.table.columns) and not reading.is_sorted(fitted.call, fitted.data)


def overwritten(call: Call, data: ModelData) -> list[str]:
    """The variables of the formulas that R replaces by columns of its own."""
    used = {*data.memory.columns, *data.memory.variables}
    for name in ("id", "weights"):
        given = getattr(call, name)
        if isinstance(given, str) and given == name:
            used.discard(name)
    return [name for name in reading.OWN_COLUMNS if name in used]


def _refused_input(fitted: Fitted) -> bool:
    parts = [part for matrix in fitted.data.matrices.values() for part in parse(matrix.formula.source).walk()]
    has_dot = any(part.kind == "name" and part.value == "." for part in parts)
    y, z = fitted.data.matrices["y_formula"], fitted.data.matrices["w1_formula"]
    assert y.formula.response is not None
    y_is_wrapped = any(node.kind == "call" and node.value in ("I", "cbind") for node in y.formula.response.walk())
    if has_dot or y_is_wrapped or not fitted.data.table.columns:
        return True
    if any(isinstance(reading.response_value(fitted.data, matrix), Factor) for matrix in (y, z)):
        return True
    if "waves" in fitted.data.given and not isinstance(
        reading.argument_value(fitted.call, fitted.data, "waves"), np.ndarray
    ):
        return True
    ids = reading.argument_value(fitted.call, fitted.data, "id") if "id" in fitted.data.given else None
    return isinstance(ids, Factor) and ids.used_levels() != ids.levels


def summarises(h: object) -> bool:
    """Whether h has a mean, a knot or the like, which pysor fixes from the observed responses."""
    calls = (
        {node.value.rpartition("::")[2] for node in h.tree.walk() if node.kind == "call"}
        if isinstance(h, Expression)
        else set()
    )
    return bool(calls & {"mean", "median", "sd", "var", "min", "max", "quantile", "scale", "poly", "bs", "ns"})


def beyond_r(prepared: Prepared) -> list[str]:
    """What the call asks for that SOR has no argument for."""
    call, model = prepared.call, prepared.model
    asked = {
        f"family={model.family.name!r}": model.family.name not in R_FAMILIES,
        f"link={model.link.name!r}": model.link.name != model.family.links[0],
        "cbind(successes, failures)": np.max(prepared.sample.trials) > 1,
        "an hfunc of several columns": len(model.h(prepared.sample.y[:3])) > 1,
        "Mv above 1": model.correlation.order > 1,
        "scale_fix=False": model.correlation.scale_fix is False and model.correlation.name != "independence",
        f"cov_type={prepared.covariance.kind!r}": prepared.covariance.kind != "robust",
    }
    for name, parameter in inspect.signature(sor).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name not in _JUDGED_BY_EFFECT:
            given = getattr(call, name)
            is_default = given is parameter.default or (isinstance(given, str) and given.lower() == parameter.default)
            asked[f"{name}={given!r}" if isinstance(given, str) else name] = not is_default
    # A prepared call no longer holds its frames.
    asked["cohort=" if prepared.study.source == "cohort" else "sampling="] = prepared.study.source != "ratio"
    asked["a study with no marker"] = not prepared.study.z.name
    return [name for name, present in asked.items() if present]


UNSORTED_VARIABLE = Departure(
    18,
    "outside variable not sorted",
    "R sorts the data by id and wave, but not a formula's variables from outside it, so their rows do not match.",
    "R",
    _unsorted_variables,
    _always,
    changes_data=True,
)
DEPARTURES = (
    Departure(
        1,
        "binomial not corrected",
        "R makes no sampling correction, and returns the plain GEE estimate.",
        "R",
        lambda f: f.model.family.name == "binomial",
        _always,
    ),
    Departure(
        2,
        "variance stops early",
        "R stops its iteration for the normal variance before it has converged.",
        "R",
        _estimates_variance,
        _always,
    ),
    Departure(
        3,
        "correlation depends on units",
        "R divides the correlation by sigma squared once too often.",
        "R",
        lambda f: _normal(f) and _correlated(f) and np.any(f.solution.point.nuisance != 1),
        _always,
    ),
    Departure(
        4,
        "offset left out of the variance",
        "R leaves offset() out when it estimates the normal variance.",
        "R",
        lambda f: _estimates_variance(f) and f.data.x.offset is not None,
        _always,
    ),
    Departure(
        5,
        "correlation not positive definite",
        "R uses a working correlation as it comes, even above 1.",
        "R",
        lambda f: f.solution.repaired,
    ),
    Departure(
        6,
        "w1 without an intercept",
        "R replaces the first column of w1_formula by an intercept.",
        "R",
        lambda f: not f.data.matrices["w1_formula"].formula.intercept,
    ),
    Departure(7, "late entry", "Under 'unstructured' R takes a row's rank for its wave.", "R", _late_entry),
    Departure(
        8, "missing values", "R fills them with the column's median, at full weight.", "pysor", _missing, consecutive
    ),
    Departure(
        9,
        "zero weights",
        "R leaves those rows out of the estimate but not out of the sandwich.",
        "pysor",
        _zero_weights,
        consecutive,
    ),
    Departure(
        10,
        "other weights",
        "R raises the density to the power of the weight.",
        "pysor",
        _other_weights,
        lambda f: f.sample.weights is None,
    ),
    Departure(
        11,
        "sigma far from 1",
        "R fails when sigma is below 0.7, and may never finish when it is above 3.7.",
        "R",
        _far_from_unit,
        _always,
        fails="sometimes",
    ),
    Departure(
        12,
        "gaps in waves",
        "R fails when waves skip a number under an ordered structure.",
        "pysor",
        _gaps,
        consecutive,
        fails="always",
    ),
    Departure(
        13,
        "design refused",
        "R fails on aliased auxiliary columns, an unused level, or no intercept and no start.",
        "pysor",
        _refused_design,
        _always,
        fails="always",
    ),
    Departure(
        14,
        "no matrix argument",
        "R cannot be given the matrix for 'fixed' or 'userdefined'.",
        "pysor",
        lambda f: f.model.correlation.matrix is not None,
        fails="always",
    ),
    Departure(
        15,
        "w1 offset ignored",
        "R ignores offset() in w1_formula.",
        "R",
        lambda f: f.data.matrices["w1_formula"].offset is not None,
    ),
    Departure(
        16,
        "summary in hfunc",
        "R computes a mean or the like in hfunc anew for the responses, the support and y0.",
        "pysor",
        lambda f: summarises(f.model.h),
        _always,
    ),
    Departure(
        17,
        "incomplete subjects",
        "R drops rows, or fails, when each row of a subject has a missing value in any column, even an unused one.",
        "R",
        _drops_subjects,
        _always,
        fails="sometimes",
        changes_data=True,
    ),
    UNSORTED_VARIABLE,
    Departure(
        19,
        "column overwritten",
        f"R puts its own values in a formula's variable with one of these names: {', '.join(reading.OWN_COLUMNS)}.",
        "pysor",
        lambda f: overwritten(f.call, f.data),
        _always,
        fails="sometimes",
    ),
    Departure(
        20,
        "input refused",
        "R fails with no data, and on a dot in a formula, a response in I() or cbind(), a response, Z or waves that is "
        "text or a factor, or an id with unused levels.",
        "pysor",
        _refused_input,
        _always,
        fails="always",
    ),
)


def departures(fitted: Fitted) -> list[Departure]:
    """Those that apply to the call that pysor fitted."""
    return [departure for departure in DEPARTURES if departure.applies(fitted)]
