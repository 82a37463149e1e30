"""Tests that run R: the bridge, model.matrix, geepack and survey, and R's own files."""

import re

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.formula.values import from_python
from r_compat.live.session import Session
from r_compat.numbers.result import r_format
from r_compat.source import rsource
from tests.formulas import FORMULAS, frame
from tests.samples import fit, sample


def sent(data):
    return {"d": {name: from_python(data[name], name) for name in data}}


def value(r, code, data=None):
    reply = r.run(code, None if data is None else sent(data))
    assert reply.error is None
    return reply.value


def assert_as_r(r, formula):
    names, cells = value(r, f"library(splines); m <- model.matrix({formula}, d); list(colnames(m), c(m))", frame())
    ours = pysor.model_matrix(formula, frame())
    # R 4.2 numbers the columns of these contrasts, where R 4.5 and pysor name them by level.
    probe = "grepl('b$', colnames(model.matrix(~ C(factor(c('a', 'b')), contr.treatment)))[2])"
    if not re.search(r"contr\.(treatment|SAS)", formula) or value(r, probe) == [True]:
        assert list(ours) == names, formula
    np.testing.assert_allclose(ours.to_numpy().ravel("F"), cells, rtol=1e-9, atol=1e-9, err_msg=formula)


@pytest.mark.filterwarnings("ignore::pysor.DataWarning")  # one column has lookalike levels on purpose
@pytest.mark.parametrize("formula", FORMULAS)
def test_model_matrix_is_rs(r, formula):
    assert_as_r(r, formula)


def test_random_formula_algebra_is_rs(r):
    rng = np.random.default_rng(0)

    def terms(depth):
        if not depth or rng.random() < 0.25:
            return rng.choice(["a", "b", "f", "s", "flag", "poly(k, 2)"])
        operator = rng.choice(["+", "+", ":", "*", "/", "%in%", "^"])
        if operator == "^":
            return f"({terms(depth - 1)} + {terms(0)})^2"
        return rng.choice(["{} {} {}", "({} {} {})"]).format(terms(depth - 1), operator, terms(depth - 1))

    for _ in range(150):
        assert_as_r(r, f"~ {terms(3)}" + rng.choice(["", "", " - 1", f" - {terms(0)}", " - a:f"]))


@pytest.mark.parametrize(("name", "written"), [("a`b", r"`a\`b`"), ("c\\d", r"`c\\d`"), ("`e'", r"`\`e\'`")])
def test_escapes_in_backticks_are_read_as_r_reads_them(r, name, written):
    data, formula = pd.DataFrame({name: [1.0, 2.0, 4.0]}), f"~ {written} + log({written})"
    names, cells = value(r, f"m <- model.matrix({formula}, d); list(colnames(m), c(m))", data)
    ours = pysor.model_matrix(formula, data)
    assert list(ours) == names
    np.testing.assert_allclose(ours.to_numpy().ravel("F"), cells)


AWKWARD = pd.DataFrame(
    {
        "whole": pd.array([1, None, 2**40], dtype="Int64"),
        "real": [0.1, np.nan, -1e-300],
        "truth": pd.array([True, None, False], dtype="boolean"),
        "text": ['q"); stop("\\ `é\n', None, "NA"],
        "level": pd.Categorical(["b", None, "a"], ["b", "unused", "a"]),
        "ranked é": pd.Categorical(["lo", None, "hi"], ["lo", "hi"], ordered=True),
    }
)


def test_data_goes_over_intact(r):
    found = value(
        r,
        """list(classes = lapply(d, function(x) class(x)[1]), levels = levels(d$level), text = d$text, whole = d$whole,
        real = d$real, truth = d$truth, na = sapply(d, function(x) which(is.na(x))), nan = is.nan(d$real))""",
        AWKWARD,
    )
    kinds = ["numeric", "numeric", "logical", "character", "factor", "ordered"]
    assert found["classes"] == {name: [kind] for name, kind in zip(AWKWARD, kinds, strict=True)}
    assert found["levels"] == ["b", "unused", "a"] and found["na"] == [2] * 6 and not any(found["nan"])
    assert found["text"] == [AWKWARD.text[0], None, "NA"] and found["truth"] == [True, None, False]
    assert found["whole"] == [1, None, 2**40] and found["real"] == [0.1, None, -1e-300]


@pytest.mark.parametrize("name", AWKWARD)
def test_generated_code_keeps_text_as_text(r, name):
    literal = rsource.literal(from_python(AWKWARD[name], name))
    assert value(r, f"isTRUE(all.equal({literal}, d[[{rsource.string(name)}]], tolerance = 1e-15))", AWKWARD) == [True]


