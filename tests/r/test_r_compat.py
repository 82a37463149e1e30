"""r_compat with no R: against the records of a live run of SOR 0.23.1."""

import inspect
import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import pysor
import r_compat
from pysor.api import make_call
from r_compat.live import comparison, judging
from r_compat.live.report import Run
from r_compat.numbers.departures import DEPARTURES
from r_compat.numbers.reproduce import reproduce
from r_compat.source import rcall
from tests.samples import arguments, assert_same, fit, quietly, sample
from validation.agreement import LOGISTIC_RECORD, RECORD, beside_second_judge, recorded
from validation.cases import cases

RECORDS = json.loads(RECORD.read_text(encoding="utf-8"))
SECOND_JUDGE = json.loads(LOGISTIC_RECORD.read_text(encoding="utf-8"))
CASES = {case.name: case for case in cases()}


@pytest.mark.parametrize("name", CASES)
def test_pysor_and_r_compat_are_held_to_the_record(name):
    case, record = CASES[name], RECORDS["cases"][name]
    report = recorded(case, RECORDS)
    assert report.verdict == record["verdict"] != "differ"
    support = case.arguments["support"] or ("0:1" if name.startswith("binomial") else None)
    if support is None:
        return  # R was given pysor's support, and r_compat.sor would take R's default
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = reproduce(make_call(**case.arguments, data=case.data), case.variables)
    said = " ".join(str(warning.message) for warning in caught if warning.category is r_compat.DepartureWarning)
    assert all(departure in said for departure in report.departures)
    copied = all(d.compat == "R" for d in DEPARTURES if str(d) in report.departures)
    if copied and not report.r.error:
        assert result.as_r and report.r.matches(Run(list(result.coefs), list(result.se_coefs)))
    elif not copied or {"sigma far from 1", "incomplete subjects"} & set(result.departures):
        assert not result.as_r and list(result.coefs) == report.pysor.coefs


def test_the_records_are_of_sor_and_cover_every_departure():
    assert RECORDS["versions"]["SOR"] == "0.23.1" and len(CASES) >= 100 and set(CASES) == set(RECORDS["cases"])
    page = (RECORD.parents[2] / "docs" / "evidence" / "agreement.md").read_text(encoding="utf-8")
    listed = {
        number for line in page.splitlines() if line.startswith("| `") for number in line.split(" | ")[2].split(", ")
    }
    assert listed - {""} == {str(departure.number) for departure in DEPARTURES}


def test_a_record_is_only_for_its_own_data():
    case = CASES["poisson: ar1"]
    with pytest.raises(pysor.SORError, match="no record"):
        recorded(replace(case, data=case.data.assign(age=1)), RECORDS)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda call: call.after.pop(),
        lambda call: call.arguments.pop("CORSTR"),
        lambda call: call.before.append(call.before.pop()[: len("sor_sigma <- 1.23")]),
        lambda call: call.columns.update(time=call.columns["time"][::-1]),
    ],
    ids=["the way back", "an argument", "a number", "the rows of a column"],
)
def test_a_record_is_only_for_its_own_r_call(monkeypatch, spoil):
    def spoilt(fitted, write=rcall.equivalent):
        spoil(call := write(fitted))
        return call

    monkeypatch.setattr(rcall, "equivalent", spoilt)
    with pytest.raises(pysor.SORError, match="has changed since it was recorded"):
        recorded(CASES["normal: ar1"], RECORDS)


def test_the_way_back_from_rs_scaled_answer_gives_pysors(r):
    """The generated code runs in R, with a stand-in for SOR that returns what SOR was recorded to."""
    scaled = {name: record for name, record in RECORDS["cases"].items() if "unscaled" in record.get("equivalent", {})}
    assert len(scaled) > 20
    for name, record in scaled.items():
        case, answer = CASES[name], record["equivalent"]["unscaled"]
        with quietly():
            result = pysor.sor(**case.arguments, data=case.data)
        code = r_compat.to_r(result).replace("library(SOR)", "").replace("SOR::sor", "stand_in")
        stand_in = "stand_in <- function(...) list(coefs = b, se.coefs = se)"
        objects = {"b": np.array(answer["coefs"]), "se": np.array(answer["se.coefs"])}
        back = r.run(f"{stand_in}\n{code}list(fit$coefs, fit$se.coefs)", objects).value
        assert Run(**record["equivalent"]["answer"]).matches(Run(*back)), name
        if case.arguments["support"]:
            assert Run(list(result.coefs), list(result.se_coefs)).matches(Run(*back)), name


@pytest.mark.parametrize("name", SECOND_JUDGE["cases"])
def test_binary_fits_match_the_authors_own_logistic_code(name):
    """geepack estimates the exchangeable correlation a little differently, so the two differ more there."""
    record = SECOND_JUDGE["cases"][name]
    ours, theirs = beside_second_judge(record)
    assert ours.gap(theirs) < (1e-6 if record["CORSTR"] == "independence" else 2e-3)


def test_sor_and_compare_show_the_arguments_of_pysors_sor():
    expected = dict(inspect.signature(pysor.sor).parameters)
    assert dict(inspect.signature(r_compat.sor).parameters) == expected
    assert list(inspect.signature(r_compat.compare).parameters) == [*expected, "timeout"]
    for function in (r_compat.sor, r_compat.compare):
        assert [
            name for name in inspect.signature(function).parameters if f"    {name}: " not in function.__doc__
        ] == []


