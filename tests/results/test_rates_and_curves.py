"""Marginal means as rates, as geometric means and as curves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pysor


@cache
def people():
    """The old have more events and less follow-up, so the mean of the rows' rates is not the population's rate."""
    rng = np.random.default_rng(2)
    size = 1500
    age = rng.uniform(40, 80, size)
    x, female = rng.binomial(1, 0.5, (2, size))
    years = rng.uniform(0.5, 1.5, size) * (90 - age) / 5
    events = rng.poisson(years * np.exp(-3 + 0.06 * (age - 60) + 0.4 * x))
    level = np.exp(1 + 0.5 * x + 0.4 * female + 0.5 * rng.standard_normal(size))
    columns = {"age": age, "x": x, "female": female, "years": years, "events": events, "level": level}
    return pd.DataFrame(columns).assign(p=rng.choice([0.2, 0.6], size), old=age > 60)


def fitted(formula, family):
    return pysor.sor(formula, data=people(), family=family, method="ipw", sampling="p")


def test_a_rate_is_weighted_events_over_weighted_person_time():
    """The ratio of two weighted totals has a standard error by linearisation, which needs no model."""
    data = people()
    result = fitted("events ~ age + x + offset(log(years))", "poisson")
    means = result.marginal_means({"years": 1000}, by="x")
    for (_, group), row in zip(data.groupby("x"), means.tidy().itertuples(), strict=True):
        time = (group.years / group.p).sum()
        rate = (group.events / group.p).sum() / time
        error = np.linalg.norm((group.events - rate * group.years) / group.p) / time
        assert (row.estimate, row.std_error) == pytest.approx((1000 * rate, 1000 * error), rel=1e-6)
    assert "Rate per 1,000 years" in means.to_html(digits=1)
    of_subjects = result.marginal_means({"years": 1}, over="subjects")
    by_row = result.predict(data.assign(years=1)).estimate
    assert of_subjects.tidy().estimate[0] == pytest.approx(np.average(by_row, weights=1 / data.p))
    assert "not events over person-time" in str(of_subjects) and "counts and not rates" in str(result.marginal_means())


@pytest.mark.parametrize(
    "response", ["log(level)", "log10(1000 * level)", "I(log(level, base = 2))", "np.log(level)", "numpy.log2(level)"]
)
def test_a_logged_response_has_ratios_of_geometric_means(response):
    geometric = people().groupby("x").apply(lambda d: np.exp(np.average(np.log(d.level), weights=1 / d.p)))
    natural = fitted("log(level) ~ x", "normal")
    expected = natural.tidy(exponentiate=True).loc["x"]
    means = fitted(f"{response} ~ x", "normal").marginal_means("x")
    assert expected.estimate == pytest.approx(geometric[1] / geometric[0])
    np.testing.assert_allclose(means.ratios()[expected.index].iloc[0], expected, rtol=1e-6)
    assert f">{geometric[0] * (1000 if '1000' in response else 1):.2f} (" in means.to_html(digits=2)
    assert "Ratio of geometric means" in str(natural.summary(exponentiate=True))


def test_other_logarithms_are_not_taken_for_the_natural_one():
    with pytest.raises(pysor.SORError, match="needs the natural logarithm"):
        fitted("log2(level) ~ x", "normal").tidy(exponentiate=True)
    with pytest.warns(pysor.ModelWarning, match="may depend on the unit"):
        fitted("I(log(level) + 5) ~ x", "normal").marginal_means("x").ratios()


@pytest.mark.parametrize("response", ["ln(level)", "log(level)", "sqrt(level)", "I(1 / level)", "I(level^2)"])
def test_ratios_of_a_response_with_an_unknown_transformation_say_what_they_are(response):
    def ln(values):
        return np.log(values)

    def log(values):
        return np.log10(values)

    result = pysor.sor(f"{response} ~ x", data=people(), family="normal", method="ipw", sampling="p")
    with pytest.warns(pysor.ModelWarning, match="ratios of the means of .* itself"):
        ratio = result.marginal_means("x").ratios().estimate[0]
    assert ratio == pytest.approx(result.coefs.sum() / result.coefs.iloc[0])
    with pytest.raises(pysor.SORError, match="unless the response is a logarithm"):
        result.tidy(exponentiate=True)


@pytest.mark.parametrize("response", ["level", "I(level / 10)", "I(level + age)", "as.numeric(level > 3)"])
def test_ratios_on_the_original_scale_are_quiet(response, recwarn):
    fitted(f"{response} ~ x", "normal").marginal_means("x").ratios()
    assert not recwarn


@pytest.mark.parametrize(
    ("offset", "setting", "time", "heading"),
    [
        ("logged", {"logged": 0}, 1, "Rate ("),
        ("logged", {"logged": 1}, np.e, "Rate ("),
        ("log(stop - age)", {"stop": 70, "age": 60}, 10, "Rate ("),
        ("log(size * each)", {"size": 2, "each": 50}, 100, "Rate ("),
        ("np.log(days / 365)", {"days": 730}, 2, "Rate per 730 days ("),
    ],
)
def test_a_rate_names_the_person_time_that_it_is_for(offset, setting, time, heading):
    data = people().eval(
        "logged = log(years)\nstop = age + years\nsize = 1 + female\neach = years / size\ndays = 365 * years"
    )
    result = pysor.sor(f"events ~ x + offset({offset})", data=data, family="poisson", method="ipw", sampling="p")
    means = result.marginal_means(setting)
    assert means.tidy().estimate[0] == pytest.approx(time * (data.events / data.p).sum() / (data.years / data.p).sum())
    assert heading in means.to_html(digits=1)
    assert "per" in heading or f"which is {time:g} here" in " ".join(str(means).split())
    assert ("set it to 0" in " ".join(str(result.marginal_means()).split())) == (offset == "logged")
    if len(setting) > 1:
        first = next(iter(setting))
        partly = result.marginal_means({first: 100}, by="x")
        assert "counts and not rates" in str(partly) and "Rate" not in partly.to_html(digits=1)


@pytest.mark.parametrize(("offset", "name"), [("", "Risk ratio"), ("+ offset(log(years))", "Rate ratio")])
def test_a_poisson_fit_of_yes_or_no_gives_rates_only_with_an_offset(offset, name):
    assert name in str(fitted(f"I(events > 0) ~ x {offset}", "poisson").summary(exponentiate=True))


def test_a_curve_has_round_values_and_its_band_is_that_of_the_contrast():
    result = fitted("events ~ ns(age, 3) + x", "poisson")
    means = result.marginal_means("age")
    low, high = people().age.quantile([0.025, 0.975])
    assert means.tidy().age.tolist() == [age for age in range(100) if low <= age <= high]
    (axis,) = means.plot(reference=60).axes
    expected = result.marginal_means({"age": [60, 75]}).ratios().iloc[0]
    curve = dict(axis.lines[0].get_xydata())
    band = axis.collections[0].get_paths()[0].vertices
    assert (curve[60], curve[75]) == pytest.approx((1, expected.estimate))
    assert sorted(band[band[:, 0] == 75, 1]) == pytest.approx([expected.conf_low, expected.conf_high])
    with pytest.raises(pysor.SORError, match="reference must be one of"):
        means.plot(reference=60.5)


def test_groups_that_the_model_lacks_warn_only_if_it_misses_their_means():
    result = fitted("log(level) ~ x + age", "normal")
    with pytest.warns(pysor.ModelWarning, match="Add female to y_formula"):
        result.marginal_means(by="female")
    assert "does not have old" in str(result.marginal_means(by="old"))
