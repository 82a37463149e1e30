"""The calls that are run through both programs, on small simulated data sets.

The data sets are stored, because numpy does not promise the same random numbers in every release.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pysor import simulate
from validation.pages import RECORDS, SEED

_STRUCTURES = ("independence", "exchangeable", "ar1", "m-dependent", "unstructured")
_MODELS: dict[str, dict[str, Any]] = {
    "poisson": {"coefs": [-0.3, 0.4, -0.1, 0.1], "marker": "plogis(-2.8 + 1.0 * y)"},
    "binomial": {"coefs": [-1.2, 0.5, 0.1, 0.1], "marker": "plogis(-2.5 + 2.2 * y)"},
    "normal": {"coefs": [0.5, 0.5, 0.1, -0.1], "marker": "plogis(-2.8 + 1.0 * y)", "dispersion": 1.6},
}


@dataclass(frozen=True)
class Case:
    name: str
    data: pd.DataFrame
    arguments: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)  # those outside the data


def _simulated(family: str, level: str) -> pd.DataFrame:
    people = simulate.panel(
        6000 if level == "subject" else 500,
        [3, 4],
        seed=np.random.default_rng(SEED),
        x=0.4,
        age=lambda generator, n: generator.normal(45, 10, n).round(1),
        site=lambda generator, n: generator.choice(["north", "South", "east"], n),
    )
    people["years"] = np.random.default_rng(SEED).uniform(0.7, 1.4, len(people)).round(2)
    population = simulate.Population(
        people, "y ~ x * time", family=family, correlation=0.25, level=level, **_MODELS[family]
    )
    design = simulate.EAVS(160, "x") if level == "subject" else simulate.Visits(0.9, 0.2)
    return design.draw(population, SEED).drop(columns="pi0").round(4)


@cache
def data_set(family: str, level: str) -> pd.DataFrame:
    path = RECORDS / f"{family}-{level}.csv"
    if not path.exists():
        _simulated(family, level).to_csv(path, index=False, lineterminator="\n")
    return pd.read_csv(path)


def _case(family: str, name: str, data: pd.DataFrame | None = None, **changes: Any) -> Case:
    arguments = {"y_formula": "y ~ x * time", "w1_formula": "z ~ x + time", "w2_formula": "~ time", "id": "id"}
    supports = {"poisson": "0:20", "binomial": None, "normal": "seq(-7, 9, by = 0.5)"}
    defaults = arguments | {"family": family, "pi1_pi0_ratio": "ratio", "support": supports[family]}
    return Case(f"{family}: {name}", data_set(family, "subject") if data is None else data, defaults | changes)


def _every_family(family: str) -> Iterator[Case]:
    d, visits = data_set(family, "subject"), data_set(family, "observation")
    row = np.arange(len(d))
    shuffled = d.iloc[np.argsort(row * 7919 % len(d), kind="stable")]
    for structure in _STRUCTURES:
        yield _case(family, structure, CORSTR=structure)
    yield _case(family, "visits sampled", visits)
    yield _case(family, "visits sampled, no id", visits, id=None, w2_formula="~1")
    yield _case(family, "one ratio", pi1_pi0_ratio=5.5, CORSTR="exchangeable")
    yield _case(family, "ratio 1", pi1_pi0_ratio=1)
    yield _case(family, "ratio below 1", d.assign(z=1 - d.z, ratio=1 / d.ratio))
    yield _case(family, "support chosen by pysor", support=None)
    yield _case(family, "offset", y_formula="y ~ x + time + offset(log(years))")
    yield _case(family, "shuffled, with waves", shuffled, waves="time", CORSTR="ar1")
    yield _case(
        family, "missing values", d.assign(y=d.y.mask(row % 17 == 3), x=d.x.mask(row % 41 == 5)), CORSTR="exchangeable"
    )
    yield _case(family, "zero weights", d.assign(w=1 * (row % 5 > 0)), weights="w")
    yield _case(family, "w1 without an intercept", w1_formula="z ~ 0 + x + time")
    yield _case(family, "no intercept", y_formula="y ~ 0 + factor(x) + time")
    late = d[(d.id % 3 > 0) | (d.time > 0)]
    yield _case(family, "late entry, unstructured", late, waves="time", CORSTR="unstructured")


def _counts() -> Iterator[Case]:
    d = data_set("poisson", "subject")
    row, gaps = np.arange(len(d)), d[(d.id % 4 > 0) | (d.time != 1)]
    for h in ("log1p(y)", "as.numeric(y >= 1)", "pmin(y, 2)", "sqrt(y)", "abs(y - mean(y))", "y^2 / 10"):
        yield _case("poisson", f"h = {h}", hfunc=h, CORSTR="exchangeable")
    yield _case("poisson", "h a Python function", hfunc=np.tanh)
    typed = d.assign(
        grade=pd.Categorical.from_codes(d.id % 3, ["low", "mid", "high"], ordered=True),
        arm=pd.Categorical.from_codes(d.id % 2, ["placebo", "drug"]),
        older=d.age > 45,
        **{"body mass": d.age / 2, "age.base": d.age},
    )
    for terms in (
        "factor(time) + x", "site * x", "site / time", "(x + time + older)^2", "grade + time", "arm * time",
        "poly(age, 2) + time", "ns(age, 3)", "bs(age, df = 4)", "scale(age) + I(time^2)", "cut(age, c(0, 40, 50, 99))",
        "relevel(factor(site), ref = 'north')", "interaction(x, older)", "C(factor(site), contr.sum)",
        "pmax(time - 1, 0) + log(age, 10)", "ifelse(age > 50 & x == 1, 1, 0) + time %in% x",
        "log(`body mass`) + x:time", "np.log(age.base) + C(time)",
        "I(time %% 2) + I(site %in% c('east', 'South'))",
    ):  # fmt: skip
        yield _case("poisson", terms, typed, y_formula=f"y ~ {terms}", CORSTR="exchangeable")
    yield _case("poisson", "dot", d[["y", "x", "time", "z", "id", "ratio"]], y_formula="y ~ . - z - id - ratio")
    yield _case(
        "poisson", "factors in w1 and w2", w1_formula="z ~ site + factor(time)", w2_formula="~ factor(time) + x"
    )
    yield _case("poisson", "w2 without an intercept", w2_formula="~ 0 + years")
    yield _case("poisson", "text ids, Z a factor", d.assign(id="s" + d.id.astype(str), z=d.z.map({0: "no", 1: "yes"})))
    yield _case("poisson", "short support", support="0:3")
    yield _case("poisson", "y0 and a start", y0=2, init_beta=[0, 0, 0, 0], CORSTR="ar1")
    yield _case("poisson", "gaps, exchangeable", gaps, waves="time", CORSTR="exchangeable")
    yield _case("poisson", "gaps, ar1", gaps, waves="time", CORSTR="ar1")
    yield _case("poisson", "waves in months", d.assign(month=6 * d.time), waves="month", CORSTR="ar1")
    yield _case(
        "poisson", "missing last visits, ar1", d.assign(y=d.y.mask((d.time == 3) & (d.id % 2 == 0))), CORSTR="ar1"
    )
    yield _case("poisson", "missing middle visits, ar1", d.assign(y=d.y.mask(row % 17 == 3)), CORSTR="ar1")
    yield _case("poisson", "missing in an unused column", d.assign(age=d.age.mask(row % 9 == 0)))
    yield _case("poisson", "weights of 1", d.assign(w=1), weights="w")
    yield _case("poisson", "weights of 2", d.assign(w=2), weights="w")
    yield _case("poisson", "unequal weights", weights="years")
    yield _case("poisson", "aliased w1", w1_formula="z ~ factor(time) + time")
    spare = d.assign(site=pd.Categorical(d.site, ["north", "west", "east", "South"]))
    yield _case("poisson", "unused level", spare, y_formula="y ~ site + time")
    yield _case("poisson", "offset in w1", w1_formula="z ~ x + time + offset(age / 50)")
    yield _case("poisson", "fixed correlation", CORSTR="fixed", corr_mat=0.3 + 0.7 * np.eye(4))
    yield _case(
        "poisson", "overdispersed", d.assign(y=(d.y + 1) * (d.id % 4) ** 2), support="0:90", CORSTR="exchangeable"
    )


def _untidy_frames() -> Iterator[Case]:
    """What R makes of the frame itself."""
    d = data_set("poisson", "subject")
    numbered = d.assign(id=pd.factorize(d.id)[0] + 1)
    incomplete = numbered.assign(age=numbered.age.mask(numbered.id % 4 == 0))
    order = np.argsort(np.arange(len(d)) * 7919 % len(d), kind="stable")
    yield _case("poisson", "incomplete subjects", incomplete, CORSTR="exchangeable")
    yield _case("poisson", "incomplete subjects, shuffled", incomplete.iloc[order], waves="time", CORSTR="ar1")
    yield _case("poisson", "incomplete subjects, ids from 0", incomplete.assign(id=incomplete.id - 1))
    yield _case("poisson", "incomplete subjects, ids from 1001", incomplete.assign(id=incomplete.id + 1000))
    yield _case("poisson", "incomplete rows, no id", d.assign(site=d.site.mask(d.time == 1)), id=None)
    binary = data_set("binomial", "subject")
    binary = binary.assign(id=pd.factorize(binary.id)[0] + 1)
    yield _case("binomial", "incomplete subjects", binary.assign(site=binary.site.mask(binary.id % 5 == 0)))
    for name, frame in (("outside variable", d), ("outside variable, shuffled", d.iloc[order])):
        case = _case("poisson", name, frame, y_formula="y ~ exposed + time")
        yield replace(case, variables={"exposed": frame.x.to_numpy()})
    yield _case("poisson", "a covariate called weights", d.assign(weights=d.age), y_formula="y ~ x + weights")
    yield _case("poisson", "a covariate called id", d.assign(child=d.id, id=d.age), y_formula="y ~ x + id", id="child")
    yield _case("poisson", "id a factor", d.assign(id=d.id.astype(str).astype("category")))
    yield _case("poisson", "id with unused levels", d.assign(id=d.id.astype(str).astype("category"))[d.age > 30])
    visit = pd.Categorical.from_codes(d.time, ["first", "second", "third", "fourth"], ordered=True)
    yield _case("poisson", "waves a factor", d.assign(visit=visit), waves="visit", CORSTR="ar1")


def _measurements() -> Iterator[Case]:
    d, visits = data_set("normal", "subject"), data_set("normal", "observation")
    for h in ("abs(y - 0.5)", "as.numeric(y > 1)", "plogis(y)"):
        yield _case("normal", f"h = {h}", visits, hfunc=h)
    yield _case("normal", "variance known", est_var=False)
    yield _case("normal", "variance known to be 1.6", est_var=False, init_sig_2=1.6)
    yield _case("normal", "variance known, exchangeable", est_var=False, init_sig_2=1.6, CORSTR="exchangeable")
    yield _case("normal", "uneven support", support="c(-7:-3, seq(-2.5, 4, by = 0.25), 5:9)", est_var=False)
    for scale in (0.2, 2, 15):
        support = f"{scale} * seq(-7, 9, by = 0.5)"
        yield _case("normal", f"units times {scale}", d.assign(y=d.y * scale), support=support, CORSTR="exchangeable")


def cases() -> list[Case]:
    binary = data_set("binomial", "subject")
    return [
        *(case for family in _MODELS for case in _every_family(family)),
        *_counts(),
        *_untidy_frames(),
        *_measurements(),
        _case("binomial", "logical response", binary.assign(y=binary.y == 1)),
        _case("binomial", "text response", binary.assign(y=binary.y.map({0: "no", 1: "yes"}))),
        _case("binomial", "computed response", data_set("poisson", "subject"), y_formula="I(y > 0) ~ x + time"),
    ]
