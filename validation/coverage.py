"""Coverage of each family, link and dispersion model, in simulations where it is true."""

import argparse
from typing import Any

import numpy as np

from pysor.simulate import Analysis, Population, Visits, panel
from validation.pages import SEED, Page
from validation.scenarios import normal_population, studied

# Family, link, coefficients, dispersion or trials, h, and the log odds of Z = 1 as a + b * h(y).
_MODELS: list[tuple[str, str, list[float], dict[str, Any], str, float, float]] = [
    ("binomial", "logit", [-1.2, 0.5, 0.1], {}, "y", -3, 2.5),
    ("binomial", "probit", [-0.8, 0.3, 0.1], {}, "y", -3, 2.5),
    ("binomial", "cloglog", [-1.4, 0.4, 0.1], {}, "y", -3, 2.5),
    ("binomial", "log", [-1.6, 0.3, 0.1], {}, "y", -3, 2.5),
    ("binomial", "identity", [0.2, 0.1, 0.02], {}, "y", -3, 2.5),
    ("binomial", "logit", [-1.0, 0.5, 0.1], {"trials": 8}, "y", -4.5, 0.8),
    ("binomial", "probit", [-0.6, 0.3, 0.05], {"trials": 8}, "y", -4.5, 0.8),
    ("poisson", "log", [0.2, 0.4, -0.1], {}, "y", -3.3, 0.9),
    ("poisson", "identity", [1.5, 0.6, -0.1], {}, "y", -3.5, 0.9),
    ("negative_binomial", "log", [0.7, 0.4, -0.1], {"dispersion": 0.8}, "log1p(y)", -3.7, 1.6),
    ("negative_binomial", "identity", [2.0, 1.0, -0.1], {"dispersion": 0.8}, "log1p(y)", -3.7, 1.6),
    ("negative_binomial", "log", [0.7, 0.4, -0.1], {"dispersion": "varying"}, "log1p(y)", -3.7, 1.6),
    ("normal", "identity", [1.0, 0.5, 0.1], {"dispersion": 1.0}, "y", -3.8, 1.2),
    ("normal", "log", [1.0, 0.2, 0.05], {"dispersion": 1.0}, "y", -6, 1.2),
    ("normal", "inverse", [0.35, -0.05, -0.01], {"dispersion": 1.0}, "y", -6, 1.2),
    ("normal", "identity", [1.0, 0.5, 0.1], {"dispersion": "varying"}, "y", -3.8, 1.2),
    ("gamma", "inverse", [0.8, -0.2, -0.03], {"dispersion": 0.5}, "log(y)", -2.5, 1.6),
    ("gamma", "log", [0.2, 0.4, 0.1], {"dispersion": 0.5}, "log(y)", -2.5, 1.6),
    ("gamma", "identity", [1.2, 0.6, 0.1], {"dispersion": 0.5}, "log(y)", -2.5, 1.6),
    ("gamma", "log", [0.2, 0.4, 0.1], {"dispersion": "varying"}, "log(y)", -2.5, 1.6),
    ("inverse_gaussian", "inverse_squared", [0.8, -0.2, -0.03], {"dispersion": 0.3}, "log(y)", -2.3, 1.8),
    ("inverse_gaussian", "log", [0.1, 0.3, 0.05], {"dispersion": 0.3}, "log(y)", -2.3, 1.8),
    ("inverse_gaussian", "inverse", [0.9, -0.2, -0.03], {"dispersion": 0.3}, "log(y)", -2.3, 1.8),
    ("inverse_gaussian", "identity", [1.0, 0.4, 0.05], {"dispersion": 0.3}, "log(y)", -2.3, 1.8),
    ("inverse_gaussian", "log", [0.1, 0.3, 0.05], {"dispersion": "varying"}, "log(y)", -2.3, 1.8),
]


def true_models(subjects: int) -> list[tuple[str, Population, dict[str, Any]]]:
    """A label, a population whose visits are flagged by their response, and the model that is true of it."""
    people = panel(subjects, 4, seed=np.random.default_rng(SEED), x=0.5)
    people["varying"] = np.exp(-1 + 0.6 * people["x"] + 0.1 * people["time"])
    found = []
    for family, link, coefs, more, h, a, b in _MODELS:
        marker = f"plogis({a} + {b} * {h})"
        population = Population(
            people,
            "y ~ x + time",
            coefs,
            family=family,
            link=link,
            correlation=0.3,
            marker=marker,
            level="observation",
            **more,
        )
        y = f"cbind(y, {more['trials']} - y)" if "trials" in more else "y"
        model = {"y_formula": f"{y} ~ x + time", "w1_formula": "z ~ x", "family": family, "link": link, "hfunc": h}
        label = f"{family}, {link}" + ", cbind" * ("trials" in more)
        if more.get("dispersion") == "varying":
            model["dispersion_formula"], label = "~ x + time", f"{label}, dispersion_formula"
        found.append((label, population, model))
    return found


def run(options: argparse.Namespace) -> Page:
    page = Page("Coverage where the model is true", "coverage")
    page.say(
        f"""The model is `y ~ x + time`, on 1,500 subjects with 4 visits and a correlation of 0.3. Z depends on each
        visit's response, and visits are drawn with probability 0.8 if Z = 1 and 0.1 if not, which gives about 1,200
        rows. Each line has {options.replicates:,} samples, so a coverage has a Monte Carlo error of about
        {100 * np.sqrt(0.95 * 0.05 / options.replicates):.1f} points. The three figures in a cell are for the
        intercept, x and time."""
    )
    rows: list[dict[str, object]] = []
    analyses = {name: Analysis(name) for name in ("naive", "SOR")}
    for k, (label, population, model) in enumerate(true_models(1500)):
        table = studied(options, population, [Visits(0.8, 0.1)], model, analyses=analyses, seed=SEED + k)
        naive, own = (table[table["analysis"] == name] for name in analyses)
        rows.append(
            {
                "Model": label,
                "Naive coverage, %": _listed(100 * naive["coverage"], 0),
                "SOR bias / SD": _listed(own["bias"] / own["sd"], 2),
                "SOR coverage, %": _listed(100 * own["coverage"], 1),
                "93 to 97": page.target(own["coverage"].between(0.93, 0.97).all(), f"coverage of {label}"),
                "Failed": own["failed"].iloc[0],
            }
        )
    page.table(rows)
    page.heading("A spline h")
    page.say("""The second block of the paper's Table 4, where the visits flagged are those far from the mean, 0.068.
        The spline is not told that centre. Coverage is for the intercept, x1, time and x1:time.""")
    population, model = normal_population(0.1, 0.68)
    choices = {h: Analysis(hfunc=h) for h in ("abs(y)", "abs(y - 0.068)", "ns(y, 4)", "ns(y, 6)")}
    table = studied(options, population, [Visits(1, 0.11)], model, analyses=choices)
    page.table(
        [
            {
                "hfunc": f"`{h}`",
                "Coverage, %": _listed(100 * own["coverage"], 1),
                "SD of the intercept": f"{own['sd'].iloc[0]:.4f}",
                "Failed": own["failed"].iloc[0],
            }
            for h, own in table.groupby("analysis", sort=False)
        ]
    )
    page.target(
        table[table["analysis"] == "ns(y, 4)"]["coverage"].iloc[0] >= 0.9, "the spline's coverage of the intercept"
    )
    return page


def _listed(values: Any, digits: int) -> str:
    return ", ".join(f"{round(value, digits) + 0:.{digits}f}" for value in values)
