"""The estimator against the paper's equations, written out densely with scipy's densities and numerical derivatives."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from pysor.method.links import LINKS
from tests.samples import RATIO, fit, sample

LAWS = {
    "binomial": lambda m, phi: stats.bernoulli(m).logpmf,
    "poisson": lambda m, phi: stats.poisson(m).logpmf,
    "negative_binomial": lambda m, phi: stats.nbinom(1 / phi, 1 / (1 + phi * m)).logpmf,
    "normal": lambda m, phi: stats.norm(m, np.sqrt(phi)).logpdf,
    "gamma": lambda m, phi: stats.gamma(1 / phi, scale=m * phi).logpdf,
    "inverse_gaussian": lambda m, phi: stats.invgauss(m * phi, scale=1 / phi).logpdf,
}
INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "log": np.exp,
    "identity": np.asarray,
    "inverse": np.reciprocal,
}


class Dense:
    def __init__(self, data, result, family, varying):
        self.law, self.inverse, self.result = LAWS[family], INVERSE[result.link], result
        self.y, self.z, self.ids = data.y.to_numpy(), data.z.to_numpy(), data.id.to_numpy()
        self.x = np.column_stack([np.ones(len(data)), data.x, data.time])
        self.g = self.x[:, : 0 if family in ("binomial", "poisson") else 1 + varying]
        self.h = {"negative_binomial": np.log1p, "gamma": np.log, "inverse_gaussian": np.log}.get(family, np.asarray)
        if family in ("gamma", "inverse_gaussian"):
            self.nodes = self.widths = np.exp(np.linspace(-15, 6, 250))
        else:
            self.nodes = {"binomial": np.arange(2), "normal": np.linspace(-14, 14, 90)}.get(family, np.arange(110))
            self.widths = np.ones(len(self.nodes))
        delta = result.dispersion_table()["estimate"] if self.g.size else []
        self.theta = np.concatenate([result.coefs, delta, result.gamma])

    def rows(self, theta):
        """E[y], Var(y), E[u] for the score u at the fit, u(Y), and P(Z = 1), by row."""
        log_f, gamma = self.log_f(theta), theta[-5:]
        logit = self.x @ gamma[:3] + self.h(self.nodes)[:, None] * (self.x[:, ::2] @ gamma[3:])
        mass = self.widths[:, None] * np.exp(log_f(self.nodes[:, None])) * (1 + (RATIO - 1) * special.expit(logit))
        mass /= mass.sum(axis=0)
        mean = self.nodes @ mass
        up, down = self.log_f(self.theta, 1e-4), self.log_f(self.theta, -1e-4)
        u = [(up(y) - down(y)) / 2e-4 for y in (self.nodes[:, None], self.y)]
        return (
            mean,
            self.nodes**2 @ mass - mean**2,
            (mass * u[0]).sum(axis=0),
            u[1],
            special.expit(self.w @ gamma + np.log(RATIO)),
        )

    def log_f(self, theta, shift=0):
        return self.law(self.inverse(self.x @ theta[:3]), np.exp(self.g @ theta[3:-5] + shift))

    @property
    def w(self):
        return np.column_stack([self.x, self.h(self.y)[:, None] * self.x[:, ::2]])

    def pieces(self, coupled):
        """Each cluster's score and share of the bread."""
        mean, variance, expected, u, share = self.rows(self.theta)
        steps = 1e-5 * np.eye(len(self.theta))
        slopes = np.stack(
            [(np.array(self.rows(self.theta + s)) - self.rows(self.theta - s)) / 2e-5 for s in steps], axis=-1
        )
        slopes[0, :, 3:-5] *= coupled
        for subject in np.unique(self.ids):
            own = self.ids == subject
            root, alpha = np.sqrt(variance[own]), self.result.alpha
            covariance = np.outer(root, root) * (alpha + (1 - alpha) * np.eye(own.sum()))
            left = linalg.block_diag(np.linalg.solve(covariance, slopes[0, own, :3]).T, self.g[own].T, self.w[own].T)
            residual = np.concatenate([(self.y - mean)[own], (u - expected)[own], (self.z - share)[own]])
            yield left, residual, np.vstack([slopes[k, own] for k in (0, 2, 4)])


@pytest.mark.parametrize(
    ("family", "link", "varying"),
    [
        ("binomial", "logit", False),
        ("binomial", "probit", False),
        ("poisson", "log", False),
        ("poisson", "identity", False),
        ("negative_binomial", "log", False),
        ("negative_binomial", "log", True),
        ("normal", "identity", False),
        ("normal", "identity", True),
        ("gamma", "inverse", False),
        ("gamma", "log", True),
        ("inverse_gaussian", "log", True),
    ],
)
def test_fit_solves_the_stacked_equations_and_has_their_sandwich(family, link, varying):
    data = sample(family, 200)
    model = {"link": link, "CORSTR": "exchangeable", "dispersion_formula": "~ x" if varying else None}
    result = fit(data, family, **model)
    pieces = list(Dense(data, result, family, varying).pieces(coupled=family != "normal" or varying))
    inverse = np.linalg.inv(sum(left @ right for left, _, right in pieces))
    effects = np.array([inverse @ left @ residual for left, residual, _ in pieces])
    errors = np.linalg.norm(effects, axis=0)
    assert np.abs(effects.sum(axis=0) / errors).max() < 1e-5
    np.testing.assert_allclose(result.se_coefs, errors[:3], rtol=1e-5)
    np.testing.assert_allclose(result.auxiliary_table()["std_error"], errors[-5:], rtol=1e-5)
    if len(errors) > 8:
        np.testing.assert_allclose(result.dispersion_table()["std_error"], errors[3:-5], rtol=1e-5)
    # Mancl and DeRouen's own form: each cluster's residuals times (I - H)^-1.
    reduced = [
        inverse @ left @ np.linalg.solve(np.eye(len(e)) - right @ inverse @ left, e) for left, e, right in pieces
    ]
    np.testing.assert_allclose(
        fit(data, family, **model, cov_type="bias_reduced").se_coefs, np.linalg.norm(reduced, axis=0)[:3], rtol=1e-5
    )


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_link_slopes_equal_numerical_ones(link):
    eta = np.array([0.2, 0.7, 1.5])
    mean, slope = link.inverse(eta)
    np.testing.assert_allclose(slope, (link.inverse(eta + 1e-6)[0] - link.inverse(eta - 1e-6)[0]) / 2e-6, rtol=1e-7)
    np.testing.assert_allclose(link.forward(mean), eta)
