"""What a report, a saved fit, Table 1 and the methods paragraph may show."""

import json
import re
import sys
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.fitting import prepare
from pysor.results.paper.small_counts import Ledger
from tests.as_run import declared, recorded
from tests.samples import fit, quietly, sample


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)


def shared_texts(result, tmp_path):
    with quietly():
        result.save(tmp_path / "fit.json")
    page = result.report(sensitivity={"multiples": 1})
    return page + (tmp_path / "fit.json").read_text() + result.methods_text() + str(result.flow(min_count=5))


@pytest.mark.parametrize("seed", range(20))
def test_no_small_count_is_a_sum_or_difference_of_those_that_are_shown(seed):
    """Least squares says whether a cell of a three-way table follows from the counts that the ledger shows."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(12), rng.choice([0, 1, 3, 6, 20, 40], 12))
    a, b, is_sampled = cell // 4, cell // 2 % 2, cell % 2 == 1
    ledger = Ledger(5)
    tallies, vectors = [], []
    for rows, (group, size) in product([cell >= 0, is_sampled], [(0 * a, 1), (a, 3), (b, 2), (2 * a + b, 6)]):
        tallies.append(ledger.add(np.flatnonzero(rows), group[rows], size))
        vectors += [1.0 * (rows & (group == k)) for k in range(size)]
    ledger.decide()
    vectors = np.array(vectors)
    is_hidden = np.concatenate([tally.is_hidden for tally in tallies])
    differences = [first - second for first, second in product(vectors, vectors) if (first >= second).all()]
    small = [each for each in [*vectors, *differences] if 0 < each.sum() < 5]
    for each in [*small, *vectors[is_hidden]]:
        assert np.linalg.norm(vectors[~is_hidden].T @ np.linalg.lstsq(vectors[~is_hidden].T, each)[0] - each) > 1e-3
    assert not is_hidden[0] and is_hidden.any() == bool(small)


def sets_that_follow(shown, groups):
    """Those of under five subjects whose size is a combination of the shown counts. It tries every union of groups."""
    small = [members for members in groups if 0 < members.sum() < 5]
    unions = (sum(chosen) for k in range(1, 5) for chosen in combinations(small, k))
    projection = np.linalg.pinv(shown) @ shown
    return [each for each in unions if each.sum() < 5 and np.allclose(projection @ each, each)]


@pytest.mark.parametrize("seed", range(40))
def test_no_small_set_follows_from_any_number_of_totals_that_overlap(seed):
    """The small sets have no count of their own, so only several totals together can give them."""
    rng = np.random.default_rng(seed)
    kind = np.repeat(np.arange(7), rng.choice([1, 2, 3, 9, 30], 7))
    totals = np.array([1.0 * (rng.random(7) < 0.5)[kind] for _ in range(8)])
    ledger = Ledger(5)
    tallies = [ledger.add(np.flatnonzero(members)) for members in totals]
    ledger.decide()
    is_shown = np.array([not tally.is_hidden[0] for tally in tallies])
    kinds = [1.0 * (kind == k) for k in range(7)]
    assert not sets_that_follow(totals[is_shown], kinds)
    assert is_shown.all() == (not sets_that_follow(totals, kinds))


@pytest.mark.parametrize("seed", range(6))
def test_the_totals_of_a_saved_study_give_no_small_set_of_its_subjects(seed, tmp_path):
    """A few lack a covariate, on both sides of the subgroup's edge. The sets are made from the frame."""
    rng = np.random.default_rng(seed)
    frame = recorded()
    people = frame.drop_duplicates("id").query("invited == 1")
    replied, inside = people.y.notna().to_numpy(), (people.age < 1).to_numpy()
    few = [rng.choice(people.id[replied & (inside == side)], rng.integers(1, 3), replace=False) for side in (0, 1)]
    lacks = people.id.isin(np.concatenate(few)).to_numpy()
    with quietly():
        result = declared(frame.assign(x=frame.x.mask(frame.id.isin(people.id[lacks]))), subset="age < 1")
        result.save(tmp_path / "fit.json")
    loaded = pysor.load(tmp_path / "fit.json")
    printed = set(re.findall(r"\d[\d,]*", f"{loaded.flow().tidy()} {loaded.methods_text()}".replace(".0", "")))
    totals = [replied | ~replied, ~replied, replied & ~inside, replied & ~lacks, replied & inside & ~lacks]
    shown = np.array([1.0 * each for each in totals if {f"{each.sum():,}", str(each.sum())} & printed])
    assert len(shown) >= 2 and not sets_that_follow(shown, [1.0 * (lacks & inside), 1.0 * (lacks & ~inside)])


def test_a_count_is_small_by_its_subjects_and_not_by_its_rows(tmp_path):
    data = sample("poisson", level="visit")
    is_rare = data.id.isin(data.id.value_counts().index[:3])
    data = data.assign(ward=np.where(is_rare, "rare", np.where(data.id % 2, "east", "west")))
    assert is_rare.sum() >= 5
    table = fit(data, method="ipw").describe("ward").tidy().set_index(["source", "level"])
    assert np.isnan(table.loc[("sample", "rare"), "n"])
    with quietly():
        result = fit(data, y_formula="y ~ ward", method="ipw")
        assert "left out some observations" in fit(data.assign(x=data.x.mask(is_rare)), method="ipw").methods_text()
    assert "wardrare" not in result.report()
    with pytest.warns(pysor.DataWarning, match="rest on fewer than 5 subjects.*wardrare"):
        result.save(tmp_path / "fit.json")


