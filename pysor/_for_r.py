"""All that `r_compat` may import from pysor, besides the public names. A test holds it to just what is used.

This module is private. r_compat also reads the fields of these classes, above all those of `ModelData` and `Fitted`.
"""

# ruff: noqa: F401

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.api import R_ARGUMENTS, fit_call, make_call
from pysor.cli.command import Parser as CommandParser
from pysor.cli.command import add_fit_arguments, read_call, run, to_json
from pysor.data.arguments import Call, number
from pysor.data.hfunc import Expression
from pysor.data.table import KnownColumns, Table
from pysor.errors import SORError, listing, suggest, warn
from pysor.fitting.choices import family_of
from pysor.fitting.estimators import ESTIMATORS
from pysor.fitting.fitted import Fitted, conclude, fit_by
from pysor.fitting.prepare import ModelData, Prepared, prepare
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.functions import FUNCTIONS as FORMULA_FUNCTIONS
from pysor.formula.functions import match_arguments
from pysor.formula.labels import deparse
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.scope import Unreachable, caller_variables
from pysor.formula.syntax import Node, RParser, Source, Token, check_depth, parse
from pysor.formula.values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_factor,
    from_python,
    from_text,
    is_missing,
    numbers,
    vector,
)
from pysor.method.correlation import STRUCTURES, WorkingCorrelation
from pysor.method.moments import expectation
from pysor.method.tilt import Tilt, identity
from pysor.numerics.auxiliary import AuxiliaryFit, fit_auxiliary
from pysor.numerics.gee import scoring_for, starting_point
from pysor.numerics.masses import Masses
from pysor.numerics.problem import Model
from pysor.numerics.solver import independence, solve
from pysor.numerics.support import extent
from pysor.results.marginal_means import means_on_grid
from pysor.results.render.printing import Block, Printable, figures, to_csv, write_file

_START_TOLERANCE = 1e-3  # standard errors


def fit_under(prepared: Prepared, auxiliary: AuxiliaryFit, working: Callable[..., WorkingCorrelation]) -> Fitted:
    """SOR with a given auxiliary model. `working` makes the working correlation from its structure."""
    sample, model = prepared.sample, prepared.model
    scoring = scoring_for(sample, model, auxiliary.tilt)
    start = solve(scoring, independence(sample), starting_point(scoring, sample), _START_TOLERANCE)
    structure = STRUCTURES[model.correlation.name](sample.subjects, model.correlation)
    solution = solve(scoring, working(structure), start.point, model.tol)
    return conclude(prepared, ESTIMATORS["sor"], replace(solution, auxiliary=auxiliary))


def sampled_moments(model: Model, tilt: Tilt, mean: np.ndarray, dispersion: float, power: int) -> np.ndarray:
    """Each row's expectation of (y - mean)^power in the sample, where `mean` is its mean in the population."""
    moments = np.empty(len(mean))
    for block in Masses(model, tilt)(mean, dispersion):
        for chunk in block.chunks:
            deviations = block.nodes.group.nodes[:, None] - mean[chunk.rows]
            moments[chunk.rows] = expectation(deviations**power, chunk.mass / chunk.mass.sum(axis=0))
    return moments


def every_column(table: Table) -> Iterator[tuple[str, Any]]:
    """Each column with its name, even where several share one. An entry of a mapping that is no column is left out."""
    if isinstance(table._source, pd.DataFrame):
        yield from ((str(name), column) for name, column in table._source.items())
        return
    for name in table.columns:
        with suppress(SORError):
            yield name, table.raw(name)


def evaluate_in_fit(node: Node, matrix: ModelMatrix, data: ModelData) -> Value:
    """A part of a fitted formula, for all of the data's rows."""
    return evaluate(node, matrix.formula.source, Context(data.table, {}, data.memory, replay=True))


def evaluate_with(node: Node, source: Source, values: Mapping[str, Value], scope: Mapping[str, Any]) -> Value:
    """An expression of the formula language, in which names stand for `values`. `scope` has the user's functions."""
    return evaluate(node, source, Context(KnownColumns(values), scope))
