"""The package's shape: a core that knows only arrays, and no heavy import unless asked for."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import nx_bridges as nxb
from nx_bridges._optional import require


def test_the_core_imports_nothing_above_it():
    core = Path(nxb.__file__).parent / "_core"
    for path in core.rglob("*.py"):
        depth = len(path.relative_to(core).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                assert getattr(node, "level", 0) <= depth, path
                assert "networkx" not in ast.unparse(node), path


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
