"""Programs written against release 0.1.0 keep working: its names, arguments, flags and fields. More may be added."""

import inspect
import io
import json
import re
from operator import attrgetter
from types import SimpleNamespace

import pandas as pd
import pytest

import pysor
import r_compat
from pysor import simulate
from pysor.cli import main
from r_compat.__main__ import main as r_compat_main
from tests.samples import arguments, fit, quietly, sample

PACKAGES = SimpleNamespace(pysor=pysor, simulate=simulate, r_compat=r_compat)

NAMES = {
    "pysor": "ConvergenceWarning DataWarning ModelWarning SORError SORResult SORWarning SupportWarning compare_fits "
    "model_matrix read_table sampling_ratio simulate sor",
    "simulate": "AVS EAVS ES SRS Analysis Cohort Design Population Study Visits panel study",
    "r_compat": "DepartureWarning RSetupError compare from_r sor to_r",
}

# Each lambda has the released parameters, in their order and with their defaults.
SIGNATURES = {
    "pysor.compare_fits": lambda fits, *, level=0.95, exponentiate=False: None,
    "pysor.model_matrix": lambda formula, data=None: None,
    "pysor.read_table": lambda path, *, sep=None, decimal=None, encoding=None, skip=None, na=(), text=(), sheet=None: (
        None
    ),
    "pysor.sampling_ratio": lambda n1, n0, prevalence: None,
    "pysor.SORResult.auxiliary_table": lambda self, *, level=0.95: None,
    "pysor.SORResult.check": lambda self, pi0=None: None,
    "pysor.SORResult.confint": lambda self, level=0.95, *, exponentiate=False: None,
    "pysor.SORResult.contrast": lambda self, contrasts, *, level=0.95, exponentiate=False: None,
    "pysor.SORResult.dispersion_table": lambda self, *, level=0.95: None,
    "pysor.SORResult.fitted": lambda self: None,
    "pysor.SORResult.influence": lambda self: None,
    "pysor.SORResult.ipw": lambda self, pi0=None: None,
    "pysor.SORResult.latex_labels": lambda self: None,
    "pysor.SORResult.naive": lambda self: None,
    "pysor.SORResult.predict": lambda self, newdata=None, *, level=0.95, scale="response": None,
    "pysor.SORResult.sensitivity": lambda self, multiples=None, *, where=None, level=0.95, exponentiate=False: None,
    "pysor.SORResult.summary": lambda self, *, level=0.95, exponentiate=False: None,
    "pysor.SORResult.tidy": lambda self, *, level=0.95, exponentiate=False: None,
    "pysor.SORResult.vcov": lambda self: None,
    "pysor.SORResult.wald_test": lambda self, terms=None: None,
    "simulate.AVS": lambda n: None,
    "simulate.EAVS": lambda n, by: None,
    "simulate.ES": lambda n, by: None,
    "simulate.SRS": lambda n: None,
    "simulate.Visits": lambda pi1, pi0: None,
    "simulate.Design.draw": lambda self, source, seed=0: None,
    "simulate.Analysis": lambda method="sor", *, multiple=1.0, where=None, designs=None, **changes: None,
    "simulate.Cohort": lambda data, *, marker, id="id", level="subject", z="z": None,
    "simulate.Cohort.draw": lambda self, seed=0: None,
    "simulate.Population.draw": lambda self, seed=0: None,
    "simulate.panel": lambda subjects, visits, *, seed=0, **covariates: None,
    "r_compat.compare": lambda *, timeout=300: None,
    "r_compat.from_r": lambda code, /, **objects: None,
    "r_compat.to_r": lambda fit, data=None: None,
}
# fmt: off
SIGNATURES["pysor.sor"] = (
    lambda y_formula, w1_formula, w2_formula="~1", id=None, waves=None, family="binomial", y0=0, hfunc=None,
    support=None, pi1_pi0_ratio=1, data=None, init_beta=None, init_sig_2=1, weights=None, est_var=True,
    CORSTR="independence", *, Mv=1, corr_mat=None, scale_fix=None, link=None, dispersion_formula=None,
    cov_type="robust", n_boot=500, seed=0, progress=True, maxit=100, tol=1e-7: None
)
SIGNATURES["simulate.Population"] = (
    lambda data, formula, coefs, *, marker, family="binomial", link=None, dispersion=1.0, trials=1, correlation=0.0,
    structure="exchangeable", id="id", level="subject", z="z": None
)
SIGNATURES["simulate.study"] = (
    lambda source, designs, model, *, analyses=None, replicates=1000, seed=0, truth=None, reference=None, level=0.95,
    n_jobs=None, progress=True: None
)
# fmt: on