@pytest.mark.parametrize(
    "name", ["poisson: ar1", "binomial: ar1", "normal: ar1", "poisson: missing values", "poisson: overdispersed"]
)
def test_an_estimate_moved_by_a_thousandth_of_an_se_differs(monkeypatch, name):
    def moved(function):
        def wrapper(*args):
            fitted = function(*args)
            solution = fitted.solution
            shift = np.linalg.solve(fitted.sample.x.transform, [0, 0, 0, 0.001] * fitted.errors)
            point = replace(solution.point, theta=solution.point.theta + np.pad(shift, (0, len(solution.delta))))
            return replace(fitted, solution=replace(solution, point=point))

        return wrapper

    # A fault in the stages that they share would move both pysor and r_compat.
    monkeypatch.setattr(judging, "fit_by", moved(judging.fit_by))
    monkeypatch.setattr(comparison, "as_r", moved(comparison.as_r))
    assert recorded(CASES[name], RECORDS).verdict == "differ"


def test_the_report_shows_every_number():
    report = recorded(CASES["binomial: exchangeable"], RECORDS)
    table = report.tidy()
    assert table["r_gap"].abs().max() > 1 and table["r_equivalent_gap"].abs().max() < 1e-5
    for text in (str(report), report.to_html()):
        assert all(part in text for part in ("explained", f"{table['r'].iloc[0]:.6f}", "Departure 1", "Time: pysor"))


def test_rs_binomial_is_plain_gee_and_prints_as_in_r():
    data = sample("binomial")
    with pytest.warns(r_compat.DepartureWarning, match="binomial not corrected"):
        result = pickle.loads(pickle.dumps(r_compat.sor(**arguments("binomial"), data=data)))
    np.testing.assert_allclose(result.coefs, fit(data, "binomial").naive().coefs, atol=1e-7)
    lines = str(result.summary()).splitlines()
    assert (
        lines[-6].split() == ["Estimates", "Std.", "Err.", "wald", "p"]
        and lines[-1] == " Reference Distribution:  binomial "
    )


def test_rs_default_support_is_zero_and_one():
    counts = sample("binomial")
    with quietly():
        assert_same(r_compat.sor(**arguments(), data=counts), fit(counts, support=[0, 1]))


@pytest.mark.parametrize(
    "code",
    [
        'sor(y ~ x + time, z ~ x + time, ~time, id = id, family = "poisson", support = 0:25, hfunc = function(y) '
        'sqrt(y), pi1.pi0.ratio = d$r, data = d, CORSTR = "ar1")',
        "fit <- SOR::sor(y~x+time, z~x+time, ~time, d$id, NULL, 'poisson', 1, sqrt, seq(0, 25), 2 * 3, d, CORS = "
        "'ar1') # a comment",
        'summary(sor(dat = d, fam = "poisson", y.f = d$y ~ x + time, w1 = z ~ x + time, w2 = ~time,\n id = d[["id"]], '
        "wav = time + 1, sup = c(0:25),"
        ' h = function(v) { v^0.5 }, pi = rep(6, nrow(d)), est.var = F, init.b = c(0, 0, -0.1), CORSTR = "ar1"))',
    ],
)
def test_a_pasted_call_runs_and_shows_its_python(counts, code):
    d = counts.assign(r=6.0)
    result = r_compat.from_r(code, d=d)
    assert_same(result, fit(d, hfunc="sqrt(y)", support=range(26), CORSTR="ar1"), 1e-6)
    assert_same(eval(result.call, {"pysor": pysor, "d": d}), result)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("glm(y ~ x)", "not a call to sor"),
        ("sor(y ~ x, z ~ x, w = ~1)", "could mean"),
        ("sor(y ~ x, z ~ x, data = my.data)", "my_data="),
    ],
)
def test_a_pasted_call_that_is_not_understood(code, message):
    with pytest.raises(pysor.SORError, match=message):
        r_compat.from_r(code)


def test_a_pasted_binomial_call_is_corrected_and_says_so():
    d = sample("binomial")
    with pytest.warns(r_compat.DepartureWarning, match="pysor's answer"):
        assert_same(
            r_compat.from_r("sor(y ~ x + time, z ~ x + time, ~time, id, pi1.pi0.ratio = 6, data = d)"),
            fit(d, "binomial"),
        )


def test_to_r_refuses_what_r_lacks():
    with pytest.raises(pysor.SORError, match="family='gamma'"):
        r_compat.to_r(fit(sample("gamma"), "gamma"))
    with pytest.raises(pysor.SORError, match="does not have dispersion_formula='~ time'"):
        r_compat.to_r(fit(sample("normal"), "normal", dispersion_formula="~ time"))


def test_a_pasted_ratio_is_the_variable_as_in_r(counts):
    code = "sor(y ~ x + time, z ~ x + time, ~time, d[, 'id'], fam = 'poisson', sup = 0:25, pi1 = r, data = d,"
    result = r_compat.from_r(code + " hfunc = function(y) { return(y) });", d=counts.assign(r=2), r=6)
    assert_same(result, fit(counts), 1e-6)


def test_a_call_that_r_does_not_have_gets_pysors_answer_and_not_rs_default_support():
    call = arguments("normal", dispersion_formula="~ time", data=sample("normal"))
    with pytest.warns(r_compat.DepartureWarning, match="pysor's answer"):
        assert_same(r_compat.sor(**call), pysor.sor(**call), 1e-9)
