"""What survey and geepack can do with each argument of `sor`. An argument that is not listed here is refused."""

import re

from pysor._for_r import Call, Fitted, estimator_of

_METHODS = ("ipw", "calibrated", "naive")
# R reads these itself, or the script says what it was handed in their place.
_READ = {
    *("y_formula", "w1_formula", "w2_formula", "data", "id", "waves", "weights", "subset", "cluster"),
    *("method", "family", "link", "dispersion_formula", "est_var", "init_sig_2"),
    *("CORSTR", "Mv", "corr_mat", "scale_fix", "cov_type", "t_reference"),
    *("pi1_pi0_ratio", "sampling", "cohort", "strata", "calibrate"),
}
# These belong to SOR's auxiliary model, to the solver or to the bootstrap, and do not define the estimates.
_WITHOUT_EFFECT = {"y0", "hfunc", "support", "init_beta", "maxit", "tol", "n_boot", "seed", "progress"}
# These act only through the choice of rows and their weights, which R is handed.
IN_THE_WEIGHTS = ("sampled", "nonresponse", "last_wave", "dropout", "missed")

_VECTORS = ("id", "waves", "weights", "pi1_pi0_ratio", "subset", "cluster")
_ADDED_COLUMN = re.compile(r"\bsor_(?:id|cluster|seen|fitted|weight|cell|unit|z|start|place|subject|trials|share)\b")
_GEEPACK_FAMILIES = ("binomial", "poisson", "normal", "gamma")


def is_gee(method: str) -> bool:
    return method.lower() in _METHODS


def asks_for_gee(call: Call) -> bool:
    return is_gee(estimator_of(call).name)


def is_correlated(fitted: Fitted) -> bool:
    """Whether the fit has a working correlation, and any pair of rows for it to join."""
    return fitted.model.correlation.name != "independence" and bool(fitted.sample.subjects.sizes.max() > 1)


def package_for(fitted: Fitted) -> str:
    """Only geepack has working correlations. It also takes plain GEE, but is slow on clusters as large as clinics."""
    if is_correlated(fitted):
        return "geepack"
    is_plain = fitted.method == "naive" and fitted.call.cluster is None
    return "geepack" if is_plain and not _beyond_geepack(fitted) else "survey"


def refusals(fitted: Fitted) -> list[str]:
    """What the call asks for that leaves R with nothing that it can check."""
    call = fitted.call
    known = _READ | _WITHOUT_EFFECT | set(IN_THE_WEIGHTS)
    refused = [f"{name}=" for name in call.shown if name not in known]
    # A check that was pickled has dropped the vectors of its recommended fit.
    lost = [name for name in _VECTORS if name in call.shown and getattr(call, name) is None]
    refused += [f"a vector {name}= that was not kept with the fit" for name in lost]
    taken = set(_ADDED_COLUMN.findall(" ".join([call.text, *fitted.data.memory.columns])))
    refused += [f"a column called {name}, a name that the script needs" for name in sorted(taken)]
    if fitted.data.cluster_term is not None:
        refused.append("a term with a level for each cluster")
    if call.dispersion_formula is not None and fitted.model.family.name == "negative_binomial":
        refused.append("dispersion_formula= with family='negative_binomial'")
    if is_correlated(fitted):
        refused += [f"{what} with CORSTR={fitted.model.correlation.name!r}" for what in _beyond_geepack(fitted)]
        if fitted.solution.step.shrunk:
            refused.append("a working correlation that had to be shrunk")
    return refused


def _beyond_geepack(fitted: Fitted) -> list[str]:
    family = fitted.model.family.name
    asked = {
        f"family={family!r}": family not in _GEEPACK_FAMILIES,
        "family='gamma' for a response of 0 or less": family == "gamma" and fitted.sample.y.min() <= 0,
        "dispersion_formula=": fitted.call.dispersion_formula is not None,
    }
    return [name for name, is_asked in asked.items() if is_asked]
