"""Imports run one way, and heavy libraries load only when used."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = [
    *("pysor.errors", "pysor.limits", "pysor.formula", "pysor.method", "pysor.numerics", "pysor.data", "pysor.files"),
    *("pysor.study", "pysor.fitting", "pysor.diagnostics", "pysor.results.render", "pysor.results"),
    *("pysor.api", "pysor.simulate", "pysor"),
    *("pysor.cli", "pysor.__main__", "pysor._for_r", "r_compat", "validation"),
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("pysor", "r_compat", "validation")
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            whole = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
            yield whole if whole in FILES else getattr(node, "module", whole)


def layer(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


def test_imports_run_one_way():
    graph = {module: set(imports(module)) & set(FILES) for module in FILES}
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES) > 50


def test_the_estimator_knows_no_frames_or_formulas():
    used = {
        name for module in FILES if module.startswith(("pysor.method", "pysor.numerics")) for name in imports(module)
    }
    assert "numpy" in used and not [name for name in used if name.startswith(("pandas", "formulaic", "pysor.formula"))]


def test_a_name_that_modules_can_share_is_defined_once():
    homes = defaultdict(set)
    for module in (name for name in FILES if name.startswith("pysor")):
        for node in ast.parse(FILES[module].read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                homes[node.name].add(module)
            elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
                homes[node.targets[0].id].add(module)
    shared = {name: modules for name, modules in homes.items() if not name.startswith("_") and name != "T"}
    assert len(shared) > 300 and {name: modules for name, modules in shared.items() if len(modules) > 1} == {}


def test_only_modules_that_fit_or_refit_take_a_prepared_as_an_argument():
    takers = {
        module.removeprefix("pysor.")
        for module in FILES
        if module.startswith("pysor") and re.search(r": Prepared\b", FILES[module].read_text(encoding="utf-8"))
    }
    assert takers == {
        *("fitting.fitted", "fitting.refits", "diagnostics.compared_fits", "diagnostics.diagnosis"),
        *("simulate.planning.precision", "simulate.replicates", "_for_r"),
    }


def test_no_text_is_ever_evaluated():
    names = {
        node.id
        for path in FILES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Name)
    }
    assert not names & {"eval", "exec", "compile"}


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, pandas, scipy.special; before = set(sys.modules); import pysor; print(*set(sys.modules) - before)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    ).stdout.split()
    heavy = {
        "matplotlib",
        "rpy2",
        "dask",
        "pyarrow",
        "pyreadstat",
        "rdata",
        "python_calamine",
        "openpyxl",
        "charset_normalizer",
    }
    assert "pysor.api" in loaded and not {name.partition(".")[0] for name in loaded} & {
        *heavy,
        "r_compat",
        "statsmodels",
    }
