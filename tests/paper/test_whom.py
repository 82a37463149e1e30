"""Every writer says whom a fit is about, and an export says all that the printed result does."""

from functools import cache
from html import unescape

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.samples import quietly

RATIO = {"cohort": None, "sampled": None, "pi1_pi0_ratio": 4}


@cache
def cohort():
    rng, size = np.random.default_rng(11), 800
    d = pd.DataFrame({"id": 7000 + np.arange(size), "x": rng.integers(0, 2, size), "urban": rng.integers(0, 2, size)})
    d["y"] = rng.binomial(1, 0.2 + 0.2 * d.x + 0.2 * d.urban)
    d["z"] = rng.binomial(1, 0.2 + 0.4 * d.y)
    d["chosen"] = rng.binomial(1, 0.2 + 0.6 * d.z)
    d["falls"] = rng.poisson(0.6, size)
    d["diet"] = np.where(rng.random(size) < 0.3 + 0.4 * d.y, "meat", "plants")
    return d.assign(site=d.z + 1, result=np.where(d.z, "high", "low"), age=rng.uniform(20, 60, size))


def sample():
    return cohort().query("chosen == 1")


def fitted(formula="y ~ x", marker="z ~ 1", **changes):
    arguments = {"data": cohort(), "cohort": cohort(), "sampled": "chosen", "id": "id", "method": "ipw"} | changes
    if arguments["cohort"] is None:
        arguments["data"] = sample()
    with quietly():
        return pysor.sor(formula, marker, **arguments)


def exported(result, **style):
    return unescape(result.to_html(**style))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"subset": "urban > 0"}, "urban > 0"),
        ({"weights": "urban"}, "urban > 0"),
        ({"weights": "urban", **RATIO}, "urban > 0"),
        ({"weights": cohort().urban * 2.5}, "weights > 0"),
        ({"weights": "urban", "subset": "age > 30"}, "urban > 0"),
    ],
)
def test_every_writer_names_the_subgroup(given, words, tmp_path):
    result = fitted(**given)
    result.save(tmp_path / "fit.json")
    loaded = pysor.load(tmp_path / "fit.json")
    with quietly():
        means = result.marginal_means("x")
        tables = [result.summary(), loaded, pysor.pool([result, loaded]), means, pysor.pool([means, means])]
    tables += [result.sensitivity([2]), result.describe("x"), pysor.compare_fits({"All": fitted(), "Some": result})]
    for table in tables:
        for text in (str(table), exported(table), exported(table, digits=2)):
            assert words in text and ("subset" not in given or given["subset"] in text)
    assert words in result.methods_text()


def test_weights_of_0_and_1_read_as_subset_does_and_others_are_still_reported():
    by_weights, by_subset = fitted(weights="urban"), fitted(subset="urban > 0")
    assert by_weights.methods_text() == by_subset.methods_text()
    assert str(by_weights) == str(by_subset)
    assert str(by_weights.describe("x")) == str(by_subset.describe("x"))
    assert "first phase" in fitted(weights=cohort().urban * cohort().age).methods_text()
    assert "ubgroup" not in exported(fitted(weights="age").summary(), digits=2)


def test_a_report_does_not_quote_an_id_in_its_means_or_its_refits():
    someone = str(sample().id.iloc[0])
    result = fitted(subset=f"id != {someone}")
    page = result.report(means=result.marginal_means(), sensitivity={"multiples": [2]})
    assert f"= {someone}" not in page and "a condition on id" in page


def test_a_journal_table_has_every_printed_note():
    result = fitted("diet ~ x", "result ~ 1", **RATIO | {"pi1_pi0_ratio": 1})
    notes = result.summary()._blocks()[-1].split("\n")
    text = exported(result.summary(), digits=2)
    assert len(notes) > 2 and [note for note in notes if note.removeprefix("Note: ") not in text] == []


def test_geometric_means_are_said_to_be_of_what_was_logged():
    result = fitted("log1p(falls) ~ x", family="normal")
    means = result.marginal_means("x")
    text = exported(means, labels={"falls": "Falls"})
    assert "Geometric mean of Falls + 1 (" in text and "geometric means of Falls + 1." in text
    for ratios in (result.summary(exponentiate=True), pysor.compare_fits([result], exponentiate=True)):
        assert "are those of falls + 1." in exported(ratios, digits=2)


