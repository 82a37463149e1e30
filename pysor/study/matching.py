"""Finding the data's subjects and visits in a cohort that is another frame."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors, words
from pysor.data.table import Table
from pysor.errors import SORError, listing, suggest
from pysor.formula.values import level_label


def subjects_in_cohort(id_name: object, ids: Any, cohort: Table) -> tuple[np.ndarray, np.ndarray]:
    """A number for the subject of each of the cohort's rows, and that number for each of the data's `ids`."""
    if not isinstance(id_name, str):
        raise SORError(
            "With cohort=, id must name a column that both data and cohort have, so that they can be matched."
        )
    if id_name not in cohort.names:
        raise SORError(f"cohort has no column {id_name!r}, which is the id.{suggest(id_name, cohort.names)}")
    codes, labels = vectors.subject_codes(cohort.vector(id_name, "id", {}))
    return codes, _find_subjects(id_name, pd.Index(np.asarray(ids)), pd.Index(np.asarray(labels)))


def visits_in_cohort(
    waves: Any, data: Table, subject_in_data: np.ndarray, cohort: Table, subject_in_cohort: np.ndarray
) -> np.ndarray:
    """The cohort's row for each of the data's. The two frames' subjects have the same numbers here.

    Without `waves`, any column will do that both frames have, and that finds exactly one row for each.
    """
    shared = [name for name in cohort.names if name in data.names]
    for name in [waves] if isinstance(waves, str) and waves in shared else shared:
        with suppress(TypeError):  # a column that nothing uses may hold anything
            visit = shared_codes(*(np.asarray(table.raw(name), object) for table in (data, cohort)))
            keys = np.append(subject_in_data, subject_in_cohort) * (visit.max() + 1) + visit
            of_cohort = pd.Index(keys[len(subject_in_data) :])
            if of_cohort.is_unique:
                rows = of_cohort.get_indexer(keys[: len(subject_in_data)])
                if (rows[subject_in_data >= 0] >= 0).all():
                    return rows
    raise SORError(
        "Visits were sampled, so sampled= must find each visit of data in cohort, just once. Give both frames the "
        "number of the visit, and name that column as waves."
    )


def shared_codes(in_data: np.ndarray, in_cohort: np.ndarray) -> np.ndarray:
    """A code for each value of a column in the data and then in the cohort. The level "1" is the number 1."""
    codes, distinct = pd.factorize(np.concatenate([in_data, in_cohort]), use_na_sentinel=False)
    if 0 < sum(isinstance(value, str) for value in distinct) < len(distinct):
        labels = [None if pd.isna(value) else level_label(value) for value in distinct]
        codes = pd.factorize(np.array(labels, dtype=object), use_na_sentinel=False)[0][codes]
    return np.asarray(codes)


def _find_subjects(name: str, sampled: pd.Index, everyone: pd.Index) -> np.ndarray:
    """The place of each sampled id among the cohort's distinct ids."""
    if (everyone.dtype.kind in "iuf") != (sampled.dtype.kind in "iuf"):
        # One file may have its ids as numbers, and the other as text.
        everyone, sampled = everyone.map(level_label), sampled.map(level_label)
    places = everyone.get_indexer(sampled)
    if not (absent := places < 0).any():
        return places
    texts = [ids.map(level_label) for ids in (sampled, everyone)]
    bare = [ids.str.replace(r"^0+(?=\d+$)", "", regex=True) for ids in texts]
    # A spreadsheet drops leading zeros. That explains the ids only if one file has none left, and no two become one.
    if any(map(pd.Index.equals, bare, texts)) and all(ids.is_unique for ids in bare) and bare[0].isin(bare[1]).all():
        return bare[1].get_indexer(bare[0])
    alike = dict(zip(map(_plainest, texts[1]), texts[1], strict=True))
    twin = next((text for text in texts[0][absent] if _plainest(text) in alike), None)
    cause = "The cohort is everyone who could have been sampled, including those who were."
    if twin is not None:
        cause = (
            f"Data has {twin!r} where cohort has {alike[_plainest(twin)]!r}. If they are one subject, give the ids the "
            "same leading zeros, letter case and punctuation in both."
        )
    raise SORError(
        f"{absent.sum():,} sampled subject(s) are not in cohort: {name} {listing(sampled[absent], 5)}. "
        f"Its ids are {listing(everyone, 3)}. {cause}"
    )


def _plainest(text: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", words.without_zero_fraction(text).casefold())
