"""The package's shape: data flows one way, and no heavy import happens unless asked for."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import nx_bridges as nxb
from nx_bridges._utils.errors import require

ROOT = Path(nxb.__file__).parent
PUBLIC = ["bridge", "learning", "roads", "io", "traffic", "plot"]
LAYERS = ["_core", "_utils", *PUBLIC, "__init__", "_cli", "__main__"]
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}
FOREIGN = {"_make", "_replace", "_asdict", "_fields", "_graph", "_cells", "_actions"}
"""Attributes of named tuples, NetworkX's views, openpyxl's sheets and argparse's parsers."""


def imports(module):
    """Yield each module of the package that `module` imports from, with the name taken."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                options = [(*base, alias.name), (*base, alias.name, "__init__"), base]
                found = next((each for each in options if each in MODULES), (*base, "__init__"))
                yield found, "" if alias.name in found else alias.name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_each_layer_imports_only_from_those_before_it():
    assert {module[0] for module in MODULES} == set(LAYERS)
    for module in MODULES:
        for other, name in imports(module):
            assert LAYERS.index(other[0]) <= LAYERS.index(module[0]), (module, other)
            assert other[0] == module[0] or not is_private(name), (module, name)


def test_the_outputs_know_no_class_of_result():
    """They read every result through its view, so a new kind needs no change in them."""
    nodes = [node for tree in MODULES.values() for node in tree.body]
    definitions = [node for node in nodes if isinstance(node, ast.ClassDef)]
    heirs = nx.DiGraph((ast.unparse(base), n.name) for n in definitions for base in n.bases)
    classes = {"Viewable", "Summable", "MappingView", "FitReport", "Validation"}
    classes |= nx.descendants(heirs, "Viewable") | nx.descendants(heirs, "Summable")
    assert {"Result", "Simulation", "TrafficResult", "TrafficPeriods", "TripsThrough"} <= classes
    for module, tree in MODULES.items():
        if module[0] == "plot" or module[-1] in ("_tidy", "_export", "outputs"):
            names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)}
            names |= {n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute)}
            names |= {name for _, name in imports(module)}
            assert not names & {*classes, "contents"}, module
            assert "traffic" not in {other[0] for other, _ in imports(module)}, module


def test_there_is_no_import_circle():
    graph = nx.DiGraph((module, other) for module in MODULES for other, _ in imports(module))
    assert not list(nx.simple_cycles(graph))


def test_the_core_knows_only_arrays():
    for module in (module for module in MODULES if module[0] == "_core"):
        assert {other[0] for other, _ in imports(module)} <= {"_core"}, module
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "networkx" not in ast.unparse(node), module


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_reaches_into_the_private_attributes_of_another(layer):
    nodes = [n for module, tree in MODULES.items() if module[0] == layer for n in ast.walk(tree)]
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    attributes = [n for n in nodes if isinstance(n, ast.Attribute) and is_private(n.attr)]
    own |= {n.attr for n in attributes if isinstance(n.ctx, ast.Store)}
    assert not {n.attr for n in attributes} - own - FOREIGN


def test_the_released_names_remain():
    released = """
        PARKED Capacity ConvergenceError InfeasibleError InputError Model Parked Passages Result
        Simulation Snapshot Total Trips Vehicle cross_validate fit_prior fit_prior_to_counts
        intervals line_graph plot read_counts read_tntp read_tntp_trips road_prior score simulate
        snap_counts solve solve_many to_csv to_frame to_geodataframe
    """
    assert set(released.split()) <= set(nxb.__all__) <= set(dir(nxb))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_part_shows_only_names_of_the_top_level(name):
    part = getattr(nxb, name)
    assert {each for each in dir(part) if not each.startswith("_")} == set(part.__all__)
    for each in part.__all__ if name != "plot" else ["to_html"]:
        assert each in nxb.__all__
        assert getattr(part, each) is getattr(nxb, each)


def test_no_two_modules_have_the_same_name():
    names = [module[-1].strip("_") for module in MODULES if module[-1] != "__init__"]
    assert len(set(names)) == len(names)


def test_importing_and_solving_need_no_extra():
    code = (
        "import sys, networkx as nx, nx_bridges as nxb\n"
        "nxb.solve(nx.path_graph(2), {0: 1}, {1: 1}, 1)\n"
        "print(*{'matplotlib', 'pandas', 'osmnx', 'shapely', 'distributed'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        require("distributed", "dask")
