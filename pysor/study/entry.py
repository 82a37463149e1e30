"""Each subject's weight at entry, by which the models of leaving and of missed visits stand for the population."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysor.method.sampling import Sampling
from pysor.method.sandwich import ByRow, Derivative, Equation, RowTerms, times
from pysor.method.scores import Slopes
from pysor.method.shares import take_rows
from pysor.method.subjects import add_by_group
from pysor.method.weights import Redraw, WeightFactor, Weights, inverse_probability_weights
from pysor.numerics.blocks import row_blocks
from pysor.study.design import SampledRows, StudyDesign


@dataclass(frozen=True)
class EntryWeights:
    """One over the chance of being sampled, times the factors for nonresponse and for a first phase.

    It is the design's own chance under every estimator. Unweighted, those models are biased if Z uses later visits.

    Attributes:
        sampling, z: The probabilities and the level of Z, for the first row of each sampled subject.
        places, rows: Where those rows are among the sampled, and in the data.
        factors: The other factors, which hold for a whole subject.
        uses_design: It is false for the naive fit, which ignores the sampling.
    """

    sampling: Sampling
    z: np.ndarray
    places: np.ndarray
    rows: np.ndarray
    factors: tuple[WeightFactor, ...]
    uses_design: bool = True

    @classmethod
    def of(cls, sampled: SampledRows, study: StudyDesign, factors: tuple[WeightFactor, ...]) -> "EntryWeights":
        """`study` must be the design of all the sampled rows."""
        places = sampled.subjects.edges[:-1]
        z = study.z.values[places].astype(np.intp)
        return cls(study.sampling.take(places), z, places, sampled.rows[places], factors)

    @cached_property
    def weights(self) -> Weights:
        return self.redrawn(None)

    @cached_property
    def log_slopes(self) -> Slopes:
        return self.weights.log_slopes(slice(None))

    def redrawn(self, redraw: Redraw | None) -> Weights:
        weights = Weights()
        if self.uses_design:
            sampling = self.sampling if redraw is None else self.sampling.with_estimate(redraw.estimated)
            weights *= inverse_probability_weights(sampling, self.z)
        for factor in self.factors:
            weights *= factor.weights(self.places, redraw)
        return weights


def weights_of_rows(entry: EntryWeights | None, subject: np.ndarray, redraw: Redraw | None) -> np.ndarray | None:
    """The weight of rows of these subjects. In a bootstrap sample, it counts each time that the subject was drawn."""
    values = None if entry is None else (entry.weights if redraw is None else entry.redrawn(redraw)).values
    if redraw is None:
        return None if values is None else values[subject]
    return redraw.draws[subject] * (1.0 if values is None else values[subject])


@dataclass(frozen=True)
class LogisticScore:
    """The equation sum v x residual = 0, where v is the entry weight of a row's subject.

    Attributes:
        name, transform: As in `Equation`.
        columns: x for each row, (parameters, rows).
        residual, slope: Each row's residual, and minus its derivative by the logit.
        subject: The study's number for each row's subject.
        entry: The subjects' weights, if they have any.
    """

    name: str
    transform: np.ndarray
    columns: ByRow
    residual: np.ndarray
    slope: np.ndarray
    subject: np.ndarray
    entry: EntryWeights | None = None

    @property
    def equations(self) -> tuple[Equation, ...]:
        """This equation, and those that estimated its weights."""
        in_brief = self._in_brief if isinstance(self.columns, np.ndarray) else None
        equation = Equation(self.name, self.transform, in_study=self._in_study, in_brief=in_brief)
        if self.entry is None:
            return (equation,)
        squared = Equation(self.name, self.transform, in_study=self._with_squared_weights)
        return (replace(equation, with_squared_weights=squared), *self.entry.weights.equations)

    def _in_study(self) -> Iterator[tuple[np.ndarray, RowTerms]]:
        yield self.subject, self._shared_terms

    def _with_squared_weights(self) -> Iterator[tuple[np.ndarray, RowTerms]]:
        yield self.subject, self._terms(2)

    def _in_brief(self) -> Iterator[tuple[np.ndarray, RowTerms]]:
        yield self._summed

    @cached_property
    def _summed(self) -> tuple[np.ndarray, RowTerms]:
        """The information as one matrix. An entry weight holds for a whole subject, so its rows are added up first."""
        weights = weights_of_rows(self.entry, self.subject, None)
        slope = self.slope if weights is None else self.slope * weights
        blocks = ((self.columns[:, rows], slope[rows]) for rows in row_blocks(len(slope)))
        information = sum((block * of_block) @ block.T for block, of_block in blocks)
        derivatives = [Derivative(self.name, information, np.eye(len(self.columns)))]
        if self.entry is None or weights is None:
            return self.subject, RowTerms(self.columns * self.residual, derivatives)

        scores = np.zeros((len(self.columns), len(self.entry.places)))
        for rows in row_blocks(len(slope)):
            add_by_group(scores, self.subject[rows], self.columns[:, rows] * (self.residual[rows] * weights[rows]))
        derivatives += [Derivative(other, scores, -slopes) for other, slopes in self.entry.log_slopes.items()]
        return np.arange(len(self.entry.places)), RowTerms(scores, derivatives)

    @cached_property
    def _shared_terms(self) -> RowTerms:
        """They are large, and the same in every fit that has these weights."""
        return self._terms(1)

    def _terms(self, power: int) -> RowTerms:
        weights = weights_of_rows(self.entry, self.subject, None)
        factor = 1.0 if weights is None else weights**power
        scores = times(self.columns, self.residual * factor)
        derivatives = [Derivative(self.name, times(self.columns, self.slope * factor), self.columns)]
        if self.entry is not None:
            for other, by_subject in self.entry.log_slopes.items():
                derivatives.append(Derivative(other, scores, take_rows(-by_subject, self.subject)))
        return RowTerms(scores, derivatives)
