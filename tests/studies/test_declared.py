"""`sampled`, `nonresponse`, `last_wave` and `missed`: against the truth, dense equations and the bootstrap."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import pysor
from pysor.cli import main
from tests.as_run import CHANCES, DECLARED, TRUTH, declared, population, recorded
from tests.samples import assert_same, called_again, quietly

KNOWN = {"cohort": None, "sampling": {"z": [0, 1], "probability": CHANCES}}
NO_FOLLOW_UP = {"last_wave": None, "dropout": None, "missed": None}


def distances(result, truth=TRUTH):
    return np.abs(result.coefs.to_numpy() - truth) / result.se_coefs.to_numpy()


def test_each_declaration_is_needed_for_the_truth():
    frame = recorded(60_000)
    assert distances(declared(frame)).max() < 3
    assert distances(declared(frame, nonresponse=None)).max() > 4
    assert distances(declared(frame, dropout=None, missed=None)).max() > 4

    # The first and last waves are not missed, so missed visits show in the mean of a wave between them.
    by_wave = {"y_formula": "y ~ 0 + factor(time)"}
    true_means = TRUTH[1] / 2 + TRUTH[2] * np.arange(5)
    assert distances(declared(frame, **by_wave), true_means).max() < 3
    assert distances(declared(frame, **by_wave, missed=None), true_means).max() > 4


class DenseStack:
    """Every equation of an IPW fit that has all the weights, written out a visit at a time."""

    def __init__(self, frame):
        self.subjects = frame.drop_duplicates("id").set_index("id")
        self.subjects["replied"] = self.subjects.y.notna()
        rows = frame.dropna().copy()
        rows["following"] = rows.groupby("id").time.shift(-1)
        rows["first"] = rows.groupby("id").y.transform("first")
        self.rows = rows
        self.remaining = rows.last_due - rows.time
        trials = [
            (place, visit.id, wave == visit.following, visit.last_due - wave, visit.first)
            for place, visit in enumerate(rows.itertuples())
            if not np.isnan(visit.following)
            for wave in range(visit.time + 1, min(int(visit.following), visit.last_due - 1) + 1)
        ]
        self.trials = pd.DataFrame(trials, columns=["visit", "id", "came", "remaining", "first"])

    def by_subject(self, ids, scores):
        return pd.DataFrame(scores).groupby(np.asarray(ids)).sum().reindex(self.subjects.index, fill_value=0).to_numpy()

    def scores(self, theta):
        beta, pi, of_reply, of_leaving, of_missing = np.split(theta, [3, 5, 8, 13])
        subjects, rows, trials = self.subjects, self.rows, self.trials
        cell = np.eye(2)[subjects.z]
        counts = cell * (subjects.invited.to_numpy()[:, None] - pi)
        terms = np.column_stack([cell, subjects.age])
        replies = expit(terms @ of_reply)
        nonresponse = terms * (subjects.invited * (subjects.replied - replies)).to_numpy()[:, None]
        entry = 1 / (pi[subjects.z] * replies)

        terms = np.column_stack([np.ones(len(rows)), rows.y, rows.x, self.remaining == 1, self.remaining == 2])
        stays = pd.Series(expit(terms @ of_leaving), rows.index)
        residuals = (self.remaining > 0) * (rows.following.notna() - stays) * entry[rows.id]
        leaving = self.by_subject(rows.id, terms * residuals.to_numpy()[:, None])
        terms = np.column_stack([np.eye(3)[trials.remaining - 1], trials["first"]])
        comes = expit(terms @ of_missing)
        missing = self.by_subject(trials.id, terms * ((trials.came - comes) * entry[trials.id]).to_numpy()[:, None])

        self.weights = (entry[rows.id] * stays / stays.groupby(rows.id).cumprod()).to_numpy().copy()
        self.weights[trials.visit[trials.came] + 1] /= comes[trials.came]
        x = np.column_stack([np.ones(len(rows)), rows.x, rows.time])
        mean = self.by_subject(rows.id, x * (self.weights * (rows.y.to_numpy() - x @ beta))[:, None])
        return np.hstack([mean, counts, nonresponse, leaving, missing])


@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_the_fit_solves_every_equation_and_has_their_sandwich(cluster):
    frame = recorded()
    with quietly():
        result = declared(frame, cluster=cluster)
    tables = pd.concat([result.nonresponse_table(), result.dropout_table(), result.missed_table()])
    dense = DenseStack(frame)
    theta = np.concatenate([result.coefs, dense.subjects.groupby("z").invited.mean(), tables["estimate"]])
    scores = dense.scores(theta)
    np.testing.assert_allclose(result.row_weights().dropna(), dense.weights, rtol=1e-7)
    bread = optimize.approx_fprime(theta, lambda at: dense.scores(at).sum(axis=0), 1e-7)
    effects = pd.DataFrame(scores @ np.linalg.inv(bread).T)
    effects = effects.groupby(dense.subjects[cluster].to_numpy() if cluster else effects.index).sum()
    errors = np.linalg.norm(effects, axis=0)
    assert np.abs(effects.sum() / errors).max() < 1e-5
    np.testing.assert_allclose([*result.se_coefs, *tables["std_error"]], np.delete(errors, [3, 4]), rtol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": "calibrated", "calibrate": "~ age"},
        {"method": "smoothed", "cohort": None, "sampling": {"prevalence": [0.27], "se": [0.01]}},
    ],
)
def test_the_bootstrap_estimates_every_weight_again(changes):
    frame = recorded(2500)
    with quietly():
        robust = declared(frame, **changes)
        resampled = declared(frame, cov_type="bootstrap", n_boot=120, **changes)
    np.testing.assert_allclose(resampled.se_coefs, robust.se_coefs, rtol=0.2)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw", "calibrated", "naive"])
def test_every_method_has_its_refits_tables_and_text(method, tmp_path):
    frame = recorded()
    with quietly():
        result = declared(frame, method=method, subset="age < 1.5", cluster="clinic", cov_type="bias_reduced")
        assert_same(
            result.naive().ipw(), declared(frame, subset="age < 1.5", cluster="clinic", cov_type="bias_reduced")
        )
        assert_same(called_again(result, data=frame, cohort=frame), result)
        varied = result.sensitivity([2], dropout=True).tidy().query("multiple == 2")
        assert result.marginal_means({"time": 4}).tidy().std_error.item() > 0 and varied.std_error.gt(0).all()
        assert result.check().verdict.startswith(("Report", "In place")) and len(result.describe("age").tidy())
    result.save(tmp_path / "fit.json")
    for text in (str(result), str(pysor.load(tmp_path / "fit.json"))):
        assert all(words in " ".join(text.split()) for words in ("~ age", "still due at each wave", "~ baseline(y)"))
    methods = result.methods_text()
    assert "the model of nonresponse, the model of dropout and the model of missed visits" in methods
    assert "stand for those who were still due at each wave" in methods


def test_other_probabilities_reach_the_models_of_follow_up():
    frame = recorded()
    model = {"cohort": None, "subset": "age < 1"}
    halved = declared(frame, pi1_pi0_ratio=np.where(frame.x, 1.75, 3.5), **model)
    varied = declared(frame, pi1_pi0_ratio=np.where(frame.x, 3.5001, 3.5), **model).sensitivity([0.5], where="x == 1")
    np.testing.assert_allclose(varied.tidy().query("multiple == 0.5")["estimate"], halved.coefs, atol=1e-4)
    pi0 = np.where(frame.x, 0.1, 0.2)
    table = {"x": [0, 0, 1, 1], "z": [0, 1, 0, 1], "probability": [0.2, 0.7, 0.1, 0.175]}
    assert_same(halved.ipw(pi0), declared(frame, sampling=table, **model))


def test_sampled_alone_gives_the_estimate_that_counts_always_gave():
    frame = recorded()
    plain = declared(frame, sampled=None, nonresponse=None, **NO_FOLLOW_UP)
    alone = declared(frame, nonresponse=None, **NO_FOLLOW_UP)
    assert_same(alone, plain)
    chosen = frame[frame.invited == 1]
    counts = frame.drop_duplicates("id").value_counts("z")
    assert_same(declared(chosen, cohort=None, sampling=counts, sampled=True, nonresponse="~ 1", **NO_FOLLOW_UP), plain)
    rates = chosen.drop_duplicates("id").groupby("z").y.agg(["count", "size"])
    table = alone.nonresponse_table()
    np.testing.assert_allclose(expit(table["estimate"]), rates["count"] / rates["size"])
    np.testing.assert_allclose(table["std_error"] ** 2, 1 / rates["count"] + 1 / (rates["size"] - rates["count"]))


def test_a_cell_in_which_all_responded_has_a_chance_of_one():
    frame = population().query("seen").assign(y=lambda d: d.y.where(d.replied | ((d.z == 0) & (d.invited == 1))))
    result = declared(frame, **KNOWN, **NO_FOLLOW_UP)
    np.testing.assert_allclose(result.row_weights()[frame.z == 0].dropna(), 1 / CHANCES[0])
    assert result.nonresponse_table()["std_error"].isna().tolist() == [True, False, False]


def test_many_cells_give_what_their_columns_would():
    frame = recorded(6000).assign(site=lambda d: d.id % 25)
    result = declared(frame, strata="~ site", **NO_FOLLOW_UP)
    subjects = frame[frame.invited == 1].drop_duplicates("id").assign(replied=lambda d: d.y.notna())
    logistic = pysor.sor("replied ~ age + factor(2 * site + z)", data=subjects, method="naive")
    row = result.nonresponse_table().loc["age"]
    assert [row.estimate, row.std_error] == pytest.approx([logistic.coefs["age"], logistic.se_coefs["age"]], rel=1e-5)


@pytest.mark.parametrize("method", ["ipw", "calibrated"])
def test_a_value_below_a_limit_of_detection(method):
    rng = np.random.default_rng(1)
    x = rng.standard_normal(40_000)
    y = 0.5 * x + 0.87 * rng.standard_normal(len(x))
    z = np.digitize(y, [-1.28, 1.28])
    invited = rng.random(len(x)) < np.array([0.8, 0.1, 0.8])[z]
    frame = pd.DataFrame({"id": range(len(x)), "y": y, "z": z, "invited": invited, "working": rng.random(len(x)) < 0.7})
    frame = frame.assign(x=np.where(invited & (x > -0.84), x, np.nan), below=np.where(invited, x <= -0.84, np.nan))
    model = {"y_formula": "y ~ x", "w1_formula": "z ~ 1", "id": "id", "family": "normal", "method": method}
    model |= {"data": frame, "cohort": frame, "sampled": "invited"}
    for subset in ("below == 0", "working & below == 0"):
        result = pysor.sor(**model, subset=subset)
        assert (abs(result.coefs - [0, 0.5]) < 3 * result.se_coefs).all()
    with quietly():
        undeclared = pysor.sor(**model)
        merged = pysor.sor(**model, subset=(frame.working & (frame.below == 0)).astype("boolean").where(invited))
    assert abs(undeclared.coefs["(Intercept)"]) > 4 * undeclared.se_coefs["(Intercept)"]
    assert any("subset" in note and "nonresponse" in note for note in undeclared.notes)
    assert any("a part of its own in subset" in note for note in merged.notes)


def test_a_visit_that_lacks_a_covariate_was_still_made():
    frame = recorded(3000)
    frame["w"] = np.where(np.random.default_rng(2).random(len(frame)) < 0.25, np.nan, frame.age + frame.time % 2)
    model = {"y_formula": "y ~ x + time + w"}
    with pytest.warns(pysor.DataWarning, match="left out for missing values"):
        result = declared(frame, **model)
    pd.testing.assert_frame_equal(result.dropout_table(), declared(frame).dropout_table())
    assert_same(result, declared(frame, **model, subset="!is.na(w)"))
    with quietly():
        assert any("last known value" in note for note in declared(frame, **model, dropout="~ y + w").notes)


def test_last_wave_is_rounded_down_and_later_visits_are_left_out():
    frame = recorded()
    expected = declared(frame)
    assert_same(declared(frame.assign(last_due=(frame.last_due + 0.6).where(frame.time == 0))), expected)
    recalls = frame[(frame.time == 0) & (frame.last_due == 3) & (frame.y > 1)].assign(time=4)
    with pytest.warns(pysor.DataWarning, match=f"{len(recalls)} visit.* after their subject's last_wave"):
        assert_same(declared(pd.concat([frame, recalls], ignore_index=True)), expected)
    sample = frame.dropna().drop(columns="last_due")
    assert_same(declared(sample, cohort=frame.drop(columns="y")), expected)


def test_baseline_and_previous_are_read_along_the_visits_that_were_made():
    frame = recorded().sample(frac=1, random_state=0)
    by_subject = frame.sort_values("time").groupby("id").y
    frame = frame.assign(first=by_subject.transform("first"), before=by_subject.shift().fillna(frame.y))
    written_out = declared(frame, dropout="~ I(y - before) + first", missed="~ first + y")
    assert_same(declared(frame, dropout="~ I(y - previous(y)) + baseline(y)", missed="~ baseline(y) + y"), written_out)


REFUSED = [
    ({"sampled": True}, "data holds the whole cohort"),
    ({"sampled": "clinic"}, "sampled must be true or false"),
    ({"sampled": 0.5}, "marks nobody"),
    ({"sampled": "ifelse(id > 5, invited, NA)"}, "sampled is missing in"),
    ({"sampled": None}, "nonresponse needs sampled"),
    ({"sampled": "!is.na(y)"}, "Everyone who was chosen has complete data"),
    ({"sampled": None, "nonresponse": None, "sampling": "invited"}, "goes in sampled=|as sampled="),
    ({"nonresponse": "~ y"}, "needs its terms for everyone who was chosen"),
    ({"last_wave": "lastdue"}, "Did you mean 'last_due'"),
    ({"last_wave": "time"}, "same in all of a subject's rows"),
    ({"last_wave": [np.nan] * len(recorded())}, "last_wave is missing"),
    ({"waves": None}, "last_wave needs id and waves"),
    ({"dropout": None, "CORSTR": "exchangeable"}, "missed needs CORSTR='independence'"),
    ({"missed": "~ baseline(y, x)"}, "takes one variable"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_slips_in_declaring_are_refused(changes, message):
    with pytest.raises(pysor.SORError, match=message):
        declared(recorded(), **changes)


def test_the_command_has_a_flag_for_each_declaration(tmp_path, capsys):
    frame = recorded()
    labels = np.array(["in", "early", "middle", "late", "out"])
    frame.assign(visit=labels[frame.time], last_due=labels[frame.last_due]).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    words = ["fit", str(path), "--y-formula=y ~ x + time", "--w1-formula=z ~ 1", "--id=id", "--family=normal"]
    words += [f"--{name.replace('_', '-')}={text}" for name, text in (DECLARED | {"waves": "visit"}).items()]
    words += [f"--cohort={path}", "--method=ipw", "--format=json", "--flow", "--min-count=0"]
    assert main(words) == 2 and "--wave-order" in capsys.readouterr().err
    assert main([*words, f"--wave-order={', '.join(labels)}"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = declared(frame)
    np.testing.assert_allclose(found["coefs"], expected.coefs)
    assert found["flow"]["subjects"] == expected.flow().tidy().subjects.tolist()
    assert found["flow_by_wave"]["wave"] == list(labels)
