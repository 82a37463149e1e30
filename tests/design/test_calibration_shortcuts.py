"""The shortcuts that make a dot in calibrate quick, against the long way."""

import numpy as np
import pandas as pd
import pytest

from pysor.fitting.calibration.leaving_out import LeastSquares
from pysor.method.subjects import Subjects
from pysor.study.counted_values import ValueCounter
from pysor.study.selection import WhoWasSampled


@pytest.mark.parametrize("value_count", [3, 400])
@pytest.mark.parametrize("by_clinic", [False, True])
def test_a_tally_by_kinds_of_unit_is_that_of_the_rows(value_count, by_clinic):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(300), rng.integers(1, 5, 300))
    draw = np.arange(300) // (20 if by_clinic else 1)
    cell = draw % 3
    chance = np.array([0.2, 0.5, 1.0])[cell]
    is_sampled = rng.random(300)[draw] < chance
    who = WhoWasSampled(unit, cell, is_sampled, chance, draw if by_clinic else None)
    codes = rng.permutation(len(unit)) % value_count
    tally = ValueCounter(who, np.ones(300, dtype=bool)).count(codes).tally

    share = 1 / np.bincount(draw[unit])[draw[unit]]
    by_row = {
        "rows": 1,
        "units": share,
        "sampled": share * is_sampled[unit],
        "expected": share * chance[unit],
        "certain": share * (chance[unit] == 1),
    }
    for name, totals in pd.DataFrame(by_row).groupby(codes).sum().items():
        np.testing.assert_allclose(getattr(tally, name), totals)


def test_leaving_a_unit_out_is_the_same_as_fitting_without_it():
    rng = np.random.default_rng(1)
    units = Subjects(np.cumsum([0, 1, 2, 6, 2, 3, 7, 1, 3]))  # with fewer rows than columns, and with more
    x = rng.normal(size=(25, 4))
    y = rng.normal(size=25)
    penalty = np.array([0, 0, 2.0, 2.0])

    def ridge(rows):
        return np.linalg.solve(x[rows].T @ x[rows] + np.diag(penalty), x[rows].T @ y[rows])

    whole = ridge(slice(None))
    changes, errors = LeastSquares(x.T, units).without_each_unit(y - x @ whole, penalty)
    for unit, change in enumerate(changes):
        rows = units.of_rows == unit
        np.testing.assert_allclose(change, whole - ridge(~rows), atol=1e-5)
        np.testing.assert_allclose(errors[rows], y[rows] - x[rows] @ ridge(~rows), atol=1e-5)
