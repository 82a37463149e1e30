"""A time to an event and an ordinal response are refused, with a pointer to the way to fit them."""

import numpy as np
import pandas as pd
import pytest

import pysor

GRADES = np.arange(60) % 3
DATA = pd.DataFrame({"x": np.arange(60), "years": 1.0 + GRADES, "died": GRADES % 2, "code": GRADES + 1})
DATA["ordered"] = pd.Categorical.from_codes(GRADES, ["mild", "moderate", "severe"], ordered=True)
DATA["text"] = DATA.ordered.astype(str)


@pytest.mark.parametrize(
    ("response", "family", "page"),
    [
        ("Surv(years, died)", "binomial", "designs/case-cohort"),
        ("survival::Surv(years, died)", "poisson", "designs/case-cohort"),
        ("died", "cox", "designs/case-cohort"),
        ("ordered", "binomial", "ordinal"),
        ("ordered(code)", "normal", "ordinal"),
        ("text", "binomial", "ordinal"),
        ("text", "normal", "ordinal"),
        ("code", "binomial", "ordinal"),
        ("code", "ordinal", "ordinal"),
    ],
)
def test_the_refusal_names_the_page(response, family, page):
    with pytest.raises(pysor.SORError, match=f"See docs/{page}.md in the manual"):
        pysor.sor(f"{response} ~ x", data=DATA, family=family, method="ipw")


def test_stacked_logits_find_the_proportional_odds_of_the_population():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    latent = 0.7 * x + rng.logistic(size=len(x))
    z = 1 * (latent + rng.normal(size=len(x)) > 2)
    grade = np.where(rng.random(len(x)) < np.where(z, 0.6, 0.1), np.digitize(latent, [-1, 0.5]), np.nan)
    people = pd.DataFrame({"id": range(len(x)), "x": x, "z": z, "y": grade})
    stacked = people.merge(pd.DataFrame({"grade": [0, 1]}), how="cross")
    stacked["above"] = (1 * (stacked.y > stacked.grade)).where(stacked.y.notna())
    model = {"data": stacked, "cohort": stacked, "id": "id", "method": "calibrated"}
    fit = pysor.sor("above ~ 0 + factor(grade) + x", "z ~ 1", **model)
    assert (np.abs(fit.coefs - [1, -0.5, 0.7]) < 3 * fit.se_coefs).all()
