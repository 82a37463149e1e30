"""Ratios and prevalences keep their names in Word, LaTeX and figures."""

import docx
import numpy as np
import pytest
from maketables import ETable

import pysor
from tests.paper.test_table_one import fitted


def test_ratios_reach_word_and_latex_as_ratios(tmp_path):
    result = fitted()
    b, se = result.coefs["x"], result.se_coefs["x"]
    table = ETable([result.as_ratios(), result], coef_fmt="b:.3f (se:.3f) ci95l:.3f")
    word = " ".join(cell.text for row in table.make(type="docx").tables[0].rows for cell in row.cells)
    for text in (word, table.make(type="tex")):
        assert f"{np.exp(b):.3f} ({np.exp(b) * se:.3f}) {np.exp(b - 1.959964 * se):.3f}" in text
        assert f"{b:.3f} ({se:.3f})" in text and "Odds ratio" in text and "Logit" in text
    pysor.compare_fits([result], exponentiate=True).to_docx(tmp_path / "a.docx")
    document = docx.Document(tmp_path / "a.docx")
    assert document.paragraphs[0].text.startswith("Odds ratio")
    assert document.tables[0].cell(2, 1).text.startswith(f"{np.exp(b):.3f} (")
    with pytest.raises(pysor.SORError, match="no ratio"):
        fitted(link="probit").as_ratios()
    assert "a: logit scale; b: probit scale" in str(pysor.compare_fits({"a": result, "b": fitted(link="probit")}))


def test_the_figure_of_a_prevalence_speaks_in_prevalences():
    (axis,) = fitted("prevalence").sensitivity([0.5, 2]).plot(terms="x").axes
    assert axis.get_xlabel() == "Prevalence" and axis.get_ylabel() == "Estimate on the logit scale"
    assert [text.get_text() for text in axis.get_xticklabels()] == ["33.3%", "20%", "11.1%"]
