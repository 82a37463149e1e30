"""The arguments of a call to `sor`."""

from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class Call:
    """As the user gave them, with the defaults filled in.

    `shown` has the arguments that differ from their defaults, as they print, and `text` is the whole call.
    """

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
    method: Any
    sampling: Any
    cohort: Any
    strata: Any
    calibrate: Any
    shown: dict[str, str]
    text: str

    def changed(self, **arguments: str | None) -> "Call":
        """The same call with some of its text arguments changed. None takes one out."""
        shown = {name: text for name, text in self.shown.items() if name not in arguments}
        shown |= {name: repr(value) for name, value in arguments.items() if value is not None}
        shown = {field.name: shown[field.name] for field in fields(self) if field.name in shown}
        return replace(self, **arguments, shown=shown, text=call_text(shown))


def call_text(shown: dict[str, str]) -> str:
    return f"sor({', '.join(f'{name}={text}' for name, text in shown.items())})"
