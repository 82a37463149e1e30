"""What the tables of estimates say of baselines, huge numbers and the level of their intervals."""

import re
import sys

import numpy as np
import pytest

import pysor
from tests.samples import fit, quietly, sample


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)


def fitted(formula):
    data = sample("poisson").assign(year=lambda d: 2000 + d.time, other=lambda d: 1 - d.x)
    with quietly():
        return fit(data, y_formula=formula, method="ipw")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ factor(x) + age", "The intercept is not a ratio"),
        ("y ~ 0 + age + factor(x) + factor(time)", "the rows of x are not ratios"),
        ("y ~ 0 + factor(x):factor(time) + age", "time are not ratios"),
        ("y ~ 0 + x + other + age", "take its place are baselines"),
    ],
)
def test_baselines_do_not_pass_for_ratios(formula, words):
    result = fitted(formula)
    assert words in result.summary(exponentiate=True).to_html(digits=2)
    assert words in pysor.compare_fits([result], exponentiate=True).to_html()
    assert "baseline" not in result.summary().to_html(digits=2) + pysor.compare_fits([result]).to_html()


def test_baselines_that_are_not_shown_need_no_note():
    assert (
        "baseline"
        not in pysor.compare_fits([fitted("y ~ 0 + factor(x) + age")], exponentiate=True, terms="age").to_html()
    )


def test_a_huge_intercept_leaves_the_other_ratios_in_decimals():
    slope = fitted("y ~ x + year").coefs["year"]
    result = fitted(f"y ~ x + I(year + {-60 / slope - 2000:.0f})")
    assert result.coefs.iloc[0] > 50
    table = pysor.compare_fits([result], exponentiate=True)
    assert f"{np.exp(result.coefs['x']):.3f} (" in str(table) and "e+2" in str(table)
    assert not re.search(r"\d{16}", table.to_latex(digits=2))


def test_the_report_gives_the_recommended_fit_at_its_own_level():
    result = fitted("y ~ 0 + factor(x) + time")
    page = result.report(level=0.9, exponentiate=True, sensitivity={"multiples": 1})
    low = result.check().recommended.confint(0.9, exponentiate=True)["conf_low"]
    recommended = page.split("Recommended: ")[1].split("</table>")[0]
    assert all(f"{each:.4f}" in recommended for each in low) and "90% low" in recommended and "95%" not in page
    assert "the rows of x are not ratios" in page
