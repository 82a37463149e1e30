"""Cohorts with a marker of three levels, samples drawn from them, and every estimator's equations written densely."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pysor

LEVELS = np.array(["low", "middle", "high"])
CHANCES = np.array([[0.5, 0.12, 0.9], [0.3, 0.2, 1.0]])  # by x, then by level
TRUTH = np.array([0.2, 0.4, -0.1])


@cache
def _cohort(family, subjects, unit, seed):
    rng = np.random.default_rng(seed)
    n = 3 * subjects
    d = pd.DataFrame(
        {"id": np.arange(n) // 3, "time": np.arange(n) % 3, "x": np.repeat(rng.integers(2, size=subjects), 3)}
    )
    eta = TRUTH @ [np.ones(n), d.x, d.time]
    latent = 0.6 * np.repeat(rng.normal(size=subjects), 3) + 0.8 * rng.normal(size=n)
    u, mean = special.ndtr(latent), np.exp(eta)
    d["y"] = {
        "binomial": lambda: 1.0 * (u > special.expit(-eta)),
        "poisson": lambda: stats.poisson(mean).ppf(u),
        "negative_binomial": lambda: stats.nbinom(1.25, 1 / (1 + 0.8 * mean)).ppf(u),
        "normal": lambda: eta + 1.2 * latent,
        "gamma": lambda: stats.gamma(2, scale=mean / 2).ppf(u),
    }[family]()
    d["score"] = latent + 0.7 * rng.normal(size=n)
    level, chance = np.digitize(d.score, [-1, 1]), rng.random(n)
    if unit == "subjects":
        level, chance = np.repeat(level[::3], 3), np.repeat(chance[::3], 3)
    d["level"], d["flag"] = level, 1 * (level == 2)
    d["screen"] = pd.Categorical.from_codes(level, LEVELS)
    d["sampled"] = chance < CHANCES[d.x, level]
    return d


def cohort(family="poisson", subjects=400, unit="subjects", seed=1):
    return _cohort(family, subjects, unit, seed).copy()


def probabilities():
    return {"x": np.repeat([0, 1], 3), "screen": np.tile(LEVELS, 2), "probability": CHANCES.ravel()}


def counts(everyone, unit="subjects"):
    units = everyone.drop_duplicates("id") if unit == "subjects" else everyone
    return units.groupby(["x", "screen"], observed=True).size().reset_index(name="count")


def cheap(everyone):
    return everyone.drop(columns=["y", "sampled"])


def fit(everyone, family="poisson", z="screen", **changes):
    model = {"y_formula": "y ~ x + time", "w1_formula": f"{z} ~ x + time", "w2_formula": "~ time", "id": "id"}
    link = "log" if family == "gamma" else None
    model |= {"family": family, "link": link, "data": everyone[everyone.sampled], "progress": False}
    return pysor.sor(**model | changes)


LAWS = {
    "binomial": lambda m, phi: stats.bernoulli(m).logpmf,
    "poisson": lambda m, phi: stats.poisson(m).logpmf,
    "negative_binomial": lambda m, phi: stats.nbinom(1 / phi, 1 / (1 + phi * m)).logpmf,
    "normal": lambda m, phi: stats.norm(m, np.sqrt(phi)).logpdf,
}
NODES = {"binomial": np.arange(2.0), "normal": np.linspace(-12, 12, 100)}
INVERSE = {"logit": special.expit, "log": np.exp, "identity": np.asarray}


class Dense:
    """The stack of a fit with the formulas above. Its bread comes from numerical derivatives.

    `design` is "probability", "count" or "prevalence", which takes `prevalence` and `se` for each x.
    A calibrated fit takes `variables`, a for each unit of the cohort.
    """

    factor = 1.0  # a further weight for each row, in every equation but the design's

    def __init__(self, everyone, result, family, design, unit="subjects", prevalence=None, se=None, variables=None):
        self.all, self.result, self.design, self.se, self.a = everyone, result, design, se, variables
        self.d = d = everyone[everyone.sampled]
        self.law, self.nodes, self.method = LAWS[family], NODES.get(family, np.arange(70.0)), result.method
        self.x, self.y = np.column_stack([np.ones(len(d)), d.x, d.time]), d.y.to_numpy()
        self.z = (d.flag if design == "prevalence" else d.level).to_numpy()
        self.units = everyone.drop_duplicates("id") if unit == "subjects" else everyone
        self.row_unit = self.units.index.get_indexer(d.index - (d.time if unit == "subjects" else 0))
        self.cells = np.eye(6)[3 * self.units.x + self.units.level]
        self.s = self.units.sampled.to_numpy()
        if variables is not None:
            of_design = optimize.root(lambda t: self.raking(t).sum(axis=0), np.zeros(variables.shape[1]), tol=1e-13).x
        elif design == "count":
            of_design = self.s @ self.cells / self.cells.sum(axis=0)
        elif design == "prevalence":
            of_design = np.append(self.units[self.s].groupby("x").flag.mean(), prevalence)
        else:
            of_design = []
        delta = result.dispersion_table()["estimate"] if family in ("negative_binomial", "normal") else []
        parts = [result.coefs, delta, result.gamma, of_design]
        self.theta, self.cuts = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]

    def raking(self, t):
        return (self.s * np.exp(self.a @ t) - 1)[:, None] * self.a

    def rows(self, theta):
        """Each row's mean, variance, weight, residual of the dispersion's score, and fitted chances of Z."""
        beta, delta, gamma, of_design = np.split(theta, self.cuts)
        if self.design == "prevalence":
            q, p = of_design.reshape(2, 2)
            table = np.column_stack([(1 - q) / (1 - p), q / p])
        else:
            table = of_design.reshape(2, 3) if self.design == "count" and self.a is None else CHANCES
        pi = table[self.d.x]

        def joint(y):
            """pi_k lambda_k(y), with the levels along the last axis."""
            g = gamma.reshape(-1, 5)
            logits = self.x @ g[:, :3].T + y[..., None] * (self.x[:, ::2] @ g[:, 3:].T)
            return pi * special.softmax(np.concatenate([0 * logits[..., :1], logits], axis=-1), axis=-1)

        def log_f(beta, delta):
            return self.law(INVERSE[self.result.link](self.x @ beta), np.exp(np.sum(delta)))

        y = self.nodes[:, None] + 0 * self.y
        mass = np.exp(log_f(beta, delta)(y)) * (joint(y).sum(axis=-1) if self.method == "SOR" else 1)
        mass /= mass.sum(axis=0)
        mean = (y * mass).sum(axis=0)
        at_fit = np.split(self.theta, self.cuts)
        up, down = (log_f(at_fit[0], at_fit[1] + step) for step in (1e-4, -1e-4))
        u = (up(self.y) - down(self.y) - (mass * (up(y) - down(y))).sum(axis=0)) / 2e-4
        weight = {
            "SOR": lambda: np.ones(len(mean)),
            "IPW": lambda: 1 / pi[np.arange(len(mean)), self.z],
            "smoothed": lambda: 1 / joint(self.y).sum(axis=-1),
            "calibrated": lambda: np.exp(self.a @ of_design)[self.row_unit],
        }[self.method]()
        chances = joint(self.y) / joint(self.y).sum(axis=-1, keepdims=True) if len(gamma) else None
        return mean, ((y - mean) ** 2 * mass).sum(axis=0), weight, u, chances

    def scores(self, theta):
        """By subject of the cohort. D and V stay as they are at the fit, which gives the expected derivative."""
        mean, _, weight, u, chances = self.rows(theta)
        ids = self.d.id.to_numpy()
        left, right = (1, weight) if self.method == "smoothed" else (np.sqrt(weight), np.sqrt(weight))
        by_row = [self.slope * (left * (self.v_inverse @ (right * (self.y - mean))))[:, None]]
        if self.cuts[1] > self.cuts[0]:
            by_row.append((weight * u)[:, None])
        if chances is not None:
            w = np.column_stack([self.x, self.y[:, None] * self.x[:, ::2]])
            by_row += [w * ((self.z == k) - chances[:, k])[:, None] for k in range(1, chances.shape[1])]
        subjects = np.eye(self.all.id.nunique())
        parts, of_design = [subjects[ids].T @ (np.hstack(by_row) * self.factor)], theta[self.cuts[-1] :]
        by_unit = None
        if self.a is not None:
            by_unit = self.raking(of_design)
        elif self.design == "count":
            by_unit = self.cells * (self.s[:, None] - of_design)
        elif self.design == "prevalence":
            by_unit = (
                np.eye(4)[self.units.x] * (self.s * (self.units.flag - of_design[self.units.x])).to_numpy()[:, None]
            )
        return np.hstack(parts + ([] if by_unit is None else [subjects[self.units.id].T @ by_unit]))

    def influence(self):
        steps = 1e-5 * np.eye(len(self.theta))
        self.slope = np.column_stack([self.rows(self.theta + s)[0] - self.rows(self.theta - s)[0] for s in steps[:3]])
        self.slope /= 2e-5
        root, ids = np.sqrt(self.rows(self.theta)[1]), self.d.id.to_numpy()
        correlation = self.result.alpha * (ids[:, None] == ids) + (1 - self.result.alpha) * np.eye(len(ids))
        self.v_inverse = np.linalg.inv(np.outer(root, root) * correlation)
        bread = np.column_stack(
            [(self.scores(self.theta - s) - self.scores(self.theta + s)).sum(axis=0) for s in steps]
        )
        bread, scores = bread / 2e-5, self.scores(self.theta)
        if self.design == "prevalence":
            bread[-2:, -2:] = np.eye(2)
            scores = np.vstack([scores, np.eye(len(self.theta))[-2:] * np.array(self.se)[:, None]])
        return scores @ np.linalg.inv(bread).T


def as_run(family="poisson", subjects=400, seed=1):
    """A cohort with clinics and a subgroup, in which subjects leave by their last response. `seen` marks visits."""
    everyone, rng = cohort(family, subjects, seed=seed), np.random.default_rng(seed)
    y = everyone.y.to_numpy().reshape(-1, 3)
    stays = rng.random((subjects, 2)) < special.expit(1.6 - 0.6 * (y[:, :2] - y.mean()) / y.std())
    everyone["seen"] = np.cumprod(np.column_stack([np.ones(subjects), stays]), axis=1).ravel() == 1
    everyone["clinic"] = np.repeat(rng.integers(subjects // 8, size=subjects), 3)
    everyone["gene"] = np.repeat(1 * (rng.random(subjects) < 0.7), 3)
    return everyone.assign(sampled=everyone.sampled & everyone.seen)


class DenseAsRun(Dense):
    """The same under independence, with dropout="~ y + time", a subgroup, and influences summed within clusters."""

    def __init__(self, everyone, result, family, design, inside, cluster, **options):
        super().__init__(everyone, result, family, design, **options)
        self.inside, self.cluster = inside[everyone.sampled].to_numpy(), cluster[everyone.time == 0].to_numpy()
        # The model of leaving has the design's weights, so a calibrated fit needs the counts' equation too.
        shares = self.s @ self.cells / self.cells.sum(axis=0) if self.a is not None else []
        self.added = len(shares) + 3
        self.theta = np.concatenate([self.theta, shares, result.dropout_table()["estimate"]])

    def rows(self, theta):
        return super().rows(theta[: -self.added] if len(theta) == len(self.theta) else theta)

    def scores(self, theta):
        d, w = self.d, np.column_stack([np.ones(len(self.d)), self.d.y, self.d.time])
        staying = pd.Series(special.expit(w @ theta[-3:]), d.index)
        self.factor = (self.inside * staying / staying.groupby(d.id).cumprod()).to_numpy()[:, None]
        pi = theta[-9:-3].reshape(2, 3) if self.design == "count" else CHANCES
        residuals = (d.time < 2) * (d.id.duplicated(keep="last") - staying) / pi[d.x, d.level]
        of_leaving = np.eye(len(self.cluster))[d.id].T @ (w * residuals.to_numpy()[:, None])
        of_counts = [] if self.a is None else [self.cells * (self.s[:, None] - theta[-9:-3])]
        return np.hstack([super().scores(theta[: -self.added]), *of_counts, of_leaving])

    def influence(self):
        return pd.DataFrame(super().influence()).groupby(self.cluster).sum().to_numpy()
