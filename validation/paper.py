"""Tables 1 to 5 of McDaniel, Schildcrout, Schisterman and Rathouz, beside ours."""

import argparse
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd

import pysor
from pysor.simulate import AVS, EAVS, ES, SRS, Analysis, Visits
from validation.pages import RECORDS, SEED, Page
from validation.scenarios import COUNT_MODEL, count_population, normal_population, studied

_KEYS = ["table", "share", "multiple", "design", "analysis", "term"]
_PAPER_REPLICATES = 2000
_TITLES = {
    1: "Table 1: counts, subjects sampled",
    2: "Table 2: the sampling ratio misstated",
    3: "Table 3: the ratio misstated where x1 = 1",
    4: "Table 4: a normal response, visits sampled",
}
ADHD_TERMS = "factor(t) + I(age - 5) + female + african + other"
ADHD_FORMULA = "hyper ~ t + pmax(t - 2, 0) + I(age - 5) + female + african + other + female:t + female:pmax(t - 2, 0)"
_ADHD = {
    "naive": "4.76 3.90 5.87 0.93 0.86 1.02 1.00 0.91 1.11 0.82 0.69 0.97 0.99 0.62 1.58 "
    "1.32 1.00 1.73 0.88 0.40 1.93 1.04 0.82 1.32 0.91 0.70 1.21",
    "SOR": "2.89 2.34 3.53 1.06 0.96 1.16 0.89 0.80 0.98 0.89 0.76 1.02 0.62 0.41 0.92 "
    "1.49 1.19 1.90 0.87 0.45 1.67 1.07 0.85 1.34 0.90 0.70 1.15",
}


def subject_level(options: argparse.Namespace, share: float, seed: int = SEED) -> pd.DataFrame:
    """One block of each of Tables 1 to 3."""
    biased, analyses = ["AVS", "EAVS"], {"1 1 naive": Analysis("naive")}
    for table, multiple in ((1, "1"), (2, "2/3"), (2, "3/2"), (3, "2/3"), (3, "3/2")):
        for method in ("IPW", "SOR"):
            where = "x1 == 1" if table == 3 else None
            analyses[f"{table} {multiple} {method}"] = Analysis(
                method, multiple=float(Fraction(multiple)), where=where, designs=biased
            )
    designs = {"SRS": SRS(500), "ES": ES(500, "x1"), "AVS": AVS(500), "EAVS": EAVS(500, "x1")}
    return _keyed(studied(options, count_population(share), designs, COUNT_MODEL, analyses=analyses, seed=seed), share)


def _observation_level(options: argparse.Namespace, share: float, effect: float, seed: int) -> pd.DataFrame:
    population, model = normal_population(share, effect)
    analyses = {"4 1 GEE": Analysis("naive", designs="SRS", CORSTR="exchangeable")}
    analyses |= {f"4 1 {method}": Analysis(method, designs="AVS") for method in ("naive", "SOR", "IPW")}
    rate = 0.1 + 0.9 * 0.11
    designs = {"SRS": Visits(rate, rate), "AVS": Visits(1, 0.11)}
    return _keyed(studied(options, population, designs, model, analyses=analyses, seed=seed), share)


def _keyed(table: pd.DataFrame, share: float) -> pd.DataFrame:
    parts = table["analysis"].str.split(expand=True)
    return table.assign(table=parts[0].astype(int), multiple=parts[1], analysis=parts[2], share=share)


def cells(ours: pd.DataFrame) -> pd.DataFrame:
    """Each printed figure beside ours, and whether they lie within three Monte Carlo errors plus the rounding."""
    both = pd.read_csv(RECORDS / "paper.csv", dtype={"multiple": str}).merge(ours, on=_KEYS, suffixes=("_paper", ""))
    percent = 100 / both["truth"].where(both["truth"] != 0, 1)
    # The paper's own errors are taken to be ours, at its number of replicates.
    widen = np.sqrt(1 + both["fits"] / _PAPER_REPLICATES)
    share = (both["coverage_paper"] / 100 * _PAPER_REPLICATES + both["coverage"] * both["fits"]) / (
        _PAPER_REPLICATES + both["fits"]
    )
    measures = {
        "bias": (both["bias"] * percent, both["bias_mcse"] * percent.abs() * widen, 0.5),
        "coverage": (100 * both["coverage"], 100 * np.sqrt(share * (1 - share) / both["fits"]) * widen, 0.5),
        "efficiency": (both["efficiency"], both["efficiency_mcse"] * widen, 0.005),
    }
    parts = [
        both[_KEYS].assign(measure=name, paper=both[f"{name}_paper"], ours=value, allowed=3 * error + rounding)
        for name, (value, error, rounding) in measures.items()
    ]
    table = pd.concat(parts).dropna(subset="paper").sort_index(kind="stable")
    return table.assign(within=(table["ours"] - table["paper"]).abs() <= table["allowed"])


