import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb

G = nx.DiGraph([(1, 2), (2, 3), (3, 1), (1, 3)])
MULTI = nx.MultiDiGraph([(1, 2), (1, 2), (2, 3), (3, 1)])


@pytest.fixture
def read(tmp_path):
    def read(text, graph=G, **options):
        (tmp_path / "counts.csv").write_text(text, encoding="utf-8")
        return nxb.read_counts(tmp_path / "counts.csv", graph, **options)

    return read


def test_snapshots_and_passages_in_one_table(read):
    snapshot, passages = read(
        "node,u,v,step,start,stop,commodity,count,sd\n"
        "1,,,0,,,,10,\n2,,,0,,,,5,2\n3,,,0,,,,,\n,1,3,,0,2,car,4,\n"
    )
    assert vars(snapshot) == vars(nxb.Snapshot(0, {1: 10, 2: 5}, sd={2: 2}))
    assert vars(passages) == vars(nxb.Passages({(1, 3): 4}, 0, 2, "car"))


@pytest.mark.parametrize(
    ("text", "span"), [("1-3", (1, 3)), ("1 to 3", (1, 3)), ("1:3", (1, 3)), ("ALL", (0, None))]
)
def test_intervals(read, text, span):
    (passages,) = read(f"from,to,interval,count\n1,2,{text},4\n")
    assert (passages.start, passages.stop) == span


def test_the_time_can_be_given_for_the_whole_table(read):
    assert read("node,count\n1,4\n", step=2)[0].t == 2
    assert read("u,v,count\n1,2,4\n", interval=(1, 2))[0].stop == 2


def test_places_left_out_are_unknown_unless_complete(read):
    table = "node,step,count\n1,0,10\n2,1,6\n"
    result = nxb.solve(G, None, None, 1, observations=read(table, complete=[0]))
    assert result.marginal(1) == pytest.approx({1: 0, 2: 6, 3: 4})
    with pytest.raises(nxb.InputError, match="Nothing fixes"):
        nxb.solve(G, None, None, 1, observations=read(table))
    flagged = read("node,step,count,complete\n1,0,10,Yes\n2,0,1,\n2,1,6,no\n", complete=True)
    assert [snapshot.complete for snapshot in flagged] == [True, False]


def test_an_empty_cell_stays_unobserved_in_a_complete_snapshot(read):
    observations = read("node,step,count\n1,0,10\n2,1,6\n3,1,\n", complete=True)
    assert observations[1].counts == {2: 6, 1: 0}
    assert nxb.solve(G, None, None, 1, observations=observations).marginal(1)[3] == pytest.approx(4)


def test_the_default_sd_fills_the_gaps(read):
    (snapshot,) = read("node,step,count,sd\n1,0,10,0\n2,0,6,\n", sd=3, complete=True)
    assert (snapshot.counts, snapshot.sd) == ({1: 10, 2: 6, 3: 0}, {1: 0, 2: 3, 3: 3})


def test_parked_agents(read):
    assert read("node,step,count\nParked,0,7\n")[0].counts == {nxb.PARKED: 7}


@pytest.mark.parametrize("graph", [MULTI, nxb.line_graph(MULTI)])
def test_keys_and_turns(read, graph):
    table = "u,v,key,w,next_key,interval,count\n1,2,1.0,,,all,4\n2,3,,,,all,5\n3,1,,2,1,all,6\n"
    (passages,) = read(table, graph, agents="edges")
    assert passages.counts == {(1, 2, 1): 4, (2, 3, 0): 5, ((3, 1, 0), (1, 2, 1)): 6}
    with pytest.raises(nxb.InputError, match="row 2: there are 2 edges from 1 to 2"):
        read("u,v,interval,count\n1,2,all,4\n", graph)


def test_an_undirected_edge_has_two_directions(read):
    (passages,) = read("u,v,interval,count\n0,1,all,4\n1,0,all,5\n", nx.path_graph(2))
    assert passages.counts == {(0, 1): 4, (1, 0): 5}


@pytest.mark.parametrize(
    ("cell", "nodes"),
    [
        ("123.0", [123]),
        ("123.0", ["123"]),
        ('"123,0"', [123]),
        ('"1,234"', [1234]),
        ("007", [7]),
        ("7", ["007"]),
        ("007", ["007", "7"]),
        ("7", ["7", "007"]),
        ('"=""007"""', ["007", "7"]),
        ("1.10", ["1.10", "1.1"]),
        ("9007199254740993", [2**53 + 1, 2**53]),
        ("NA", ["NA"]),
        ("parked", ["parked"]),
        ("Se\u0301", ["Sé"]),
        ('"(0,1)"', [(0, 1)]),
        ("'=cmd", ["=cmd"]),
    ],
)
def test_ids_are_the_graphs_own(read, cell, nodes):
    assert read(f"node,step,count\n{cell},0,1\n", nx.empty_graph(nodes))[0].counts == {nodes[0]: 1}


