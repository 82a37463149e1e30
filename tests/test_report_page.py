"""The page for a collaborator."""

import base64
import html
import re
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import pysor
from pysor.cli import main
from tests import designs
from tests.samples import fit, quietly, sample

HEADINGS = ["Design", "Estimates", "Checks", "Sensitivity to the sampling probabilities", "The call"]


def sections(page):
    found = dict(re.findall(r"<section>\n<h2>(.*?)</h2>(.*?)</section>", page, re.DOTALL))
    assert list(found) == HEADINGS
    return [html.unescape(part) for part in found.values()]


@pytest.fixture
def no_matplotlib(monkeypatch):
    """Drawing takes most of a report's time, so most tests do without."""
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)


def test_the_page_holds_everything_and_no_row(counts, tmp_path):
    data = counts.assign(site=np.where(counts.x, "Zürich <script>", "a"), id="P" + (counts.id + 70000).astype(str))
    data.loc[1, "id"] += " "
    with pytest.warns(pysor.DataWarning, match="P7"):
        result = fit(data, y_formula="y ~ site + time")
    pyplot.close("all")
    page = result.report(tmp_path / "report.html", title="A <b>", exponentiate=True, level=0.9)
    assert (tmp_path / "report.html").read_text(encoding="ascii") == page and not pyplot.get_fignums()
    design, estimates, checks, sensitivity, call = sections(page)
    units = data.drop_duplicates("id")
    assert f"<td>{units.z.sum()}</td>" in design and "counts the subjects" in design
    assert f"{result.confint(0.9, exponentiate=True).loc['time', 'conf_low']:.4f}" in estimates
    assert result.check().findings[0] in checks and "Zürich <script>" in estimates
    assert html.unescape(result.sensitivity(exponentiate=True, level=0.9).to_html()) in sensitivity
    assert "pi1_pi0_ratio=6.0" in call and f"pysor {pysor.__version__}" in page
    pictures = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    assert [base64.b64decode(picture)[1:4] for picture in pictures] == [b"PNG"] * 3
    text = re.sub(r'src="data:[^"]*"', "", page)
    assert not re.search(r"P7\d|<script|<b>|src=|href=|http:|https:", text) and "1 warning(s) about the data" in text
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', page._repr_html_())[1]) == page


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.parametrize(
    ("method", "design"),
    [
        ("sor", "probability"),
        ("smoothed", "prevalence"),
        ("ipw", "count"),
        ("calibrated", "cohort"),
        ("naive", "cohort"),
    ],
)
def test_every_method_and_design_has_its_parts_or_the_reason(method, design):
    everyone = designs.cohort("binomial")
    given = {
        "probability": {"sampling": designs.probabilities()},
        "prevalence": {"sampling": {"prevalence": 0.2, "se": 0.02}, "z": "flag"},
        "count": {"sampling": designs.counts(everyone)},
        "cohort": {"cohort": designs.cheap(everyone), "strata": "~ x"},
    }[design]
    result = designs.fit(everyone, "binomial", method=method, **given)
    of_design, estimates, checks, sensitivity, call = sections(result.report())
    assert ("<table" in of_design) == ("<table" in checks) == (method != "naive")
    assert estimates.count("<table") == 1 and "There is no figure. Plotting needs matplotlib" in estimates
    assert sensitivity.count("<table") == {"sor": 3, "ipw": 3, "smoothed": 1}.get(method, 0)
    reason = {"calibrated": "raked to the cohort", "naive": "does not use", "smoothed": "the sampling ratio"}
    assert reason.get(method, "at screen = middle") in sensitivity and "y_formula='y ~ x + time'" in call


@pytest.mark.usefixtures("no_matplotlib")
def test_an_id_in_a_warning_about_the_cohort_is_left_off():
    everyone = designs.cohort("binomial").assign(id=lambda d: "P" + (d.id + 70000).astype(str))
    cohort = designs.cheap(everyone)
    cohort.loc[everyone.sampled.idxmin(), "id"] += " "
    with pytest.warns(pysor.DataWarning, match="P7"):
        result = designs.fit(everyone, "binomial", method="calibrated", cohort=cohort, strata="~ x")
    page = result.report()
    assert "P7" not in page and "1 warning(s) about the data" in page


@pytest.mark.usefixtures("no_matplotlib")
def test_a_bootstrap_is_not_repeated_for_each_multiple(counts):
    result = fit(counts, method="ipw", cov_type="bootstrap", n_boot=20, progress=False)
    _, estimates, _, sensitivity, _ = sections(result.report())
    assert f"{result.se_coefs['x']:.4f}" in estimates and "from the sandwich" in sensitivity
    assert html.unescape(fit(counts, method="ipw").sensitivity().to_html()) in sensitivity


def test_a_fit_that_did_not_converge_says_so_in_every_part(counts):
    with quietly():
        page = fit(counts, maxit=1).report()
    assert 'class="alert">The fit did not converge' in page and "<img" not in page
    assert all("did not converge" in part for part in sections(page)[1:4])


@pytest.mark.usefixtures("no_matplotlib")
def test_bad_arguments_are_errors(tmp_path):
    result = fit(sample("normal"), "normal").naive()
    for arguments, message in [
        ({"path": tmp_path / "study.csv"}, "ends in .html"),
        ({"path": tmp_path / "absent" / "a.html"}, "could not be written"),
        ({"exponentiate": True}, "no ratio"),
        ({"level": 95}, "level"),
        ({"pi0": 2}, "pi0"),
        ({"terms": "tme"}, "Did you mean"),
        ({"labels": "x"}, "must map"),
    ]:
        with pytest.raises(pysor.SORError, match=message):
            result.report(**arguments)


@pytest.mark.usefixtures("no_matplotlib")
def test_the_command_prints_the_page(counts, tmp_path, capsys):
    counts.to_csv(path := tmp_path / "study.csv", index=False)
    words = ["fit", str(path), "--y-formula=y ~ x + time", "--w1-formula=z ~ 1", "--id=id", "--family=poisson"]
    assert main([*words, "--pi1-pi0-ratio=6", "--method=ipw", "--format=html", "--exponentiate"]) == 0
    page = capsys.readouterr().out
    assert page.startswith("<!DOCTYPE html>") and page.endswith("</html>\n")
    assert f"{np.exp(fit(counts, method='ipw').coefs['x']):.4f}" in sections(page)[1]


@pytest.mark.usefixtures("no_matplotlib")
def test_the_call_says_that_pi0_was_given(counts):
    assert "fitted again with pi0" in sections(fit(counts).ipw(0.1).report())[4]


@pytest.mark.parametrize("method", ["ipw", "smoothed"])
def test_a_page_never_mixes_fits_with_and_without_pi0(counts, method):
    with pytest.raises(pysor.SORError, match=rf"Use fit.{method}\(pi0\).report"):
        fit(counts, method=method).report(pi0=0.1)


def test_the_checks_name_their_scale_and_do_not_compare_a_fit_with_itself(counts):
    check = fit(counts, method="ipw").check()
    assert "scale of the log link" in str(check) and "most assumptions" not in str(check)
    assert [axis.get_title() for axis in check.plot().axes] == ["Means by covariate"]
