"""What people send on: pickles without the data, names that mean one thing, and text that stays text."""

import pickle
import re

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysor
from pysor.results.render.latex import latex
from tests.samples import RATIO, fit, sample


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return fit(sample("poisson"))


def reports(result):
    return [result.summary(), result.check(), result.sensitivity([2], where="x == 1"), pysor.compare_fits([result])]


def test_reports_pickle_without_the_data():
    data = sample("normal").assign(name="Ada Lovelace", id=lambda d: "patient " + d.id.astype(str))
    made = reports(fit(data, "normal", hfunc=lambda y: np.tanh(y)))
    assert [type(report) for report in made] == [pysor.Summary, pysor.Check, pysor.Sensitivity, pysor.Comparison]
    for report in made:
        payload = pickle.dumps(report)
        assert b"Lovelace" not in payload
        # A check holds the recommended fit, and so the columns that the model used.
        if not isinstance(report, pysor.Check):
            assert b"patient" not in payload and not any(value.tobytes() in payload for value in data.y.to_numpy())
        again = pickle.loads(pickle.dumps(pickle.loads(payload)))
        assert (str(again), again.to_html(), again.to_latex()) == (str(report), report.to_html(), report.to_latex())
        if hasattr(report, "plot"):
            np.testing.assert_array_equal(*(item.plot().axes[0].lines[0].get_xydata() for item in (again, report)))


L = np.array([[0, 1, 0], [0, 1, -2.0]])
NAMES = ["(Intercept)", "x", "time"]


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (L, L),
        (L.tolist(), L),
        (list(L), L),
        (pd.DataFrame(L), L),
        (pd.DataFrame(L, columns=NAMES)[["time", "x"]], L),
        (["x", {"x": 1, "time": -2}], L),
        (L[1], L[1:]),
        ((0, 1, -2), L[1:]),
        (pd.Series(L[1]), L[1:]),
        (pd.Series({"time": -2, "x": 1}), L[1:]),
        (pd.Index(NAMES[1:]), np.eye(3)[1:]),
        (np.array(NAMES[1:]), np.eye(3)[1:]),
        (pd.Series(NAMES[1:]), np.eye(3)[1:]),
        (dict.fromkeys(NAMES[1:]).keys(), np.eye(3)[1:]),
    ],
)
def test_wald_test_takes_whatever_contrast_takes(result, given, rows):
    values = rows @ result.coefs.to_numpy()
    statistic = values @ np.linalg.solve(rows @ result.vcov().to_numpy() @ rows.T, values)
    np.testing.assert_allclose(result.contrast(given)["estimate"], values)
    assert tuple(result.wald_test(given)) == pytest.approx((statistic, len(rows), stats.chi2(len(rows)).sf(statistic)))


def test_an_empty_hypothesis_is_refused(result):
    for method in (result.contrast, result.wald_test):
        with pytest.raises(pysor.SORError, match="at least one"):
            method([])


def test_coefficient_names_are_unique(counts):
    data = counts.assign(dose=pd.Categorical(counts.id % 3), dose2=counts.age)
    result, expected = fit(data, y_formula="y ~ dose + dose2"), fit(data, y_formula="y ~ dose + age")
    assert result.coefnames == ["(Intercept)", "dose1", "dose[2]", "dose2"]
    np.testing.assert_allclose(result.contrast(["dose[2]", "dose2"])["estimate"], expected.coefs[["dose2", "age"]])
    assert len(str(pysor.compare_fits([result])).splitlines()) == 3 + 4
    for formula in ("~ x:dose + x:dose2", "~ cbind(age + 1, age^2)", "~ cbind(a = age, a = time)"):
        assert pysor.model_matrix(formula, data).columns.is_unique


def test_names_that_differ_in_a_space_are_different_coefficients(counts):
    with pytest.warns(pysor.DataWarning, match="differ only in spaces"):
        result = fit(counts.assign(site=np.array(["A", "de la", "dela"])[counts.id % 3]), y_formula="y ~ site")
    np.testing.assert_allclose(result.contrast(result.coefnames)["estimate"], result.coefs)


def test_a_sensitivity_analysis_says_what_changes(counts):
    analysis = fit(counts).sensitivity([0.01, 100])
    sentences = re.findall(r"^(\S+) is ([a-z ]+)\. It ([a-z ]+) (below|above) x([\d.]*\d)", str(analysis), re.M)
    assert sentences
    for term, state, change, side, multiple in sentences:
        past = float(multiple) * (0.9 if side == "below" else 1.1)
        before, after = (fit(counts, pi1_pi0_ratio=RATIO * m).tidy().loc[term] for m in (1, past))
        if before.p_value < 0.05:
            assert state == f"significantly {'positive' if before.estimate > 0 else 'negative'}"
            assert change == "stops being significant" and after.p_value > 0.05
        else:
            assert state == "not significant" and after.p_value < 0.05
            assert change == f"becomes significantly {'positive' if after.estimate > 0 else 'negative'}"


def test_a_ratio_is_said_to_be_above_or_below_1(counts):
    plain, ratios = (str(fit(counts).sensitivity([0.01, 100], exponentiate=flag)) for flag in (False, True))
    expected = [
        {"positive": "above 1", "negative": "below 1"}[word] for word in re.findall(r"significantly\s(\w+)", plain)
    ]
    assert expected and re.findall(r"significantly\s(\w+\s1)", ratios) == expected


def test_close_multiples_each_have_a_column(result):
    assert str(result.sensitivity([1.001, 1.002])).splitlines()[2].split() == ["x1", "x1.001", "x1.002"]


@pytest.mark.parametrize("level", ["1:40", "a::b_c", "[5,10]", "[5%,10%)", "vitamin C(oral)_2", "(open_"])
def test_maketables_prints_a_level_as_it_is(counts, level):
    site = pd.Categorical.from_codes(counts.x, ["none", level])
    result = fit(counts.assign(site=site), y_formula="y ~ site * time")
    rows = [row.cells[0].text for row in maketables.ETable([result]).make(type="docx").tables[0].rows]
    assert f"site{level}" in rows and f"site{level} \N{MULTIPLICATION SIGN} time" in rows
    tex = maketables.ETable([result], labels=result.latex_labels()).make(type="tex")
    assert rf"site{latex(level)} $\times$ time &" in tex and tex.isascii()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("≥65", r"$\geq$65"),
        ("TNF-\N{GREEK SMALL LETTER ALPHA} Δλ", r"TNF-$\alpha$ $\Delta$$\lambda$"),
        ("\N{MICRO SIGN}g/m³ NO₂", r"$\mu$g/m\textsuperscript{3} NO\textsubscript{2}"),
        ("1--2 `a`", r"1-{}-2 \textasciigrave{}a\textasciigrave{}"),
        ("Zu\N{COMBINING DIAERESIS}rich\N{THIN SPACE}1", "Zürich 1"),
    ],
)
def test_latex_has_commands_for_what_pdflatex_cannot_read(text, expected):
    assert latex(text) == expected


def test_every_fit_is_in_the_legend(result):
    figure = pysor.compare_fits({"_naive": result.naive(), "": result, "$5 or $6": result}).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_naive", "", r"\$5 or \$6"]
