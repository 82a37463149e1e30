"""The estimators. Each solves its estimating equations in turn, and lists them for the sandwich."""

from dataclasses import replace
from typing import ClassVar

from pysor.method.sandwich import Equation
from pysor.method.weights import Weights, inverse_probability_weights, smoothed_weights
from pysor.numerics.auxiliary import AuxiliaryFit, fit_auxiliary
from pysor.numerics.basis import Basis
from pysor.numerics.gee import solve_gee
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import Solution
from pysor.numerics.stacking import auxiliary_equation, response_equations


class Estimator:
    """A way to estimate the population model. The attributes say what it needs, so that no other file need know."""

    name: ClassVar[str]  # as `fit.method` gives it
    title: ClassVar[str]  # the first line of the summary
    uses_probabilities: ClassVar[bool] = True
    uses_auxiliary_model: ClassVar[bool] = False
    uses_distribution: ClassVar[bool] = False  # otherwise the family is only a working variance
    uses_cohort: ClassVar[bool] = False

    def population_weights(self, sample: Sample) -> Weights:
        """The factor by which the sample's rows stand for the population's."""
        return inverse_probability_weights(sample.sampling, sample.z)

    def solve(self, sample: Sample, model: Model, near: Solution | None = None) -> Solution:
        """`near` is a solution for the same rows and weights. It gives a start, and any auxiliary model."""
        return solve_gee(sample.reweighted(self.population_weights(sample)), model, near=near)

    def equations(self, solution: Solution, x: Basis) -> list[Equation]:
        """Those of the mean, whose model matrix is `x`, and of the dispersion; then those that the weights carry."""
        return [*response_equations(solution, x), *solution.sample.weighting.equations]


def auxiliary_model(sample: Sample, model: Model, near: Solution | None) -> AuxiliaryFit:
    return (near and near.auxiliary) or fit_auxiliary(sample, model.h)


class SOR(Estimator):
    """The paper's estimator (Section 3): the auxiliary model, then GEE on the moments of the sampled density."""

    name, title = "SOR", "Sequential offsetted regression"
    uses_auxiliary_model = uses_distribution = True

    def solve(self, sample: Sample, model: Model, near: Solution | None = None) -> Solution:
        auxiliary = auxiliary_model(sample, model, near)
        return replace(solve_gee(sample, model, auxiliary.tilt, near), auxiliary=auxiliary)

    def equations(self, solution: Solution, x: Basis) -> list[Equation]:
        assert solution.auxiliary is not None
        of_tilt = auxiliary_equation(solution.sample, solution.auxiliary), *solution.sample.sampling.equations
        return [*super().equations(solution, x), *of_tilt]


class Smoothed(Estimator):
    """The paper's auxiliary model, then GEE on the population's moments with each residual divided by rho(Y)."""

    name, title = "smoothed", "GEE with smoothed weights"
    uses_auxiliary_model = True

    def solve(self, sample: Sample, model: Model, near: Solution | None = None) -> Solution:
        auxiliary = auxiliary_model(sample, model, near)
        equation = auxiliary_equation(sample, auxiliary)
        weights = smoothed_weights(sample.sampling, auxiliary.tilt, sample.y, auxiliary.logit_slopes, equation)
        return replace(solve_gee(sample.reweighted(weights), model, near=near), auxiliary=auxiliary)


class Calibrated(Estimator):
    """GEE with inverse probability weights that are raked until the sample matches the cohort."""

    name, title = "calibrated", "GEE with weights calibrated to the cohort"
    uses_cohort = True

    def population_weights(self, sample: Sample) -> Weights:
        assert sample.raking is not None  # `fit_by` has chosen it, once for the fit and all its refits
        return sample.raking.weights(sample.places, sample.redraw)


class IPW(Estimator):
    """GEE with inverse probability weights (Section 3.5)."""

    name, title = "IPW", "GEE weighted by inverse sampling probabilities"


class Naive(Estimator):
    """Plain GEE, which is right only if the sampling caused no bias."""

    name, title = "naive", "Naive GEE (the sampling is ignored)"
    uses_probabilities = False

    def population_weights(self, sample: Sample) -> Weights:
        return Weights()


# By the names that `method=` takes.
ESTIMATORS = {kind.name.lower(): kind() for kind in (SOR, Smoothed, Calibrated, IPW, Naive)}
