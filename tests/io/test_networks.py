"""Graph files: what NetworkX saved is read, and what is written can be read back."""

import json

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.io._networks import WRITERS


def save_json(G, path, edges="links"):
    path.write_text(json.dumps(nx.node_link_data(G, edges=edges)))


SAVERS = {".graphml": nx.write_graphml, ".gexf": nx.write_gexf, ".json": save_json}


def town(kind=nx.MultiDiGraph):
    G = kind()
    G.add_nodes_from([(1, {"start": 2}), (2, {"start": 0.5}), (3, {})])
    G.add_edges_from([(1, 2, {"weight": 3.0}), (1, 2, {"weight": 0.0}), (2, 3, {"start": 4})])
    return G


@pytest.mark.parametrize("kind", [nx.MultiDiGraph, nx.DiGraph, nx.Graph])
@pytest.mark.parametrize("suffix", SAVERS)
def test_what_networkx_saved(tmp_path, suffix, kind):
    G, path = town(kind), tmp_path / f"town{suffix}"
    SAVERS[suffix](G, path)
    H = nxb.read_network(path)
    assert (type(H), dict(H.nodes), dict(H.edges)) == (kind, dict(G.nodes), dict(G.edges))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_written_graph_keeps_its_prior(tmp_path, suffix):
    G = nx.relabel_nodes(town(), {1: "007", 2: "7", 3: "<é&>"})
    G.add_edge("7", "007", key=5, weight=[1, 2], type="ferry", source="survey", end=None)
    G.nodes["7"].update(stay={"car": 0.5}, id="north")
    WRITERS[suffix](G, tmp_path / f"town{suffix}")
    H = nxb.read_network(tmp_path / f"town{suffix}")
    options = {"commodities": ["car", "bus"], "observations": [nxb.Total({"car": 5, "bus": 5})]}
    assert nxb.solve(H, None, None, 2, **options).flow() == pytest.approx(
        nxb.solve(G, None, None, 2, **options).flow()
    )
    assert {"ferry", "survey"} <= set(map(str, H.edges["7", "007", 5].values()))
    assert "north" in H.nodes["7"].values()


@pytest.mark.parametrize("suffix", [".graphml", ".json"])
def test_a_line_graph_is_one_again(tmp_path, suffix):
    L = nxb.line_graph(town())
    SAVERS[suffix](L, tmp_path / f"turns{suffix}")
    assert nxb.read_network(tmp_path / f"turns{suffix}").adj == L.adj


@pytest.mark.parametrize("suffix", [".graphml", ".gexf"])
def test_default_values_count(tmp_path, suffix):
    G = nx.DiGraph([(1, 2, {"stay": 0.1}), (2, 1, {})], edge_default={"stay": 0.75})
    SAVERS[suffix](G, tmp_path / f"town{suffix}")
    assert nxb.read_network(tmp_path / f"town{suffix}").edges[2, 1] == {"stay": 0.75}


def test_json_ids_saved_as_floats(tmp_path):
    save_json(nx.MultiDiGraph([(1.0, 2.5, 0.0, {})]), tmp_path / "town.json")
    assert str(list(nxb.read_network(tmp_path / "town.json").edges)) == "[(1, 2.5, 0)]"


def test_a_gexf_time_is_not_a_start_weight(tmp_path):
    G = nx.DiGraph([(1, 2)])
    G.nodes[1].update(start=1990, end=2020)
    nx.write_gexf(G, tmp_path / "town.gexf")
    with pytest.warns(UserWarning, match="start is a time"):
        H = nxb.read_network(tmp_path / "town.gexf")
    assert H.nodes[1] == {"gexf_start": 1990, "gexf_end": 2020}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("suffix", SAVERS)
