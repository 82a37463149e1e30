"""The flow of subjects, against counts that are made from the frames."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pysor
from pysor.results.render.drawing import wrapped
from tests.as_run import CHANCES, declared, population, recorded
from tests.samples import quietly

PLAIN = dict.fromkeys(["sampled", "nonresponse", "waves", "last_wave", "dropout", "missed"])


def stages(flow):
    return {f"{row.stage}: {row.reason}".removesuffix(": "): row.subjects for row in flow.tidy().itertuples()}


def with_gaps():
    frame = recorded()
    return frame.assign(x=frame.x.where(frame.id % 11 > 0), w=frame.age.where(frame.id % 7 > 0))


def test_every_subject_is_at_one_stage():
    frame = with_gaps()
    with quietly():
        result = declared(frame, y_formula="y ~ x + w", w1_formula="z ~ 1", subset="age < 1")
    subjects = frame.drop_duplicates("id")
    replied = subjects[subjects.y.notna()]
    inside = replied[replied.age < 1]
    assert stages(result.flow()) == {
        "cohort": len(subjects),
        "sampled": subjects.invited.sum(),
        "no data": subjects.invited.sum() - len(replied),
        "outside the subgroup: age < 1": len(replied) - len(inside),
        "missing values: x": inside.x.isna().sum(),
        "missing values: w": (inside.x.notna() & inside.w.isna()).sum(),
        "fitted": len(inside.dropna()),
    }


def test_a_stage_that_the_call_does_not_determine_is_left_out():
    frame = recorded()
    flow = declared(frame, **PLAIN).flow()
    assert list(stages(flow)) == ["cohort", "fitted"] and flow.by_wave is None and "Give sampled=" in str(flow)
    known = PLAIN | {"cohort": None, "sampling": {"z": [0, 1], "probability": CHANCES}, "waves": "time"}
    flow = declared(frame.dropna(), **known).flow()
    assert list(stages(flow)) == ["sampled", "fitted"]
    assert flow.by_wave.to_dict("list") == {"wave": [0, 1, 2, 3, 4], "seen": frame.groupby("time").y.count().tolist()}


def test_each_who_was_due_was_seen_or_missed_the_wave_or_had_left():
    rows = population().query("replied")
    last_seen = rows.time.where(rows.seen).groupby(rows.id).transform("max")
    due = rows.time <= rows.last_due
    states = {"seen": rows.seen, "due": due, "missed": ~rows.seen & (rows.time < last_seen)}
    expected = pd.DataFrame(states | {"left": due & (rows.time > last_seen)}).groupby(rows.time.rename("wave")).sum()
    pd.testing.assert_frame_equal(declared(recorded()).flow().by_wave, expected.reset_index())


def diagram(flow):
    figure = flow.plot()
    pyplot.close(figure)
    return [text.get_text() for text in figure.axes[0].texts if text.get_text()]


def test_the_flow_says_where_one_who_lacks_two_values_is_counted():
    with quietly():
        flow = declared(with_gaps(), y_formula="y ~ x + w", w1_formula="z ~ 1").flow()
    assert "counted under the first" in str(flow) and "counted under the first" in " ".join(diagram(flow)[3].split())
    assert "under the first" not in str(declared(recorded()).flow())


def test_the_diagram_counts_the_fitted_who_were_lost_unless_they_are_few(tmp_path):
    frame = recorded()
    last = frame.dropna().query("age < 1").groupby("id").last()
    lost = last.index[last.time < last.last_due]
    with quietly():
        result = declared(frame, subset="age < 1")
        of_few = declared(frame[~frame.id.isin(lost[3:])], subset="age < 1")
        result.save(tmp_path / "fit.json")
    for flow in (result.flow(), pysor.load(tmp_path / "fit.json").flow()):
        assert diagram(flow)[-1].split()[-4:] == ["follow-up", "(n", "=", f"{len(lost)})"]
    assert diagram(of_few.flow())[-1].endswith("(n = 3)")
    assert diagram(of_few.flow(min_count=5))[-1].endswith("(n hidden)")
    assert "lost" not in diagram(declared(frame, **PLAIN | {"waves": "time"}).flow())[-1]


def test_the_diagram_counts_the_sampled_visits_and_clusters():
    frame = population().assign(y=lambda d: d.y.where(d.index % 7 < 2), taken=lambda d: d.index % 7 < 3)
    model = {"y_formula": "y ~ x", "id": "id", "family": "normal", "method": "ipw"}
    with quietly():
        boxes = diagram(pysor.sor(**model, data=frame, cohort=frame, sampled="taken").flow())
    assert boxes[0] == "Cohort\n(n = 1,200 subjects)\nVisits (n = 6,000)"
    assert f"Visits (n = {frame.taken.sum():,})" in boxes[1] and f"Visits (n = {frame.y.count():,})" in boxes[-1]
    frame = population().query("time == 0").assign(y=lambda d: d.y.where(d.clinic < 25))
    with quietly():
        boxes = diagram(pysor.sor(**model, data=frame, cohort=frame, cluster="clinic").flow())
    assert "Clusters (n = 60)\nClusters sampled (n = 25)" in boxes[0]
    frame = frame.assign(taken=frame.clinic < 25)
    with quietly():
        boxes = diagram(pysor.sor(**model, data=frame, cohort=frame, cluster="clinic", sampled="taken").flow())
    assert boxes[0].endswith("Clusters (n = 60)")
    assert next(box for box in boxes if box.startswith("Sampled")).endswith("Clusters sampled (n = 25)")


def test_a_count_is_never_broken_across_lines():
    for length in range(20, 45):
        assert "(n = 4,351 subjects)" in wrapped(f"{'x' * length} (n = 4,351 subjects)", 42)


def test_the_subgroups_condition_is_not_given_as_the_reason_for_leaving_anyone_out():
    frame = recorded().assign(w=lambda d: 1.0 * (d.id % 5 > 0))
    replied = frame.dropna().drop_duplicates("id")
    with quietly():
        text = " ".join(str(declared(frame, subset="age < 1", weights="w").flow()).split())
    assert f"Outside the subgroup defined by age < 1 {((replied.age >= 1) & (replied.w > 0)).sum()} " in text
    assert f"Outside the subgroup: a weight of 0 {(replied.w == 0).sum()} " in text


@pytest.mark.parametrize("size", [None, (6.4, 4.8), (4, 6), (9, 3)])
def test_the_diagram_has_every_count_and_no_text_runs_out_of_its_box(size):
    with quietly():
        flow = declared(with_gaps(), y_formula="y ~ x + w", w1_formula="z ~ 1").flow()
    ax = size and pyplot.subplots(figsize=size)[1]
    figure = flow.plot(ax, labels={"w": "a covariate whose name goes on for very much longer than any box is wide"})
    (axes,) = figure.axes
    texts = [text for text in axes.texts if text.get_text()]
    assert all(any(f"n = {count:,})" in text.get_text() for text in texts) for count in flow.tidy().subjects)
    figure.canvas.draw()
    for text, box in zip(texts, axes.patches, strict=True):
        inner, outer = text.get_window_extent(), box.get_window_extent()
        assert outer.x0 < inner.x0 and inner.x1 < outer.x1 and outer.y0 < inner.y0 and inner.y1 < outer.y1
    pyplot.close(figure)


@pytest.mark.parametrize("source", ["asked", "loaded"])
def test_a_small_count_is_hidden_with_one_that_would_give_it_away(source, tmp_path):
    frame = recorded()
    frame["x"] = frame.x.mask(frame.id.isin(frame.dropna().id.unique()[:2]))
    with quietly():
        result = declared(frame)
    result.save(tmp_path / "fit.json")
    found = stages(result.flow(min_count=5) if source == "asked" else pysor.load(tmp_path / "fit.json").flow())
    assert stages(result.flow())["missing values: x"] == 2 and np.isnan(found["missing values: x"])
    assert np.isnan([found["sampled"], found["no data"]]).sum() == 1 and found["fitted"] == result.n_clusters
