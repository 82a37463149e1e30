"""A whole script, with its objects and its account of what it checks."""

from dataclasses import dataclass
from typing import Any

from pysor._for_r import Fitted, Value
from r_compat.source.gee.arguments import is_correlated, package_for
from r_compat.source.gee.draft import Draft
from r_compat.source.gee.models import model_formula, write_geepack_fit, write_survey_fit
from r_compat.source.gee.rows import write_subjects
from r_compat.source.gee.variances import why_no_sandwich, write_sandwich
from r_compat.source.gee.weights import Weighting, WeightsBeyondRError, write_handed_weights, write_weights
from r_compat.source.rcall import FRAME


@dataclass(frozen=True)
class Script:
    """R code for a fit.

    Attributes:
        code: It leaves `fit`, whose coef() and vcov() should be pysor's. `fit$unadjusted` is the package's own answer.
        call: The call in it that fits the regression, in short.
        package, packages: The package that fits the regression, and all that the code needs.
        columns, made: The user's own columns that it uses, and those that are added to them.
        frames, variables: Its other objects.
        handed, not_checked: What pysor worked out for R, and what R's answer does not test, as sentences.
        taken_on_trust: The estimates of pysor's that R uses as they are.
        differences: The ways in which the package's own answer differs from `fit` by definition, as clauses.
        without_errors: Why `fit` does not have pysor's standard errors, or None if it should have.
    """

    code: str
    call: str
    package: str
    packages: list[str]
    columns: dict[str, Value]
    made: dict[str, Value]
    frames: dict[str, dict[str, Value]]
    variables: dict[str, Value]
    handed: list[str]
    not_checked: list[str]
    taken_on_trust: list[str]
    differences: list[str]
    without_errors: str | None

    def remarks(self) -> list[str]:
        """What a reader of the code should know of it, as sentences."""
        return [
            *(f"Handed to R: {text}" for text in self.handed),
            *(f"Not checked: {text}" for text in self.not_checked),
        ]

    def objects(self) -> dict[str, Value | dict[str, Value]]:
        return {**self.variables, **self.frames, FRAME: self.columns | self.made}


def write_script(fitted: Fitted, sampling: Any = None) -> Script:
    """`sampling` is the call's own argument, if it is at hand. The call must have none of `arguments.refusals`."""
    draft, weighting = _with_weights(fitted, sampling)
    package = package_for(fitted)
    write_fit = write_survey_fit if package == "survey" else write_geepack_fit
    short_call = write_fit(draft, model_formula(draft))

    differences = []
    if is_correlated(fitted) and fitted.model.correlation.name != "fixed":
        differences.append("geepack estimates the working correlation in another way")
    without_errors = why_no_sandwich(draft, weighting)
    if without_errors:
        draft.not_checked.append(f"The standard errors, since {without_errors}.")
        draft.step("These standard errors are not pysor's.")
    else:
        differences += write_sandwich(draft, weighting, package)
        draft.add(f"fit${'cov.unscaled' if package == 'survey' else 'geese$vbeta'}[] <- covariance")
    draft.add("fit$converged <- converged\nfit$unadjusted <- unadjusted\nfit")

    call = draft.call
    if any(name.startswith("sor_term") for name in call.made):
        draft.handed.append("The values of the terms that use a Python function.")
    if fitted.covariance.t_reference:
        draft.not_checked.append("The degrees of freedom of the intervals and tests.")
    body = "\n".join(f"  {line}".rstrip() for line in draft.lines)
    return Script(
        code=f"fit <- local({{\n{body}\n}})",
        call=short_call,
        package=package,
        packages=list(dict.fromkeys([package, *(["survey"] if weighting.is_raked else [])])),
        columns=call.columns,
        made=call.made,
        frames=draft.frames,
        variables=call.variables,
        handed=draft.handed,
        not_checked=draft.not_checked,
        taken_on_trust=draft.taken_on_trust,
        differences=differences,
        without_errors=without_errors,
    )


def _with_weights(fitted: Fitted, sampling: Any) -> tuple[Draft, Weighting]:
    draft = Draft(fitted)
    write_subjects(draft)
    try:
        return draft, write_weights(draft, sampling)
    except WeightsBeyondRError as error:
        draft = Draft(fitted)
        write_subjects(draft)
        return draft, write_handed_weights(draft, str(error))
