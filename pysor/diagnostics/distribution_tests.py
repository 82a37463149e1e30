"""Score tests of SOR's fitted distribution: its variance, how that changes, its skewness and its tails."""

from dataclasses import replace

import numpy as np

from pysor.diagnostics.covariates import LEAST_SUBJECTS, Covariate
from pysor.diagnostics.evidence import BROAD, TermTest, score_test
from pysor.diagnostics.spread import change_of_variance, distribution_name
from pysor.fitting.fitted import Fitted
from pysor.method.auxiliary import AUXILIARY
from pysor.method.families import DispersedFamily
from pysor.method.tilt import sample_probabilities
from pysor.numerics.blocks import part
from pysor.numerics.masses import MassChunk, Masses, RowBlock

_COMMONEST = 3.0  # the weight of the test for overdispersion, the fault that counts most often have
_NO_INFORMATION = 1e-12  # the share of a variance, left after a regression, below which nothing remains to test
_SPREAD, _SKEWNESS, _TAILS = range(3)


def distribution_tests(sor: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """`sor` is the fit under independence. The advice is how to keep SOR, where there is a way."""
    if len(sor.sample.subjects) < LEAST_SUBJECTS:
        return []
    test, label = _MomentTest(sor), distribution_name(sor)
    constant = np.ones((1, len(sor.sample.y)))
    fitted_already = constant if sor.sample.g is None else sor.sample.g.columns
    of_shape = f"the responses do not have the {label} shape"
    tests = [
        TermTest(test.p_value(_SKEWNESS, constant[0]), of_shape, ""),
        TermTest(test.p_value(_TAILS, constant[0]), of_shape, "", weight=BROAD),
    ]
    if not sor.solution.delta.size:
        # Fitted means lie nearer the responses than the true ones. This is Dean and Lawless's correction for that.
        absorbed = float(sor.sample.weigh(_leverages(sor)) @ np.sqrt(test.variances[_SPREAD] / 2))
        is_excess = test.score(_SPREAD, constant[0]) + absorbed > 0
        omission = f"the variance is {'above' if is_excess else 'below'} that of the {label} model"
        advice = change_of_variance(sor, is_excess=is_excess, term=None)
        tests.append(TermTest(test.p_value(_SPREAD, constant[0], absorbed), omission, advice, weight=_COMMONEST))
    for covariate in covariates:
        omission = f"the variance does not follow the {label} model as {covariate.name} changes"
        advice = change_of_variance(sor, is_excess=False, term=covariate.name)
        columns = covariate.columns
        if len(columns) > 1:  # the reference level is tested like the others
            columns = np.vstack([1 - columns.sum(axis=0), columns])
        for column in columns:
            p_value = test.p_value(_SPREAD, test.unexplained(column, fitted_already))
            tests.append(TermTest(p_value, omission, advice, covariate, 1 / len(columns)))
    return tests


def _leverages(sor: Fitted) -> np.ndarray:
    """The sandwich variance of each row's fitted mean in the sample, over the variance of its response."""
    sample, estimate = sor.sample, sor.solution
    deviation = np.sqrt(estimate.point.moments.variance)
    d = sample.x.columns * (sor.solution.point.natural_by_eta * deviation)
    scores = sample.cluster_totals(d * sample.weigh((sample.y - estimate.point.moments.mean) / deviation))
    influence = np.linalg.solve(sample.weigh(d) @ d.T, scores)
    return np.asarray(np.einsum("pn,pn->n", influence @ influence.T @ d, d))


class _MomentTest:
    """Tests that the sum of c u(Y) has mean 0, for a column c and one of three functions u of the response.

    Each u is taken less its regression, under the row's sampled density, on 1, y and the functions before it.
    So an error in the fitted mean or dispersion does not move the sum. An error in the tilt does, by
    -Cov(u, d log rho), and the variance allows for that through each cluster's influence on the tilt.

    Attributes:
        residuals, variances: u(Y) and its variance under the model, (3, n).
        by_tilt: Cov(u, d log rho) by each row's coefficients of the tilt, (3, J, 1 + H, n).
        by_log_ratios: The same by log(pi_k / pi_0), (3, J, n).
    """

    def __init__(self, sor: Fitted) -> None:
        self.sample, self.solution, self.plain_influence = sor.sample, sor.solution, sor.plain_influence
        assert self.solution.auxiliary is not None
        tilt = self.solution.auxiliary.tilt
        self.residuals, self.variances = np.empty((2, 3, len(self.sample.y)))
        self.by_tilt = np.empty((3, *tilt.coefficients.shape))
        self.by_log_ratios = np.zeros((3, *tilt.ratios.shape))
        masses = Masses(replace(sor.model, family=self.solution.family), tilt)
        with np.errstate(all="ignore"):
            for block in masses(self.solution.point.mean, self.solution.point.nuisance):
                terms = block.nodes.tilt_terms
                for chunk in block.chunks:
                    rows, density = chunk.rows, chunk.mass / chunk.mass.sum(axis=0)
                    u = _orthogonal(self._functions(block, chunk), density)[1:]
                    weighted = u[:, :-1] * density
                    self.residuals[:, rows] = u[:, -1]
                    self.variances[:, rows] = np.einsum("fkn,fkn->fn", weighted, u[:, :-1])
                    self.by_tilt[..., rows] = terms.T @ (weighted[:, None] * tilt.log_rho_slopes(terms, rows))
                    if self.sample.sampling.estimated is not None:
                        sampled = sample_probabilities(tilt.population(terms, rows), tilt.ratios[:, None, rows])
                        self.by_log_ratios[..., rows] = (weighted[:, None] * sampled).sum(axis=2)

    def _functions(self, block: RowBlock, chunk: MassChunk) -> np.ndarray:
        """The Pearson residual r and the three u, at each node and then at the row's own response."""
        group, family, rows = block.nodes.group, self.solution.family, chunk.rows
        nodes, own = group.nodes[:, None], self.sample.y[rows]
        residual = _with_own(nodes, own) - self.solution.point.moments.mean[rows]
        r = residual / np.sqrt(self.solution.point.moments.variance[rows])
        # Once y is regressed out, each is the score of a dispersion: the family's own, or that of a random effect.
        if isinstance(family, DispersedFamily):
            phi = part(block.nuisance, chunk.in_block)
            spread = _with_own(*(family.carrier_by_dispersion(y, phi, group.centre) for y in (nodes, own)))
        else:
            spread = residual**2
        functions = np.empty((4, *r.shape))
        functions[0], functions[1] = r, spread
        functions[2] = 1 - 2 / (1 + np.exp(2 * r))  # this is tanh(r), and numpy's own is slower
        np.exp(-r * r, out=functions[3])
        return functions

    def unexplained(self, column: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """A column less its regression on the matrix of the dispersion. It is 0 if the matrix has it already."""
        root = np.sqrt(self.sample.weigh(self.variances[_SPREAD]))
        scaled = matrix * root
        rest = column - np.linalg.lstsq(scaled @ scaled.T, scaled @ (column * root), rcond=None)[0] @ matrix
        return rest if np.sum((rest * root) ** 2) > _NO_INFORMATION * np.sum((column * root) ** 2) else 0 * rest

    def score(self, function: int, column: np.ndarray) -> float:
        return float(self.sample.weigh(column) @ self.residuals[function])

    def p_value(self, function: int, column: np.ndarray, correction: float = 0) -> float:
        sample, influence, c = self.sample, self.plain_influence, self.sample.weigh(column)
        under_model = c**2 @ self.variances[function]
        if not under_model > 0:
            return np.nan
        by_gamma = [
            slope
            for by_constant, *by_h in self.by_tilt[function] * c
            for slope in (sample.w1 @ by_constant, *(sample.w2 @ own for own in by_h))
        ]
        slopes = {AUXILIARY: np.concatenate(by_gamma) @ influence.stack.equations[AUXILIARY].transform}
        of_sampling = sample.sampling.slopes_of_ratios(slice(None), self.by_log_ratios[function] * c)
        slopes |= {name: by_row.sum(axis=1) for name, by_row in of_sampling.items()}
        by_cluster = -influence.along({name: slope[None] for name, slope in slopes.items()}).T
        by_cluster[:, : sample.clusters.fitted_count] += sample.cluster_totals(c * self.residuals[function])
        # The empirical variance is far too small in a sample that has, by chance, none of some rare response.
        score = np.array([self.score(function, column) + correction])
        return score_test(score, by_cluster @ by_cluster.T, np.array([[under_model]]))


def _with_own(at_nodes: np.ndarray, at_own: np.ndarray) -> np.ndarray:
    """Values at the nodes, (nodes, 1 or rows), with that at each row's own response as one more node."""
    return np.vstack([np.broadcast_to(at_nodes, (len(at_nodes), len(at_own))), at_own])


def _orthogonal(functions: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Each function less its regression on 1 and those before it, in place. The last node is the response itself."""
    sizes = np.einsum("fkn,fkn,kn->fn", functions[:, :-1], functions[:, :-1], density)
    functions -= np.einsum("fkn,kn->fn", functions[:, :-1], density)[:, None]
    for number, function in enumerate(functions):
        weighted = function[:-1] * density
        variance, *covariances = np.einsum("fkn,kn->fn", functions[number:, :-1], weighted)
        is_left = variance > _NO_INFORMATION * sizes[number]
        if not is_left.all():
            function *= is_left
        for later, covariance in zip(functions[number + 1 :], covariances, strict=True):
            later -= covariance / np.where(is_left, variance, np.inf) * function
    return functions
