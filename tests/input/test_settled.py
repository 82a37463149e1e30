"""A formula's names mean what they mean to Python, and a fit stays as it was made."""

import functools
import math
import pickle
import runpy
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.formula.model_matrix import matrix_width
from pysor.formula.syntax import Source
from pysor.formula.terms import read_formula
from pysor.formula.values import Matrix, as_factor
from tests.samples import assert_same, fit

D = pd.DataFrame({"x": [1.0, 2.0, 4.0]})
k = 1000  # a global that the local variables below must hide


def test_names_in_comprehensions_and_closures_are_those_of_the_function_around_them():
    k = 3  # noqa: F841

    def inner():
        return next([pysor.model_matrix("~ I(k * j * x)", D) for _ in "a"] for j in [1])[0]

    class Holder:
        k = 77  # a method does not see this

        def method(self):
            return pysor.model_matrix("~ I(k * x)", D)

    def another_function(function, k=55):
        return function()

    with ThreadPoolExecutor(1) as pool:
        found = [
            *[pysor.model_matrix("~ I(k * x)", D) for _ in "a"],
            *{name: pysor.model_matrix("~ I(k * x)", D) for name in "a"}.values(),
            *(pysor.model_matrix("~ I(k * x)", D) for _ in "a"),
            another_function(lambda: pysor.model_matrix("~ I(k * x)", D)),
            another_function(inner),
            Holder().method(),
            pool.submit(inner).result(),
        ]
    assert [matrix.iloc[0, 1] for matrix in found] == [3] * 7


def global_k():
    return [pysor.model_matrix("~ I(k * x)", D) for _ in "a"][0]  # noqa: RUF015


def test_the_variables_of_a_mere_caller_and_of_a_finished_comprehension_are_not_seen():
    k = 3  # noqa: F841
    assert global_k().iloc[0, 1] == after_a_comprehension().iloc[0, 1] == 1000


def after_a_comprehension():
    assert [k + 1 for k in (1, 2)] == [2, 3]
    return pysor.model_matrix("~ I(k * x)", D)


def closures(k, scale=None):
    return (
        lambda: pysor.model_matrix("~ I(k * x)", D),
        lambda k=k: pysor.model_matrix("~ I(k * x)", D),
        lambda: (pysor.model_matrix("~ I(k * x)", D), k)[0],
        lambda: pysor.model_matrix("~ scale(x)", D),
    )


@pytest.mark.parametrize("renamed", [False, True])
def test_a_variable_that_python_did_not_keep_is_never_replaced_by_a_global(monkeypatch, renamed):
    lost, passed, captured, lost_function = closures(3)
    if renamed:
        monkeypatch.setitem(globals(), "closures", None)
    assert passed().iloc[0, 1] == captured().iloc[0, 1] == 3
    with pytest.raises(pysor.SORError, match=r"variable of closures\(\).*k=k"):
        lost()
    with pytest.warns(pysor.ModelWarning, match="taken as R's function"):
        lost_function()


def test_a_variable_with_no_value_yet_is_never_replaced_by_a_global():
    with pytest.raises(pysor.SORError, match="no value yet"):
        pysor.model_matrix("~ I(k * x)", D)
    assert pysor.model_matrix("~ I(x %in% c(1, 2))", D).iloc[:, 1].tolist() == [1, 1, 0]
    k = c = 3  # noqa: F841


def test_a_users_function_hides_rs_wherever_it_was_written(tmp_path):
    class Tenth:
        def __call__(self, x):
            return x / 10

    (tmp_path / "helpers.py").write_text("def scale(x): return x / 10")
    imported = runpy.run_path(str(tmp_path / "helpers.py"))["scale"]
    for scale in (imported, np.vectorize(imported), functools.partial(np.multiply, 0.1), Tenth(), Tenth().__call__):  # noqa: B007
        np.testing.assert_allclose(pysor.model_matrix("~ scale(x)", D).iloc[:, 1], D.x / 10)
    for log, expected in ((np.log10, np.log10), (np.log, np.log), (math.log, np.log)):  # noqa: B007
        np.testing.assert_allclose(pysor.model_matrix("~ log(x)", D).iloc[:, 1], expected(D.x))


