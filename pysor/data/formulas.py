"""The formulas of a call: read, checked against each other, and built into model matrices."""

from dataclasses import replace

import numpy as np

from pysor import limits
from pysor.data.arguments import Call
from pysor.data.response import TIME_TO_EVENT
from pysor.data.table import Table
from pysor.errors import SORError, listing
from pysor.formula.labels import deparse
from pysor.formula.model_matrix import ModelMatrix, build_matrix, matrix_width
from pysor.formula.syntax import Source, names_in
from pysor.formula.terms import Formula, read_formula
from pysor.formula.values import Value
from pysor.method.families import Floats
from pysor.numerics.basis import Basis, orthonormalise

# An auxiliary model this wide is refused unless there are more subjects than columns. A narrower one is quick to fit.
_WIDE_AUXILIARY = 100
_NEGLIGIBLE_SHARE = 1e-6


def read_formulas(call: Call, table: Table) -> dict[str, Formula]:
    """The formulas, by their arguments' names."""
    names = ["y_formula", "w1_formula", "w2_formula"]
    if call.dispersion_formula is not None:
        names.append("dispersion_formula")
    texts = {name: getattr(call, name) for name in names} | ({"w1_formula": "~ 1"} if call.w1_formula is None else {})
    formulas = {name: read_formula(Source(name, text), table.columns) for name, text in texts.items()}
    outcome, z = formulas["y_formula"].response, formulas["w1_formula"].response
    if outcome is None:
        raise formulas["y_formula"].source.error(0, 'this needs the response on its left, as in "y ~ x".')
    if outcome.kind == "call" and outcome.value in ("Surv", "survival::Surv"):
        raise formulas["y_formula"].source.error(outcome.at, f"Surv() is not supported. {TIME_TO_EVENT}")
    if z is None and formulas["w1_formula"].terms:
        raise formulas["w1_formula"].source.error(0, 'this needs Z on its left, as in "z ~ x".')
    for name in names[2:]:
        left = formulas[name].response
        allowed = z if name == "w2_formula" else outcome
        if left is not None and (allowed is None or deparse(left) != deparse(allowed)):
            raise formulas[name].source.error(left.at, 'this takes nothing on its left. Write it as "~ x".')
        formulas[name] = replace(formulas[name], response=None)
    if offsets := formulas["w2_formula"].offsets:
        raise formulas["w2_formula"].source.error(offsets[0].at, "an offset has no meaning here. Put it in w1_formula.")
    own = response_names(formulas["y_formula"])
    for name in names[1:]:
        used = names_in(*formulas[name].variables.values(), *formulas[name].offsets)
        if own and (own & set(table.names) or own) <= used:
            message = f"{name} uses the response ({listing(sorted(own))}) as a covariate. Take it out."
            if name != "dispersion_formula":
                message += " It enters the auxiliary model by itself, as hfunc times w2_formula."
            raise SORError(message)
    return formulas


def response_names(formula: Formula) -> set[str]:
    """The variables on a formula's left. For cbind(successes, failures), those of the successes."""
    left = formula.response
    assert left is not None
    return names_in(left.args[0] if left.kind == "call" and left.value == "cbind" and left.args else left)


def left_label(formula: Formula) -> str:
    """The left side of a formula, as R prints it."""
    assert formula.response is not None
    return deparse(formula.response)


