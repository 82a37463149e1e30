"""Coverage of each `cov_type` with few subjects."""

import argparse

import numpy as np

from pysor.simulate import AVS, Analysis, Population, panel
from validation.pages import SEED, Page
from validation.scenarios import studied

_BOOTSTRAP = 100


def run(options: argparse.Namespace) -> Page:
    page = Page("Coverage with few subjects", "small")
    page.say(
        f"""Poisson counts with `y ~ x + time`, 4 visits and a correlation of 0.4. Z depends on the first count, and
        about half of the subjects are drawn from each value of Z. The fit is exchangeable, with `z ~ I(time > 0)` and
        `~ I(time > 0)` as the auxiliary model. Each line has {options.replicates:,} samples, and each bootstrap
        {_BOOTSTRAP} resamples. The intervals are nominally 95%."""
    )
    people = panel(5000, 4, seed=np.random.default_rng(SEED), x=0.5)
    population = Population(
        people, "y ~ x + time", [0.5, 0.4, -0.1], family="poisson", correlation=0.4, marker="plogis(-3 + 0.7 * y)"
    )
    model = {"y_formula": "y ~ x + time", "w1_formula": "z ~ I(time > 0)", "w2_formula": "~ I(time > 0)"}
    model |= {"family": "poisson", "CORSTR": "exchangeable"}
    analyses = {kind: Analysis(cov_type=kind, n_boot=_BOOTSTRAP) for kind in ("robust", "bias_reduced", "bootstrap")}
    table = studied(options, population, {"30": AVS(30), "60": AVS(60)}, model, analyses=analyses)
    page.table(
        [
            {"Subjects": size, "cov_type": f"`{kind}`"}
            | {f"{row.term}, %": f"{100 * row.coverage:.1f}" for row in own.itertuples()}
            | {"Failed": own["failed"].iloc[0]}
            for (size, kind), own in table.groupby(["design", "analysis"], sort=False)
        ]
    )
    return page
