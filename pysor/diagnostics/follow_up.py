"""What the check may do about follow-up. It adds weights only where the call says what the schedule was."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pysor.data.formulas import response_names
from pysor.diagnostics.assumptions import LEAVING, MISSED_VISITS, Verdict
from pysor.diagnostics.leaving import Dependence, leaving_test, missed_visits_test
from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, shareable, shareable_wording
from pysor.fitting.fitted import Fitted
from pysor.method.subjects import totals
from pysor.study.entry import EntryWeights
from pysor.study.missed import MissedVisits
from pysor.study.schedule_warnings import Sign, against_one_schedule, event_comes_last, groupings
from pysor.study.user_weights import UserWeights
from pysor.study.visits import (
    IF_DUE_EARLIER,
    Attendance,
    frame_of_visits,
    visits_in_order_of_rows,
    waves_of_sampled_rows,
)

_FAR_FEWER = 0.9  # the share of the fullest wave's visits that the last one has
_MANY_LATE = 0.02  # a share of the subjects
_BEYOND_CHANCE = 3.0  # standard errors
_LAST_WAVE = "last_wave, the last wave at which each subject was due"


@dataclass(frozen=True)
class FollowUpTests:
    """What was found, and what may be done about it.

    Attributes:
        verdicts: Those on leaving and on missed visits, as far as they could be tested.
        visits, dropout, missed: If weights are to be added, the visits and the values of those two arguments.
        assumption: What such weights would take for granted, if the call does not declare it.
        question: Why follow-up may bias the fit though no weights are added, with what to write.
        remarks: What could not be tested, and other things to know.
    """

    verdicts: dict[str, Verdict] = field(default_factory=dict)
    visits: Attendance | None = None
    dropout: str | None = None
    missed: str | None = None
    assumption: SORWarning | None = None
    question: SORWarning | None = None
    remarks: tuple[SORWarning, ...] = ()

    @property
    def arguments(self) -> str:
        given = {"dropout": self.dropout, "missed": self.missed}
        return " and ".join(f"{name}={text!r}" for name, text in given.items() if text is not None)

    def after_failure(self, error: SORError) -> "FollowUpTests":
        """The same, where the weights could not be fitted."""
        text = f"Follow-up depends on the responses, but no fit with {self.arguments} could be made. Try simpler terms."
        question = shareable(ModelWarning(f"{text} {error}"), f"{text} {shareable_wording(error) or ''}".strip())
        return replace(self, visits=None, assumption=None, question=question)


def examine_follow_up(fitted: Fitted, entry: EntryWeights | None) -> FollowUpTests:
    tests = _test_follow_up(fitted, entry)
    remarks = []
    if tests.visits is not None:
        remarks.append(
            "The models of follow-up were chosen from a few forms of the responses and the model's covariates. If it "
            "has another form, or depends on another column that goes with the response, they correct the fit only in "
            "part. Give what you know of it as dropout= and missed=."
        )
    visits = None if fitted.call.waves is None else fitted.visits
    if visits is not None and visits.entered_late >= _MANY_LATE * visits.subject_count:
        remarks.append(f"Some subjects are first seen after the first wave, as if they entered late. {IF_DUE_EARLIER}")
    if visits is not None and visits.has_last_wave and not visits.lost and np.ptp(visits.last) > 0:
        remarks.append(
            "Nobody left before their last_wave, so the fit stands for those who were still followed at each wave. If "
            "last_wave is the last contact, that hides the dropout: give the last wave at which each subject was due."
        )
    return replace(tests, remarks=(*tests.remarks, *(shareable(DataWarning(text)) for text in remarks)))


def _test_follow_up(fitted: Fitted, entry: EntryWeights | None) -> FollowUpTests:
    sampled = fitted.data.sampled
    visits = fitted.visits
    if not fitted.study.by_subject and (visits is None or visits.responses is None):
        return _where_few_visits_are_seen(fitted, visits)
    has_shared_waves = visits is not None
    if visits is None and np.ptp(sampled.subjects.sizes) > 0:
        visits = visits_in_order_of_rows(fitted.call, sampled)
    if visits is None or not (visits.lost or visits.gaps):
        return FollowUpTests()
    if visits.responses is None:
        text = (
            "Some visits were not made. If that depends on the responses it biases the fit, but it could not be "
            "tested, since some visits outside the subgroup have no response. If those are below a limit of detection, "
            "fill in the limit and check again: subset still leaves them out of the model."
        )
        return FollowUpTests(question=shareable(ModelWarning(text)))
    if not fitted.call.says_who_was_due and event_comes_last(visits):
        return _remarking(
            "The response is an event that ends a subject's rows, as in a study of the time to an event. That is not "
            "dropout, so no weights were added. To say so, give each subject's last period as last_wave."
        )
    try:
        with np.errstate(all="ignore"):
            leaving = leaving_test(fitted, visits, entry)
            missed = missed_visits_test(fitted, visits, entry)
    except SORError as error:
        text = "Some visits were not made, but no model of that could be fitted, so it was not tested."
        return FollowUpTests(remarks=(shareable(DataWarning(f"{text} {error}"), text),))

    found = {LEAVING: leaving, MISSED_VISITS: missed}
    names = "IPW without it", "IPW with it"
    verdicts = {name: Verdict(name, each.test, None, names) for name, each in found.items() if each is not None}
    tests = FollowUpTests(verdicts, remarks=_about_the_marker(fitted, leaving, missed))
    suspect = {name for name, verdict in verdicts.items() if verdict.is_suspect}
    if not suspect:
        return tests
    tests = _with_models(tests, fitted, visits, leaving, missed if MISSED_VISITS in suspect else None, suspect)
    if not fitted.call.models_follow_up and _has_weights_by_visit(fitted):
        text = (
            "Which visits are in the data depends on the responses. No weights were added, as your own weights vary "
            "within subjects and may allow for that already. If they do not, the fit can be biased: give last_wave and "
            f"{tests.arguments}."
        )
        return replace(tests, question=shareable(ModelWarning(text)))
    if (obstacle := _obstacle(fitted, visits, has_shared_waves)) is not None:
        return replace(tests, question=_question(fitted, visits, tests.arguments, obstacle))
    if visits.has_last_wave or fitted.call.models_follow_up:
        return replace(tests, visits=visits, assumption=_about_a_change(fitted, visits))
    text = (
        "The weights for follow-up take everyone to have been alive and due up to the largest wave, which no data can "
        f"show. If some died, entered late or had a shorter schedule, they are wrong: give {_LAST_WAVE}."
    )
    return replace(tests, visits=visits, assumption=shareable(ModelWarning(text)))


def _has_weights_by_visit(fitted: Fitted) -> bool:
    given = fitted.prepared.factor(UserWeights)
    if given is None or not fitted.study.by_subject:
        return False
    return not fitted.sample.subjects.is_constant(given.values[fitted.sample.places])


def _about_a_change(fitted: Fitted, visits: Attendance) -> SORWarning | None:
    """A column of changes hides the measurement itself, on which leaving usually depends."""
    assert visits.responses is not None
    if fitted.call.models_follow_up or len(response_names(fitted.data.x.formula)) > 1:
        return None
    if np.ptp(visits.responses[visits.is_first]) > 0 or fitted.model.family.discrete:
        return None
    text = (
        "The response is the same for everyone at the first visit, as a change from baseline is. The weights for "
        "follow-up take leaving to depend on that change. If it depends on the measurement itself they are wrong: "
        "give that column in dropout=."
    )
    return shareable(ModelWarning(text))


def _remarking(text: str) -> FollowUpTests:
    return FollowUpTests(remarks=(shareable(DataWarning(text)),))


def _with_models(
    tests: FollowUpTests,
    fitted: Fitted,
    visits: Attendance,
    leaving: Dependence | None,
    missed: Dependence | None,
    suspect: set[str],
) -> FollowUpTests:
    """`missed` is None unless missed visits matter."""
    dropout = None if fitted.dropout is None else fitted.dropout.formula
    if leaving is not None and (LEAVING in suspect or dropout is None):
        # One who misses all the remaining visits looks like a leaver, so leaving depends on whatever missing does.
        terms = dict.fromkeys([*leaving.terms, *(missed.added if missed else ())])
        dropout = replace(leaving, terms=tuple(terms)).formula
    given = fitted.prepared.factor(MissedVisits)
    of_missed = missed.formula if missed else None if given is None else given.formula
    return replace(tests, dropout=dropout if visits.lost else None, missed=of_missed)


def _obstacle(fitted: Fitted, visits: Attendance, has_shared_waves: bool) -> Sign | None:
    """Why no weights may be added."""
    call = fitted.call
    data = fitted.data
    text = None
    if call.waves is None and not call.models_follow_up:
        text = "the call does not say what the schedule was"
    elif not has_shared_waves:
        text = "waves does not number visits that the subjects share"
    elif data.exclusions.lacking_by_chance and not call.says_who_was_due:
        text = "they would have to count subjects who lack a covariate at each visit, and this call leaves those out"
    if text is not None:
        return Sign(text, text)
    if visits.has_last_wave:
        return None
    source = frame_of_visits(data.sampled, fitted.study)
    groups = groupings(visits, data.sampled, source, data.exclusions.subgroup_columns, call.cluster)
    return against_one_schedule(visits, groups)


def _question(fitted: Fitted, visits: Attendance, arguments: str, obstacle: Sign) -> SORWarning:
    waves = "waves, the number of the planned visit" if visits.column is None else f"waves={visits.column!r}"
    independence = "" if fitted.model.correlation.name == "independence" else ", with CORSTR='independence'"
    return obstacle.warning(
        "Which visits are in the data depends on the responses, and that can bias the fit. No weights were added, as ",
        f"Give {waves} and {_LAST_WAVE}, and check again. If visits that were due are absent, the call then needs "
        f"{arguments}{independence}.",
    )


def _about_the_marker(fitted: Fitted, *found: Dependence | None) -> tuple[SORWarning, ...]:
    arguments = [name for name, each in zip(("dropout", "missed"), found, strict=True) if each and each.marker_matters]
    if not arguments:
        return ()
    text = (
        f"Follow-up also goes with the marker {fitted.study.z.name}. If that was known at entry, put it in "
        f"{' and '.join(arguments)}. If it rests on later visits, as being a case does, leave it out."
    )
    return (shareable(DataWarning(text)),)


def _where_few_visits_are_seen(fitted: Fitted, visits: Attendance | None) -> FollowUpTests:
    """Visits were sampled, and the other visits' responses are not known. Only the size of each wave can be judged."""
    if fitted.call.id is None or fitted.call.models_follow_up or (visits and not (visits.lost or visits.gaps)):
        return FollowUpTests()
    advice = (
        "That needs cohort=, with the response at every visit that was made. Then give waves and last_wave, and check "
        "again for dropout= and missed=."
    )
    if visits is None and not _waves_differ_in_size(fitted):
        return _remarking(
            f"Visits were sampled, so it was not tested whether leaving depends on the response. {advice}"
        )
    text = (
        "Some waves have fewer visits than others. If that depends on the responses it biases the fit, but visits were "
        f"sampled, so it could not be tested. {advice}"
    )
    return FollowUpTests(question=shareable(ModelWarning(text)))


def _waves_differ_in_size(fitted: Fitted) -> bool:
    with suppress(SORError):
        sample = fitted.sample
        wave = pd.factorize(waves_of_sampled_rows(fitted.call, fitted.data.sampled)[sample.places])[0]
        weights = 1 / sample.sampling.at_own_level(sample.z)
        sizes, variances = totals(np.vstack([weights, weights**2]), wave)
        least, most = sizes.argmin(), sizes.argmax()
        shortfall = sizes[most] - sizes[least]
        is_clear = shortfall > _BEYOND_CHANCE * np.sqrt(variances[least] + variances[most])
        return bool(is_clear and sizes[least] < _FAR_FEWER * sizes[most])
    return False
