"""Programs written against a release keep working: its names, arguments, flags and fields. More may be added."""

import io
import json

import pandas as pd
import pytest

import pysor
import r_compat
from pysor import simulate
from pysor.cli import main
from r_compat.__main__ import main as r_compat_main
from tests.samples import arguments, fit, quietly, sample
from validation.surface import RELEASED, ROOT, breaks, surface

WALD = "estimate std_error statistic p_value conf_low conf_high"
R_FIELDS = "coefs se_coefs coefnames family call"
FIT_FIELDS = f"{R_FIELDS} alpha dispersion gamma nobs n_clusters converged n_iter"
PRINTING = "to_html to_latex"


def lacking(names, present):
    return [name for name in names.split() if name not in present]


def assert_leading_columns(table, names):
    """Programs may take columns by position, so new ones come after the released ones."""
    assert list(table.columns[: len(names.split())]) == names.split()


def test_the_released_names_arguments_flags_and_fields_are_kept():
    assert list(breaks(json.loads(RELEASED.read_text(encoding="utf-8")), surface())) == []


@pytest.mark.parametrize(
    ("today", "cause"),
    [
        ({}, "f is gone"),
        ({"f": ["a", "b=2", "*", "c=1"]}, "b=1 is gone or has changed"),
        ({"f": ["a", "*", "b=1", "c=1"]}, "the order of the arguments has changed"),
        ({"f": ["a", "b=1", "*", "c=1", "d"]}, "d is new, and has no default"),
    ],
)
def test_each_kind_of_break_is_seen(today, cause):
    released = {"f": ["a", "b=1", "*", "c=1"]}
    assert cause in " ".join(breaks(released, today))
    assert not list(breaks(released, {"f": ["a", "b=1", "c=1", "*", "d=0"], "g": []}))


def test_python_r_and_the_citation_have_one_version():
    version = pysor.__version__
    assert f"\nVersion: {version}\n" in (ROOT / "r_compat/rpackage/DESCRIPTION").read_text(encoding="utf-8")
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_errors_and_warnings_keep_their_parents():
    assert issubclass(pysor.SORError, ValueError) and issubclass(r_compat.RSetupError, pysor.SORError)
    assert issubclass(pysor.SORWarning, UserWarning)
    warnings = [pysor.ConvergenceWarning, pysor.DataWarning, pysor.ModelWarning, pysor.SupportWarning]
    assert all(issubclass(warning, pysor.SORWarning) for warning in [*warnings, r_compat.DepartureWarning])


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
