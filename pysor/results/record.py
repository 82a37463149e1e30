"""The record of a fit: its estimates and what they are, with no rows of data.

Tables, contrasts, Wald tests, pooling and comparison take a record. Only checks, refits and predictions need the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import flag
from pysor.errors import SORError
from pysor.fitting.fitted import Fitted
from pysor.formula.labels import deparse
from pysor.results.account import Count
from pysor.results.contrasts import read_contrast, separate_contrasts
from pysor.results.estimates import estimates_of
from pysor.results.events import event_count
from pysor.results.logged import GEOMETRIC_RATIO, choice_of_function, logarithm_of
from pysor.results.render.labels import NamePart, Vocabulary, parts_of_term
from pysor.results.wald import Estimates
from pysor.results.whom import subgroup_of, subset_text

# A file of format 1 does not have these, whatever its fit was.
CHOICES_SINCE_FORMAT_2 = ("weights", "pi1_pi0_ratio", "strata", "calibrate", "pi0", "sampling")


@dataclass(frozen=True)
class Record:
    """What is reported of one fit, or of several that were pooled.

    Attributes:
        estimates: The coefficients, with their covariance.
        names, name_parts: The name of each coefficient, whole and by variable.
        terms: The coefficients of each term.
        choices: What defines the analysis, by the name that a message gives it, such as "method" and "link".
        ratio_of_means: What a ratio of the response's means is called.
        clustered_by: The column that names the independent units, if one does.
        rows, subjects: The size of the sample.
        notes: The warnings that the fit gave.
        events: Their number in the sample, if the response has events.
        levels: Each factor in the model, with its levels.
        variable_labels: Each column that the fit used and that had a label in its file, with that label.
        subgroup: As the account has it, in `Sizes.subgroup`.
    """

    estimates: Estimates
    names: tuple[str, ...]
    name_parts: tuple[tuple[str, ...], ...]
    terms: dict[str, range]
    choices: dict[str, str]
    ratio_of_means: str
    clustered_by: str | None
    rows: int
    subjects: int
    converged: bool
    notes: tuple[str, ...]
    events: Count | None = None
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    variable_labels: tuple[tuple[str, str], ...] = ()
    subgroup: str | None = None

    @cached_property
    def index(self) -> pd.Index:
        """The names. They are kept, because pandas is slow to make an index of text."""
        return pd.Index(self.names)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        parts: dict[str, tuple[NamePart, ...]] = {name: (NamePart(name, name),) for name in self.names}
        for term, places in self.terms.items():
            found = parts_of_term(term, [self.name_parts[k] for k in places], dict(self.levels))
            parts |= {self.names[k]: each for k, each in zip(places, found, strict=True)}
        return Vocabulary(dict(self.variable_labels), parts)

    @classmethod
    def of(cls, fitted: Fitted) -> "Record":
        x, sample, solution = fitted.data.x, fitted.sample, fitted.solution
        call = fitted.call
        unit = call.id if call.cluster is None else call.cluster
        used = {*fitted.data.memory.columns, *fitted.data.exclusions.gaps}
        used |= {call.waves} if isinstance(call.waves, str) else set()
        return cls(
            estimates=estimates_of(fitted),
            names=x.names,
            name_parts=x.name_parts,
            terms=x.terms,
            choices=_choices_of(fitted),
            ratio_of_means=_ratio_of_means(fitted),
            clustered_by=unit if isinstance(unit, str) else None,
            rows=len(sample.y),
            subjects=len(sample.subjects),
            converged=solution.converged,
            notes=tuple(map(str, fitted.notes)),
            events=event_count(fitted),
            levels=tuple(x.levels.items()),
            variable_labels=tuple(pair for pair in fitted.data.table.variable_labels().items() if pair[0] in used),
            subgroup=subgroup_of(fitted, subset_text(fitted)),
        )

    @property
    def name(self) -> str:
        """The estimator, as a table's column is headed."""
        return self.choices["method"] + (", pooled" if self.estimates.imputations > 1 else "")

    @property
    def scale(self) -> str:
        """The scale of the coefficients themselves."""
        return "response" if self.choices["link"] == "identity" else self.choices["link"]

    def scale_words(self, exponentiate: bool) -> str:
        """What must follow the word "Estimate". Ratios have their own name, and the response's own scale needs none."""
        return "" if exponentiate or self.scale == "response" else f" on the {self.scale} scale"

    def ratio_name(self) -> str:
        """What an exponentiated coefficient is."""
        link = self.choices["link"]
        if link == "identity" and (logarithm := logarithm_of(self.choices)) is not None:
            if logarithm.to_natural != 1:
                raise SORError(
                    f"exponentiate needs the natural logarithm. Write log({logarithm.of}) as the response, or use "
                    "the ratios() of marginal_means."
                )
            return GEOMETRIC_RATIO
        if link == "identity":
            raise SORError(
                "Under link='identity' an exponentiated coefficient is no ratio, unless the response is a logarithm. "
                "pysor knows that only if it is written as log(y), with R's or numpy's log. Otherwise use "
                "exponentiate=False."
            )
        if link not in ("log", "logit", "cloglog"):
            raise SORError(f"Under link={link!r} an exponentiated coefficient is no ratio. Use exponentiate=False.")
        return {"log": self.ratio_of_means, "logit": "Odds ratio", "cloglog": "Hazard ratio"}[link]

    def ratio_plural(self) -> str:
        name = self.ratio_name().lower()
        return name.replace("ratio of", "ratios of") if name.startswith("ratio of") else f"{name}s"

    def table(self, level: float = 0.95, exponentiate: bool = False, contrasts: Any = ...) -> pd.DataFrame:
        """The Wald table of the coefficients, or of some contrasts."""
        labels, estimates = self.names, self.estimates
        if contrasts is not ...:
            labels, rows = zip(*(read_contrast(one, labels) for one in separate_contrasts(contrasts)), strict=True)
            estimates = estimates.combination(np.array(rows)[:, :-1], np.array(rows)[:, -1])
        return estimates.table(level, flag("exponentiate", exponentiate) and bool(self.ratio_name()), labels)

    def require_convergence(self, purpose: str) -> None:
        if not self.converged:
            raise SORError(f"The {self.choices['method']} fit did not converge, so {purpose} would mean nothing.")

    def joint_test(self, terms: Any) -> dict[str, float]:
        """That all the given terms, coefficients or contrasts are zero."""
        self.require_convergence("a test")
        unit, rows = np.eye(len(self.names) + 1), list[np.ndarray]()
        for item in separate_contrasts(terms):
            columns = self._columns_of(item) if isinstance(item, str) else None
            rows.extend([read_contrast(item, self.names)[1]] if columns is None else unit[columns])
        weights = np.array(rows)
        test = self.estimates.combination(weights[:, :-1], weights[:, -1]).joint_test()
        if test["df"] < np.linalg.matrix_rank(weights / np.linalg.norm(weights, axis=1, keepdims=True)):
            raise SORError("These hypotheses contradict each other, or rest on too few subjects to be tested together.")
        return test

    def _columns_of(self, text: str) -> range | None:
        """The coefficients of the term that `text` names, with any spacing and in any order of its variables."""

        def variables(term: str) -> set[str]:
            return set(term.replace(" ", "").split(":"))

        if text in self.terms or text in self.names:
            return self.terms.get(text)
        return next((columns for term, columns in self.terms.items() if variables(term) == variables(text)), None)


