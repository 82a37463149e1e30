"""Tables as a journal prints them, and figures that take the same labels."""

import html
import json
import re
import shutil
import subprocess
from functools import cache

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from maketables import ETable
from matplotlib import pyplot

import pysor
from pysor.cli import main
from pysor.results.render.labels import Labels
from pysor.results.render.latex import latex
from tests.samples import quietly

LABELS = {"smoke": "Smoking", "smoke = never": "Never smoked", "age": "Age, years", "y": "Relapse"}
LONG = "Completed upper secondary school or an equivalent vocational qualification, but no degree"


@cache
def people():
    rng = np.random.default_rng(3)
    size = 400
    smoke = pd.Categorical(rng.choice(["never", "former", "current"], size), ["never", "former", "current"])
    frame = pd.DataFrame({"smoke": smoke, "age": rng.normal(50, 10, size).round(), "stage": rng.integers(1, 4, size)})
    frame["y"] = rng.binomial(1, 0.2 + 0.1 * smoke.codes)
    frame["z"] = rng.binomial(1, 0.3 + 0.4 * frame.y)
    return frame.assign(p=np.where(frame.z, 0.5, 0.1), female=rng.binomial(1, 0.5, size))


def fitted(formula="y ~ smoke + age", data=None, **changes):
    with quietly():
        data = people() if data is None else data
        return pysor.sor(formula, "z ~ 1", **{"data": data, "sampling": "p", "method": "ipw"} | changes)


def rows(table, **options):
    found = re.findall(r"<tr[^>]*>(.*?)</tr>", table.to_html(**options))
    return [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in found]


def cell(result, term):
    row = result.tidy(exponentiate=True).loc[term]
    return f"{row.estimate:.2f} ({row.conf_low:.2f}, {row.conf_high:.2f})"


def test_crude_and_adjusted_estimates_in_word(tmp_path):
    fewer = people()[20:]
    by_smoke, by_age, adjusted = fitted("y ~ smoke"), fitted("y ~ age", fewer), fitted(data=fewer)
    columns = {"Crude": [by_age, by_smoke], "Adjusted": adjusted}
    table = pysor.compare_fits(columns, exponentiate=True, terms=["smoke", "age"])
    table.to_docx(tmp_path / "a.docx", labels=LABELS, caption="Table 2. Relapse", digits=2)
    document = docx.Document(tmp_path / "a.docx")
    assert [each.text for each in document.paragraphs[:2]] == ["Table 2. Relapse", "Odds ratio (95% interval)"]
    assert [[each.text for each in row.cells] for row in document.tables[0].rows] == [
        ["", "Crude", "Adjusted"],
        ["Smoking", "", ""],
        ["Never smoked", "Reference", "Reference"],
        ["former", cell(by_smoke, "smokeformer"), cell(adjusted, "smokeformer")],
        ["current", cell(by_smoke, "smokecurrent"), cell(adjusted, "smokecurrent")],
        ["Age, years", cell(by_age, "age"), cell(adjusted, "age")],
        ["Subjects", "380 to 400", "380"],
        ["Events", f"{fewer.y.sum()} to {people().y.sum()}", f"{fewer.y.sum()}"],
    ]
    ticks = [tick.get_text() for tick in table.plot(labels=LABELS).axes[0].get_yticklabels()]
    assert ticks == ["Smoking: former vs Never smoked", "Smoking: current vs Never smoked", "Age, years"]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("relevel(factor(stage), '3')", ["Stage", "3 *", "1", "2"]),
        ("C(factor(stage), contr.SAS)", ["Stage", "1", "2", "3 *"]),
        ("C(factor(stage), contr.sum)", ["Stage", "term 1", "term 2"]),
        ("ordered(stage)", ["Stage", "linear trend", "quadratic trend"]),
        ("0 + factor(stage)", ["Stage", "1", "2", "3"]),
        ("ns(stage, 2)", ["Stage (spline)", "term 1", "term 2"]),
        ("log(stage) + I(age > 50)", ["log(Stage)", "age &gt; 50"]),
        (
            "age * factor(stage > 1, labels = c('a:b', 'c'))",
            ["age", "Stage &gt; 1", "a:b *", "c", "age x Stage &gt; 1", "c"],
        ),
    ],
)
def test_only_a_true_reference_level_is_called_one(terms, expected):
    found = rows(fitted(f"y ~ {terms}").summary(), labels={"stage": "Stage"})[1:-2]
    names = [row[0].replace("\N{MULTIPLICATION SIGN}", "x") + " *" * (row[1] == "Reference") for row in found]
    assert [name for name in names if name != "Intercept"] == expected


