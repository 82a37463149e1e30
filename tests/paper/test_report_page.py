"""The page for a collaborator."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest
from matplotlib import pyplot

import pysor
from pysor.cli import main
from pysor.results.paper import report
from tests import designs
from tests.samples import fit, quietly, sample

SENSITIVITY = "Sensitivity to the sampling probabilities"


def parts(page):
    found = re.findall(r"<section>\n<h2>(.*?)</h2>(.*?)</section>", page, re.DOTALL)
    return {heading: html.unescape(re.sub(r'src="data:[^"]*"', "", part)) for heading, part in found}


def sections(page):
    found = parts(page)
    assert list(found) == ["Estimates", "Design", "Flow", "Table 1", "Checks", SENSITIVITY, "Methods"]
    return [found[name] for name in ("Design", "Estimates", "Checks", SENSITIVITY, "Methods")]


def verdict(page):
    return html.unescape(page[page.index('<div class="verdict') : page.index("<section>")])


def cells(part):
    rows = re.findall(r"<tr>\s*<th>(.*?)</th>(.*?)</tr>", part, re.DOTALL)
    return {name: re.findall(r"<td>(.*?)</td>", row) for name, row in rows}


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
    assert f"{result.confint(0.9, exponentiate=True).loc['time', 'conf_low']:.3f} to " in estimates
    assert result.check(exponentiate=True).findings[0] in checks and "Zürich <script>" in estimates
    refits = result.sensitivity(exponentiate=True, level=0.9)
    estimates_at = re.findall(r">(\d\.\d{3})</td>", sensitivity)
    assert sorted(estimates_at) == sorted(f"{estimate:.3f}" for estimate in refits.tidy()["estimate"])
    assert str(refits).splitlines()[-1] in sensitivity and ">Reference</td>" in estimates
    assert "pi1_pi0_ratio=6.0" in call and f"pysor {pysor.__version__}" in page
    assert f'class="byline">{datetime.now().astimezone():%Y-}' in page
    pictures = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    assert [base64.b64decode(picture)[1:4] for picture in pictures] == [b"PNG"] * 4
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
    assert ("<table" in of_design) == (method != "naive") and "<table" in checks
    assert estimates.count("<table") == 1 and "There is no figure. Plotting needs matplotlib" in estimates
    assert sensitivity.count("<table") == {"sor": 3, "ipw": 3, "smoothed": 1}.get(method, 0)
    reason = {"calibrated": "raked to the cohort", "naive": "does not use", "smoothed": "other prevalences"}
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
    assert f"{result.se_coefs['x']:.3f}" in estimates and "from the sandwich" in sensitivity
    assert html.unescape(fit(counts, method="ipw").sensitivity()._repr_html_()) in sensitivity


def test_a_fit_that_did_not_converge_says_so_in_every_part(counts):
    with quietly():
        page = fit(counts, maxit=1).report()
    assert 'alert"><p>The fit did not converge' in verdict(page) and page.count("<img") == 1  # that of the flow
    assert all("did not converge" in part for part in sections(page)[1:])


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
        ({"min_count": -1}, "min_count"),
        ({"describe": "agee"}, "Did you mean 'age'"),
        ({"by": "arm"}, "not a column"),
        ({"means": {"x": [0, 1]}}, "must come from this fit"),
        ({"means": result.ipw().marginal_means()}, "must come from this fit"),
        ({"means": result.marginal_means(by="age")}, "group of fewer than 5"),
        ({"sensitivity": {"multiple": 2}}, "must be a mapping"),
        ({"sensitivity": {"multiples": 2}}, "naive fit does not use"),
    ]:
        with pytest.raises(pysor.SORError, match=message):
            result.report(**arguments)


@pytest.mark.usefixtures("no_matplotlib")
def test_the_command_prints_the_page(counts, tmp_path, capsys):
    counts.to_csv(path := tmp_path / "study.csv", index=False)
    words = ["fit", str(path), "--y-formula=y ~ x + time", "--w1-formula=z ~ 1", "--id=id", "--family=poisson"]
    more = ["--title=Trial", "--label=x=Treated", "--describe=age", "--means=x=0,1", "--multiples=0.5,2"]
    assert main([*words, "--pi1-pi0-ratio=6", "--method=ipw", "--format=html", "--exponentiate", *more]) == 0
    page = capsys.readouterr().out
    assert page.startswith("<!DOCTYPE html>") and page.endswith("</html>\n")
    assert f"{np.exp(fit(counts, method='ipw').coefs['x']):.3f}" == cells(parts(page)["Estimates"])["Treated"][0]
    assert "<h1>Trial</h1>" in page and "age, mean (SD)" in cells(parts(page)["Table 1"])
    assert (
        "Treated = 1 vs 0" in cells(parts(page)["Marginal means"]) and len(cells(parts(page)[SENSITIVITY])["time"]) == 3
    )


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


@pytest.mark.usefixtures("no_matplotlib")
def test_the_verdict_gives_a_fault_and_is_then_an_alert(counts):
    assert "alert" not in verdict(fit(counts, method="ipw").report(sensitivity={"multiples": 2}))
    wrong = fit(sample("negative_binomial", 1500))
    opening = verdict(wrong.report(sensitivity={"multiples": 1}))
    assert "alert" in opening and wrong.check().verdict in opening and wrong.check().findings[0] in opening
    assert wrong.check().verdict.startswith("In place of this fit, report") and str(wrong.check()).startswith(
        "In place"
    )


def test_no_warning_label_or_figure_quotes_one_subject(monkeypatch):
    """One subject has the response 173, and one the greatest age and a level of its own."""
    data = sample("poisson").assign(ward="main")
    last = data.id == data.id.max()
    data.loc[last, ["age", "ward"]] = 98.7, "solo"
    data.loc[7, "y"] = 173
    data.loc[[1, 6, 11], "x"] = np.nan
    with quietly():
        result = fit(data, y_formula="y ~ x + age + ward", hfunc="log1p(y)", support=range(30))
    assert all(text in " ".join(result.notes + result.coefnames) for text in ("such as 173", "wardsolo", "(x: 3)"))
    figures = []
    monkeypatch.setattr(report, "picture", lambda draw, caption: figures.append(draw()) or "")
    page = result.report(sensitivity={"multiples": 1})
    drawn = [text.get_text() for figure in figures for text in figure.findobj(pyplot.Text)]
    text = " ".join([verdict(page), *parts(page).values(), *drawn])
    assert not re.search(rf"\b173\b|98\.7|solo|x: 3|\b{len(data)}\b|age (from|[<>]=?) \d", text)
    assert "left out some observations" in text and "1 coefficient(s) are not shown" in text
    assert "age in group 5 of 5 (highest)" in [" ".join(each.split()) for each in drawn]
    panels = {axis.get_title().partition(":")[0]: axis for axis in figures[2].axes}
    bars = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in panels["Distribution"].patches if bar.get_height()]
    used = data.dropna()
    assert min(used.id[used.y.between(*bar)].nunique() for bar in bars) >= 5
    assert max(line.get_xdata().max() for line in panels["Auxiliary model"].lines) < 20
    pyplot.close("all")


@pytest.mark.usefixtures("no_matplotlib")
def test_a_rare_level_of_reference_hides_the_intercept_too(counts):
    with quietly():
        result = fit(
            counts.assign(ward=np.where(counts.id == counts.id[0], "a", np.where(counts.id % 2, "b", "c"))),
            y_formula="y ~ x + ward",
            method="naive",
        )
    assert list(cells(parts(result.report())["Estimates"])) == ["x"]


@pytest.mark.usefixtures("no_matplotlib")
def test_small_cells_of_the_design_and_of_the_waves_are_hidden():
    everyone = designs.cohort("normal")
    few = everyone.id[everyone.sampled & (everyone.x == 0) & (everyone.screen == "middle")].unique()[3:]
    everyone.loc[everyone.id.isin(few), "sampled"] = False
    ids = everyone.id[everyone.sampled].unique()
    everyone = everyone[
        ~(everyone.id.isin(ids[:20]) & (everyone.time > 0) | everyone.id.isin(ids[20:22]) & (everyone.time > 1))
    ]
    with quietly():
        result = designs.fit(
            everyone, "normal", method="ipw", sampling=designs.counts(everyone), dropout="~ y", waves="time"
        )
    varied = {"multiples": 2, "z_level": "high"}
    hidden, shown = (parts(result.report(sensitivity=varied, **given)) for given in ({}, {"min_count": 0}))
    assert cells(shown["Design"])["x = 0, screen = middle"][1] == "3" and cells(shown["Design"])["time = 1"][1] == "2"
    table = cells(hidden["Design"])
    assert table["x = 0, screen = middle"][1:] == ["hidden"] * 2 and table["time = 1"][1:] == ["hidden"] * 2
    # The total of the cells would give back one that was hidden alone.
    is_hidden = [row[1] == "hidden" for name, row in table.items() if ", " in name]
    assert 1 < sum(is_hidden) < len(is_hidden)
    assert html.unescape(result.sensitivity(2, dropout=True)._repr_html_()) in hidden["Sensitivity to dropout"]


MEASURE = """<!DOCTYPE html><body><script>
const found = {};
for (const [name, width, page] of %s) {
  const frame = document.createElement("iframe");
  frame.style = `width: ${width}px; height: 800px`;
  frame.onload = () => {
    const inner = frame.contentDocument, edge = inner.documentElement.clientWidth;
    const beyond = query => [...inner.querySelectorAll(query)].filter(
      item => item.getBoundingClientRect().left + item.scrollWidth > edge + 1).length;
    found[name] = {text: beyond("h1, p, li, pre, img"), tables: beyond("table"),
      page: inner.documentElement.scrollWidth - edge,
      estimates: inner.querySelector("table").getBoundingClientRect().bottom,
      pictures: [...inner.images].filter(image => image.naturalWidth > 0).length};
    document.title = JSON.stringify(found);
  };
  frame.srcdoc = page;
  document.body.append(frame);
}
</script>"""


def test_in_a_browser_nothing_runs_off_the_page_and_the_estimates_are_on_the_first_screen(counts, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    name = "a_very_long_name_of_a_column_that_has_no_space_at_which_to_break_it"
    result = fit(counts.assign(**{name: counts.z}), w1_formula=f"{name} ~ x", method="ipw")
    page = result.report(describe=["age", "y"], by="x", exponentiate=True, terms="x")
    # 700 pixels is the width of the text on A4 paper.
    views = [("wide", 1200, page), ("narrow", 360, page), ("printed", 700, page.replace("@media print", "@media all"))]
    (tmp_path / "frames.html").write_text(MEASURE % json.dumps(views).replace("</", "<\\/"), encoding="ascii")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--dump-dom"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root it will not start otherwise
        flags.append("--no-sandbox")
    words = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frames.html").as_uri()]
    output = subprocess.run(words, capture_output=True, text=True, check=True, timeout=120).stdout
    found = json.loads(html.unescape(re.search(r"<title>(\{.*?\})</title>", output)[1]))
    assert set(found) == {"wide", "narrow", "printed"}
    for view, seen in found.items():
        assert seen["text"] == 0 and seen["page"] <= 0 and seen["estimates"] < 800 and seen["pictures"] == 4, view
    assert found["wide"]["tables"] == found["printed"]["tables"] == 0  # on a telephone, a wide table scrolls
