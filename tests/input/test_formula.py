"""Formulas, where R is not at hand. test_r_live.py holds them to R itself."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysor
from pysor.formula.functions import FUNCTIONS
from tests.formulas import frame
from tests.samples import quietly

D = frame()


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ b:a + a", "(Intercept) | a | b:a"),
        ("~ (a + b + k)^2 - a:k", "(Intercept) | a | b | k | a:b | b:k"),
        ("~ s", "(Intercept) | sBerry | scherry"),
        ("~ 0 + flag + f", "flagFALSE | flagTRUE | fhi"),
        ("~ f / a", "(Intercept) | fhi | flo:a | fhi:a"),
        ("~ o", "(Intercept) | o.L | o.Q | o.C"),
        ("~ I(a-1)+log(`body mass`,base=2)", "(Intercept) | I(a - 1) | log(`body mass`, base = 2)"),
        ("~ C(k %% 2, contr.SAS)", "(Intercept) | C(k%%2, contr.SAS)0"),
        ("~ C(k > 1, contr.treatment, base = 2)", "(Intercept) | C(k > 1, contr.treatment, base = 2)FALSE"),
        ("~ C(k %% 2) + np.log(b)", "(Intercept) | C(k%%2)1 | np.log(b)"),
    ],
)
def test_names(formula, names):
    assert " | ".join(pysor.model_matrix(formula, D)) == names


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", D.k**2),
        ("I(-k^2)", -(D.k**2)),
        ("I((k > 1) + (k > 3))", 1 * (D.k > 1) + (D.k > 3)),
        ("I(k %in% 1:2)", D.k.isin([1, 2])),
        ("I(!flag & a > 0)", ~D.flag & (D.a > 0)),
        ("scale(a)", (D.a - D.a.mean()) / D.a.std()),
        ("np.where(flag, a, np.pi)", D.a.where(D.flag, np.pi)),
    ],
)
def test_values(term, expected):
    np.testing.assert_allclose(pysor.model_matrix(f"~ {term}", D).iloc[:, 1], expected)


def test_small_integers_do_not_wrap():
    assert pysor.model_matrix("~ I(v * v - 300)", {"v": np.array([200, 2], dtype="uint8")}).iloc[:, 1].tolist() == [
        39700,
        -296,
    ]


@pytest.mark.parametrize(
    ("formula", "message", "place"),
    [
        ("~ a + * b", "expected a name", "* b"),
        ("~ a + lgo(b)", "not known", "lgo"),
        ("~ a + (1 | s)", "id=", "| s"),
        ("~ a + 2 * b", "I\\(", "2 *"),
        ("~ I(a<-1)", "assignment", "<-"),
        ("~ I(k == c(1, 2))", "%in%", "=="),
        ("~ log(s)", "needs numbers", "log"),
        ("~ poly(a, b)", "one finite number", "poly"),
        ("~ a + `b", "never closed", "`b"),
        ("~ . - Flag", "no column", "Flag"),
        ("~ np.load('f')", "elementwise", "np.load"),
        ("~ a.__class__", "no column", "a.__"),
        ("~ I(a.mean())", "not known", "a.mean"),
        ("~ eval('1')", "not known", "eval"),
    ],
)
def test_errors_point_at_the_place(formula, message, place):
    with pytest.raises(pysor.SORError, match=message) as caught:
        pysor.model_matrix(formula, D)
    *_, shown, mark = str(caught.value).splitlines()
    assert shown[mark.index("^") :].startswith(place)


ATOMS = st.sampled_from(
    [*"abksfo.012", "flag", "2.5", "1e308", "-1", "'lo'", "NA", "NULL", "Inf", "TRUE", "c()", "1:3"]
)
OPERATORS = st.sampled_from([*"+-*/:^<&|~$", "==", "%in%", "%%", "%/%"])
KEYS = st.sampled_from(["", "", "", "df=", "levels=", "labels=", "ref=", "knots=", "base=", "by=", "sep="])
CALLED = st.sampled_from([*FUNCTIONS, "np.log", "np.where", "np.maximum", "np.round", "np.greater"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, OPERATORS, inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!", "I"]), inner),
        st.builds(
            lambda f, a: f"{f}({', '.join(a)})", CALLED, st.lists(st.builds("{}{}".format, KEYS, inner), max_size=3)
        ),
    ),
    max_leaves=6,
)


@settings(max_examples=1500)
@given(EXPRESSIONS | st.text("ab~+-*:()`'\"\\%,.=[]{} 1é\n", max_size=12))
def test_any_text_gives_a_matrix_or_an_error(text):
    try:
        with quietly():
            matrix = pysor.model_matrix(f"~ {text}", D)
    except pysor.SORError:
        return
    assert isinstance(matrix, pd.DataFrame) and np.isfinite(matrix.to_numpy()).all()