def run(options: argparse.Namespace) -> Page:
    adhd = options.adhd and _adhd(options.adhd)
    blocks = [subject_level(options, 0.15), subject_level(options, 0.5, SEED + 1)]
    blocks += [_observation_level(options, 0.05, 0.5, SEED + 2), _observation_level(options, 0.1, 0.68, SEED + 3)]
    ours = pd.concat(blocks)
    table, fits = cells(ours), ours[ours["term"] == "time"]
    page = Page("The paper's tables", "paper" + " --adhd FILE" * bool(options.adhd))
    page.target(table["within"].mean() >= 0.9, "90% of the cells within three Monte Carlo errors")
    page.say(
        f"""**{table["within"].sum()} of the {len(table)} cells of Tables 1 to 4 ({table["within"].mean():.1%}) lie
        within three Monte Carlo errors of the difference, plus the paper's rounding.** The run has
        {options.replicates:,} replicates, in which {fits["failed"].sum()} of {(fits["fits"] + fits["failed"]).sum():,}
        fits failed. The paper's figures are those of McDaniel,
        Schildcrout, Schisterman and Rathouz. [The evidence](../evidence.md#the-papers-tables) says how its text was
        read, and what is known of the cells outside."""
    )
    page.say("""Each cell is ours / the paper's, in bold where outside: percent bias (100 times the bias where the
        truth is 0), then (coverage), then [efficiency relative to simple random sampling].""")
    for number, title in _TITLES.items():
        page.heading(title)
        page.table(_layout(table[table["table"] == number]))
    page.heading("Cells outside")
    outside = table[~table["within"]].drop(columns="within").round(2)
    page.table(outside.rename(columns={"share": "P(x1 = 1)", "allowed": "gap allowed"}))
    if options.adhd:
        page.heading("Table 5: the ADHD study")
        page.say("""Rate ratios with 95% intervals, from the public copy of the data of Lahey and others in the R
            package missreg3 (Wild, Jiang and Lumley).""")
        page.table(adhd)
    return page


def _layout(table: pd.DataFrame) -> list[dict[str, object]]:
    forms = {"bias": "{:.0f} / {:.0f}", "coverage": "({:.0f} / {:.0f})", "efficiency": "[{:.2f} / {:.2f}]"}
    rows = []
    for key, group in table.groupby(_KEYS[1:-1], sort=False):
        row: dict[str, object] = dict(zip(("P(x1 = 1)", "Ratio times", "Design", "Estimator"), key, strict=True))
        for cell in group.itertuples():
            text = forms[cell.measure].format(cell.ours, cell.paper).replace("-0 ", "0 ")
            row[cell.term] = f"{row.get(cell.term, '')} {text if cell.within else f'**{text}**'}".strip()
        rows.append(row)
    return rows


def _adhd(path: Path) -> list[dict[str, object]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pysor.SORWarning)
        fit = pysor.sor(
            ADHD_FORMULA, f"referred ~ {ADHD_TERMS}", f"~ {ADHD_TERMS}", id="id", family="poisson",
            pi1_pi0_ratio="ratio", data=pysor.read_table(path), CORSTR="exchangeable",
        )  # fmt: skip
        fits = {"naive": fit.naive(), "SOR": fit}
    rows: list[dict[str, object]] = [{"Term": f"`{name}`"} for name in fit.coefnames]
    for name, own in fits.items():
        printed = np.array(_ADHD[name].split(), dtype=float).reshape(-1, 3)
        for source, values in (
            ("ours", own.tidy(exponentiate=True)[["estimate", "conf_low", "conf_high"]].to_numpy()),
            ("paper", printed),
        ):
            for row, triple in zip(rows, values, strict=True):
                row[f"{name}, {source}"] = "{:.2f} ({:.2f}, {:.2f})".format(*triple)
    return rows