def check_sizes(
    formulas: dict[str, Formula],
    values: dict[str, Value],
    row_count: int,
    clusters: int,
    h_columns: int,
    logits: int,
    has_cluster_term: bool = False,
) -> None:
    """Refuse matrices that are past the limits, or that have more columns than there are subjects, before any is built.

    `h_columns` is the number of columns of h, and `logits` is the number of levels of Z, less 1. With
    `has_cluster_term`, y_formula has a level for each cluster. Those have no standard errors, and so count as one.
    """
    if logits > 1 and (offsets := formulas["w1_formula"].offsets):
        raise formulas["w1_formula"].source.error(
            offsets[0].at, "an offset has no one meaning when Z has several levels."
        )
    widths = {name: matrix_width(formula, values, row_count, drop_unused=True) for name, formula in formulas.items()}
    auxiliary = logits * (widths["w1_formula"] + h_columns * widths["w2_formula"])
    if auxiliary > limits.DESIGN_COLUMNS or auxiliary * row_count > limits.DESIGN_CELLS:
        raise SORError(
            f"w1_formula and hfunc times w2_formula make {auxiliary:,} columns on {row_count:,} rows. "
            f"The limits are {limits.DESIGN_COLUMNS:,} columns and {limits.DESIGN_CELLS:,} cells."
        )
    counted = {"y_formula": widths["y_formula"], "dispersion_formula": widths.get("dispersion_formula", 0)}
    if has_cluster_term:
        counted["y_formula"] -= clusters - 1
    if auxiliary > _WIDE_AUXILIARY:
        counted["w1_formula and w2_formula"] = auxiliary
    for name, width in counted.items():
        if clusters <= width:
            raise SORError(
                f"There are too few clusters: {clusters:,}, for {width:,} coefficients in {name}. The sandwich "
                "needs more subjects than coefficients, or with cluster= more clusters, and many more to be trusted. "
                "Check id, or use a smaller model."
            )


def build_matrices(formulas: dict[str, Formula], values: dict[str, Value], count: int) -> dict[str, ModelMatrix]:
    """Formulas with the same right-hand side, as w1 and w2 often are, share their columns."""
    built: dict[object, ModelMatrix] = {}
    matrices = {}
    for name, formula in formulas.items():
        side = formula.terms, formula.intercept, tuple(map(deparse, formula.offsets))
        if side in built:
            matrices[name] = replace(built[side], formula=formula)
        else:
            matrices[name] = built[side] = build_matrix(formula, values, count, drop_unused=True)
    return matrices


def auxiliary_names(matrices: dict[str, ModelMatrix], z_levels: tuple[str, ...], count: int) -> list[str]:
    """The names of the `count` coefficients of the auxiliary model. With several levels of Z, each has its own."""
    w1, w2 = matrices["w1_formula"].names, matrices["w2_formula"].names
    levels = z_levels[1:]
    width = (count // len(levels) - len(w1)) // len(w2)
    stems = ["h(y)"] if width == 1 else [f"h(y){k + 1}" for k in range(width)]
    names = [*w1, *(stem if name == "(Intercept)" else f"{stem}:{name}" for stem in stems for name in w2)]
    return names if len(levels) == 1 else [f"{level}: {name}" for level in levels for name in names]


def offset_of(matrix: ModelMatrix | None) -> Floats:
    return 0.0 if matrix is None or matrix.offset is None else matrix.offset


def basis_of(matrix: ModelMatrix) -> Basis:
    """An orthonormal basis for a matrix, which must have no aliased columns."""
    source = matrix.formula.source
    if not matrix.names:
        raise source.error(0, "this has no terms and no intercept, so there is nothing to estimate.")
    basis = orthonormalise(matrix.columns)
    if basis.aliased:
        first = matrix.columns[basis.aliased[0]]
        shares = np.abs(basis.transform @ basis.project(first)) * np.abs(matrix.columns).max(axis=1)
        partners = [
            name
            for name, share in zip(matrix.names, shares, strict=True)
            if share > _NEGLIGIBLE_SHARE * np.abs(first).max()
        ]
        cause = f"is a combination of {listing(partners)}" if partners else "is 0 in every row"
        raise SORError(
            f"{source.label} has aliased columns, which cannot be estimated: "
            f"{listing(matrix.names[j] for j in basis.aliased)}. {matrix.names[basis.aliased[0]]} {cause}. "
            "Take out or merge the redundant terms."
        )
    return basis
