"""The arguments of a call to `sor`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Call:
    """As the user gave them, with the defaults filled in. `text` is the call as it prints."""

    y_formula: Any
    w1_formula: Any
    w2_formula: Any
    id: Any
    waves: Any
    family: Any
    y0: Any
    hfunc: Any
    support: Any
    pi1_pi0_ratio: Any
    data: Any
    init_beta: Any
    init_sig_2: Any
    weights: Any
    est_var: Any
    CORSTR: Any
    Mv: Any
    corr_mat: Any
    scale_fix: Any
    link: Any
    dispersion_formula: Any
    cov_type: Any
    n_boot: Any
    seed: Any
    progress: Any
    maxit: Any
    tol: Any
    text: str