def test_each_fit_marks_its_own_reference_and_a_contrast_has_a_row():
    first = fitted()
    second = fitted(data=people().assign(smoke=lambda d: d.smoke.astype(str)))
    table = pysor.compare_fits([first, second], exponentiate=True, terms=["smoke", "10 * age"])
    found = {name: cells for name, *cells in rows(table, digits=2, labels={"10 * age": "Ten years"})}
    assert found["never"] == ["Reference", cell(second, "smokenever")]
    assert found["current"] == [cell(first, "smokecurrent"), "Reference"]
    assert found["Ten years"][0].startswith(f"{np.exp(10 * first.coefs['age']):.2f} (")
    assert table.plot().axes[0].get_yticklabels()[0].get_text() == "smoke: former (references differ)"


def test_a_files_labels_reach_every_table_and_survive_saving_and_pooling(tmp_path):
    data = people().assign(smoke=lambda d: d.smoke.cat.codes.astype(int))
    labels = {"smoke": "Smoking", "age": "Age, years", "female": "Female sex"}
    levels = {"smoke": {0: "Never", 1: "Former", 2: "Current"}}
    pyreadstat.write_dta(data, tmp_path / "a.dta", column_labels=labels, variable_value_labels=levels)
    data = pysor.read_table(tmp_path / "a.dta")
    result = fitted(data=data)
    result.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["variable_labels"].keys() == {"smoke", "age"}
    other = data.assign(y=data.y.mask(data.index.isin(data.index[data.y == 0][:10]), 1))
    pooled = pysor.pool([result, fitted(data=other)])
    for table in (result.summary(), pysor.load(tmp_path / "fit.json"), pooled, result.sensitivity(2)):
        found = {name: cells for name, *cells in rows(table, labels={"age": "Age"}, digits=1)}
        assert found["Never"][0] == "Reference" and {"Smoking", "Age"} <= set(found)
        assert found["Events"][0] == str(data.y.sum().astype(int) + 5 * (table is pooled))
    assert "Female sex, n (%)" in result.describe("female").to_html()
    assert "Smoking" in result.marginal_means("smoke").to_latex(digits=2)
    assert "Age, years" in fitted(data=data.assign(age=data.age.mask(data.index < 9))).flow().to_html(digits=1)
    assert "Age, years" in ETable([result]).df.index.get_level_values(1)
    assert "girl" in pysor.load("tests/saved/format_1.json").to_latex(caption="Old")


@pytest.mark.parametrize("rare", [0, 1])
def test_few_events_or_few_without_one_are_not_shared(rare, tmp_path):
    result = fitted("y ~ age", people().assign(y=np.where(np.arange(400) < 3, rare, 1 - rare)))
    result.save(tmp_path / "fit.json")
    assert rows(result.summary(), digits=2)[-1][:2] == ["Events", "3" if rare else "397"]
    assert rows(pysor.load(tmp_path / "fit.json"), digits=2)[-1][:2] == ["Events", "hidden"]


def test_a_summary_without_arguments_keeps_all_that_it_prints(tmp_path):
    result = fitted(sampling={"z": [0, 1], "probability": [0.1, 0.5]})
    result.summary().to_docx(tmp_path / "a.docx")
    body = docx.Document(tmp_path / "a.docx").element.body
    assert "tbl p tbl" in " ".join(element.tag.rpartition("}")[2] for element in body)
    assert "Probability" in result.summary().to_html() and "Probability" not in result.summary().to_html(digits=2)