def test_a_new_warning_is_withheld_until_it_has_a_wording_to_share(monkeypatch, tmp_path):
    monkeypatch.setattr(prepare, "row_warnings", lambda *_: [pysor.DataWarning("Mrs Ada Byron has an odd value.")])
    with quietly():
        result = fit(sample("poisson"), method="ipw")
    texts = shared_texts(result, tmp_path)
    assert "Byron" in str(result) and "Byron" not in texts and "1 warning(s) about the data are left out" in texts


def test_no_message_that_is_shared_has_an_id_or_a_row(tmp_path):
    """Nearly everything is wrong with this study, so that many messages are given."""
    frame = recorded().assign(id=lambda d: "MRN" + (d.id + 70000).astype(str))
    with_data = frame.dropna().id.unique()
    late = frame[frame.id == with_data[0]][:1].assign(time=9)
    frame = pd.concat([frame, late]).assign(ward=lambda d: np.where(d.id == with_data[1], "solo", "main"))
    frame.index = [f"chart-{k}" for k in range(len(frame))]
    frame.loc[frame.id == with_data[2], "invited"] = 0
    frame["w"] = frame.age.mask((frame.time == 1) & (frame.clinic < 5))
    with quietly():
        result = declared(
            frame, y_formula="y ~ x + w", strata="~ ward", dropout="~ previous(y) + w", subset=f"id != '{with_data[3]}'"
        )
    assert len(result.notes) >= 5
    texts = shared_texts(result, tmp_path)
    assert "MRN" not in texts and "chart-" not in texts and "a condition on id" in texts


def test_cuts_at_the_datas_own_values_are_numbered_in_a_report_and_warned_of_in_a_file(tmp_path):
    data = sample("poisson")
    data.loc[data.id == data.id.max(), "age"] = 97.3
    result = fit(data, y_formula="y ~ x * cut(age, quantile(age), include.lowest = TRUE)", method="ipw")
    page = result.report(sensitivity={"multiples": 2})
    assert "97.3" in str(result) and "97.3" not in page and "group 4" in page
    with pytest.warns(pysor.DataWarning, match="quote the data"):
        result.save(tmp_path / "fit.json")


def test_a_lone_cell_of_an_interaction_hides_the_coefficients_that_give_its_response():
    data = sample("normal").query("time == 0").assign(old=lambda d: 1 * (d.age > 50))
    data = data.drop(data.index[(data.x == 0) & (data.old == 0)][1:])
    with quietly():
        result = fit(data, "normal", y_formula="y ~ x * old + age", w1_formula="z ~ 1", w2_formula="~ 1", method="ipw")
    assert "4 coefficient(s) are not shown" in result.report()


def test_table_one_does_not_describe_the_few_of_a_group_who_were_not_sampled():
    frame = recorded().query("time == 0").assign(y=lambda d: d.age, smokes=lambda d: d.id % 3 == 0)
    is_sampled = ((frame.z == 1) | (frame.invited == 1)) & (frame.id != frame.id[frame.z == 1].iloc[0])
    model = {"y_formula": "y ~ x", "w1_formula": "z ~ 1", "id": "id", "family": "normal", "method": "ipw"}
    result = pysor.sor(**model, data=frame[is_sampled], cohort=frame.drop(columns="y"))
    table = result.describe(["smokes", "age"], by="z").tidy().set_index(["source", "group"]).sort_index()
    assert table.loc[("cohort", "1"), ["n", "percent", "mean"]].isna().all(axis=None)
    assert table.loc[("weighted", "1"), "n"].isna().all() and table.loc[("sample", "1"), "n"].notna().all()


def test_a_weighted_total_does_not_give_back_a_hidden_count():
    data = sample("normal").query("time == 0")
    data = data.drop(data.index[(data.z == 1) & (data.x == 0)][3:])
    design = {"sampling": {"z": [0, 1], "probability": [0.05, 0.25]}, "pi1_pi0_ratio": 1, "method": "ipw"}
    with quietly():
        result = fit(data, "normal", y_formula="y ~ age", w1_formula="z ~ 1", w2_formula="~ 1", **design)
    sizes = result.describe("z", by="x").tidy().query("variable == 'Subjects' and group == '0'")
    assert sizes["n"].isna().any()


def test_the_methods_state_nothing_that_the_call_did_not_declare():
    """Entry is staggered and nobody is lost, and some of the sampled lack a covariate."""
    frame = recorded().query("time == 0").loc[lambda d: d.index.repeat(3)].reset_index(drop=True)
    frame = frame.assign(year=2010 + frame.id % 4 + np.arange(len(frame)) % 3, x=frame.x.where(frame.id % 9 > 0))
    frame["y"] += np.random.default_rng(1).standard_normal(len(frame))
    model = {"y_formula": "y ~ x + year", "w1_formula": "z ~ 1", "id": "id", "family": "normal", "method": "ipw"}
    result = pysor.sor(**model, data=frame, cohort=frame)
    text = result.methods_text() + str(result)
    assert "left" not in text and "even if it was sampled and then lacked a covariate" in text
    assert json.dumps(str(pysor.sor(**model, data=frame, cohort=frame, waves="year"))).count("If they left") == 1


def test_a_count_that_the_totals_imply_is_still_not_given_away_by_its_own_row():
    """Everyone made every visit but three, who missed one. So the rows and the subjects already say how many."""
    rows = sample("normal")
    rows = rows[~(rows.id.isin(rows.id.unique()[:3]) & (rows.time == 1))]
    by_wave = fit(rows, "normal", method="ipw", waves="time", last_wave=rows.time.max()).flow(min_count=5).by_wave
    assert by_wave.loc[1, ["seen", "missed"]].isna().all() and by_wave["seen"].notna().any()
