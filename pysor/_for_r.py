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
from pysor.data.arguments import Call, has_rows, number
from pysor.data.column_doubts import FACTS_KEY, ColumnsWithFacts
from pysor.data.hfunc import Expression
from pysor.data.table import KnownColumns, Table
from pysor.errors import SORError, listing, suggest, warn
from pysor.fitting.choices import estimator_of, family_of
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
from pysor.formula.syntax import Node, RParser, Source, Token, check_depth, names_in, parse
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
from pysor.method.raking import CELLS, RAKING
from pysor.method.sampling import SAMPLING, Counts, Prevalence
from pysor.method.tilt import Tilt, identity
from pysor.numerics.auxiliary import AuxiliaryFit, fit_auxiliary
from pysor.numerics.gee import scoring_for, starting_point
from pysor.numerics.masses import Masses
from pysor.numerics.problem import Model
from pysor.numerics.solver import independence, solve
from pysor.numerics.support import extent
from pysor.results.marginal_means import means_on_grid
from pysor.results.render import page as html_page
from pysor.results.render.printing import Block, Printable, figures, html_of, text_of, to_csv, write_file, write_tables
from pysor.results.render.tables import Caption, Exported, JournalTable, Style
from pysor.study.design import right_side
from pysor.study.sampling_table import _as_table as sampling_table
from pysor.study.user_weights import UserWeights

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


def cohort_table(fitted: Fitted) -> Table | None:
    """The cohort's frame, which is the data's own table if they are one. A pickled fit has lost a separate cohort."""
    everyone = fitted.study.everyone
    if everyone is None:
        return None
    return fitted.data.table if everyone.is_data else everyone.table


def on_sampled_rows(fitted: Fitted, values: np.ndarray) -> np.ndarray:
    """Values for the sampled rows, as a column of all the data's rows."""
    column = np.full(len(fitted.data.index), np.nan)
    column[fitted.data.sampled.rows] = values
    return column


def numbered_cells(fitted: Fitted) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """What a fit keeps of a table of counts or prevalences: each row's line in it, from 0, and its columns of numbers.

    It is None where the probabilities were taken as known.
    """
    estimated = fitted.sample.sampling.estimated
    if isinstance(estimated, Counts):
        lines = estimated.sampled.cell
        table = {"count": estimated.totals}
    elif isinstance(estimated, Prevalence):
        lines = estimated.sampled.cell // 2
        table = {"prevalence": estimated.prevalence, "se": estimated.std_error}
    else:
        return None
    if fitted.study.by_subject:
        lines = fitted.data.sampled.subjects.spread(lines)
    return on_sampled_rows(fitted, lines), table


def raking_variables(fitted: Fitted) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each variable that the weights were raked to besides the cells: on the data's rows, and on the cohort's."""
    raking = fitted.sample.raking
    everyone = fitted.study.everyone
    assert raking is not None and everyone is not None
    of_cohort = raking.of_cohort[:, everyone.subject] if fitted.study.by_subject else raking.of_cohort
    of_data = [on_sampled_rows(fitted, values[raking.unit]) for values in raking.of_sampled]
    return list(zip(of_data, of_cohort, strict=True))


def has_modelled_weights(fitted: Fitted) -> bool:
    """Whether the weights have any factor or equation besides those of the design, the raking and `weights`."""
    has_other_factor = any(not isinstance(factor, UserWeights) for factor in fitted.sample.factors)
    equations = {equation.name for equation in fitted.solution.sample.weighting.equations}
    return has_other_factor or not equations <= {SAMPLING, CELLS, RAKING}


def has_estimated_weights(fitted: Fitted) -> bool:
    """Whether the standard errors allow for the estimation of some part of the weights."""
    return bool(fitted.solution.sample.weighting.equations)


def fitted_clusters(fitted: Fitted) -> np.ndarray:
    """The number of the cluster of each row of the fit."""
    clusters = fitted.sample.clusters
    return clusters.of_subjects[clusters.fitted][fitted.sample.subjects.of_rows]