SHARED_FLAGS = """--y-formula --w1-formula --w2-formula --id --waves --family --y0 --hfunc --support --pi1-pi0-ratio
    --init-beta --init-sig-2 --weights --est-var --corstr --mv --corr-mat --scale-fix --link --dispersion-formula
    --cov-type --n-boot --seed --progress --maxit --tol --sep --decimal --encoding --skip --na --text --sheet
    --format"""
WALD = "estimate std_error statistic p_value conf_low conf_high"
R_FIELDS = "coefs se_coefs coefnames family call"
FIT_FIELDS = f"{R_FIELDS} alpha dispersion gamma nobs n_clusters converged n_iter"
PRINTING = "to_html to_latex"


def lacking(names, present):
    return [name for name in names.split() if name not in present]


def assert_leading_columns(table, names):
    """Programs may take columns by position, so new ones come after the released ones."""
    assert list(table.columns[: len(names.split())]) == names.split()


@pytest.mark.parametrize("package", NAMES)
def test_the_released_names_are_exported(package):
    module = getattr(PACKAGES, package)
    assert not lacking(NAMES[package], module.__all__)
    assert not lacking(NAMES[package], dir(module))


def test_errors_and_warnings_keep_their_parents():
    assert issubclass(pysor.SORError, ValueError) and issubclass(r_compat.RSetupError, pysor.SORError)
    assert issubclass(pysor.SORWarning, UserWarning)
    warnings = [pysor.ConvergenceWarning, pysor.DataWarning, pysor.ModelWarning, pysor.SupportWarning]
    assert all(issubclass(warning, pysor.SORWarning) for warning in [*warnings, r_compat.DepartureWarning])


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_means_what_it_meant(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    current = inspect.signature(attrgetter(name)(PACKAGES)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old.name
        assert old.default is old.empty or new.default == old.default, old.name
        if old.kind in (old.POSITIONAL_ONLY, old.POSITIONAL_OR_KEYWORD):
            assert list(current).index(old.name) == position, old.name
    added = [new for new in current.values() if new.name not in released]
    named = [new for new in added if new.kind not in (new.VAR_POSITIONAL, new.VAR_KEYWORD)]
    required = [new.name for new in named if new.default is new.empty]
    # compare() passes the arguments of sor() on, so it may show the one that sor() requires.
    assert required == [] or (name, required) == ("r_compat.compare", ["y_formula"])


def test_rs_spellings_are_accepted(counts):
    dotted = {name.replace("_", "."): value for name, value in arguments().items()}
    assert pysor.sor(**dotted, corstr="ar1", data=counts).coefs.equals(fit(counts, CORSTR="ar1").coefs)


def test_a_fit_keeps_its_fields_and_tables():
    result = fit(sample("gamma"), "gamma")
    assert not lacking(f"{FIT_FIELDS} link method notes", dir(result))
    assert [one.method for one in (result, result.naive(), result.ipw())] == ["SOR", "naive", "IPW"]
    assert not lacking(f"{R_FIELDS} wald_test p {PRINTING}", dir(result.summary()))
    for table in (result.tidy(), result.auxiliary_table(), result.dispersion_table(), result.contrast("x")):
        assert_leading_columns(table, WALD)
        assert table.index.name == "term"
    assert_leading_columns(result.confint(), "conf_low conf_high")
    assert_leading_columns(result.wald_test(), "statistic df p_value")
    assert_leading_columns(result.wald_test("x").to_frame().T, "statistic df p_value")
    assert_leading_columns(result.predict(), "estimate std_error conf_low conf_high")
    assert_leading_columns(result.fitted(), "population_mean sampled_mean sampled_variance pearson_residual")
    assert_leading_columns(result.influence(), "(Intercept) x time cooks_distance")


def test_the_analyses_of_a_fit_keep_their_fields_and_tables(counts):
    result = fit(counts)
    check, sensitivity, comparison = result.check(), result.sensitivity([2]), pysor.compare_fits([result])
    fields = "p_value statistic df by_coefficient spread h_p_value calibration calibration_p_value findings"
    assert not lacking(f"{fields} plot {PRINTING}", dir(check))
    assert_leading_columns(check.by_coefficient, "sor ipw difference std_error p_value")
    assert_leading_columns(check.spread, "rows ratio std_error p_value far")
    assert_leading_columns(check.calibration, "rows observed fitted")
    assert_leading_columns(sensitivity.tipping_points, "conclusion below above")
    for analysis, key in ((sensitivity, "multiple"), (comparison, "fit")):
        assert not lacking(f"plot {PRINTING}", dir(analysis))
        assert_leading_columns(analysis.tidy(), f"{key} term {WALD}")


def test_a_study_keeps_its_fields_and_tables():
    covariates = simulate.panel(500, 2, x=0.5)
    population = simulate.Population(covariates, "y ~ x", [0, 1], marker="plogis(y - 1)")
    assert not lacking("coefs latent_correlation", dir(population))
    assert_leading_columns(simulate.AVS(200).draw(population), "id time x y z ratio pi0")
    model = {"y_formula": "y ~ x", "w1_formula": "z ~ x"}
    study = simulate.study(population, [simulate.AVS(200)], model, replicates=2, progress=False)
    assert isinstance(study, simulate.Study) and not lacking(f"truth {PRINTING}", dir(study))
    assert list(study.tidy()["analysis"].unique()) == ["naive", "IPW", "SOR"]
    assert_leading_columns(study.estimates, "design analysis replicate term estimate std_error")
    assert_leading_columns(study.failures, "design analysis replicate cause")
    figures = "bias bias_mcse sd mean_se coverage coverage_mcse power power_mcse efficiency efficiency_mcse"
    assert_leading_columns(study.tidy(), f"design analysis term truth fits failed {figures}")


def test_r_compats_fit_takes_arguments_by_position_and_keeps_its_fields():
    data = sample("binomial")
    with quietly():
        by_position = r_compat.sor("y ~ x", "z ~ x", "~1", "id", None, "binomial", 0, None, None, 6, data)
        by_name = r_compat.sor(y_formula="y ~ x", w1_formula="z ~ x", id="id", pi1_pi0_ratio=6, data=data)
    assert by_position.coefs.equals(by_name.coefs)
    assert not lacking(f"{FIT_FIELDS} as_r departures vcov confint tidy", dir(by_name))
    assert not lacking(f"{R_FIELDS} wald_test p", dir(by_name.summary()))


@pytest.mark.parametrize(
    ("command", "words", "flags"),
    [
        (main, [], "--version"),
        (main, ["fit"], f"{SHARED_FLAGS} --exponentiate"),
        (r_compat_main, ["compare"], f"{SHARED_FLAGS} --timeout"),
        (r_compat_main, ["setup"], "--rpy2-only"),
    ],
    ids=["pysor", "fit", "compare", "setup"],
)
def test_the_commands_keep_their_flags(command, words, flags, capsys):
    with pytest.raises(SystemExit):
        command([*words, "--help"])
    assert not lacking(flags, re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.fixture
def flags(tmp_path):
    sample("binomial").to_csv(tmp_path / "study.csv", index=False)
    model = ["--y-formula", "y ~ x", "--w1-formula", "z ~ x", "--id", "id", "--pi1-pi0-ratio", "6"]
    return [str(tmp_path / "study.csv"), *model]


def test_the_fit_command_keeps_its_json_and_csv_fields(flags, capsys):
    assert main(["fit", *flags, "--format", "json"]) == 0
    record = json.loads(capsys.readouterr().out)
    released = {"coefnames": list, "coefs": list, "se_coefs": list, "vcov": list, "notes": list}
    released |= {"family": str, "link": str, "alpha": float, "dispersion": float}
    released |= {"nobs": int, "n_clusters": int, "n_iter": int, "converged": bool}
    assert {name: type(record.get(name)) for name in released} == released
    assert main(["fit", *flags, "--format", "csv"]) == 0
    assert_leading_columns(pd.read_csv(io.StringIO(capsys.readouterr().out)), f"term {WALD}")


def test_a_comparison_with_r_keeps_its_fields(r_sor, flags, capsys):
    runs, run_fields = "pysor r r_equivalent r_compat", "coefs se_coefs seconds error warnings"
    fields = f"verdict reason departures coefnames versions {runs}"
    report = r_compat.compare("y ~ x", "z ~ x", id="id", pi1_pi0_ratio=6, data=sample("binomial"))
    assert not lacking(f"{fields} r_code notes tidy to_frame {PRINTING}", dir(report))
    assert not lacking(run_fields, dir(report.r))
    assert r_compat_main(["compare", *flags, "--format", "json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert not lacking(fields, record) and not lacking(run_fields, record["r"])
    assert r_compat_main(["compare", *flags, "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert not lacking("term pysor pysor_se r r_se r_gap r_se_gap verdict", table.columns)
