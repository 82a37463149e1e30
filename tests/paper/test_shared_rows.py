"""A row of a table is about one coefficient, and bears the name of what it is about."""

import numpy as np
import pytest

import pysor
from tests.paper.test_journal import cell, fitted, people, rows

ROMAN = {"stage = 1": "I", "stage = 2": "II", "stage = 3": "III"}


def clashing():
    return people().assign(stage2=people().age / 10).astype({"stage": "category"})


def exported(fits, labels=None, **options):
    table = pysor.compare_fits(fits, exponentiate=True, **options)
    return {name: cells for name, *cells in rows(table, digits=2, labels=labels)}


def test_a_level_and_a_column_of_one_name_have_a_row_each():
    level, column, both = (fitted(f"y ~ {terms}", clashing()) for terms in ("stage", "stage2", "stage + stage2"))
    found = exported({"A": level, "B": column}, {"stage2": "Score"})
    assert found["2"] == [cell(level, "stage2"), ""] and found["Score"] == ["", cell(column, "stage2")]
    found = exported({"Crude": [level, column], "Adjusted": both}, terms=["stage", "stage2"])
    assert found["2"] == [cell(level, "stage2"), cell(both, "stage[2]")]
    assert found["stage2"] == [cell(column, "stage2"), cell(both, "stage2")]
    table = pysor.compare_fits({"A": level, "B": both})
    assert str(table).count("stage[2]") == 1
    assert table.tidy()["term"].tolist() == level.coefnames + both.coefnames


def test_interactions_of_one_name_have_a_row_each():
    level, column = (fitted(f"y ~ {name} * female", clashing()) for name in ("stage", "stage2"))
    found = exported({"A": level, "B": column})
    assert found["stage2 \N{MULTIPLICATION SIGN} female"] == ["", cell(column, "stage2:female")]


def test_a_columns_label_does_not_name_a_level_in_table_one():
    table = fitted("y ~ stage", clashing()).describe(["stage", "stage2"])
    assert [row[0] for row in rows(table, labels={"stage2": "Score"})][3:] == ["1", "2", "3", "Score, mean (SD)"]


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("factor(stage, levels = 3:1)", ["III", "II", "I"]),
        ("relevel(factor(stage), ref = 2)", ["II", "I", "III"]),
        ("factor(stage, labels = 3:1)", ["3", "2", "1"]),
        ("factor(stage, 1:3, 0:2)", ["0", "1", "2"]),
        ("relevel(factor(stage, levels = 1:3, 0:2), ref = 2)", ["1", "0", "2"]),
        ("cut(stage, c(0, 2, 3), labels = 1:2)", ["1", "2"]),
        ("factor(cut(stage, c(0, 2, 3), labels = FALSE))", ["1", "2"]),
        ("cut(stage, c(0, 2, 3))", ["Early", "(2,3]"]),
    ],
)
def test_a_label_for_a_value_reaches_only_that_value(term, levels):
    result = fitted(f"y ~ {term}")
    assert list(exported([result], ROMAN | {"stage = (0,2]": "Early"}))[3:-2] == levels


def test_a_renamed_level_is_labelled_through_its_whole_term():
    labels = ROMAN | {"factor(stage, labels = 0:2) = 1": "II"}
    found = exported([fitted("y ~ factor(stage, labels = 0:2)")], labels)
    assert found["II"] == [cell(fitted("y ~ factor(stage)"), "factor(stage)2")]


def test_different_references_and_subgroups_are_named():
    whole, part = fitted("y ~ factor(stage)"), fitted("y ~ factor(stage)", subset="stage > 1")
    table = pysor.compare_fits({"A": part, "B": whole}, terms="factor(stage)3")
    assert "not comparable: 2 (A); 1 (B)." in str(table) and "Subgroup: stage > 1 (A); none (B)." in str(table)
    assert "not comparable: II (A); I (B)." in table.to_html(labels=ROMAN)
    assert "references differ" in " ".join(table.plot().axes[0].get_yticklabels()[0].get_text().split())
    assert "no reference (B)" in str(pysor.compare_fits({"A": whole, "B": fitted("y ~ 0 + factor(stage)")}))


def test_trends_over_different_levels_are_named():
    data = people().assign(stage=np.arange(400) % 4)
    fits = [fitted("y ~ ordered(stage)", data, subset=subset) for subset in (None, "stage > 0")]
    assert "contrasts among 1, 2, 3" in " ".join(str(pysor.compare_fits(fits)).split())


def test_one_reference_needs_no_note():
    whole = fitted("y ~ factor(stage) + age")
    assert "reference" not in str(pysor.compare_fits([whole, fitted("y ~ factor(stage)", subset="stage < 3")]))
    other = fitted("y ~ factor(stage) + age", subset="stage > 1")
    assert "reference" not in str(pysor.compare_fits([whole, other], terms="age"))
    assert "Subgroup" not in str(pysor.compare_fits([other, other.naive()]))


@pytest.mark.parametrize(("variable", "suffix"), [("age", ""), ("smoke", "former")])
def test_an_interaction_has_one_row_in_either_order(variable, suffix):
    fits = {"A": fitted(f"y ~ {variable} * female"), "B": fitted(f"y ~ female * {variable}")}
    name, reversed_name = f"{variable}{suffix}:female", f"female:{variable}{suffix}"
    assert all(first == second for row, (first, second) in exported(fits).items() if row)
    table = pysor.compare_fits(fits)
    assert name in str(table) and reversed_name not in str(table)
    assert table.tidy()["term"].tolist() == fits["A"].coefnames + fits["B"].coefnames
    for term in (reversed_name, f"female:{variable}"):
        assert exported(fits, {reversed_name: "Both"}, terms=term)["Both"] == [cell(fits["A"], name)] * 2