def test_a_librarys_function_of_the_same_name_is_passed_over_with_a_warning(counts):
    cut = pd.cut  # noqa: F841
    with pytest.warns(pysor.ModelWarning, match="R's function.*pandas"):
        result = pysor.sor("y ~ cut(age, 2)", "z ~ 1", id="id", family="poisson", data=counts)
    assert "base::cut" in result.notes[0]
    assert pysor.model_matrix("~ base::cut(x, 2)", D).shape == (3, 2)


CAP = 2


def capped(y):
    return np.minimum(y, CAP)


class Capped:
    def __init__(self):
        self.cap = 2

    def __call__(self, y):
        return np.minimum(y, self.cap)


def test_later_changes_to_what_hfunc_reads_do_not_reach_the_fit(counts, monkeypatch):
    cap, caps, instance = 2, {"cap": np.array([2.0])}, Capped()
    functions = [
        lambda y: np.minimum(y, cap),
        lambda y: min(y, caps["cap"][0]),
        np.vectorize(lambda y: min(y, cap)),
        functools.partial(np.minimum, caps["cap"]),
        lambda y: capped(y),
        instance,
    ]
    fits = [fit(counts, hfunc=function) for function in functions]
    cap = caps["cap"][0] = instance.cap = 20
    monkeypatch.setitem(globals(), "CAP", 20)
    right = fit(counts, hfunc="pmin(y, 2)")
    expected, refitted = right.check(), right.sensitivity([2]).tidy()
    for result in fits:
        assert pickle.loads(pickle.dumps(result)).check().statistic == pytest.approx(expected.statistic)
        pd.testing.assert_frame_equal(result.sensitivity([2]).tidy(), refitted)


def test_later_changes_to_variables_and_data_do_not_reach_predictions(counts):
    cap, knots = 200, np.array([45.0, 55.0])

    def limited(x):
        return np.minimum(x, cap)

    result = pysor.sor("y ~ limited(time) + ns(age, knots = knots)", "z ~ 1", id="id", family="poisson", data=counts)
    new = {"time": [1, 150], "age": 50}
    before, fitted = result.predict(new), result.predict()
    cap, knots[0] = 100, 30  # the cap is still above every fitted time
    counts.loc[:, "age"] = 0.0
    pd.testing.assert_frame_equal(result.predict(new), before)
    pd.testing.assert_frame_equal(result.predict(), fitted)


def test_a_function_that_sets_itself_up_on_its_first_call_keeps_that_setting(counts):
    learned = {}

    def centred(x):
        return x - learned.setdefault(x.name if hasattr(x, "name") else "y", x.mean())

    result = pysor.sor("y ~ centred(age)", "z ~ 1", id="id", family="poisson", hfunc=centred, data=counts)
    assert sorted(learned.values()) == pytest.approx([counts.y.mean(), counts.age.mean()])
    learned.clear()
    assert result.predict({"age": [counts.age.mean()]}, scale="link").iloc[0, 0] == pytest.approx(result.coefs.iloc[0])


def test_a_change_that_cannot_be_kept_out_is_refused(counts):
    settings, lock = types.ModuleType("settings"), threading.Lock()
    settings.cap = 2

    def limited(x):
        with lock:
            return np.minimum(x, settings.cap)

    arguments = {"id": "id", "family": "poisson", "pi1_pi0_ratio": 6, "data": counts}
    fits = [pysor.sor("y ~ limited(time)", "z ~ 1", hfunc=h, **arguments) for h in (limited, "limited(y)")]
    settings.cap = 3
    for result in fits:
        for later in (result.check, functools.partial(result.predict, {"time": [3]})):
            with pytest.raises(pysor.SORError, match="no longer gives the values"):
                later()
        with pytest.warns(pysor.ConvergenceWarning, match="no longer gives the values"):
            result.sensitivity([2])


