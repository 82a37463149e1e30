"""Z with several levels in a simulation, the `Stratified` design, and every estimator in a study."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysor
from pysor import simulate
from pysor.simulate import AVS, EAVS, SRS, Analysis, Cohort, Population, Stratified, Visits
from pysor.simulate.streams import Streams

PEOPLE = simulate.panel(3000, 3, seed=1, x=0.3)
BANDS = "cut(y + rnorm(length(y), sd = 0.5), c(-Inf, -1, 1, Inf), labels = c('low', 'middle', 'high'))"
LEVELS = ["low", "middle", "high"]
MODEL = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x + I(time > 0)", "w2_formula": "~ I(time > 0)"}
MODEL |= {"family": "normal"}
TAILS = {"z": LEVELS, "n": [120, 60, 100]}
SMALL_SAMPLE = pytest.mark.filterwarnings("ignore:The sample is small")  # from the fit by hand


@cache
def population(marker=BANDS, coefs=(0, 0.3, 0.1), **options):
    return Population(PEOPLE, "y ~ x + time", coefs, family="normal", correlation=0.4, marker=marker, **options)


def study(source, design, model=MODEL, **options):
    return simulate.study(source, {"design": design}, model, **{"replicates": 2, "progress": False} | options)


def test_a_cut_of_the_response_plus_noise_has_the_normal_shares():
    source = population(coefs=(0, 0, 0), level="observation")
    drawn = source.draw(1)
    assert list(drawn.z.cat.categories) == LEVELS
    tail = stats.norm.sf(1, scale=np.hypot(1, 0.5))
    np.testing.assert_allclose(drawn.z.value_counts(normalize=True)[LEVELS], [tail, 1 - 2 * tail, tail], atol=0.015)
    assert abs(((drawn.z == "high") - stats.norm.sf(1, drawn.y, 0.5)).mean()) < 0.01
    pd.testing.assert_frame_equal(drawn, source.draw(1))


def test_the_noise_is_new_in_each_draw_and_each_use():
    cohort = Cohort(PEOPLE, marker="rnorm(length(x)) > rnorm(length(x), 1)", level="observation")
    first, second = cohort.draw(1).z, cohort.draw(2).z
    assert first.mean() == pytest.approx(stats.norm.sf(1, scale=2**0.5), abs=0.015)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04


@pytest.mark.parametrize(
    "marker",
    [
        lambda d: {"a": 0.2 + 0.5 * d.x, "b": 0.7 - 0.5 * d.x, "c": 0.1},
        lambda d: pd.DataFrame({"a": 0.2 + 0.5 * d.x, "b": 0.7 - 0.5 * d.x, "c": 0.1}).iloc[::-1],
        "cbind(a = 0.2 + 0.5 * x, b = 0.7 - 0.5 * x, c = 0.1)",
    ],
)
def test_a_probability_for_each_level(marker):
    drawn = Cohort(PEOPLE.sample(frac=1, random_state=0), marker=marker, level="observation").draw()
    np.testing.assert_allclose(
        pd.crosstab(drawn.x, drawn.z, normalize="index"), [[0.2, 0.7, 0.1], [0.7, 0.2, 0.1]], atol=0.03
    )


@pytest.mark.parametrize("levels", [[2, 5, 9], ["b", "a", "c"]])
def test_a_column_with_several_levels_is_z_itself(levels):
    frame = PEOPLE.assign(band=np.array(levels)[PEOPLE.id % 3]).sample(frac=1, random_state=0)
    cohort = Cohort(frame, marker="band")
    assert cohort.draw().z.tolist() == frame.band.tolist()
    sample = AVS(600).draw(cohort)
    assert sample.z.tolist() == sample.band.tolist() and np.allclose(sample.probability, 0.2)


def test_exact_sizes_and_their_probabilities():
    frame = population().draw(1)
    cells = pd.DataFrame({"z": LEVELS * 2, "x": [1, 1, 1, 0, 0, 0], "n": [10, 20, 30, 40, 50, 60]})
    available = frame.groupby(["z", "x"], observed=True).id.nunique()
    for source in (frame, Cohort(frame, marker="z")):
        sample = Stratified(cells, exact=True).draw(source, 3)
        assert (sample.groupby("id").size() == 3).all()
        for z, x, n in cells.itertuples(index=False):
            own = sample[(sample.z == z) & (sample.x == x)]
            assert own.id.nunique() == n and np.allclose(own.probability, n / available[z, x])


def test_everyone_in_a_cell_has_the_same_chance_of_an_invitation():
    frame = pd.DataFrame({"screen": list("aaaaabbb")}, index=list("stuvwxyz"))
    design = Stratified({"screen": ["b", "a"], "n": [2, 1]}, exact=True)
    invited = pd.Series([name for seed in range(300) for name in design.draw(frame, seed, id=None).index])
    np.testing.assert_allclose(invited.value_counts()[frame.index] / 300, [0.2] * 5 + [2 / 3] * 3, atol=0.08)


def test_visits_are_the_units_where_cells_change_within_subjects():
    source, design = population(level="observation"), Stratified(TAILS, exact=True)
    for sample in (design.draw(source), design.draw(source.draw())):
        assert sample.z.value_counts()[LEVELS].tolist() == TAILS["n"]


def test_probabilities_draw_what_visits_draws():
    source = population("plogis(y)", level="observation")
    sample = Stratified({"z": [True, False], "probability": [0.5, 0.1]}).draw(source, 4)
    pd.testing.assert_frame_equal(sample.drop(columns="probability"), Visits(0.5, 0.1).draw(source, 4))


def test_a_cell_that_is_a_little_short_is_taken_whole_with_a_warning():
    with pytest.warns(pysor.DataWarning, match="wants 12 from the cell g = 1, which has only 10"):
        sample = Stratified({"g": [0, 1], "n": [5, 12]}, exact=True).draw({"g": [0, 1] * 10}, id=None)
    assert sample.groupby("g").probability.agg(["size", "max"]).to_numpy().tolist() == [[5, 0.5], [10, 1]]


def first_replicate(source, design):
    """Everyone, and the sample, of the first replicate of `study` above."""
    streams = Streams.from_seed(0, "study").within("replicate", 0)
    drawn = source._draw(streams)
    everyone = source._frame(drawn)
    return everyone, everyone.iloc[design._select(source, drawn, streams.within("design")).rows]


def assert_is_first_fit(result, analysis, fit):
    own = result.estimates.query("replicate == 0 and analysis == @analysis")
    np.testing.assert_allclose(own.estimate, fit.coefs, atol=1e-6)
    np.testing.assert_allclose(own.std_error, fit.tidy()["std_error"], rtol=1e-5)


@SMALL_SAMPLE
@pytest.mark.parametrize("level", ["subject", "observation"])
def test_a_study_gives_every_estimator_the_cohort_without_its_responses(level):
    source, design = population(level=level), Stratified(TAILS, exact=True)
    result, (everyone, sample) = study(source, design), first_replicate(source, design)
    assert list(result.tidy().analysis.unique()) == ["naive", "IPW", "SOR", "smoothed", "calibrated"]
    for name in result.tidy().analysis.unique():
        fit = pysor.sor(**MODEL, id="id", data=sample, cohort=everyone.drop(columns="y"), method=name)
        assert_is_first_fit(result, name, fit)


def test_without_counts_a_study_knows_only_the_probabilities():
    table = {"z": LEVELS, "probability": [0.3, 0.05, 0.2]}
    source, design = population(), Stratified(table, counts=False)
    fit = pysor.sor(**MODEL, id="id", data=first_replicate(source, design)[1], sampling=table, method="ipw")
    assert_is_first_fit(study(source, design), "IPW", fit)


@SMALL_SAMPLE
@pytest.mark.parametrize("where", [None, "x == 1"])
def test_a_misstated_ratio_is_the_fit_with_that_ratio(where):
    source, design = population("plogis(y - 2)"), AVS(200)
    analyses = {method: Analysis(method, multiple=1.5, where=where) for method in ("sor", "ipw")}
    result, (everyone, sample) = study(source, design, analyses=analyses), first_replicate(source, design)
    pi0, pi1 = 100 / everyone.groupby("z").id.nunique()
    ratio = pi1 / pi0 * np.where((sample.x == 1) | (where is None), 1.5, 1)
    fit = pysor.sor(**MODEL, id="id", data=sample, pi1_pi0_ratio=ratio)
    assert_is_first_fit(result, "sor", fit)
    assert_is_first_fit(result, "ipw", fit.ipw(pi0))


LAST = 1  # a caller's variable
NO_MARKER = {"w1_formula": None, "w2_formula": "~1", "method": "naive"}


@pytest.fixture(scope="module")
def clinics():
    """A cohort in clinics, in which a third leave after a low first response, and only half have a `kind`."""
    frame = population().draw(1).query("id <= 1500")
    leaves = (frame.groupby("id").y.transform("first") + frame.id % 3 < 0.5) & (frame.time > 0)
    kind = np.where(frame.id % 2, frame.id % 4, 9)
    return frame.assign(clinic=frame.id % 60, kind=kind, dose=(frame.id % 5).where(frame.id % 2 == 1))[~leaves]


@SMALL_SAMPLE
@pytest.mark.filterwarnings("ignore:In the cell z = low.*have only one visit")
@pytest.mark.filterwarnings("ignore:At wave 0, nobody whose response is below")  # the lowest do all leave this cohort
@pytest.mark.parametrize(
    "added",
    [
        {"subset": "time <= LAST"},
        {"subset": "kind < 9", "y_formula": "y ~ factor(kind) + dose"},
        {"cluster": "clinic"},
        {"dropout": "~ I(y > LAST - 1)", "waves": "time"},
    ],
)
def test_a_study_fits_subgroups_clusters_and_dropout_as_sor_does(clinics, added):
    source, design, model = Cohort(clinics, marker="z"), Stratified(TAILS), MODEL | added
    result = study(source, design, model, analyses={"ipw": Analysis("ipw")})
    everyone, sample = first_replicate(source, design)
    fit = pysor.sor(**model, id="id", data=sample, cohort=everyone.drop(columns="y"), method="ipw")
    assert_is_first_fit(result, "ipw", fit)
    np.testing.assert_allclose(result.truth, pysor.sor(**model | NO_MARKER, id="id", data=clinics).coefs, atol=1e-7)


def test_a_subset_may_be_a_vector(clinics):
    source, analyses = Cohort(clinics.sample(frac=1, random_state=0), marker="z"), {"a": Analysis("ipw")}
    named, given = (
        study(source, SRS(300), MODEL | {"subset": s}, analyses=analyses)
        for s in ("x == 1 | kind == 9", (clinics.x == 1) | (clinics.kind == 9))
    )
    pd.testing.assert_frame_equal(named.tidy(), given.tidy())


def test_a_dropout_model_meets_those_who_leave_only_in_the_samples():
    source, model = Cohort(population().draw(1), marker="z"), MODEL | {"dropout": "~ y", "waves": "time"}
    table = study(source, AVS(600), model, analyses={"a": Analysis("ipw")}, dropout=0.4, replicates=4).tidy()
    complete = study(source, AVS(600), analyses={"a": Analysis("ipw")}).tidy()
    pd.testing.assert_series_equal(table.truth, complete.truth)
    assert (table.bias.abs() < 4 * table.mean_se / 2).all() and table.mean_se[2] > 1.1 * complete.mean_se[2]


def test_a_study_with_t_reference_uses_each_fits_own_t():
    source, design, model = (
        population(),
        Stratified({"z": LEVELS, "n": 4}, exact=True),
        MODEL | {"y_formula": "y ~ time"},
    )
    analyses = {"t": Analysis("ipw", t_reference=True), "normal": Analysis("ipw")}
    result = study(source, design, model | {"w1_formula": None}, analyses=analyses, replicates=20, level=0.6)
    own, table = result.estimates.query("analysis == 't'"), result.tidy().groupby("analysis").coverage.mean()
    half = stats.t.ppf(0.8, own.df) * own.std_error
    assert table["t"] == pytest.approx((abs(own.estimate - own.term.map(result.truth)) <= half).mean())
    assert table["t"] > table["normal"] and (own.df < 12).all()


@pytest.mark.parametrize("design", [AVS(300), Stratified(TAILS)])
def test_a_model_with_no_marker_still_gets_the_designs_weights(design):
    without = study(population(), design, {"y_formula": "y ~ x + time"}).estimates
    assert not {"SOR", "smoothed"} & set(without.analysis)
    named = study(population(), design, analyses={"IPW": Analysis("ipw")}).estimates
    pd.testing.assert_frame_equal(without.query("analysis == 'IPW'").reset_index(drop=True), named)


def test_an_expensive_covariate_is_hidden_from_the_cohort():
    source, design = Cohort(population().draw(1), marker="z"), Stratified(TAILS)
    result = study(source, design, analyses={"raked": Analysis("calibrated", expensive="x")})
    everyone, sample = first_replicate(source, design)
    fit = pysor.sor(**MODEL, id="id", data=sample, cohort=everyone.drop(columns="x"), method="calibrated")
    assert_is_first_fit(result, "raked", fit)
    with pytest.raises(pysor.SORError, match=r"(?s)Every fit.*no column or variable 'y'"):
        study(source, design, analyses={"cheat": Analysis("calibrated", calibrate="~ y")})


@pytest.mark.parametrize("design", [SRS(300), EAVS(300, "x")])
def test_the_papers_designs_take_three_levels_and_every_method(design):
    analyses = {name: Analysis(name) for name in ("ipw", "smoothed", "calibrated", "sor")}
    table = study(population(), design, analyses=analyses, replicates=6).tidy()
    assert not table.failed.any() and (table.bias.abs() < 4 * table.mean_se / 6**0.5).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: population("cut(y, c(-1, 0, 1, 2))"), "Everyone needs a level"),
        (lambda: population("cbind(a = 0.5, b = 0.2, c = 0.2)"), "sum of the marker's probabilities"),
        (lambda: population("y + rnorm(0, 1) > 0"), "a value for each row"),
        (lambda: population("id"), "3,000 levels"),
        (lambda: Visits(1, 0.1).draw(population(level="observation")), "Use Stratified"),
        (lambda: Stratified({"z": [0, 1], "size": [1, 2]}), "n or probability"),
        (lambda: Stratified({"z": [0, 1], "n": [0, 2]}), "n is 0 for z = 0"),
        (lambda: Stratified({"z": [0, 1], "probability": [0.5, 2]}), "at most 1"),
        (lambda: Stratified({"z": [0, 1], "n": [1.5, 2]}, exact=True), "whole number"),
        (lambda: Stratified({"z": LEVELS[:2], "n": 9}).draw(population()), "no row for the cell z = high"),
        (lambda: Stratified({"z": [*LEVELS, "low"], "n": 9}).draw(population()), "2 rows for z = low"),
        (lambda: Stratified({"z": [*LEVELS, "top"], "n": 9}).draw(population()), "z = top, which has only 0"),
        (lambda: Stratified({"z": LEVELS, "n": 1500}).draw(population()), "z = low, which has only"),
        (lambda: Stratified(TAILS).draw(PEOPLE), "column 'z', which is not among"),
        (lambda: Stratified({"x": [0, 1], "n": 1}).draw({"x": [0, 1, None]}, id=None), "x is missing in 1"),
        (lambda: Stratified({"z": [0, 1], "n": 9}).draw(population("x", level="observation")), "never change"),
        (lambda: study(population(), SRS(99), MODEL | {"method": "ipw"}), "Leave method out"),
        (lambda: study(population(), SRS(99), MODEL | {"cohort": PEOPLE}), "comes from the design"),
        (lambda: study(population(), SRS(99), analyses={"a": Analysis("cal", expensive="w")}), "not a column"),
        (lambda: study(population(), SRS(99), analyses={"a": Analysis("cal", expensive=[])}), "y_formula uses"),
        (lambda: study(population(), EAVS(99, "x"), analyses={"a": Analysis("cal", expensive="x")}), "uses x"),
        (lambda: study(population(), AVS(99), analyses={"a": Analysis(multiple=2)}), "z_level="),
        (lambda: study(population(), SRS(99), {"y_formula": "y ~ x"}, analyses={"a": Analysis()}), "needs w1_formula"),
        (lambda: study(population(), SRS(99), MODEL | {"sampling": "p"}), "sampling comes from the design"),
        (lambda: study(population(), SRS(99), MODEL | {"subset": "y > 0"}), "subset.*Give truth="),
        (lambda: study(Cohort(PEOPLE, marker="x"), SRS(99), analyses={"a": Analysis(subset="x == 1")}), "Give truth="),
        (lambda: study(population(level="observation"), Stratified(TAILS), dropout=0.1), "samples visits"),
        (
            lambda: study(population(level="observation"), Stratified(TAILS), MODEL | {"dropout": "~ y"}),
            "samples visits",
        ),
        (lambda: Analysis("ipw", expensive="x"), "belongs with"),
        (lambda: simulate.panel(10**6, 10**6), "1,000,000,000,000 rows"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(pysor.SORError, match=message):
        attempt()
