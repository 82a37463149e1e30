"""The notebooks run, solutions included, and print the numbers that they show.

Words are not compared, so that a summary can be reworded. `python -m validation course` rewrites the output.
"""

import os
import re
from pathlib import Path

import pytest
from nbclient.exceptions import CellExecutionError

from r_compat import RSetupError
from r_compat.live import installation
from validation.course import NOTEBOOKS, SAVED_MARK, code_cells, figures, kernel, read, shown, stray_warnings

MOST_BYTES = 160_000
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def is_r(cell):
    return cell.source.startswith("%%R")


def needs_sor(cell):
    return is_r(cell) and "library(SOR)" in cell.source


def numbers_not_printed(saved, printed):
    """The decimals of `saved` that `printed` lacks. Machines may round the last digit either way."""
    decimal = r"(-?\d+\.(\d+))"
    found = [float(number) for number, _ in re.findall(decimal, printed)]
    return [
        number
        for number, digits in re.findall(decimal, saved)
        if not any(abs(float(number) - other) < 1.5 * 10 ** -len(digits) for other in found)
    ]


def test_a_changed_number_is_noticed_and_changed_words_are_not():
    assert numbers_not_printed("slope -0.123 (p = 0.04)", "p is 0.04 for a slope of -0.124") == []
    assert numbers_not_printed("slope -0.123 (p = 0.04)", "slope 0.123 (p = 0.06)") == ["-0.123", "0.04"]


def can_install_r_package():
    try:
        installation.check_installation()
    except RSetupError:
        return False
    return any(Path(library, "reticulate").is_dir() for library in installation.r_libraries())


def run_lesson(execute, path):
    """Returns the cells that showed their saved output."""
    cells = code_cells(read(path))
    not_run = []
    for cell, done in zip(cells, execute(["%reset -f", *(cell.source for cell in cells)])[1:], strict=True):
        where = f"{path.name}:\n{cell.source}\n{shown(done)}"
        assert not stray_warnings(done), where
        assert figures(done) == figures(cell), where
        assert not numbers_not_printed(shown(cell), shown(done)), where
        if shown(done).startswith(SAVED_MARK):
            not_run.append(cell)
    return not_run


def check_faulty_cells(execute):
    for cell, message in [
        ("%%Rpysor\nstop('broken')", "Error in R: .*broken"),
        ("%%Rpysor -o x\n1", "takes only -i NAME"),
        ("%%R\nlibrary(noSuchPackage)", "lacks the package noSuchPackage, and this code has no saved output"),
    ]:
        with pytest.raises(CellExecutionError, match=message):
            execute([cell])
    magic, after_an_error = execute(["print(get_ipython().find_cell_magic('R').__module__)", "%%Rpysor\ncat(1 + 1)"])
    assert shown(magic).startswith("rpy2.")
    assert shown(after_an_error) == "2"


def check_the_last_assignment_holds(execute):
    make = "%%R\nkept <- c(1, 2)"
    show = "%%Rpysor\ncat(kept)"
    *_, edited = execute([make, "%%Rpysor\nkept[1] <- 5", "%%R\nunrelated <- 1", show])
    assert shown(edited) == "5 2"
    _, restored = execute([make, show])
    note, value = shown(restored).splitlines()
    assert "kept of the %%Rpysor cells is replaced" in note
    assert value == "1 2"
    _, changed_in_place = execute(["%%R\nkept[2] <- 7", show])
    assert shown(changed_in_place) == "1 7"


def check_r_cells_without_r(execute, no_r):
    execute([f"__import__('os').environ['R_HOME'] = {str(no_r)!r}", "rcells.start()"])
    cells = [cell for path in NOTEBOOKS for cell in code_cells(read(path)) if is_r(cell)]
    for cell, done in zip(cells, execute([cell.source for cell in cells]), strict=True):
        mark, _, text = shown(done).partition("\n")
        assert mark.startswith(SAVED_MARK)
        assert text.split() == shown(cell).split()
        assert figures(done) == figures(cell)


# One test, so that a kernel and two copies of R are started once however the tests are shared out.
def test_every_notebook_runs_with_r_and_without(tmp_path):
    is_r_required = bool(os.environ.get("PYSOR_REQUIRE_R"))
    not_run = []
    with kernel(with_r_package=can_install_r_package()) as execute:
        for path in NOTEBOOKS:
            not_run += run_lesson(execute, path)
        if is_r_required:
            assert [cell.source for cell in not_run if not needs_sor(cell)] == []
        if not any(cell.source.startswith("%%Rpysor") for cell in not_run):
            check_faulty_cells(execute)
            check_the_last_assignment_holds(execute)
        check_r_cells_without_r(execute, tmp_path)


def test_what_sor_printed_is_what_pysor_prints():
    """CRAN's SOR may be absent. Its saved numbers are then still held to cells that do run."""
    (cells,) = [cells for path in NOTEBOOKS if any(map(needs_sor, cells := code_cells(read(path))))]
    in_python = "\n".join(shown(cell) for cell in cells if not is_r(cell))
    for cell in filter(needs_sor, cells):
        assert shown(cell)
        assert not numbers_not_printed(shown(cell), in_python)


@each_notebook
def test_a_lesson_is_small_and_can_be_read_whole(path):
    text = path.read_text(encoding="utf-8")
    cells = code_cells(read(path))
    assert len(text) < MOST_BYTES
    assert not re.findall(r"site-packages|ipykernel_\d|[\s\"'](?:/tmp|/home|/Users|/root|/usr|[A-Z]:\\\\)", text)
    assert SAVED_MARK not in text
    assert sum(map(figures, cells)) >= 2
    assert sum(map(is_r, cells)) >= 10
    # A Python cell that took a value from R would fail for a reader who has no R.
    assert not [cell.source for cell in cells if re.match(r"%%R.* -o", cell.source)]


@each_notebook
def test_each_exercise_has_a_solution_in_each_language_at_the_end(path):
    cells = read(path).cells
    (start,) = [index for index, cell in enumerate(cells) if cell.source.startswith("## Solutions")]
    exercises = sum(cell.source.count("**Exercise ") for cell in cells[:start])
    solutions = [cell for cell in cells[start:] if cell.cell_type == "code"]
    assert exercises >= 3
    assert list(map(is_r, solutions)) == [True, False] * exercises
    assert all(cell.outputs and "hide-cell" in cell.metadata.tags for cell in solutions)
