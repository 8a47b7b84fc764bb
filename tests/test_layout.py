"""Which folders may import which."""

import ast
from pathlib import Path

import pymc_twostage

PACKAGE = Path(pymc_twostage.__file__).parent
# Each imports only from those before it.
LAYERS = [
    *("aliases", "thresholds", "errors", "compat", "runtime", "graphs", "numerics", "rewrite"),
    *("data", "families", "samplers", "report", "results", "methods", "route"),
    *("arguments", "clients", "plan", "groups", "api", "__init__"),
]
METHODS = ("two_stage", "nuts", "linear", "sweeps")
# Stand-ins are the transport map on another likelihood.
SHARED_MAP = ("methods", "two_stage", "stand_ins"), ("methods", "nuts", "sampling")


def imports():
    """Each module of the package with each one that it imports, as paths within the package."""
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_twostage."):
                yield own, tuple(node.module.split(".")[1:])


def test_imports_point_one_way():
    assert not [pair for pair in imports() if LAYERS.index(pair[0][0]) < LAYERS.index(pair[1][0])]


def test_no_method_imports_another():
    within = [(own, used) for own, used in imports() if own[0] == used[0] == "methods"]
    across = {(own, used) for own, used in within if used[1] in METHODS and used[1] != own[1]}
    assert across == {SHARED_MAP}


def test_stage_2_needs_nothing_of_stage_1():
    assert not [own for own, used in imports() if "stage2" in own and "stage1" in used]
