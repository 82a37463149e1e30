"""Subjects who lack a covariate at every visit count as having responded, and every count says so."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.samples import quietly


def study(refusal=0.25):
    rng = np.random.default_rng(5)
    cohort = pd.DataFrame({"id": range(900), "z": rng.binomial(1, 0.4, 900), "sex": rng.binomial(1, 0.5, 900)})
    cohort["p"] = np.where(cohort.z, 0.8, 0.4)
    cohort["chosen"] = rng.random(900) < cohort.p
    seen = cohort[cohort.chosen & (rng.random(900) >= refusal)]
    rows = seen.loc[seen.index.repeat(rng.integers(1, 4, len(seen)))].reset_index(drop=True)
    rows["wave"] = rows.groupby("id").cumcount()
    rows[["y", "lab"]] = rng.normal(size=(len(rows), 2))
    return cohort, rows.assign(lab=rows.lab.mask(rng.random(len(rows)) < 0.3))


def fitted(rows, **design):
    model = {"id": "id", "family": "normal", "method": "ipw", "waves": "wave", "last_wave": 2}
    with quietly():
        return pysor.sor("y ~ lab", "z ~ 1", data=rows, **model | design)


def truth(rows):
    """The subjects with a complete visit, the others, and the incomplete visits of the former."""
    has_any = rows.groupby("id").lab.transform("count") > 0
    return rows.id[has_any].nunique(), rows.id[~has_any].nunique(), rows.lab[has_any].isna().sum()


@pytest.mark.parametrize("refusal", [0, 0.25])
@pytest.mark.parametrize("changes", [{}, {"subset": "sex == 1"}, {"method": "calibrated"}])
def test_the_chosen_are_counted_as_in_the_flow(refusal, changes):
    cohort, rows = study(refusal)
    complete, lacking, left_out = truth(rows)
    if "method" in changes:
        cohort = cohort.merge(pd.DataFrame({"wave": range(3)}), how="cross").merge(
            rows[["id", "wave", "y"]], how="left"
        )
    result = fitted(rows, cohort=cohort, sampled="chosen", **changes)
    text = result.methods_text(min_count=0)
    assert f"{complete} had complete data. In addition, {lacking} subjects were seen but lacked" in text
    assert f"had a complete observation, we left out {left_out} observations with a missing value." in text
    assert "Those with complete data stood" not in text
    assert "Responded" in str(result) and "Complete" not in str(result)
    table = result.describe("z")
    assert "do not make up for them" in " ".join(str(table).split())
    if "subset" not in changes:
        stages = result.flow().tidy().set_index("stage")["subjects"]
        assert (stages["fitted"], stages["missing values"]) == (complete, lacking)
        assert table.tidy().query("source == 'weighted'")["n"].iloc[0] < 0.95 * 900


@pytest.mark.parametrize("has_cohort", [False, True])
def test_they_are_among_the_lost_if_the_call_does_not_say_who_was_chosen(has_cohort):
    cohort, rows = study()
    complete, lacking, _ = truth(rows)
    text = fitted(rows, **{"cohort": cohort} if has_cohort else {"sampling": "p"}).methods_text(min_count=0)
    assert f"left out {rows.lab.isna().sum()} observations with a missing value, and so lost {lacking} subjects" in text
    assert (f"{complete + lacking} subjects were sampled" if has_cohort else f"{complete} subjects with usable") in text


def test_a_small_number_of_them_is_not_given_away():
    cohort, rows = study()
    has_any = rows.groupby("id").lab.transform("count") > 0
    rows = rows[has_any | rows.id.isin(rows.id[~has_any].unique()[:3])]
    text = fitted(rows, cohort=cohort, sampled="chosen").methods_text()
    assert "subjects were seen but lacked" in text and " 3 subjects" not in text
    assert f" {rows.id.nunique()} " not in text
