"""Every example in the docs runs, and prints what the page shows."""

import re
from inspect import signature

import matplotlib.pyplot as plt
import pytest

import pysor
import r_compat
from r_compat.numbers.departures import DEPARTURES
from validation.manual import PAGES, ROOT, examples, needs_r, outputs

NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def assert_shown(chosen, folder):
    for example, output in zip(chosen, outputs(chosen, folder), strict=True):
        if example[3] is None:
            assert not output.strip(), f"the page does not show the output of:\n{example[2]}"
            continue
        printed, shown = (re.sub(r"Time: .*", "", text) for text in (output, example[3]))
        assert re.sub(NUMBER, " # ", printed).split() == re.sub(NUMBER, " # ", shown).split()
        # Rounding errors are printed too, and they differ between machines.
        assert [*map(float, re.findall(NUMBER, printed))] == pytest.approx(
            [*map(float, re.findall(NUMBER, shown))], rel=2e-3, abs=2e-4
        )
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path):
    assert_shown([example for example in examples(page) if not needs_r(example)], tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(map(needs_r, examples(page)))], ids=lambda page: page.name
)
def test_examples_with_r(r_sor, page, tmp_path):
    assert_shown(examples(page), tmp_path)


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "docs" / "evidence").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_manual_names_everything_public():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [
        *pysor.__all__,
        *pysor.simulate.__all__,
        *r_compat.__all__,
        *(n for n in dir(pysor.SORResult) if n[0] != "_"),
    ]
    for function in (pysor.sor, pysor.read_table, pysor.simulate.study, pysor.simulate.Population):
        names += signature(function).parameters
    code = " ".join(re.findall(r"`([^`]+)`", text.replace("```", "")))
    assert [name for name in names if not re.search(rf"\b{name}\b", code)] == []
    assert [d.name for d in DEPARTURES if f"| {d.number} | {d.name} |" not in text] == []