def test_warnings_and_errors_come_back(r):
    reply = r.run("cat('noise'); warning('first'); stop('second')")
    assert (reply.warnings, reply.error) == (("first",), "second")


def test_a_loop_or_an_abort_costs_only_the_worker(r):
    session = Session()
    assert "time limit" in session.run("repeat {}", timeout=0.5).error
    assert session.run("tools::pskill(Sys.getpid(), tools::SIGKILL)").error == "R aborted."
    assert session.run("1 + 1").value == [2]
    session.close()


@pytest.mark.parametrize(
    "numbers", [[-1.5573801, 0.62595], [1e-9, 0.5], [0, 0.00426364], [123456.789, 1.5], [1e5], [2e10, 1.0]]
)
def test_numbers_print_as_in_r(r, numbers):
    assert r_format(numbers) == value(r, f"trimws(format({rsource.numbers(np.array(numbers, float))}))")


R_FAMILY = {"binomial": "binomial", "poisson": "poisson", "normal": "gaussian", "gamma": "Gamma('log')"}


def assert_equal_to(result, theirs):
    assert np.abs((result.coefs - theirs[0]) / theirs[1]).max() < 1e-6
    np.testing.assert_allclose(result.se_coefs, theirs[1], rtol=1e-6)


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("family", R_FAMILY)
def test_naive_and_ipw_are_geepacks(r, r_package, family, structure):
    r_package("geepack")
    data = sample(family).assign(pi0=lambda d: 0.05 + 0.1 * d.x)
    result = fit(data, family, CORSTR=structure)
    for ours, weights in ((result.naive(), "1 + 0 * z"), (result.ipw("pi0"), "1 / (pi0 * 6^z)")):
        # geepack estimates the correlation in another way, so it is given ours.
        code = f"""m <- geepack::geeglm(y ~ x + time, {R_FAMILY[family]}, d, weights = {weights}, id = id,
            corstr = 'fixed', zcor = rep({ours.alpha!r}, 6 * nrow(d) / 4),
            control = geepack::geese.control(epsilon = 1e-12))
            list(coef(m), sqrt(diag(vcov(m))))"""
        assert_equal_to(ours, value(r, code, data))


@pytest.mark.parametrize("family", R_FAMILY)
def test_ipw_is_surveys(r, r_package, family):
    r_package("survey")
    data = sample(family, level="observation").assign(pi0=lambda d: 0.05 + 0.02 * d.time)
    code = f"""m <- survey::svyglm(y ~ x + time, survey::svydesign(~id, probs = ~I(pi0 * 6^z), data = d),
        family = {R_FAMILY[family]}, epsilon = 1e-16, maxit = 50); n <- length(unique(d$id))
        list(coef(m), sqrt(diag(vcov(m)) * (n - 1) / n))"""
    assert_equal_to(fit(data, family).ipw(data.pi0), value(r, code, data))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("d.rds", "saveRDS(d, f)"),
        ("scaled.rds", "d$age <- scale(d$age, 0, 1); saveRDS(d, f)"),
        ("tibble.rds", "saveRDS(tibble::as_tibble(d), f)"),
        ("d.RData", "other <- 1; save(d, other, file = f)"),
        ("d.dta", "haven::write_dta(d, f)"),
        ("d.sav", "haven::write_sav(d, f)"),
        ("d.sas7bdat", "haven::write_sas(transform(d, arm = as.character(arm)), f)"),
        ("d.csv", "write.csv(d, f)"),
        ("d2.csv", "write.csv2(d, f)"),
        ("d.txt", "write.table(d, f)"),
    ],
)
def test_files_as_r_writes_them(r, r_package, counts, tmp_path, name, write):
    r_package("haven")
    counts["arm"] = pd.Categorical.from_codes(counts.x, ["placebo", "drug"])
    counts.loc[3, "age"] = np.nan
    value(r, f"f <- {rsource.string(str(tmp_path / name))}; {write}; 1", counts)
    read = pysor.read_table(tmp_path / name)
    np.testing.assert_allclose(read.drop(columns="arm").astype(float), counts.drop(columns="arm"))
    assert list(read.arm) == list(counts.arm)
    if name.endswith(("rds", "RData", "dta", "sav")):
        assert list(pysor.model_matrix("~ arm", read)) == ["(Intercept)", "armdrug"]
