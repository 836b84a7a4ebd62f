import warnings
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import pytest

from nx_bridges._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with a diamond, on which 100 agents split 75 to 25."""
    monkeypatch.chdir(tmp_path)
    G = nx.DiGraph()
    places = {1: (0, 0), 2: (1, 1), 3: (1, -1), 4: (2, 0)}
    G.add_nodes_from((n, {"x": 100.0 * x, "y": 100.0 * y}) for n, (x, y) in places.items())
    G.add_weighted_edges_from([(1, 2, 3), (1, 3, 1), (2, 4, 1), (3, 4, 1)])
    nx.write_graphml(G, "net.graphml")
    Path("counts.csv").write_text("node,step,count\n1,0,100\n4,2,100\n")

    def run(command, *more):
        # Python hides other libraries' deprecations from a user, and pytest would not.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            status = main([*command.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
