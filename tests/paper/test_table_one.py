"""Table 1."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pysor
from tests import designs
from tests.r.test_r_live import value
from tests.samples import fit, quietly


@cache
def study(unit="subjects"):
    """A cohort with clinics, in which some leave. `lab` is known only for the sampled, and not for all of them."""
    d, rng = designs.cohort("binomial", 600, unit), np.random.default_rng(5)
    d["age"] = rng.normal(50, 10, 600).round(1)[d.id] + d.time
    d["blood"], d["clinic"] = rng.choice(["A", "B", "O"], 600)[d.id], d.id % 40
    d["lab"] = np.where(d.sampled & (d.id % 7 > 0), (d.score + 5).round(2), np.nan)
    d["p"], d["ratio"] = designs.CHANCES[d.x, d.level], 3 + d.x
    d["id"] = "P" + (d.id + 70000).astype(str)
    leaves = pd.Series(rng.random(len(d)) < 0.1 + 0.1 * d.y)
    return d[leaves.groupby(d.id).cumsum() == leaves].reset_index(drop=True)


def fitted(design="cohort", unit="subjects", **changes):
    everyone = study(unit)
    given = {
        "cohort": {"cohort": designs.cheap(everyone).sample(frac=1, random_state=1), "strata": "~ x"},
        "count": {"sampling": designs.counts(everyone, unit)},
        "probability": {"sampling": designs.probabilities()},
        "column": {"sampling": "p", "w1_formula": None, "w2_formula": "~ 1"},
        "simple": {"w1_formula": None, "w2_formula": "~ 1"},
        "prevalence": {"sampling": {"prevalence": 0.2, "se": 0.02}, "z": "flag"},
        "ratio": {"pi1_pi0_ratio": "ratio", "z": "flag"},
    }[design]
    with quietly():
        return designs.fit(everyone, "binomial", **{"method": "ipw", "waves": "time"} | given | changes)


def column(table, source, variable, name):
    return table.query("source == @source and variable == @variable and level != '(missing)'")[name].to_numpy()


# From survey 4.1: the mean and the standard deviation of lab, and the percentages of blood, for x = 0 and x = 1.
SURVEY = [4.939034198067, 5.141861363636, 1.205340594773, 1.243328003926]
SURVEY += [60.3561273541, 50.10735896935, 39.6438726459, 49.89264103065]


def weighted():
    table = fitted(subset="blood != 'B'").describe(["lab", "blood"], by="x").tidy()
    parts = [("lab", "mean"), ("lab", "sd"), ("blood", "percent")]
    return np.concatenate([column(table, "weighted", *part) for part in parts])


def test_weighted_descriptions_are_the_recorded_ones_of_survey():
    np.testing.assert_allclose(weighted(), SURVEY, rtol=1e-9)


def test_weighted_descriptions_are_surveys(r, r_package):
    """svymean and svyvar on a subset of a two-phase design (Lumley, 2010, Complex Surveys, chapter 8)."""
    r_package("survey")
    code = """library(survey); d$cell <- paste(d$x, d$level)
        whole <- twophase(list(~1, ~1), strata = list(NULL, ~cell), subset = ~sampled, data = d, method = "approx")
        plain <- svydesign(~1, weights = weights(whole), data = d[d$sampled, ])
        each <- function(f) sapply(0:1, function(k) unname(c(f(k))))
        known <- function(k) subset(plain, blood != "B" & x == k & !is.na(lab))
        c(each(function(k) svymean(~lab, subset(whole, blood != "B" & x == k), na.rm = TRUE)),
          sqrt(each(function(k) svyvar(~lab, known(k)))),
          100 * t(each(function(k) svymean(~I(1 * (blood == "A")) + I(1 * (blood == "O")),
                                            subset(whole, blood != "B" & x == k)))))"""
    theirs = value(r, code, study().query("time == 0")[["x", "level", "sampled", "blood", "lab"]])
    np.testing.assert_allclose(weighted(), theirs, rtol=1e-9)
    np.testing.assert_allclose(SURVEY, theirs, rtol=1e-9)


METHODS = {
    "sor": "sequential offsetted regression (",
    "smoothed": "smoothed weights",
    "calibrated": "calibrated to the whole cohort",
    "ipw": "inverse probability weighting",
    "naive": "no correction for the sampling",
}
DESIGNS = ("cohort", "count", "probability", "column", "simple", "prevalence", "ratio")
PAIRS = [
    (method, design)
    for method, design in product(METHODS, DESIGNS)
    if (method != "calibrated" or design == "cohort") and (method in ("ipw", "naive") or design not in DESIGNS[3:5])
]


@pytest.mark.parametrize(("method", "design"), PAIRS)
def test_each_method_and_design_with_a_subgroup_clinics_dropout_and_t(method, design, tmp_path):
    result = fitted(design, method=method, subset="blood != 'B'", cluster="clinic", dropout="~ y", t_reference=True)
    everyone = study().assign(w=result.row_weights())
    cohort = everyone.query("time == 0 and blood != 'B'")
    own = cohort[cohort.sampled]
    with quietly():
        table = result.describe(["age", "blood"]).tidy()
    assert column(table, "sample", "age", "sd") == pytest.approx(own.age.std())
    assert column(table, "weighted", "age", "mean") == pytest.approx(np.average(own.age, weights=own.w))
    assert column(table, "cohort", "blood", "n").tolist() == (
        [*cohort.blood.value_counts().sort_index()] if design == "cohort" else []
    )

    text, sampled = result.methods_text(), everyone[everyone.sampled]
    lost = (sampled.groupby("id").time.max() < 2).sum()
    sizes = f"{(sampled.blood != 'B').sum()} observations of {len(own)} subjects in {own.clinic.nunique()} clusters"
    for words in (
        "weights for the sampling were all equal" if (method, design) == ("ipw", "simple") else METHODS[method],
        sizes,
        f"Of the {sampled.id.nunique()} subjects in the whole sample, {lost} were",
        "Robins JM",
        "t distribution",
    ):
        assert words in text
    assert ("From a cohort of 600 subjects" in text) == (design in ("cohort", "count"))
    is_estimated = design in ("cohort", "prevalence") and method != "naive"  # with clinics, counts are taken as known
    assert ("estimation of the sampling probabilities" in text) == is_estimated
    assert ("the auxiliary model" in text) == (method in ("sor", "smoothed"))

    result.save(tmp_path / "fit.json")
    loaded = pysor.load(tmp_path / "fit.json")
    # A file words a warning without its figures.
    assert str(loaded).split("Note:")[0] == str(result).split("Note:")[0]
    assert str(loaded).count("Note:") == str(result).count("Note:")
    assert loaded.methods_text() == text and "P70" not in (tmp_path / "fit.json").read_text()
    pd.testing.assert_frame_equal(loaded.contrast("x + 2 * time"), result.contrast("x + 2 * time"), check_exact=True)
    pd.testing.assert_frame_equal(loaded.wald_test(), result.wald_test(), check_exact=True)


def test_the_cohort_is_described_at_entry_or_the_table_says_why_not():
    everyone = study()
    table = fitted().describe(["age", "lab"])
    assert column(table.tidy(), "cohort", "age", "mean") == pytest.approx(everyone.query("time == 0").age.mean())
    assert not len(column(table.tidy(), "cohort", "lab", "mean")) and "whole cohort: lab" in str(table)
    young = everyone.id.isin(everyone.id[everyone.age < 45])[everyone.sampled]
    for changes in ({"subset": "y < 2"}, {"subset": young}, {"weights": 1.0 * young}):
        table = fitted(**changes).describe("age")
        assert "cohort" not in set(table.tidy().source) and "membership of the subgroup" in str(table)
    assert "the groups were not known for all of it" in str(fitted().describe("age", by="y"))


def test_sampled_visits_are_described_as_visits():
    result, everyone = fitted(unit="visits"), study("visits")
    table, own = result.describe("age").tidy(), everyone[everyone.sampled]
    assert column(table, "weighted", "age", "mean") == pytest.approx(np.average(own.age, weights=result.row_weights()))
    assert table.query("variable == 'Visits'").n.tolist() == pytest.approx([len(own), len(everyone), len(everyone)])
    assert f"cohort of {len(everyone):,} visits" in result.methods_text()


def test_ratios_alone_cannot_weight_the_strata():
    result, own = fitted("ratio", method="sor"), study().query("sampled and time == 0")
    with pytest.warns(pysor.ModelWarning, match="Give pi0"):
        assert "Give pi0" in str(result.describe("age"))
    result.describe("age", by="x")  # each group is one stratum, so there is no warning
    table = result.describe("age", pi0=study().query("sampled").x / 10 + 0.1).tidy()
    expected = np.average(own.age, weights=1 / ((own.x / 10 + 0.1) * own.ratio**own.flag))
    assert column(table, "weighted", "age", "mean") == pytest.approx(expected)


def test_table_one_hides_small_counts_and_what_gives_them_away(counts):
    place = counts.id.rank(method="dense")
    data = counts.assign(
        kind=np.select([place <= 3, place <= 30], ["rare", "some"], "most"),
        gappy=(counts.id % 2).mask(place <= 2),
        name=np.where(place == 1, "Ada", "unknown"),
    )
    result = fit(data, method="ipw")
    table = result.describe(["kind", "gappy", "name"]).tidy().set_index(["source", "variable", "level"]).sort_index()
    assert table.loc[("sample", "kind"), "n"].dropna().to_dict() == {"most": place.max() - 30}
    assert list(table.loc[("weighted", "kind"), "percent"].dropna().index) == ["most"]
    assert table.loc[("sample", "gappy"), "percent"].isna().all() and table.loc[("sample", "gappy"), "n"].count() == 1
    assert b"Ada" not in pickle.dumps(result.describe("name"))
    by_kind = (
        result.describe("age", by="kind").tidy().query("source == 'sample'").groupby("group")[["n", "mean"]].count()
    )
    assert by_kind.to_dict("index") == {
        "most": {"n": 2, "mean": 1},
        "rare": {"n": 0, "mean": 0},
        "some": {"n": 0, "mean": 1},
    }
    assert column(result.describe("kind", min_count=0).tidy(), "sample", "kind", "n")[1:].tolist() == [3, 27]


def test_bad_requests_for_table_one(counts):
    result = fit(counts.assign(bmi=np.where(counts.id % 9, "high", "N/A"), text=counts.id.astype(str)), method="ipw")
    for arguments, message in [
        ({"variables": "agee"}, "Did you mean 'age'"),
        ({"variables": []}, "Name the columns"),
        ({"variables": "id"}, "is the id"),
        ({"variables": "text"}, "too many for a table"),
        ({"variables": "x", "by": ["z"]}, "name of a column"),
        ({"variables": "x", "min_count": 2.5}, "whole number"),
    ]:
        with pytest.raises(pysor.SORError, match=message):
            result.describe(**arguments)
    with pytest.warns(pysor.DataWarning, match="N/A"):
        assert "Warning: some values of bmi" in str(result.describe("bmi"))


def assayed(**changes):
    """A third are chosen, mostly by a marker of `lab`. A few others have `lab` too, and a tenth of all lack `age`."""
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"id": range(900), "true": rng.binomial(1, 0.3, 900), "age": rng.normal(50, 9, 900)})
    frame["z"] = rng.binomial(1, 0.1 + 0.7 * frame.true)
    frame["chosen"] = rng.random(900) < 0.15 + 0.7 * frame.z
    frame["lab"] = frame.true.where(frame.chosen | (frame.id % 50 == 1))
    frame["y"] = (frame.true + rng.standard_normal(900)).where(frame.chosen)
    frame = frame.assign(age=frame.age.mask(frame.id % 10 == 0), w=1.0 + frame.id % 3)
    model = {"id": "id", "family": "normal", "method": "ipw", "data": frame, "cohort": frame, "sampled": "chosen"}
    with quietly():
        return frame, pysor.sor("y ~ lab + age", "z ~ 1", **model | changes)


@pytest.mark.parametrize("sampled", ["chosen", None])
def test_the_sample_does_not_pass_for_the_cohort_when_some_of_it_lacks_a_covariate(sampled):
    frame, result = assayed(sampled=sampled)
    table = result.describe(["lab", "age"]).tidy()
    assert not len(column(table, "cohort", "lab", "n"))
    assert column(table, "cohort", "age", "mean") == pytest.approx(frame.age.mean())
    assert "cohort" not in set(result.describe("age", by="lab").tidy().source)
    _, of_subgroup = assayed(sampled=sampled, subset="lab >= 0")
    assert "cohort" not in set(of_subgroup.describe("age").tidy().source)


@pytest.mark.parametrize("is_data", [True, False])
def test_sampled_visits_do_not_pass_for_the_cohorts(is_data):
    everyone = study("visits")
    everyone = everyone.assign(y=everyone.y.where(everyone.sampled))
    data = everyone if is_data else everyone[everyone.sampled]
    with quietly():
        result = pysor.sor("y ~ x", "level ~ 1", id="id", data=data, cohort=everyone, method="ipw")
    assert set(result.describe(["y", "lab", "age"]).tidy().query("source == 'cohort'").variable) == {"Visits", "age"}


def test_the_cohort_is_said_to_be_without_the_survey_weights():
    assert "The Cohort column is unweighted" in str(assayed(weights="w")[1].describe("age"))
    assert "survey" not in str(assayed()[1].describe("age"))


def test_an_event_that_ends_the_rows_is_counted_over_the_follow_up():
    rng = np.random.default_rng(4)
    people = pd.DataFrame({"id": range(500), "x": rng.binomial(1, 0.5, 500), "end": rng.integers(0, 4, 500)})
    people["died"] = rng.binomial(1, 0.3, 500)
    people["chosen"] = (people.died == 1) | (people.id % 3 == 0)
    rows = (
        people.merge(pd.DataFrame({"band": range(4)}), how="cross").query("band <= end").sample(frac=1, random_state=1)
    )
    rows = rows.assign(event=rows.died * (rows.band == rows.end), dose=rng.random(len(rows)), late=1 * (rows.band > 0))
    model = {"id": "id", "waves": "band", "last_wave": "end", "sampled": "chosen", "method": "ipw"}
    with quietly():
        result = pysor.sor("event ~ x + dose", "died ~ 1", data=rows, cohort=rows, **model)
        at_entry = pysor.sor("event ~ x", "died ~ 1", data=rows[rows.chosen], cohort=rows[rows.band == 0], **model)
    table = result.describe(["event", "dose", "late", "x"])
    assert table.tidy().query("variable == 'event' and level == '1'").n.tolist() == pytest.approx(
        [people.died.sum()] * 3
    )
    for words in ("event during follow-up, n", "dose at first visit, mean", "late at first visit, n", ">x, n (%)"):
        assert words in table.to_html()
    assert "event = 1 during follow-up" in str(table)
    by_event = result.describe("x", by="event")
    assert by_event.tidy().query("variable == 'Subjects' and group == '1'").n.iloc[0] == people.died.sum()
    assert "defined by event during follow-up" in str(by_event)
    assert "Not available for the whole cohort: event" in str(at_entry.describe("event"))