@pytest.mark.parametrize("design", [{"pi1_pi0_ratio": 4}, {"sampling": {"prevalence": 0.35}}])
def test_a_ratio_is_put_at_the_level_that_was_oversampled(design):
    result = fitted(marker="factor(site) ~ 1", cohort=None, sampled=None, **design)
    assert "at factor(site) = 2 to that at 1 was" in result.methods_text()
    assert "factor(site) = 2" in str(result.sensitivity([2]))
    assert (
        "= group 2 to that at group 1"
        in fitted(marker="cut(site, 2) ~ 1", cohort=None, sampled=None, **design).methods_text()
    )


def test_a_sensitivity_analysis_says_which_way_up_its_ratio_is():
    """Low is Z = 0, so doubling low over high is halving the ratio of the 0/1 marker."""
    found = fitted(marker="result ~ 1").sensitivity([2])
    assert "(result = low over high)" in str(found)
    halved = fitted().sensitivity([0.5]).tidy().query("multiple == 0.5")
    np.testing.assert_allclose(found.tidy().query("multiple == 2").estimate, halved.estimate, rtol=1e-6)


@pytest.mark.parametrize(
    ("probabilities", "words"),
    [
        ([0.3, 0.3, 0.3, 0.3], "that was the same for all."),
        ([0.3, 0.3, 0.6, 0.6], "that depended on x."),
        ([0.3, 0.6, 0.3, 0.6], "that depended on z."),
        ([0.3, 0.6, 0.6, 0.3], " and "),
    ],
)
def test_known_probabilities_depend_only_on_what_changes_them(probabilities, words):
    table = pd.DataFrame({"x": [0, 0, 1, 1], "z": [0, 1, 0, 1], "probability": probabilities})
    text = fitted(cohort=None, sampled=None, sampling=table).methods_text()
    assert words in text[: text.index(".") + 1]
    assert ("We corrected" in text) == (len(set(probabilities)) > 1)


def test_a_fit_without_rows_takes_only_the_min_count_that_it_has(tmp_path):
    fits = [fitted(data=cohort().assign(x=lambda d, k=k: d.x.mask(d.id % 9 == 0, k))) for k in (0, 1)]
    for k, each in enumerate(fits):
        each.save(tmp_path / f"{k}.json", min_count=10)
    loaded = [pysor.load(tmp_path / f"{k}.json") for k in (0, 1)]
    pysor.pool([loaded[0], fits[1]]).save(tmp_path / "mixed.json")
    at_five = pysor.pool(fits), pysor.load(tmp_path / "mixed.json")
    for result in at_five:
        for write in (result.flow, result.methods_text, lambda r=result, **k: r.save(tmp_path / "no.json", **k)):
            with pytest.raises(pysor.SORError, match="min_count=10, then load"):
                write(min_count=10)
    assert not (tmp_path / "no.json").exists()
    pooled = pysor.pool(loaded)
    pooled.save(tmp_path / "pooled.json", min_count=10)
    assert str(pooled.flow(min_count=10)) == str(fits[0].flow(min_count=10))
    with pytest.raises(pysor.SORError, match="Fit the model again"):
        loaded[0].methods_text(min_count=20)


def described(in_sample, in_cohort, **arguments):
    result = fitted(data=sample().assign(v=in_sample), cohort=cohort().assign(v=in_cohort), sampled=None)
    with quietly():
        return result.describe("v", **arguments)


def counts(table, source):
    rows = table.tidy().query("variable == 'v' and source == @source")
    return rows.groupby("level").n.sum().to_dict()


def test_table_1_keeps_the_levels_that_the_cohort_spells_differently():
    table = described(cohort().diet.str.upper(), cohort().diet, by="y", smd=True)
    assert counts(table, "sample") == sample().diet.str.upper().value_counts().to_dict()
    shares = (sample().diet == "meat").groupby(sample().y).mean()
    expected = np.ptp(shares) / np.sqrt(np.mean(shares * (1 - shares)))
    assert table.tidy().query("variable == 'v' and source == 'sample'").smd.tolist() == pytest.approx([expected] * 4)
    assert not counts(table, "cohort") and "Coded differently" in str(table) and "Not available" not in str(table)


def test_table_1_reads_true_and_1_as_the_same():
    numbers = cohort().urban
    forms = [numbers, numbers == 1, numbers.astype("category")]
    for own, other in [(0, 1), (1, 0), (2, 0), (0, 2), (1, 2), (2, 1)]:
        table = described(forms[own], forms[other])
        assert [*counts(table, "cohort").values()] == np.bincount(numbers).tolist()
        assert "another value" not in str(table)


def test_table_1_counts_empty_text_as_a_level():
    text = cohort().diet.mask(cohort().id % 3 == 0, "")
    table = described(text, text)
    assert counts(table, "cohort") == text.replace("", "(blank)").value_counts().to_dict()
    assert "mean (SD)" not in str(table) + exported(table) and "not as missing" in str(table)
