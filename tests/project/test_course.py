"""The notebooks run, solutions included, with R and without it, and print what they show."""

import json
import os
import re
from runpy import run_path

import pandas as pd
import pytest
from IPython.core.error import UsageError

from tests.printed import assert_same_text
from validation.course import COURSE, NOTEBOOKS, code_cells, kernel, read, shown

rcells = run_path(str(COURSE / "rcells.py"))
RECORDED_MARK = rcells["RECORDED_MARK"]
MOST_BYTES = 150_000


def r_cells(cells):
    return [cell for cell in cells if cell.source.startswith("%%R")]


def r_packages(cells):
    return re.findall(r'"(\w+)"', re.search(r"rcells\.use\(.*", cells[0].source)[0])


@pytest.fixture(scope="module")
def execute():
    """The notebooks share one kernel, since starting it and its imports take as long as a notebook does."""
    with kernel() as execute:
        yield execute


def set_r_home(folder):
    return f"__import__('os').environ['R_HOME'] = {folder!r}"


@pytest.fixture(scope="module", params=NOTEBOOKS, ids=lambda path: path.stem)
def run(request, execute, tmp_path_factory):
    """A notebook's cells as committed, the same cells run where no R is found, and its R cells run again with R."""
    cells = code_cells(read(request.param))
    execute(["%reset -f", set_r_home(str(tmp_path_factory.mktemp("no-r")))])
    without_r = execute([cell.source for cell in cells])
    execute([set_r_home(os.environ.get("R_HOME", "")), f"rcells.use(*{r_packages(cells)})"])
    return cells, without_r, execute([cell.source for cell in r_cells(cells)])


def test_without_r(run):
    cells, without_r, _ = run
    assert shown(without_r[0]).startswith("The R cells will show recorded output. R was not found")
    for cell, executed in zip(cells[1:], without_r[1:], strict=True):
        text = shown(executed)
        if cell.source.startswith("%%R"):
            mark, _, text = text.partition("\n")
            assert mark.startswith(RECORDED_MARK)
        assert_same_text(text, shown(cell))
        assert not [output.text for output in executed.outputs if "Warning" in output.get("text", "")]


def test_with_r(run, request):
    cells, _, with_r = run
    request.getfixturevalue("r")
    for name in r_packages(cells):
        if name == "SOR":
            request.getfixturevalue("r_sor")
        else:
            request.getfixturevalue("r_package")(name)
    assert with_r
    for cell, executed in zip(r_cells(cells), with_r, strict=True):
        assert_same_text(shown(executed), shown(cell))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_small_and_has_its_solutions(path):
    text, notebook = path.read_text(encoding="utf-8"), read(path)
    assert len(text) < MOST_BYTES
    assert not re.findall(r"site-packages|ipykernel_\d|[\s\"'](?:/tmp|/home|/Users|/root|[A-Z]:\\\\)", text)
    solutions = [cell for cell in notebook.cells if "solution" in cell.metadata.get("tags", ())]
    assert len(solutions) == text.count("**Exercise ") >= 3
    assert all(cell.outputs and "hide-cell" in cell.metadata.tags for cell in solutions)


@pytest.fixture(scope="module")
def live(r):
    cells = rcells["RCells"](())
    yield cells
    cells.session.close()


def test_r_cells_exchange_values_and_keep_them(live, capsys):
    variables = {"frame": pd.DataFrame({"x": [1, None, 3], "group": ["a", "b", "a"]}), "k": 2}
    live.run("-i frame -i k", "doubled <- k * frame$x\ntable(frame$group)[['a']]\nwarning('mind')", variables)
    live.run("-o doubled", "", variables)
    assert capsys.readouterr().out == "[1] 2\nWarning in R: mind\n"
    assert variables["doubled"] == pytest.approx([2, float("nan"), 6], nan_ok=True)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", "stop('broken')", "Error in R: broken"),
        ("-i absent", "1", "Python has no variable 'absent'"),
        ("-o absent", "1", "Error in R: .*absent"),
        ("-w 400", "1", "takes only -i NAME and -o NAME"),
    ],
)
def test_a_faulty_r_cell_is_an_error(live, line, code, message):
    with pytest.raises(UsageError, match=message):
        live.run(line, code, {})


def test_a_recording_is_shown_only_for_its_own_code_and_input(live, tmp_path, monkeypatch, capsys):
    live.run("-i x -o total", "print(total <- sum(x))", {"x": [1, 2]})
    (tmp_path / "recorded.json").write_text(json.dumps(live.results), encoding="utf-8")
    monkeypatch.setitem(live.run.__globals__, "RECORDINGS", tmp_path / "recorded.json")
    monkeypatch.setattr(live, "obstacle", live._obstacle(("noSuchPackage",)))
    capsys.readouterr()

    variables = {"x": [1, 2]}
    live.run("-i x -o total", "print(total <- sum(x))", variables)
    mark, printed = capsys.readouterr().out.splitlines()
    assert mark.startswith(RECORDED_MARK) and printed == "[1] 3" and variables["total"] == [3]
    for code, x in [("print(total <- sum(x))", [1, 3]), ("print(total <- max(x))", [1, 2])]:
        with pytest.raises(UsageError, match=r"no recording and needs R.*noSuchPackage"):
            live.run("-i x -o total", code, {"x": x})
