"""Judging `fit.flow()` by the generator's own counts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from validation.generated.responses import WAVES
from validation.generated.study import Call, Study


def subjects_by_stage(study: Study) -> dict[str, np.ndarray]:
    """The ids at each stage of the flow, in its order."""
    visits = study.visits
    with_data = visits[visits["replied"]]
    inside = with_data.query(study.subset) if study.subset else with_data
    sampled = visits.loc[visits["invited"], "id"].unique()
    fitted = inside.loc[inside["assayed"], "id"].unique()
    return {
        "cohort": visits["id"].unique(),
        "sampled": sampled,
        "no data": np.setdiff1d(sampled, with_data["id"]),
        "outside the subgroup": np.setdiff1d(with_data["id"], inside["id"]),
        "missing values": np.setdiff1d(inside["id"], fitted),
        "fitted": fitted,
    }


def attendance_by_wave(study: Study) -> pd.DataFrame:
    """The fitted subjects at each wave. Each who is due was seen, or missed it and came back, or had left by then."""
    rows = study.population[study.population["id"].isin(subjects_by_stage(study)["fitted"])]
    last_seen = rows["time"].where(rows["seen"]).groupby(rows["id"]).transform("max")
    due = rows["time"].between(rows["first"], rows["last"])
    states = {
        "seen": rows["seen"],
        "due": due,
        "missed": due & ~rows["seen"] & (rows["time"] < last_seen),
        "left": due & (rows["time"] > last_seen),
    }
    return pd.DataFrame(states).groupby(rows["time"]).sum()


def stage_faults(study: Study, call: Call, tidy: pd.DataFrame) -> Iterator[str]:
    """What is wrong with `flow().tidy()`."""
    choices = study.choices
    expected = {stage: len(ids) for stage, ids in subjects_by_stage(study).items()}
    shown = tidy.groupby("stage", sort=False, observed=True)["subjects"].sum().to_dict()
    if list(shown) != [stage for stage in expected if stage in shown]:
        yield f"the stages are {list(shown)}"
        return

    required = {"fitted"}
    # Counts of visits do not say how many subjects there were.
    if choices.has_cohort or (choices.design == "count" and not choices.samples_visits):
        required.add("cohort")
    elif "cohort" in shown:
        yield "the flow has a cohort, though the call does not give its size"
    judged = required | shown.keys()
    if choices.samples_visits:
        # A subject's visits can end at different stages, so only the first and the last have one meaning.
        judged = required
    elif "sampled" in call:
        judged |= expected.keys() - {"cohort"}
    for stage, count in expected.items():
        if stage in judged and shown.get(stage, 0) != count:
            yield f"'{stage}' has {shown.get(stage, 0)} subjects, and should have {count}"


def wave_faults(study: Study, call: Call, by_wave: pd.DataFrame | None) -> Iterator[str]:
    """What is wrong with `flow().by_wave`, for a call that has `waves`."""
    if by_wave is None:
        yield "by_wave is None"
        return
    if study.choices.samples_visits:
        # A visit that was made and not sampled may fairly be counted either way.
        return
    expected = attendance_by_wave(study)
    says_who_was_due = call.keys() & {"last_wave", "dropout", "missed"}
    for column in expected.columns if says_who_was_due else ["seen"]:
        shown = by_wave[column].tolist() if column in by_wave else []
        # The wave of a stray visit may have a row, with nobody in it.
        if shown[:WAVES] != expected[column].tolist() or any(shown[WAVES:]):
            yield f"'{column}' by wave is {shown}, and should be {expected[column].tolist()}"
