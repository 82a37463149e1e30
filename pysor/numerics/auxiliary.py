"""Fitting the auxiliary model of `method/auxiliary.py`, on an orthonormal basis for its matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.errors import SORError
from pysor.method.auxiliary import auxiliary_matrix, level_probabilities, sampling_offsets
from pysor.method.tilt import HFunction, Tilt
from pysor.numerics.basis import Basis, orthonormalise, unbounded_coefficients
from pysor.numerics.blocks import blockwise
from pysor.numerics.logistic import fit_logistic
from pysor.numerics.problem import Sample

_IMPOSSIBLE = -60.0  # the logit that stands for a level which a stratum does not have


@dataclass(frozen=True)
class AuxiliaryFit:
    """The fitted auxiliary model.

    Attributes:
        gamma: The coefficients of [W1, h(Y) W2] for each level's logit, (J, columns). They are 0 where aliased.
        basis: An orthonormal basis for that matrix.
        finite_directions: The directions in which the fit is finite, (J, columns of the basis, parameters).
            The sandwich's parameters for gamma lie along them.
        fitted: lambda_S, the chance in the sample of each level from 1 up, (J, n).
        tilt: The tilt that follows.
    """

    gamma: np.ndarray
    basis: Basis
    finite_directions: np.ndarray
    fitted: np.ndarray
    tilt: Tilt

    @cached_property
    def to_gamma(self) -> np.ndarray:
        """d gamma / d parameters, (J, columns, parameters)."""
        return self.basis.transform @ self.finite_directions

    def logit_slopes(self, rows: slice) -> np.ndarray:
        """d logit / d parameters at the rows' own responses, (J, parameters, rows)."""
        return self.finite_directions.swapaxes(1, 2) @ self.basis.columns[:, rows]

    def unbounded(self) -> np.ndarray:
        """Which of gamma stand for infinity, (J * columns,)."""
        levels, columns, parameters = self.finite_directions.shape
        if parameters == levels * columns:
            return np.zeros(self.gamma.size, dtype=bool)
        transform = np.kron(np.eye(levels), self.basis.transform)
        return unbounded_coefficients(transform, self.finite_directions.reshape(levels * columns, parameters))


def fit_auxiliary(sample: Sample, h: HFunction) -> AuxiliaryFit:
    """Solve equation (14)."""
    observed, sampling = h(sample.y), sample.sampling
    basis = orthonormalise(auxiliary_matrix(sample.w1, sample.w2, observed), overwrite=True)
    if sum(j >= len(sample.w1) for j in basis.aliased) == len(observed) * len(sample.w2):
        raise SORError(
            "The auxiliary model does not depend on the response, so it could correct nothing: every column of "
            "h(y) * w2_formula is zero or repeats w1_formula. Check that hfunc varies over the responses, that "
            "w2_formula has a term, and that the response is not in w1_formula."
        )
    ordinary = offsets = sampling_offsets(sampling.probabilities) + sample.w1_offset
    in_population = sample.w1_offset
    if sampling.possible is not None:
        penalties = np.where(sampling.possible, 0, _IMPOSSIBLE)
        ruled_out = penalties[1:] - penalties[0]
        offsets, in_population = ordinary + ruled_out, in_population + ruled_out
    fit = fit_logistic(basis, sample.z, offsets, sample.weights, ordinary)

    levels, gamma = len(offsets), fit.coefficients @ basis.transform.T
    first, second = gamma[:, : len(sample.w1)], gamma[:, len(sample.w1) :].reshape(levels, len(observed), -1)
    by_row = np.empty((levels, 1 + len(observed), len(sample.y)))
    np.add(first @ sample.w1, in_population, out=by_row[:, 0])
    np.matmul(second, sample.w2, out=by_row[:, 1:])

    def in_sample(rows: slice) -> tuple[np.ndarray]:
        return (level_probabilities(fit.coefficients @ basis.columns[:, rows] + offsets[:, rows]),)

    directions = fit.finite_directions.reshape(levels, len(basis), fit.finite_directions.shape[1])
    (fitted,) = blockwise(len(sample.y), in_sample)
    return AuxiliaryFit(gamma, basis, directions, fitted, Tilt(by_row, sampling.ratios, h))
