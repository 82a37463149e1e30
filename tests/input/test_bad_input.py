"""Bad input is refused with its cause."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.samples import arguments, fit


def one(column, value):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index == 5, value)})


def same(d):
    return d


BAD = [
    (same, {"family": "binomial"}, r"response y is \d+ in row .*family='poisson'"),
    (one("y", -1), {}, "response y is -1 in row 5"),
    (one("y", 1.5), {}, "response y is 1.5 in row 5"),
    (same, {"family": "gamma"}, "is 0 in row .*positive"),
    (lambda d: d.assign(y=2), {}, "constant"),
    (lambda d: d.assign(y=d.y.astype(str)), {}, "text or a factor"),
    (same, {"family": "binomial", "y_formula": "cbind(y, 2 - y) ~ x"}, r"count in cbind.* is -"),
    (same, {"y_formula": "cbind(y, x) ~ time"}, "2 columns"),
    (one("z", 2), {}, r"Z \(z.* is 2 in row 5"),
    (lambda d: d.assign(z=1), {}, "is 1 in every row"),
    (lambda d: d.assign(z=d.time.astype(str)), {}, "two levels, but has 4"),
    (one("x", np.inf), {}, "x is infinite .* row 5"),
    (one("x", "none"), {}, "'x' must be all numbers.*'none'"),
    (lambda d: d.assign(age=d.age.astype(str)), {"y_formula": "y ~ age"}, "holds numbers, stored as text"),
    (lambda d: d.assign(age=d.age.astype(str) + "%"), {"y_formula": "y ~ age"}, "holds numbers, stored as text"),
    (lambda d: d.assign(x=pd.Timestamp(0)), {}, "dates"),
    (same, {"y_formula": "y ~ log(time)"}, r"log\(time\) is infinite"),
    (same, {"y_formula": "y ~ x + offset(log(time))"}, "is infinite"),
    (same, {"y_formula": "y ~ sqrt(time - 1)"}, "not a number"),
    (same, {"pi1_pi0_ratio": 0}, "pi1_pi0_ratio is 0"),
    (same, {"pi1_pi0_ratio": np.nan}, "pi1_pi0_ratio is nan"),
    (same, {"pi1_pi0_ratio": "x"}, "pi1_pi0_ratio is 0 in row"),
    (one("x", -2), {"weights": "x"}, "weights is -2 in row 5"),
    (lambda d: d.assign(w=0), {"weights": "w"}, "all weights are 0"),
    *((same, {name: [1, 2, 3]}, f"{name} has 3 value") for name in ("id", "waves", "weights", "pi1_pi0_ratio")),
    (same, {"id": 3}, "id must be a column"),
    (lambda d: d[:0], {}, "no rows"),
    (lambda d: d.assign(x=np.nan), {}, r"No rows are left.*x: "),
    (lambda d: pd.concat([d, d.x], axis=1), {}, "2 columns named 'x'"),
    (lambda d: "study.csv", {}, "read_table"),
    (same, {"id": "x"}, "too few clusters: 2"),
    (same, {"y_formula": "y ~ x + time + I(x - time)"}, r"aliased.*I\(x - time\) is a combination of x, time"),
    (same, {"y_formula": "y ~ 0"}, "nothing to estimate"),
    (same, {"y_formula": "y ~ x + I(y == 0 & x == 1)"}, r"no finite estimate.*I\(y == 0"),
    (same, {"y_formula": "~ x"}, "response on its left"),
    (same, {"w1_formula": "~ x"}, "Z on its left"),
    (same, {"w1_formula": "z ~ x + y"}, "uses the response"),
    (same, {"w2_formula": "x ~ time"}, "nothing on its left"),
    (same, {"w2_formula": "~ offset(x)"}, "offset has no meaning"),
    (same, {"y_formula": ["y", "x"]}, "text in quotes"),
    (one("time", 0), {"waves": "time", "CORSTR": "ar1"}, "waves is 0 in both row 4 and row 5"),
    (one("time", 1.5), {"waves": "time", "CORSTR": "unstructured"}, "waves is 1.5 in row 5"),
    (lambda d: d.assign(v=d.time.map(dict(enumerate("qwer")))), {"waves": "v", "CORSTR": "ar1"}, "order in time"),
    (same, {"support": [0, 2, 1]}, "not sorted: 1 follows 2"),
    (same, {"support": [0, 1, 1]}, "repeats 1"),
    (same, {"support": [0, 0.5]}, "whole numbers"),
    (same, {"support": [0, np.inf]}, "finite"),
    (same, {"support": 25}, "at least two"),
    (same, {"support": {0: 1}}, "support"),
    (same, {"hfunc": np.log}, "hfunc is -inf at y = 0"),
    (same, {"hfunc": lambda y: y * np.nan}, "hfunc is nan"),
    (same, {"hfunc": lambda y: np.zeros(3)}, r"shape \(3,\)"),
    (same, {"hfunc": lambda y: y - np.mean(y)}, "does not depend on the others"),
    (same, {"hfunc": lambda y: y.nothing}, "raised AttributeError"),
    (same, {"hfunc": "0 * y"}, "does not depend on the response"),
    (same, {"hfunc": "y + time"}, "no column or variable 'time'"),
    (same, {"hfunc": 3}, "hfunc must be"),
    (same, {"y_formula": "y ~ Time"}, "Did you mean 'time'"),
    (same, {"id": "ID"}, "Did you mean 'id'"),
    (same, {"Family": "normal"}, "Did you mean 'family'"),
    (same, {"family": "poison"}, "Did you mean 'poisson'"),
    (same, {"family": "n"}, "could mean"),
    (same, {"CORSTR": "exchangable"}, "Did you mean 'exchangeable'"),
    (same, {"link": "logit"}, "does not suit"),
    (same, {"pi1.pi0.ratio": 6}, "given twice"),
    (same, {"CORSTR": "independence", "corstr": "ar1"}, "given twice"),
    (same, {"CORSTR": "fixed"}, "needs corr_mat"),
    (same, {"corr_mat": np.eye(4)}, "would be ignored"),
    (same, {"Mv": 2}, "would be ignored"),
    (same, {"CORSTR": "fixed", "corr_mat": np.eye(3)}, "3 rows, but the data has 4"),
    (same, {"CORSTR": "fixed", "corr_mat": np.ones((4, 4))}, "positive definite"),
    (same, {"CORSTR": "fixed", "corr_mat": np.tri(4)}, "symmetric"),
    (same, {"CORSTR": "userdefined", "corr_mat": np.full((4, 4), 0.3)}, "numbers the parameters"),
    (same, {"dispersion_formula": "~ x"}, "negative_binomial"),
    (same, {"family": "normal", "est_var": False, "dispersion_formula": "~ x"}, "Give one"),
    (same, {"init_beta": [0]}, "1 values for 3"),
    (same, {"init_sig_2": -1}, "above 0"),
    (same, {"est_var": "no"}, "True or False"),
    (same, {"maxit": 0.5}, "whole number"),
    (same, {"cov_type": "HC3"}, "cov_type"),
]


@pytest.mark.parametrize(("spoil", "changes", "message"), BAD, ids=[message for *_, message in BAD])
def test_refused(counts, spoil, changes, message):
    with pytest.raises(pysor.SORError, match=message):
        pysor.sor(**arguments() | changes, data=spoil(counts))


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda d: d.assign(z=pd.Categorical(d.z, [1, 0])), {}, "z is 1 for '0'"),
        (lambda d: d.assign(x=d.x.map({0: "", 1: "a"})), {}, "blank level"),
        (same, {"y_formula": "y ~ z"}, "is a covariate in y_formula"),
        (lambda d: d.assign(r=1 + 5 * d.z), {"pi1_pi0_ratio": "r"}, "as a weight would"),
        (lambda d: d.assign(id=d.id % 10), {}, "only 10 clusters"),
        (lambda d: d.assign(id=d.id + 1e16), {}, "may have been merged"),
    ],
)
def test_doubted(counts, spoil, changes, message):
    with pytest.warns(pysor.SORWarning, match=message):
        fit(spoil(counts), **changes)


LETTERS = " + ".join(f"I(x + {k})" for k in range(26))


@pytest.mark.parametrize(
    "changes",
    [
        {"y_formula": "y ~ x" + " + x" * 20_000},
        {"y_formula": "y ~ " + "(" * 5000 + "x" + ")" * 5000},
        {"y_formula": "y ~ I(" + "x + " * 5000 + "x)"},
        {"y_formula": "y ~ " + "-" * 5000 + "x"},
        {"y_formula": f"y ~ ({LETTERS})^20"},
        {"y_formula": "y ~ factor(row)"},
        {"y_formula": "y ~ factor(row %% 300) * factor(row %% 301)"},
        {"y_formula": "y ~ I(x %in% 1:1e12)"},
        {"y_formula": "y ~ poly(age, 1e9)"},
        {"y_formula": "y ~ cut(age, 1e12)"},
        {"support": range(10**12)},
        {"support": "0:1e12"},
        {"CORSTR": "unstructured", "waves": "row"},
        {"CORSTR": "m-dependent", "id": "few"},
        {"CORSTR": "m-dependent", "Mv": 10**9},
    ],
    ids=lambda changes: str(changes)[:40],
)
def test_limits_are_refused_before_memory_is_taken(counts, changes):
    data = counts.sample(100_000, replace=True, random_state=0).assign(
        row=np.arange(100_000), few=np.arange(100_000) % 20
    )
    tracemalloc.start()
    try:
        with pytest.raises(pysor.SORError, match=r"limit|whole number from"):
            fit(data, **changes)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