def test_saved_again_in_another_encoding(tmp_path, suffix, encoding):
    path = tmp_path / f"town{suffix}"
    SAVERS[suffix](nx.DiGraph([("Sé", "b")]), path)
    path.write_text(path.read_text("utf-8"), encoding)
    assert list(nxb.read_network(path).edges) == [("Sé", "b")]


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_file_cut_short(tmp_path, suffix):
    SAVERS[suffix](town(), path := tmp_path / f"town{suffix}")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(nxb.InputError, match="cut short"):
        nxb.read_network(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"multigraph": False}, "3 edges, but only 2"),
        ({"nodes": [{"id": 1}, {"id": 2}]}, "ends at 3"),
        ({"nodes": [{"id": 1}, {"id": 1}]}, "listed 2 times"),
        ({"links": []}, 'either "edges" or "links"'),
        ({"nodes": [{"id": 2.0**53}]}, "lost digits"),
        ({"directed": "false"}, "true or false"),
        ({"edges": [{"source": 1}]}, "'target' is missing"),
    ],
)
def test_json_that_would_lose_something(tmp_path, change, message):
    (tmp_path / "town.json").write_text(
        json.dumps(nx.node_link_data(town(), edges="edges") | change)
    )
    with pytest.raises(nxb.InputError, match=message):
        nxb.read_network(tmp_path / "town.json")


@pytest.mark.parametrize("keys", [(0, "ramp"), ("a", "b"), (5, 7)])
@pytest.mark.parametrize("parallel", [True, False])
@pytest.mark.parametrize("suffix", WRITERS)
def test_what_is_written_reads_back(tmp_path, suffix, parallel, keys):
    G = nx.MultiDiGraph(crs="EPSG:4326", first_thru_node=2, length_unit="<mi>")
    G.add_edge(1, 2, keys[0], stay=np.float32(0.5), viz=3)
    G.add_edge(1, 2 if parallel else 3, keys[1], weight=np.array([1.0, 2.0]))
    WRITERS[suffix](G, path := tmp_path / f"town{suffix}")
    H = nxb.read_network(path)
    assert (list(H.edges), H.graph) == (list(G.edges), G.graph)
    first, second = H.edges.values()
    assert (first, str(second["weight"])) == ({"stay": 0.5, "viz": 3}, "[1.0, 2.0]")


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(1, "1", 0, {})], "two nodes would both be '1'"),
        ([(1, 2, 7, {}), (1, 2, "007", {})], "two edges would both be"),
        ([(1, "\ud800", 0, {})], "XML has no"),
        ([(1, 2, 0, {"name": "\uffff"})], "XML has no"),
        ([(1, 2, 0, {"tree": json.loads("[" * 150 + "]" * 150)})], "more than 100 levels"),
    ],
)
@pytest.mark.parametrize("suffix", [".graphml", ".gexf"])
def test_what_could_not_be_read_back_is_not_written(tmp_path, suffix, edges, message):
    with pytest.raises(nxb.InputError, match=message):
        WRITERS[suffix](nx.MultiDiGraph(edges), tmp_path / f"town{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("levels", [101, 100_000])
@pytest.mark.parametrize(
    ("suffix", "opening", "closing"), [(".json", "[", "]"), (".graphml", "<graphml>", "</graphml>")]
)
def test_deep_nesting_is_refused(tmp_path, suffix, opening, closing, levels):
    (path := tmp_path / f"town{suffix}").write_text(opening * levels + closing * levels)
    with pytest.raises(nxb.InputError, match=r"is not valid .* more than 100 levels"):
        nxb.read_network(path)


@pytest.mark.parametrize("suffix", [*WRITERS, ".tntp"])
def test_a_huge_file_is_refused_unread(tmp_path, suffix):
    with open(path := tmp_path / f"town{suffix}", "wb") as file:
        file.truncate(2 * 10**9 + 1)  # sparse, so it takes no room
    with pytest.raises(nxb.InputError, match="at most 2 GB"):
        nxb.read_network(path)


@pytest.mark.parametrize("space", ["http://gexf.net/1.3", "http://www.gexf.net/1.3"])
def test_gexf_1_3(tmp_path, space):
    (path := tmp_path / "town.gexf").write_text(
        f'<gexf xmlns="{space}" xmlns:viz="{space}/viz" version="1.3">'
        '<graph defaultedgetype="directed"><nodes><node id="a"><viz:position x="3" y="4" z="0"/>'
        '</node><node id="b"/></nodes><edges><edge id="0" source="a" target="b"/></edges>'
        "</graph></gexf>"
    )
    G = nxb.read_network(path)
    assert (list(G.edges), G.nodes["a"]["y"]) == ([("a", "b")], 4)
