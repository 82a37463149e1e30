"""`cluster=`: units such as clinics, which hold whole subjects and are independent of each other."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.table import Table
from pysor.errors import SORError, row_name, suggest
from pysor.method.subjects import Clusters
from pysor.study.design import CohortRows, SampledRows, StudyDesign
from pysor.study.selection import WhoWasSampled

_BEYOND_CHANCE = 0.001


def clusters_of(
    given: Any, study: StudyDesign, sampled: SampledRows, fitted: np.ndarray, scope: Mapping[str, Any]
) -> Clusters:
    """`fitted` says which of the sampled subjects are in the fit. Without `cluster`, each subject is its own."""
    of_subjects = np.arange(max(study.subject_count, len(sampled.subjects)))
    if given is None and (len(fitted) == len(sampled.subjects) or np.array_equal(fitted, of_subjects[: len(fitted)])):
        return Clusters(of_subjects, fitted)
    labels = None
    if given is not None:
        known, labels = _of_subjects(given, study.everyone, sampled, scope)
        labels = np.asarray(labels)[pd.unique(known[fitted])]
        # An outside source of a prevalence counts as a subject, and stays a cluster of its own.
        of_subjects = np.append(known, known.max() + 1 + np.arange(len(of_subjects) - len(known)))
    return Clusters(pd.factorize(np.append(of_subjects[fitted], of_subjects))[0][len(fitted) :], fitted, labels)


def with_counts_as_known(study: StudyDesign, subject_count: int) -> StudyDesign:
    """A table of counts does not say in which clusters the unsampled are, so their scores cannot be summed there."""
    if study.source != "count":
        return study
    return replace(study, sampling=replace(study.sampling, estimated=None), subject_count=subject_count)


def whole_clusters(given: Any, cohort: CohortRows, sampled: SampledRows, drawn: WhoWasSampled) -> np.ndarray | None:
    """The cluster of each of the cohort's subjects, if each cluster is wholly in the sample or wholly out of it.

    It is None if that is not so, or if drawing subjects one by one might well have given the same.
    """
    cluster = _of_subjects(given, cohort, sampled, sampled.scope)[0]
    sizes = np.bincount(cluster)
    taken = np.bincount(cluster, drawn.is_sampled)
    if ((taken > 0) & (taken < sizes)).any():
        return None
    with np.errstate(divide="ignore"):
        all_in = np.bincount(cluster, np.log(drawn.chance))
        all_out = np.bincount(cluster, np.log1p(-drawn.chance))
    return cluster if np.logaddexp(all_in, all_out)[sizes > 0].sum() < np.log(_BEYOND_CHANCE) else None


def _refuse_several_columns(given: Any, table: Table) -> None:
    is_short_list = isinstance(given, list | tuple) and table.index is not None and 0 < len(given) < len(table.index)
    if is_short_list and all(isinstance(name, str) and name in table.names for name in given):
        raise SORError(
            f"cluster takes one column, named as in cluster={given[0]!r}. There is no two-way clustering. If one kind "
            "of cluster lies within another, as wards do in hospitals, give the larger."
        )


def _of_subjects(
    given: Any, everyone: CohortRows | None, sampled: SampledRows, scope: Mapping[str, Any]
) -> tuple[np.ndarray, Any]:
    """The code of the cluster of each of the study's subjects, and the labels that the codes stand for."""
    _refuse_several_columns(given, sampled.table)
    subject = sampled.subjects.of_rows
    if everyone is None:
        codes, labels = _codes(sampled.table, given, scope)
        return _by_subject(codes, sampled.rows, subject, sampled.index, "data"), labels
    if not everyone.is_data and not (isinstance(given, str) and given in everyone.table.names):
        hint = suggest(given, everyone.table.names) if isinstance(given, str) else ""
        raise SORError(
            f"With cohort=, cluster must name a column of cohort, since the unsampled are in clusters too.{hint} If "
            "their clusters are not known, give the cohort's counts as sampling=."
        )
    codes, labels = _codes(everyone.table, given, scope)
    known = _by_subject(codes, np.arange(len(everyone.subject)), everyone.subject, everyone.index, "cohort")
    if not everyone.is_data and given in sampled.table.names:
        own = _by_subject(_codes(sampled.table, given, scope)[0], sampled.rows, subject, sampled.index, "data")
        # The two frames may spell a cluster differently, but they must group the subjects alike.
        if (differs := pd.factorize(own)[0] != pd.factorize(known[: len(own)])[0]).any():
            who = sampled.subject_of(sampled.subjects.edges[differs.argmax()])
            raise SORError(f"{given} puts {who} in one cluster in data, and in another in cohort. They must agree.")
    return known, labels


def _codes(table: Table, given: Any, scope: Mapping[str, Any]) -> tuple[np.ndarray, Any]:
    if isinstance(given, str) and table.names and given not in table.names:
        raise SORError(f"cluster={given!r} is not a column of data.{suggest(given, table.names)}")
    if not isinstance(given, str) and np.ndim(given) != 1:
        raise SORError(f"cluster must be a column's name or one value per row, not {given!r:.60}.")
    return vectors.subject_codes(table.vector(given, "id", scope))  # a cluster is a label, just as an id is


def _by_subject(codes: np.ndarray, rows: np.ndarray, subject: np.ndarray, index: pd.Index, frame: str) -> np.ndarray:
    if len(codes) != len(index):
        raise SORError(f"cluster has {len(codes):,} value(s), but the data has {len(index):,} rows. Give one per row.")
    codes, of_subjects = codes[rows], np.empty(subject.max() + 1, dtype=np.intp)
    if (codes < 0).any():
        raise SORError(f"In {frame}, cluster is missing in {row_name(index, rows[codes.argmin()])}. Give it for all.")
    of_subjects[subject] = codes
    if (moved := of_subjects[subject] != codes).any():
        raise SORError(
            f"A cluster must hold whole subjects, but the subject in {row_name(index, rows[moved.argmax()])} of "
            f"{frame} is in two. If each cluster numbers its subjects from 1, give each its own id. If "
            "subjects moved, give each the cluster in which it began."
        )
    return of_subjects