def test_a_wide_table_goes_on_below_and_loses_no_cell(tmp_path):
    table = fitted(data=people().assign(clinic=np.arange(400) % 35)).describe("age", by="clinic", min_count=0)
    table.to_docx(tmp_path / "a.docx")
    pieces = docx.Document(tmp_path / "a.docx").tables
    assert max(len(piece.columns) for piece in pieces) < 15
    assert [each.text for piece in pieces for each in piece.rows[-1].cells[1:]] == rows(table)[-1][1:]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_latex_compiles_with_no_package_and_fits_the_page(tmp_path):
    names = {
        "never": "\u015al\u0105skie \u00de \u0110 Vi\u1ec7t",
        "former": "[\u2265 5] & $x$ 50% \x07_#",
        "current": LONG,
    }
    result = fitted(data=people().assign(smoke=lambda d: d.smoke.map(names), clinic=np.arange(400) % 50))
    tables = [result.summary(), result.describe(["smoke", "age", "factor(clinic)"], by="y", smd=True), result.flow()]
    body = "\n\n".join(table.to_latex(caption="Table 1. 5% & more") for table in tables) + result.summary().to_latex()
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True, check=True
    )
    assert b"Overfull" not in run.stdout and b"too large" not in run.stdout and r"\caption{5\% \& more}" in body


def test_letters_beyond_pdflatex_are_announced():
    assert latex("\u015a\u1ec7") == r"\'{S}\d{\^{e}}"
    for text in ("N\u1eb5ng", "\u6027\u522b"):
        assert fitted().summary().to_latex(labels={"age": text}).startswith("% Some of these letters need XeLaTeX")


def test_figures_hold_long_names_and_dollar_signs():
    result = fitted(data=people().assign(smoke=lambda d: d.smoke.cat.rename_categories({"former": LONG})))
    labels = {"age": "$25,000 (20% of homes) to $50,000, or $5 to $10", "y": r"$\beta$ and $\nonsense$ " + LONG}
    for drawn in (result.check(), pysor.compare_fits([result]), result.marginal_means("smoke")):
        figure = drawn.plot(labels=labels)
        figure.canvas.draw()
        box = figure.get_tightbbox()
        assert (box.min >= -0.01).all() and (box.max <= figure.get_size_inches() + 0.01).all()
    assert figure.axes[0].get_ylabel().replace("\n", " ").startswith(r"Mean of $\beta$ and \$\nonsense\$")
    pyplot.close("all")


def test_maketables_keeps_an_intervals_bracket():
    result = fitted("y ~ band + age", people().assign(band=lambda d: np.where(d.female, "[40, 60)", "[20, 40)")))
    table = ETable([result], labels={"age": "Age"}, keep=["band[40, 60)"], exact_match=True)
    assert [name for part, name in table.df.index if part == "coef"] == ["band[40, 60)"]


def test_the_command_exports_its_tables(tmp_path):
    people().to_csv(tmp_path / "a.csv", index=False)
    flags = ["--y-formula=y ~ smoke", "--sampling=p", "--method=ipw", "--describe=age", "--describe-by=y", "--smd"]
    flags += ["--median=age", "--flow", "--label=age=Age", "--digits=1", "--caption=Risks", "--methods-text"]
    assert main(["fit", str(tmp_path / "a.csv"), *flags, f"--export={tmp_path / 'a.tex'}"]) == 0
    text = (tmp_path / "a.tex").read_text()
    assert re.findall(r"\\caption\{(.*)\}", text) == ["Risks", "Flow", "Table 1"] and "Age, median" in text
    assert main(["fit", str(tmp_path / "a.csv"), *flags]) == 2


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda f: f.summary().to_html(digits=-1), "digits"),
        (lambda f: f.summary().to_html(caption=2), "caption must be text"),
        (lambda f: f.summary().to_html(labels={"smoke": {"never": "No"}}), "one of its levels"),
        (lambda f: f.check().to_latex(digits=2), "Check do not take digits"),
        (lambda f: pysor.compare_fits([f], terms="smokes"), "no term, coefficient or contrast"),
        (lambda f: pysor.compare_fits({"a": [f, f]}), "the same terms"),
        (lambda f: pysor.compare_fits({"a": [f, f, fitted("y ~ female")]}), "not clear which"),
        (lambda f: pysor.compare_fits({"a": [f, fitted("female ~ stage")]}), "differ in their response"),
    ],
)
def test_bad_requests_name_their_cause(action, message):
    with pytest.raises(pysor.SORError, match=message):
        action(fitted())


