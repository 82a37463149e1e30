"""Whether some counts, added and subtracted in any way, give the size of a set of very few subjects.

They do if the set's indicator is in their span. Each of its k subjects then has a leverage of at least 1 / k there.
So the search need not try every set: it keeps the subjects of high leverage, and the part of the span that is theirs.
"""

import numpy as np
from scipy import sparse

_ROUNDING = 1e-7
_RANK = 1e-13  # an eigenvalue, as a share of the largest
_BLOCK = 2_000_000  # numbers


def distinct_subjects(vectors: sparse.csr_array, min_count: int) -> np.ndarray:
    """At most `min_count` of each set of subjects who are in just the same counts. More would tell nothing new."""
    signature = np.random.default_rng(0).random(vectors.shape[0]) @ vectors
    order = np.argsort(signature, kind="stable")
    ordered = signature[order]
    place = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return np.asarray(order[place < min_count])


def exposed_subjects(vectors: sparse.csr_array, min_count: int) -> np.ndarray:
    """Those who could be in such a set if every count were shown."""
    products = (vectors @ vectors.T).toarray()
    scale = 1 / np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    squares, axes = np.linalg.eigh(products * np.outer(scale, scale))
    is_used = squares > _RANK * squares.max()
    to_basis = scale[:, None] * axes[:, is_used] / np.sqrt(squares[is_used])
    subjects = sparse.csr_array(vectors.T)
    step = 1 + _BLOCK // len(products)
    blocks = (subjects[start : start + step] @ to_basis for start in range(0, subjects.shape[0], step))
    leverages = np.concatenate([np.square(block).sum(axis=1) for block in blocks])
    # The margin is for rounding, and still leaves out the subjects of a count of just `min_count`.
    return np.flatnonzero(leverages > 1 / (min_count - 0.5))


def small_set_count(basis: np.ndarray, min_count: int) -> int:
    """The dimension of a part of the span that holds every such set. `basis` has its orthonormal rows, by subject.

    It may hold a little more, and so errs on the side of hiding.
    """
    while True:
        basis = basis[:, np.square(basis).sum(axis=0) >= 1 / (min_count - 1) - _ROUNDING]
        if not basis.size:
            return 0
        _, lengths, directions = np.linalg.svd(basis, full_matrices=False)
        is_whole = lengths > 1 - _ROUNDING  # these directions have nothing outside the subjects that are kept
        if is_whole.sum() == len(basis):
            return len(basis)
        basis = directions[is_whole]
