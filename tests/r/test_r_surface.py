"""r_compat reaches pysor through its public names and one private module, and its three parts import one way."""

import ast
from pathlib import Path

import pysor
import r_compat
from pysor import _for_r

ROOT = Path(r_compat.__file__).parent


def imported(paths, package):
    """Each (module, name) that the files take from a package. A plain import has the name None."""
    found = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found |= {(node.module, alias.name) for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {(alias.name, None) for alias in node.names}
    return {(module, name) for module, name in found if module.partition(".")[0] == package}


def test_the_private_surface_is_exactly_what_r_compat_uses():
    used = imported(ROOT.rglob("*.py"), "pysor")
    public = {("pysor", name) for name in (*pysor.__all__, None)}
    assert {module for module, _ in used - public} == {"pysor._for_r"}
    path = Path(_for_r.__file__)
    tree = ast.parse(path.read_text(encoding="utf-8"))
    own_use = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    offered = {name for name in vars(_for_r) if not name.startswith("_")}
    assert offered - own_use <= {name for _, name in used}


def test_only_the_part_that_computes_takes_the_numerics_or_a_whole_prepared_call():
    homes = {name: module for module, name in imported([Path(_for_r.__file__)], "pysor")}
    computing = {name for name, module in homes.items() if module.startswith("pysor.numerics")}
    computing |= {"Prepared", "fit_under", "sampled_moments"}
    takers = {
        path.parent.name for path in ROOT.rglob("*.py") for _, name in imported([path], "pysor") if name in computing
    }
    assert takers == {"numbers"}


def test_the_parts_import_one_way():
    for part, above in (("numbers", {"source", "live"}), ("source", {"live"})):
        modules = {module for module, _ in imported((ROOT / part).glob("*.py"), "r_compat")}
        assert modules and not modules & {"r_compat"} and not {module.split(".")[1] for module in modules} & above