def test_a_comparison_says_what_was_adjusted_for_and_of_whom():
    subset = "age >= 40 & age <= 70 & smoke != 'former' & stage %in% c(1, 2, 3) & female <= 1 & stage >= 1 & age > 0"
    crude = fitted("y ~ age", subset=subset)
    adjusted = fitted("y ~ age * female + smoke", subset=subset)
    text = html.unescape(pysor.compare_fits({"A": crude, "B": adjusted}, terms="5 * age").to_html(labels=LABELS))
    assert 'The estimates in column "B" are adjusted for female; Smoking.' in text and 'olumn "A"' not in text
    assert 'Column "B", also in the model: Age, years \N{MULTIPLICATION SIGN} female.' in text
    assert text.count("Subgroup: Age, years \N{GREATER-THAN OR EQUAL TO} 40 and") == 1 and "in c(1, 2, 3) and" in text
    assert "Subgroup: age" in crude.summary().to_html(digits=2)
    assert "Subgroup: selected" in fitted(subset=people().age > 40).summary().to_html(digits=2)
    assert "djusted for" not in pysor.compare_fits([fitted()]).to_html()


def test_every_table_of_estimates_has_the_fits_warnings():
    result = fitted(data=people().assign(y=np.where(people().y, "Relapse", "Relapse-free")))
    for table in (pysor.compare_fits([result, fitted()]), result.summary(), result.marginal_means({"age": 50})):
        assert table.to_html(digits=2).count("y is 1 for &#x27;Relapse-free") == 1


def test_a_level_or_a_condition_is_named_in_full():
    labels = {"stage": "Stage", "stage = 1": "I", "stage = 2": "II", "female = 1": "Women", "age": "Age"}
    result = fitted("y ~ I(stage == 2) + I(age >= 50) + I(smoke == 'never') + female")
    names = [row[0] for row in rows(result.summary(), labels=labels)]
    assert names[2:5] == ["Stage = II", "Age \N{GREATER-THAN OR EQUAL TO} 50", "smoke = never"]
    assert pysor.compare_fits([result], terms="stage == 2").tidy().term.tolist() == ["I(stage == 2)TRUE"]
    means = result.marginal_means({"stage": [1, 2], "female": [0, 1]})
    assert [row[0] for row in rows(means, labels=labels)][1:5] == ["Stage: I", "female: 0", "Women", "Stage: II"]


def test_exported_means_compare_what_was_set_within_each_group():
    result = fitted("y ~ smoke * female + age")
    means = result.marginal_means({"smoke": ["never", "current"]}, by="female")
    found = rows(means, digits=3)[1:7]
    assert [row[0] for row in found[:4]] == ["female: 0", "smoke: never", "smoke: current", "female: 1"]
    risk = means.tidy().set_index(["female", "smoke"])["estimate"]
    for female, (_, mean, ratio) in enumerate([found[2], found[5]]):
        assert mean.startswith(f"{risk[female, 'current']:.3f}")
        assert ratio.startswith(f"{risk[female, 'current'] / risk[female, 'never']:.3f}")
    assert "not adjusted" not in means.to_html(digits=2)
    assert "not adjusted" in result.marginal_means({"smoke": "never"}, by="female").to_html(digits=2)


def test_a_wide_table_one_is_split_for_the_page():
    table = fitted().describe("age", by="smoke", smd=True)
    sample, weighted, _ = table._for_a_page(Labels(None, is_drawn=False))
    assert all(name.endswith("sample") for name in sample) and len(sample.columns) == 4
    assert pd.concat([sample, weighted], axis=1)[table._blocks()[0].columns].equals(table._blocks()[0])


def test_a_prevalence_has_a_standard_error_only_if_one_was_given():
    for given in ({"prevalence": [0.2]}, {"prevalence": [0.2], "se": [0.01]}):
        text = str(fitted(sampling=pd.DataFrame(given)))
        heading = next(line for line in text.splitlines() if "Prevalence" in line)
        assert ("Std. err." in heading) == ("se" in given)
