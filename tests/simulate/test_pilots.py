"""A pilot that was itself a biased sample is used with its weights, or refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pysor
from pysor import simulate
from pysor.fitting.calibration.leaving_out import LeastSquares
from pysor.simulate import AVS, SRS, Analysis, Cohort, Population

MODEL = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x + time", "w2_formula": "~ time", "family": "poisson"}
PEOPLE = simulate.panel(2400, 2, x=0.3)
EVERYONE = Population(PEOPLE, "y ~ x + time", [0, 0.4, 0.1], family="poisson", marker="plogis(-3 + 1.2 * y)").draw()
# The weights differ within the cells of a plan too, and the rows are in no order of subjects.
RATES = EVERYONE.assign(w=np.where(EVERYONE.z == 1, 1, np.where(EVERYONE.id <= 1200, 3, 6)))
PILOT = RATES[RATES.id % RATES.w == 0].sample(frac=1, random_state=0).sort_values("time", kind="stable")
EXPOSED = PILOT.x.to_numpy()  # a caller's vector, which must follow the copies
WEIGHTED = Cohort(PILOT, marker="z", weights="w")
COPIES = pd.concat(PILOT[PILOT.w > k].assign(id=lambda d, k=k: 10 * d.id + k) for k in range(6))


def plan(source, model=MODEL, **options):
    return simulate.plan(source, model, "x", **{"n": 300, "method": "ipw"} | options)


def study(source, model=MODEL, **options):
    options = {"analyses": {"ipw": Analysis("ipw")}, "replicates": 2, "progress": False} | options
    return simulate.study(source, [AVS(300)], model, **options)


def weighted_fit(weights):
    x = sm.add_constant(PILOT[["x", "time"]]).astype(float)
    return sm.GLM(PILOT.y, x, family=sm.families.Poisson(), freq_weights=weights).fit().params.to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"by": "x"},
        {"method": "sor", "minimum": 150, "model": MODEL | {"CORSTR": "exchangeable"}},
        {"method": "smoothed", "minimum": 150, "counts": False},
        {"by": "time", "cohort_size": 9000},
    ],
)
def test_a_weight_counts_as_so_many_copies_of_the_subject(options):
    weighted, copied = (plan(source, **options) for source in (WEIGHTED, Cohort(COPIES, marker="z")))
    pd.testing.assert_frame_equal(weighted.design.cells, copied.design.cells)
    pd.testing.assert_frame_equal(weighted.tidy(), copied.tidy(), rtol=2e-3)


def test_calibration_predicts_with_the_pilots_weights(monkeypatch):
    """To leave a subject out is not to leave one of its copies out, so that step is switched off."""

    def with_each_unit(problem, residuals, penalty):
        return np.zeros((len(problem.units), len(problem.columns))), residuals

    monkeypatch.setattr(LeastSquares, "without_each_unit", with_each_unit)
    copies = pd.concat(PILOT[(PILOT.z == 0) | (k == 0)].assign(id=lambda d, k=k: 10 * d.id + k) for k in range(5))
    sources = Cohort(PILOT, marker="z", weights=5 - 4 * PILOT.z), Cohort(copies, marker="z")
    weighted, copied = (plan(source, method="calibrated", expensive="x") for source in sources)
    pd.testing.assert_frame_equal(weighted.tidy(), copied.tidy(), rtol=1e-4)


def test_weights_need_not_be_whole_and_a_cohort_size_replaces_their_scale():
    weights = (PILOT.w + 0.37).sort_values()
    result = plan(Cohort(PILOT, marker="z", weights=weights), cohort_size=5000)
    np.testing.assert_allclose(result.tidy().effect[[1, 0, 2]], weighted_fit(PILOT.w + 0.37), atol=1e-6)
    scaled = Cohort(PILOT, marker="z", weights=weights / weights.mean())
    pd.testing.assert_frame_equal(plan(scaled, cohort_size=5000).tidy(), result.tidy())
    for use, remedy in ((plan, "cohort_size"), (study, "Scale them"), (Cohort.draw, "Scale them")):
        with pytest.raises(pysor.SORError, match=f"mean of 1.*{remedy}"):
            use(scaled)


def test_a_study_and_a_draw_use_the_population_that_the_pilot_stands_for():
    result = study(WEIGHTED, MODEL | {"y_formula": "y ~ EXPOSED + time"}, replicates=8).tidy()
    np.testing.assert_allclose(result.truth, weighted_fit(PILOT.w), atol=1e-6)
    assert (result.bias.abs() < 4 * result.mean_se / 8**0.5).all()
    assert abs(weighted_fit(None)[0] - result.truth[0]) > 8 * result.mean_se[0] / 8**0.5
    assert SRS(300).draw(WEIGHTED).pi0.unique() == pytest.approx([300 / COPIES.id.nunique()])


def test_copies_round_the_weights_and_each_draws_its_own_marker():
    chance = 0.25  # noqa: F841
    drawn = Cohort(PILOT.assign(w=PILOT.w + 0.4), marker="chance", z="new", weights="w").draw()
    assert (drawn.groupby("id", observed=True).time.agg(tuple) == (0, 1)).all()
    np.testing.assert_array_equal(drawn.y, PILOT.y[drawn.index])
    np.testing.assert_allclose(drawn.groupby("w").size() / 2, (PILOT.w + 0.4).groupby(PILOT.w).sum() / 2, atol=1)
    of_copies = drawn.query("time == 0 and w == 6.4").groupby(level=0).new
    assert of_copies.var().mean() == pytest.approx(0.25 * 0.75, abs=0.03)


def test_a_designs_own_sample_is_a_pilot_only_with_its_weights():
    sample = AVS(600).draw(Cohort(EVERYONE, marker="z"))
    with_table = simulate.Stratified({"z": [0, 1], "n": 300}).draw(EVERYONE)
    for frame in (sample, sample.drop(columns="pi0"), with_table):
        for use in (plan, study, SRS(100).draw):
            with pytest.raises(pysor.SORError, match=r"as a biased sample does.*weights="):
                use(Cohort(frame, marker="z"))
    assert study(Cohort(with_table, marker="z", weights=1 / with_table.probability)).failures.empty
    assert plan(Cohort(SRS(600).draw(Cohort(EVERYONE, marker="z")), marker="z")).n == 300


FIRST_Y = EVERYONE.groupby("id").y.transform("first")
THIRD = EVERYONE.id % 3 == 0


@pytest.mark.parametrize("use", [plan, study])
@pytest.mark.parametrize(
    ("column", "measured", "marker", "cause"),
    [
        ("x", THIRD | (EVERYONE.z == 1), "z", "z"),
        ("y", THIRD | (EVERYONE.z == 1) | (EVERYONE.time == 0), "z", "z"),
        ("x", THIRD | (FIRST_Y > 1), "0.5", "y"),
        ("y", THIRD | (EVERYONE.x == 1), "0.5", "x"),
    ],
)
def test_a_first_wave_that_was_biased_is_refused(use, column, measured, marker, cause):
    known = EVERYONE.assign(**{column: EVERYONE[column].where(measured)})
    with pytest.raises(pysor.SORError, match=f"looks like a biased sample.*{column}: .*% with {cause}\\. .*weights="):
        use(Cohort(known if marker == "z" else known.drop(columns="z"), marker=marker))


def test_values_that_are_missing_at_random_get_only_the_usual_warning():
    with pytest.warns(pysor.DataWarning, match="left out for missing values"):
        result = plan(Cohort(EVERYONE.assign(x=EVERYONE.x.where(THIRD)), marker="z"))
    assert result.tidy().effect[0] == pytest.approx(plan(Cohort(EVERYONE[THIRD], marker="z")).tidy().effect[0])


@pytest.mark.parametrize("use", [plan, study])
def test_a_pilots_weights_do_not_belong_in_the_model(use):
    with pytest.raises(pysor.ModelWarning, match="leave them out of the model"):  # the tests make warnings errors
        use(Cohort(PILOT, marker="z"), MODEL | {"weights": "w"})
    with pytest.raises(pysor.SORError, match="has the pilot's weights already"):
        use(WEIGHTED, MODEL | {"weights": 2 * PILOT.w})


def test_copies_are_not_taken_for_a_cluster():
    with pytest.raises(pysor.SORError, match="effect of cluster"):
        study(WEIGHTED, MODEL | {"cluster": PILOT.id // 10})


def test_a_cell_that_rests_on_one_heavy_subject_is_named():
    heavy = PILOT.id == PILOT.id[PILOT.z == 1].iloc[0]
    with pytest.warns(pysor.DataWarning, match="the equivalent of 1 in the cell z = 1"):
        plan(Cohort(PILOT, marker="z", weights=PILOT.w.mask(heavy, 10**4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "ww"}, "not a column"),
        ({"weights": [1, 2]}, "a value for each"),
        ({"weights": PILOT.w - 1}, "weights is 0 in row"),
        ({"weights": PILOT.w.where(PILOT.x == 1)}, "weights is nan in row"),
        ({"weights": PILOT.w + PILOT.time}, "must have sampled whole subjects"),
        ({"marker": "y > quantile(y, 0.8)", "z": "new"}, r"quantile\(y, 0.8\) would come from the pilot"),
        ({"marker": lambda d: EXPOSED, "z": "new", "level": "observation"}, "Let it use only columns"),
        ({"weights": 10**9 * PILOT.w}, "the limit is"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pysor.SORError, match=message):
        Cohort(PILOT, **{"marker": "z", "weights": "w"} | options).draw()
