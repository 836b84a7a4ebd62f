import re
import runpy
import socket
from pathlib import Path
from unittest.mock import Mock

import matplotlib.pyplot as plt
import networkx as nx
import osmnx as ox
import pytest

from tests.roads.towns import crossroads, in_degrees

pyrosm = pytest.importorskip("pyrosm")
SCRIPT = Path(__file__).parents[2] / "examples" / "osmnx_walkthrough.py"


@pytest.fixture
def script(monkeypatch):
    """The example's functions, in a process where any use of the network fails the test."""
    network = Mock(side_effect=AssertionError("The walk-through used the network."))
    monkeypatch.setattr(socket.socket, "connect", network)
    monkeypatch.setattr(socket, "getaddrinfo", network)
    yield runpy.run_path(str(SCRIPT))
    network.assert_not_called()


def test_helsinki_offline(script, tmp_path, capsys):
    script["main"](["--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "The counts are simulated" in printed
    fitted, prior = map(float, re.findall(r"(\d\.\d+) with the", printed))
    assert fitted < 0.85 * prior
    assert plt.imread(tmp_path / "flows.png").std() > 0.05
    G = ox.load_graphml(tmp_path / "flows.graphml", edge_dtypes={"bridge_flow": float})
    assert G.size(weight="bridge_flow") > 1000


def test_a_place_name_goes_to_osmnx(script, tmp_path, monkeypatch, capsys):
    G = nx.convert_node_labels_to_integers(in_degrees(crossroads()))
    download = Mock(return_value=G)
    monkeypatch.setattr(ox, "graph_from_place", download)
    monkeypatch.setattr(ox.settings, "useful_tags_way", list(ox.settings.useful_tags_way))
    script["main"](["Pi$e^{dmont$", "--output", str(tmp_path)])
    download.assert_called_once_with("Pi$e^{dmont$", network_type="drive")
    assert "hgv" in ox.settings.useful_tags_way
    assert capsys.readouterr().out.startswith("Pi$e^{dmont$: ")
