"""Every example in the docs runs, and prints what the page shows."""

import json
import re
import tomllib

import matplotlib.pyplot as plt
import pytest

from pysor import cli
from pysor.method.families import FAMILIES
from r_compat.numbers.departures import DEPARTURES
from tests.printed import assert_same_text
from validation.manual import PAGES, ROOT, examples, needs_r, outputs


def assert_shown(chosen, folder):
    for example, output in zip(chosen, outputs(chosen, folder), strict=True):
        if example[3] is None:
            assert not output.strip(), f"the page does not show the output of:\n{example[2]}"
            continue
        assert_same_text(output, example[3])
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
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def page_text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_manual_lists_every_departure():
    assert [d.name for d in DEPARTURES if f"| {d.number} | {d.name} |" not in page_text("from-r.md")] == []


def test_the_reference_lists_every_family_with_its_links():
    rows = re.findall(r"^\| `(\w+)`.*\| (.*) \|$", page_text("reference.md"), re.MULTILINE)
    assert {name: tuple(links.split(", ")) for name, links in rows if name in FAMILIES} == {
        name: family.links for name, family in FAMILIES.items()
    }


def test_the_reference_names_every_output_field_and_extra(capsys):
    words = ["fit", str(ROOT / "examples/referrals.csv"), "--y-formula=symptoms ~ 1", "--w1-formula=referred ~ 1"]
    words += ["--id=id", "--family=poisson"]
    assert cli.main([*words, "--format=json", "--check"]) == 0
    record = json.loads(capsys.readouterr().out)
    names = [*record, *record["check"]]
    assert cli.main([*words, "--format=csv"]) == 0
    names += capsys.readouterr().out.splitlines()[0].split(",")
    names += tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    assert [
        name for name in names if f"`{name}`" not in page_text("reference/output.md") + page_text("install.md")
    ] == []