def _ratio_of_means(fitted: Fitted) -> str:
    """The mean of a yes/no response with no time at risk is the risk in one row, whatever the working variance."""
    family = fitted.model.family
    y = fitted.sample.y
    is_risk = family.discrete and fitted.data.x.offset is None and ((y == 0) | (y == 1)).all()
    return "Risk ratio" if is_risk else family.ratio_name


def _choices_of_weights(fitted: Fitted) -> dict[str, str]:
    """A column counts by its name, since its values may have been imputed."""
    call = fitted.call
    study = fitted.study
    names = ["weights", "sampled", "nonresponse", "last_wave", "missed"]
    names += ["pi1_pi0_ratio", "strata"] * fitted.estimator.uses_probabilities
    names += ["calibrate"] * fitted.estimator.uses_cohort
    choices = {name: call.sizeless.get(name, call.shown[name]) for name in names if name in call.shown}
    if not fitted.estimator.uses_probabilities:
        return choices
    if study.source == "ratio" and fitted.sample.sampling.ratios.min() == fitted.sample.sampling.ratios.max():
        choices["pi1_pi0_ratio"] = f"{fitted.sample.sampling.ratios.max():.6g}"
    if call.pi0_text is not None and not fitted.estimator.uses_distribution:
        choices["pi0"] = call.sizeless.get("pi0", call.pi0_text)
    if study.source == "column":
        choices["sampling"] = call.shown["sampling"]
    elif study.cells is not None and study.source in ("probability", "prevalence"):
        choices["sampling"] = ", ".join(f"{value:.6g}" for value in np.unique(study.cells[study.source]))
    return choices


def _choices_of(fitted: Fitted) -> dict[str, str]:
    """The choices that define a fit, by the name that a message gives them. The data is not among them."""
    model = fitted.model
    choices = {
        "method": fitted.method,
        "response": fitted.data.y.name,
        "coding of the response": fitted.data.y.coding or "none",
        "family": model.family.label,
        "link": model.link.name,
        "coefficients": ", ".join(fitted.names),
        "offset": " + ".join(map(deparse, fitted.data.x.formula.offsets)) or "none",
        "CORSTR": model.correlation.name,
        "cov_type": fitted.covariance.kind,
    }
    for name in ("subset", "cluster", "dropout", "t_reference"):
        if name in fitted.call.shown:
            choices[name] = fitted.call.shown[name]
    choices |= choice_of_function(fitted.data.y.name, fitted.data.memory.functions)
    choices |= _choices_of_weights(fitted)
    if fitted.estimator.uses_probabilities:
        choices |= {"marker Z": fitted.study.z.name, "kind of design": fitted.study.source}
    for name, matrix in fitted.data.matrices.items():
        if name == "dispersion_formula" or (name != "y_formula" and fitted.estimator.uses_auxiliary_model):
            choices[name] = " + ".join(matrix.terms) or "1"
    if fitted.estimator.uses_auxiliary_model:
        choices["hfunc"] = getattr(model.h, "text", "y")
    return choices