@pytest.mark.parametrize(
    "across",
    [
        lambda x, id: x.groupby(id).cumsum(),
        lambda x, id: x.groupby(id).shift(fill_value=0),
        lambda x, id: x.groupby(id).shift(-1, fill_value=0),
        lambda x, id: x.groupby(id).transform("first"),
        lambda x, id: x / x.groupby(id).transform("max"),
        lambda x, id: x - x.groupby(id).transform("mean"),
    ],
)
def test_a_function_across_rows_predicts_rightly_or_is_refused(counts, across):
    counts["dose"] = np.random.default_rng(5).uniform(1, 2, len(counts))
    result = pysor.sor("y ~ across(dose, id)", "z ~ 1", id="id", family="poisson", data=counts)
    same_subjects = counts[:8].assign(dose=np.linspace(0.1, 0.8, 8))
    for new in (counts, same_subjects.assign(id=same_subjects.id + 10**6)):
        expected = result.coefs.iloc[0] + result.coefs.iloc[1] * across(new.dose, new.id)
        np.testing.assert_allclose(result.predict(new, scale="link")["estimate"], expected)
    with pytest.raises(pysor.SORError, match="depends on the other rows"):
        result.predict(same_subjects)


def test_a_users_summary_of_the_fitted_rows_stays_as_it_was(counts):
    def ends(x):
        return [x.min(), x.max()]

    def share(x):
        return x / x.max()

    result = pysor.sor("y ~ I(time %in% ends(time)) + share(age)", "z ~ 1", id="id", family="poisson", data=counts)
    for rows in ([0, 1, 2], [5]):
        np.testing.assert_allclose(result.predict(counts.iloc[rows]), result.predict().iloc[rows])


def test_a_prediction_beyond_the_boundary_of_a_b_spline_warns(counts):
    result = fit(counts, y_formula="y ~ bs(age, 4)")
    result.predict({"age": [counts.age.min(), counts.age.max()]})
    with pytest.warns(pysor.ModelWarning, match=r"1 new value.*bs\(age, 4\)"):
        result.predict({"age": [50, 200]})


def test_poly_is_the_orthonormal_basis_of_the_powers(counts):
    q, r = np.linalg.qr(np.vander(counts.age - 50, 6, increasing=True))
    found = pysor.model_matrix("~ poly(age + 1e6, 5)", counts)
    np.testing.assert_allclose(found.iloc[:, 1:], (q * np.sign(np.diag(r)))[:, 1:], atol=1e-9)


def test_the_width_of_a_design_is_known_before_it_is_built(counts):
    formula = read_formula(Source("formula", "~ f * age + m"), [])
    values = {
        "f": as_factor(counts.time.to_numpy()),
        "age": counts.age.to_numpy(),
        "m": Matrix.numbered(np.ones((1, 3))),
    }
    assert matrix_width(formula, values, len(counts)) == 4 * 2 + 3
    with pytest.raises(pysor.SORError, match="11 columns on 1,000,000,000 rows"):
        matrix_width(formula, values, 10**9)


@pytest.mark.parametrize(
    "term",
    ["factor(dose)", "group", "factor(dose, levels = c(2e5, 1e5))", "I(group == 100000)", "I(group %in% c(1e5, 5))"],
)
def test_a_level_is_the_same_as_an_integer_and_as_a_float(counts, term):
    doses = 100_000 * (1 + counts.x)
    frames = [counts.assign(dose=dose, group=dose.astype("category")) for dose in (doses, doses.astype(float))]
    fits = [fit(frame, y_formula=f"y ~ {term}") for frame in frames]
    assert fits[0].coefnames == fits[1].coefnames
    assert_same(*fits)
    for result, other in zip(fits, reversed(frames), strict=True):
        np.testing.assert_allclose(result.predict(other), fit(counts, y_formula="y ~ x").predict(), rtol=1e-6)
