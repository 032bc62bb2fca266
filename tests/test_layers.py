"""Imports point one way, as docs/architecture.md says."""

import ast
from collections import Counter
from importlib.util import resolve_name

import pytest

import bmsim
from tests.cases import ROOT

MAY_IMPORT = {
    "model": set(),
    "solver": {"model"},
    "simulation": {"model"},
    "io": {"model"},
    "fitting": {"model"},
    "webpage": {"model", "solver"},
    "portfolios": {"model", "solver", "simulation"},
    "evaluation": {"model", "solver", "simulation", "portfolios", "io", "fitting", "webpage"},
    "plots": {"model", "solver", "portfolios", "evaluation"},
}
SOLVER_MAY_IMPORT = {
    "mesh": set(),
    "hjb": {"mesh"},
    "backward": {"mesh", "hjb", "solution"},
    "forward": {"mesh", "hjb", "backward"},
    "endless": {"mesh", "hjb", "backward", "forward", "chains", "solution"},
    "paper": {"hjb", "backward", "guess", "solution"},
}
HOME_OF = {f"bmsim.{name}": f"bmsim.{home}" for home, names in bmsim._HOMES.items() for name in names}


def names_reached(source, package):
    """The dotted names that code in `package` imports, in any form. A public name stands for its home."""
    nodes, names, aliases = list(ast.walk(ast.parse(source))), [], set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
            aliases |= {alias.asname for alias in node.names if alias.name == "bmsim"}
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in {"bmsim", *aliases}:
            names.append(f"bmsim.{node.attr}")
    return {HOME_OF.get(name, name) for name in names}


def parts_used(source, package, of):
    """Which of the modules and packages directly under `of` the code reaches."""
    inside = [name.removeprefix(f"{of}.") for name in names_reached(source, package) if name.startswith(f"{of}.")]
    return {name.partition(".")[0] for name in inside}


def modules_under(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths, f"{folder} holds no code"
    return [(path, ".".join(path.parent.relative_to(ROOT).parts)) for path in paths]


@pytest.mark.parametrize(("layer", "allowed"), MAY_IMPORT.items())
def test_imports_point_one_way(layer, allowed):
    for path, package in modules_under(f"bmsim/{layer}"):
        assert parts_used(path.read_bytes(), package, "bmsim") & {*MAY_IMPORT, "cli"} <= {layer, *allowed}, path


@pytest.mark.parametrize(("layer", "allowed"), SOLVER_MAY_IMPORT.items())
def test_imports_point_one_way_within_the_solver(layer, allowed):
    for path, package in modules_under(f"bmsim/solver/{layer}"):
        assert parts_used(path.read_bytes(), package, "bmsim.solver") <= {layer, *allowed}, path


@pytest.mark.parametrize(
    "source",
    [
        "from bmsim.solver.solve import solve",
        "from bmsim import limits, solver",
        "from bmsim import solve",
        "import bmsim.solver.solve as other",
        "import bmsim\nbmsim.solve",
        "import bmsim as b\nb.Solution",
        "from .. import solver",
        "def late():\n    from ..solver import solve",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert "solver" in parts_used(source, "bmsim.simulation", "bmsim")


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_bytes()) for path, _ in modules_under("bmsim")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
