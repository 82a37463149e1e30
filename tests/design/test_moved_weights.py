"""A calibrated standard error that rests on a few events, whose weights the raking moved."""

import numpy as np
import pandas as pd
import pytest

import pysor

MOVED = "the raking moved their weights"


def study(sampled_in_level, events_in_level=8):
    """All events are sampled, and a tenth of the others. Of the rare level's 400 others, that would be 40."""
    sizes = {("a", 1): 200, ("a", 0): 4000, ("b", 1): 300, ("b", 0): 2000, ("rare", 1): events_in_level}
    sizes["rare", 0] = 400
    sampled = sizes | {("a", 0): 400, ("b", 0): 200, ("rare", 0): sampled_in_level}
    cells = [pd.DataFrame({"g": g, "y": y, "chosen": np.arange(n) < sampled[g, y]}) for (g, y), n in sizes.items()]
    everyone = pd.concat(cells, ignore_index=True).reset_index(names="id")
    return everyone.assign(x=np.where(everyone.chosen, np.random.default_rng(0).normal(size=len(everyone)), np.nan))


def calibrated(everyone, **more):
    call = {"data": everyone, "cohort": everyone, "id": "id", "sampled": "chosen", "method": "calibrated"}
    return pysor.sor("y ~ g + x", "y ~ 1", **call, **more)


def woolfs_error(everyone):
    return np.sqrt((1 / everyone[everyone.g != "b"].groupby(["g", "y"]).size()).sum())


@pytest.mark.filterwarnings("ignore:The sample is small")
@pytest.mark.parametrize(("sampled_in_level", "direction"), [(30, "large"), (55, "small")])
def test_the_warning_says_how_far_the_error_is_from_that_of_the_whole_cohort(sampled_in_level, direction):
    everyone = study(sampled_in_level)
    with pytest.warns(pysor.ModelWarning, match=f"error of grare may be about .* too {direction}.*{MOVED}") as caught:
        fit = calibrated(everyone)
    [text] = [str(each.message) for each in caught if MOVED in str(each.message)]
    stated = int(text.partition("%")[0].split()[-1]) / 100
    assert stated == pytest.approx(abs(fit.se_coefs["grare"] / woolfs_error(everyone) - 1), abs=0.05)


@pytest.mark.filterwarnings("ignore:The sample is small")
@pytest.mark.parametrize(("sampled_in_level", "events_in_level"), [(41, 8), (44, 100)])
def test_nothing_is_said_where_the_error_is_right(sampled_in_level, events_in_level):
    everyone = study(sampled_in_level, events_in_level)
    fit = calibrated(everyone)
    assert fit.se_coefs["grare"] == pytest.approx(woolfs_error(everyone), rel=0.1)
    assert not any(MOVED in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("units", [{"id": "id", "cluster": "site"}, {"id": "site"}])
def test_nothing_is_said_where_a_few_large_sites_have_most_of_a_variance(units):
    """The large sites are all taken, so the standard error of the cheap covariate is close to the whole cohort's."""
    generator = np.random.default_rng(0)
    sizes = np.append(np.full(8, 100), np.full(300, 4))
    site = np.repeat(np.arange(len(sizes)), sizes)
    cheap, x, noise = generator.normal(size=(3, len(site)))
    y = x + cheap * generator.normal(size=len(sizes))[site] + noise
    everyone = pd.DataFrame({"id": range(len(site)), "site": site, "large": 1 * (site < 8), "cheap": cheap, "y": y})
    for _ in range(15):
        is_chosen = ((sizes > 4) | (generator.random(len(sizes)) < 0.15))[site]
        drawn = everyone.assign(chosen=is_chosen, x=np.where(is_chosen, x, np.nan))
        call = {"data": drawn, "cohort": drawn, "sampled": "chosen", "family": "normal", "method": "calibrated"}
        fit = pysor.sor("y ~ cheap + x", "large ~ 1", **call, **units)
        assert not any(MOVED in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore:The sample is small")
def test_a_rare_level_is_warned_of_where_matched_pairs_are_the_clusters():
    everyone = study(30)
    everyone["site"] = everyone.id // 2
    with pytest.warns(pysor.ModelWarning, match=f"error of grare may be about .* too large.*{MOVED}"):
        calibrated(everyone, cluster="site")
