"""Seeded property tests: what must change nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.samples import FAMILIES, assert_same, fit, quietly, sample

families = st.sampled_from(FAMILIES)
structures = st.sampled_from(["independence", "exchangeable", "ar1", "m-dependent", "unstructured"])
scales = st.sampled_from([1e-6, 1e-3, 37.0, 1e6])


@settings(max_examples=25)
@given(families, structures, st.integers(0, 10**6), st.floats(-50, 50), scales)
def test_order_labels_y0_and_a_common_weight(family, structure, seed, y0, weight):
    data = sample(family).assign(w=lambda d: 1 + d.id % 3)
    labels = np.random.default_rng(seed).permutation(data.id.max() + 1).astype(str)
    other = data.assign(id=labels[data.id], w=data.w * weight).sample(frac=1, random_state=seed)
    options = {"CORSTR": structure, "waves": "time", "weights": "w"}
    with quietly():
        assert_same(fit(other, family, y0=y0, **options), fit(data, family, **options), 1e-6)


@settings(max_examples=25)
@given(families, structures, scales)
def test_units_and_origins_of_covariates(family, structure, scale):
    data = sample(family)
    with quietly():
        plain = fit(data, family, CORSTR=structure)
        other = fit(data.assign(x=data.x * scale, time=data.time + 2020), family, CORSTR=structure)
    back = other.contrast([[1, 0, 2020], [0, scale, 0], [0, 0, 1]])
    assert np.abs((back["estimate"].to_numpy() - plain.coefs) / plain.se_coefs).max() < 1e-6
    np.testing.assert_allclose(back["std_error"], plain.se_coefs, rtol=1e-6)


@settings(max_examples=15)
@given(structures, scales, st.sampled_from([0, 1e4]), st.sampled_from([None, "abs(y - median(y))", "ns(y, 3)"]))
def test_units_and_origin_of_a_normal_response(structure, scale, shift, h):
    data = sample("normal")
    plain, other = (
        fit(d, "normal", CORSTR=structure, hfunc=h) for d in (data, data.assign(y=(data.y + shift) * scale))
    )
    assert np.abs((other.coefs / scale - [shift, 0, 0] - plain.coefs) / plain.se_coefs).max() < 1e-5
    np.testing.assert_allclose(other.se_coefs / scale, plain.se_coefs, rtol=1e-5)
    assert other.dispersion / scale**2 == pytest.approx(plain.dispersion)


def test_a_cubic_in_calendar_years(counts):
    formula = "y ~ time + I(time^2) + I(time^3)"
    years, plain = (
        fit(counts.assign(time=counts.time + 2020), y_formula=formula),
        fit(counts, y_formula="y ~ factor(time)"),
    )
    np.testing.assert_allclose(years.predict(), plain.predict(), rtol=1e-4)


def test_swapping_the_values_of_z_inverts_the_ratio(counts):
    assert_same(fit(counts.assign(z=1 - counts.z), pi1_pi0_ratio=1 / 6), fit(counts), 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_the_size_of_the_blocks_of_rows(family, structure, monkeypatch):
    data = sample(family).assign(w=lambda d: 1 + d.id % 3, n=lambda d: 1 + d.id % 4)
    options = {"CORSTR": structure, "weights": "w", "y_formula": "y ~ x + time + offset(age / 500)"}
    if family == "binomial":
        options["y_formula"] = "cbind(y, n - y) ~ x + time"
    elif family != "poisson" and structure == "ar1":
        options["dispersion_formula"] = "~ x"
    if family == "normal":  # distant means, so that the rows fall into several groups
        data = data.assign(y=data.y + 1000 * data.x)
        options["w2_formula"] = "~ x"
    with quietly():
        whole = fit(data, family, **options)
        for name in ("numerics.blocks._BLOCK_ROWS", "method.correlation._RUN_ROWS", "numerics.logistic._BLOCK_ROWS"):
            monkeypatch.setattr(f"pysor.{name}", 97)
        monkeypatch.setattr("pysor.method.correlation._RUN_ROWS_PER_ENTRY", 1)
        for name, value in {"_CHUNK_ENTRIES": 500, "_CACHE_BUDGET": 2000, "_CACHE_BUDGET_PER_ROW": 1}.items():
            monkeypatch.setattr(f"pysor.numerics.masses.{name}", value)
        assert_same(fit(data, family, **options), whole)


@pytest.mark.parametrize("offset", ["", " + offset(age / 50)"])
def test_whether_formulas_share_their_columns(offset):
    data = sample("normal").assign(t1=lambda d: d.time, t2=lambda d: d.time, t3=lambda d: d.time)

    def fitted(w1, w2, dispersion):
        formulas = {"w1_formula": f"z ~ x + {w1}{offset}", "w2_formula": f"~ x + {w2}"}
        return fit(data, "normal", **formulas, dispersion_formula=f"~ x + {dispersion} - 1")

    assert_same(fitted("time", "time", "time"), fitted("t1", "t2", "t3"))