@pytest.mark.parametrize(
    ("cell", "nodes", "message"),
    [
        ("7.0", ["7", "007"], "ambiguous"),
        ("7", [7, "7"], "ambiguous"),
        ("1.000", [1, 1000], "ambiguous"),
        ("9007199254740992.0", [2**53, 2**53 + 1], "lost digits"),
        ("1.23457E+11", [123457000000], "lost digits"),
        ("main", ["Main"], "Did you mean 'Main'"),
    ],
)
def test_doubtful_ids_are_refused(read, cell, nodes, message):
    with pytest.raises(nxb.InputError, match=f"row 2: .*{message}"):
        read(f"node,step,count\n{cell},0,1\n", nx.empty_graph(nodes))


def test_commodities_take_the_names_given(read):
    found = read(
        "node,step,commodity,count\n1,0,CAR,1\n1,0,2,1\n1,0,all,3\n", commodities=["car", 2]
    )
    assert [snapshot.commodity for snapshot in found] == ["car", 2, None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,step,count\n1,0,4\n\n1.0,0,5\n", "row 4: a duplicate of row 2"),
        ("node,step,count\n1,0,-4\n", "row 2: the count is negative"),
        ("node,step,count\n1,0,-\n", "row 2: .*Write 0 for none"),
        ("node,step,count\n1,0,1e999\n", "row 2: the count is infinite"),
        ("node,step,count\n1,0.5,4\n", "row 2: step must be a whole number"),
        ("node,step,count\n1,0,4\nTotal,,4\n", "row 3: the network has no node 'Total'"),
        ("node,step,count\n1,0,4\n,,4\n", "row 3: this row names no place"),
        ("node,step,count\n1,0,\n", "no counts"),
        ("node,interval,count\n1,0-2,4\n", "row 2: an interval counts passages"),
        ("u,v,step,count\n1,2,0,4\n", 'row 2: .*agents="edges"'),
        ("u,v,count\n1,2,4\n", "row 2: this row does not say when"),
        ("u,v,step,start,stop,count\n1,2,0,0,1,4\n", "row 2: this row has step and start"),
        ("u,v,start,stop,count\n1,2,2,2,4\n", "row 2: stop must be"),
        ("u,v,interval,count\n2,1,all,4\n", "row 2: .*only the other direction"),
        ("u,v,key,interval,count\n1,2,1,all,4\n", "row 2: no edge from 1 to 2 has the key"),
        ("node,step,commodity,count\n1,0,car,4\n2,0,Car,4\n", "row 3: .*spelled 'car' above"),
        ("node,step,commodity,count\n1,0,car,4\n2,0,ｃａｒ.,4\n", "row 3: .*spelled 'car' above"),
        ("node,step,comodity,count\n1,0,car,4\n", "is the column 'comodity' the commodity"),
        ("node,step,count,Count\n1,0,4,5\n", "each give the count"),
        ("node,step,aadt\n1,0,4\n", "row 1: .*there is no count"),
        ("1,0,4\n", "no header row"),
        ("node,step,count,complete\n1,0,4,yes\n2,0,4,no\n", "row 3: complete contradicts"),
    ],
)
def test_errors_name_the_row(read, text, message):
    with pytest.raises(nxb.InputError, match=message):
        read(text)


def test_an_accent_is_one_commodity_however_it_is_encoded(read):
    (snapshot,) = read("node,step,commodity,count\n1,0,vélo,4\n2,0,ve\u0301lo,２．５\n")
    assert (snapshot.commodity, snapshot.counts) == ("vélo", {1: 4, 2: 2.5})


def test_columns_can_be_renamed_or_ignored(read):
    columns = {"count": "AADT", "node": "site", "sd": None}
    (snapshot,) = read("Site,t,AADT,count,sd\n1,0,4,9,x\n", columns=columns)
    assert (snapshot.counts, snapshot.sd) == ({1: 4}, None)


def test_a_frame_keeps_large_ids_beside_floats():
    big = 2**53 + 1
    frame = pd.DataFrame({"u": [big, 1], "v": [1, big], "count": [2.5, np.nan]})
    graph = nx.Graph([(big, 1), (big - 1, 1)])
    for table in (frame, frame.set_index(["u", "v"]), frame.convert_dtypes()):
        assert nxb.read_counts(table, graph, interval="all")[0].counts == {(big, 1): 2.5}
    for kind in ("float64", "float32"):
        with pytest.raises(nxb.InputError, match=r"row 0: .*too large for a float"):
            nxb.read_counts(frame.astype({"u": kind}), graph, interval="all")


def test_csv_needs_no_extra(tmp_path):
    (tmp_path / "in.csv").write_text("node,step,count\n0,0,4\n")
    script = (
        "import sys; sys.modules.update(pandas=None, openpyxl=None)\n"
        "import networkx as nx, nx_bridges as nxb\n"
        "G = nx.path_graph(2); seen = nxb.read_counts('in.csv', G, complete=True)\n"
        "nxb.to_csv(nxb.solve(G, None, None, 1, observations=seen), 'out.csv')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert pd.read_csv(tmp_path / "out.csv").flow.tolist() == pytest.approx([4, 0])
