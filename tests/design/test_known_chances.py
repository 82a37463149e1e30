"""`sampling="p"` beside a cohort, and the signs of controls from risk sets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pysor
from validation import design_studies
from validation.design_studies import RATE_MODEL, RATE_TRUTH, followed_cohort, with_risk_set_controls

pytestmark = pytest.mark.filterwarnings("ignore:The sample is small")
MODEL = RATE_MODEL | {"w1_formula": "event ~ 1", "sampling": "p", "method": "ipw"}
METHODS = ["ipw", "calibrated"]


def nested(size=2500):
    generator = np.random.default_rng(0)
    people = with_risk_set_controls(followed_cohort(generator, size), generator).query("p > 0")
    return people.assign(marker=people.marker.where(people.chosen))


PEOPLE = nested()


def fit(frame=PEOPLE, **changes):
    return pysor.sor(**MODEL | {"data": frame, "cohort": frame} | changes)


def assert_same(first, second):
    np.testing.assert_allclose(first.tidy()[["estimate", "std_error"]], second.tidy()[["estimate", "std_error"]], 1e-6)


@pytest.mark.parametrize("changes", [{}, {"subset": "age > -1"}, {"sampled": "chosen"}, {"w1_formula": None}])
def test_ipw_is_that_of_the_sample_alone(changes):
    assert_same(fit(**changes), fit(PEOPLE[PEOPLE.chosen], cohort=None, **changes))


@pytest.mark.parametrize("method", METHODS)
def test_two_frames_give_what_one_does(method):
    frames = {"data": PEOPLE[PEOPLE.chosen].drop(columns="p"), "cohort": PEOPLE.drop(columns="marker")[::-1]}
    assert_same(fit(method=method, **frames), fit(method=method))


def test_calibration_solves_the_stacked_equations():
    result = fit(method="calibrated", calibrate="~ proxy")
    raking = result._fitted.sample.raking
    people = pd.concat([PEOPLE[PEOPLE.chosen], PEOPLE[~PEOPLE.chosen]]).set_index("id")
    people = people.iloc[
        np.argsort(result._fitted.study.everyone.subject[pd.Index(PEOPLE.id).get_indexer(people.index)])
    ]
    a = np.column_stack([1 - people.event, people.event, raking.of_cohort.T])
    x = np.column_stack([np.ones(len(people)), people.marker.fillna(0), people.age])

    def scores(theta):
        weights = (people.chosen / people.p).to_numpy() * np.exp(a @ theta[3:])
        residuals = people.event.to_numpy() - people.years.to_numpy() * np.exp(x @ theta[:3])
        return np.column_stack([x * (weights * residuals)[:, None], a * (weights - 1)[:, None]])

    start = np.append(list(RATE_TRUTH.values()), np.zeros(a.shape[1]))
    theta = optimize.fsolve(lambda theta: scores(theta).sum(axis=0), start, xtol=1e-12)
    bread = optimize.approx_fprime(theta, lambda theta: scores(theta).sum(axis=0))
    assert len(raking.names) == 3
    np.testing.assert_allclose(result.coefs, theta[:3], rtol=1e-6)
    np.testing.assert_allclose(
        result.se_coefs, np.linalg.norm(np.linalg.solve(bread, scores(theta).T)[:3], axis=1), 1e-4
    )


def test_intervals_cover_the_truth():
    fits = [
        pysor.sor(**design_studies.nested_case_control(np.random.default_rng(seed)), method="calibrated")
        for seed in range(20)
    ]
    z = np.array([(each.coefs - pd.Series(RATE_TRUTH)) / each.se_coefs for each in fits])
    assert (np.abs(z) < 1.96).mean() > 0.85 and 0.7 < z.std() < 1.3 and np.abs(z.mean(axis=0)).max() < 0.8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("by_visit", [False, True])
def test_a_study_with_every_loss_gives_the_truth(method, by_visit):
    generator = np.random.default_rng(1)
    size = 6000
    rows = pd.DataFrame({"id": np.repeat(np.arange(size), 4), "time": np.tile(np.arange(4), size)})
    x, level, luck, answer = generator.normal(size=(4, size))[:, rows.id]
    rows = rows.assign(x=x, y=1 + 0.5 * x + 0.2 * rows.time + level + generator.normal(size=len(rows)))
    rows = rows.assign(first=rows.groupby("id").y.transform("first"), clinic=rows.id % 200, last=3 - (rows.id % 5 == 0))
    rows["p"] = 0.1 + 0.6 / (1 + np.exp(2 - rows.y if by_visit else 2 - rows["first"]))
    rows["chosen"] = (generator.random(len(rows)) if by_visit else pd.Series(luck).rank(pct=True)) < rows.p
    leaves = generator.random(len(rows)) < 1 / (1 + np.exp(3 - 0.6 * rows.y))
    has_left = leaves.groupby(rows.id).cumsum() - leaves > 0
    is_missed = (generator.random(len(rows)) < 0.1) & (rows.time > 0) & (rows.time < rows["last"]) & ~leaves
    responds = generator.logistic(size=size)[rows.id] < 2 - 0.5 * rows["first"]
    rows = rows.assign(x=rows.x.where(rows.chosen & responds), even=answer > -1)
    rows = rows[~has_left & ~is_missed & (rows.time <= rows["last"])]
    model = {"id": "id", "waves": "time", "family": "normal", "method": method, "sampling": "p", "sampled": "chosen"}
    model |= {"nonresponse": "~ first", "dropout": "~ y", "missed": "~ y", "last_wave": "last", "cluster": "clinic"}
    model |= {"subset": "even", "calibrate": "~ ."}
    result = pysor.sor("y ~ x + time", data=rows, cohort=rows, **model)
    assert (np.abs(result.coefs - [1, 0.5, 0.2]) < 3.3 * result.se_coefs).all()
    assert ("visits were sampled" in str(result)) == by_visit
    two_frames = {"data": rows[rows.chosen].drop(columns="p"), "cohort": rows.drop(columns="x")}
    assert_same(pysor.sor("y ~ x + time", **two_frames, **model), result)


@pytest.mark.parametrize("method", METHODS)
def test_the_bootstrap_agrees_with_the_sandwich(method):
    boot = fit(method=method, cov_type="bootstrap", n_boot=100)
    # 100 replicates give a standard error to about 7%.
    np.testing.assert_allclose(boot.se_coefs, fit(method=method).se_coefs, rtol=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_the_paper_tells_the_design(method, tmp_path):
    result = fit(method=method, sampled="chosen", calibrate="~ .")
    stages = result.flow().tidy().set_index("stage").subjects
    assert (stages["cohort"], stages["sampled"]) == (len(PEOPLE), PEOPLE.chosen.sum())
    assert "each with its own known probability" in str(result)
    paragraph = str(result.methods_text())
    assert "with a probability that was known for each" in paragraph and "estimated by the share" not in paragraph
    table = result.describe(["age"]).tidy().query("variable == 'age'").set_index("source")
    assert table["mean"]["cohort"] == pytest.approx(PEOPLE.age.mean())
    assert result.check().recommended.method in ("IPW", "calibrated")
    result.save(tmp_path / "fit.json")
    assert_same(pysor.load(tmp_path / "fit.json"), result)
    assert_same(pickle.loads(pickle.dumps(result)).calibrated(), result.calibrated())


def test_the_report_and_the_sensitivity(tmp_path):
    result = fit()
    result.report(tmp_path / "page.html")
    assert "known for each" in (tmp_path / "page.html").read_text()
    alone = fit(PEOPLE[PEOPLE.chosen], cohort=None)
    pd.testing.assert_frame_equal(result.sensitivity([2]).tidy(), alone.sensitivity([2]).tidy())


def test_sor_takes_probabilities_that_the_cells_decide():
    people = PEOPLE.assign(p=np.where(PEOPLE.event, 1, PEOPLE.chosen[PEOPLE.event == 0].mean()))
    model = {"y_formula": "proxy ~ marker", "family": "normal", "method": "sor"}
    assert_same(fit(people, **model), fit(people[people.chosen], cohort=None, **model))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampling": "chosen"}, "only 0 and 1.*sampled="),
        ({"sampling": "chosen", "cohort": PEOPLE.drop(columns="chosen")}, "only 0 and 1.*sampled="),
        ({"sampling": "pp"}, "not a column of cohort"),
        ({"cohort": PEOPLE.drop(columns="p")}, "read in cohort"),
        ({"cohort": PEOPLE.assign(p=PEOPLE.p.where(PEOPLE.chosen))}, "for everyone, sampled or not"),
        ({"cohort": PEOPLE.assign(p=1 / PEOPLE.p)}, "1 / weight"),
        ({"cohort": PEOPLE.assign(p=PEOPLE.p / 2)}, "They must agree"),
        ({"frame": PEOPLE.assign(p=PEOPLE.p * (1 - PEOPLE.event))}, "is 0 in .*was sampled"),
        ({"method": "sor"}, "at every level of Z"),
        ({"nonresponse": "~ age"}, "needs sampled="),
        ({"sampling": {"event": [0, 1], "probability": [0.1, 1]}}, "can only name its column"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(pysor.SORError, match=message):
        fit(**changes)


@pytest.mark.parametrize("method", METHODS)
def test_those_with_no_chance_are_counted(method):
    people = pd.concat([PEOPLE, PEOPLE[~PEOPLE.chosen][:40].assign(p=0.0, years=0.01, id=lambda d: -1 - d.id)])
    with pytest.warns(pysor.ModelWarning, match="p is 0 for 40 of the cohort's subjects"):
        result = fit(people, method=method, calibrate="~ .")
    assert (np.abs(result.coefs - fit(method=method, calibrate="~ .").coefs) < 0.2 * result.se_coefs).all()


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (PEOPLE, {"sampling": None}, "followed for longer.*risk sets"),
        (PEOPLE.assign(p=np.where(PEOPLE.event, 1, PEOPLE.chosen[PEOPLE.event == 0].mean())), {}, "than p would give"),
        (
            PEOPLE.assign(marker=PEOPLE.marker.where(PEOPLE.id % 5 > 0)),
            {},
            "with p = 1 are not in the sample.*sampled=",
        ),
        (PEOPLE.assign(p=np.where(PEOPLE.event, 1, PEOPLE.p / 2)), {}, "size of the sample is not what p would give"),
    ],
)
def test_a_sample_that_was_not_drawn_as_the_call_says(frame, changes, message):
    with pytest.warns(pysor.ModelWarning, match=message):
        fit(frame, **changes)


def test_last_wave_shows_risk_sets_too():
    bands = PEOPLE.merge(pd.DataFrame({"start": [0, 3, 6]}), how="cross").query("start < years")
    bands = bands.assign(case=bands.event, event=bands.event * ((bands.years <= bands.start + 3) | (bands.start == 6)))
    model = {"y_formula": "event ~ marker + factor(start)", "w1_formula": "case ~ 1", "family": "binomial"}
    model |= {"waves": "start", "last_wave": "years"}
    assert not [note for note in fit(bands, **model).notes if "followed" in note]
    with pytest.warns(pysor.ModelWarning, match="By years, the sampled were followed for longer"):
        fit(bands, **model, sampling=None)


@pytest.mark.parametrize("draw", [design_studies.case_cohort, design_studies.validation_sample])
def test_even_samples_draw_no_warning_of_follow_up(draw):
    notes = [pysor.sor(**draw(np.random.default_rng(seed)), method="ipw").notes for seed in range(5)]
    assert "followed" not in str(notes)
