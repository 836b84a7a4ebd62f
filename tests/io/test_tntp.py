"""TNTP networks and trip tables, as published, irregular or cut short."""

import json

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\t;
\t1\t2\t900\t1.5\t;
\t2\t3\t800\t2.25\t;
\t3\t1\t700\t12.5\t;
"""
NODES = "Node\tX\tY\t;\n1\t0.5\t1\t;\n2\t2\t3\t;\n3\t-4\t55\t;\n"
FLOWS = "From To Volume Cost\n1 2 10.5 1\n2 3 20 2\n3 1 30 3\n"
TRIPS = "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 52.5\nOrigin 1\n1 : 0; 2 : 40;\nOrigin 2\n1 : 12.5;\n"


def town(folder, encoding="utf-8", **changed):
    for kind, text in {"net": NET, "node": NODES, "flow": FLOWS, "trips": TRIPS, **changed}.items():
        (folder / f"Town_{kind}.tntp").write_bytes(text.encode(encoding))
    return folder / "Town_net.tntp"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_network_with_its_siblings(tmp_path, encoding, newline):
    G = nxb.read_tntp(town(tmp_path, encoding, net=("~ Évora\n" + NET).replace("\n", newline)))
    assert type(G) is nx.DiGraph
    assert G.graph == {"name": "Town", "zones": 2, "first_thru_node": 1}
    assert list(G) == [1, 2, 3, 4]
    assert G.nodes[3] == {"x": -4, "y": 55}
    assert G.edges[1, 2] == {"capacity": 900, "length": 1.5, "volume": 10.5, "cost": 1}


def test_siblings_can_be_left_out(tmp_path):
    G = nxb.read_tntp(town(tmp_path, node="broken", flow="broken"), nodes=None, flows=False)
    assert G.nodes[1] == {}
    assert G.edges[1, 2] == {"capacity": 900, "length": 1.5}


def test_parallel_links_are_kept(tmp_path):
    net, flow = NET.replace("\t2\t3\t", "\t1\t2\t"), FLOWS.replace("2 3 20", "1 2 20")
    G = nxb.read_tntp(town(tmp_path, net=net, flow=flow))
    assert [(d["capacity"], d["volume"]) for d in G[1][2].values()] == [(900, 10.5), (800, 20)]


def test_no_column_becomes_a_prior(tmp_path):
    net = NET.replace("capacity\tlength", "Weight\tstay_car")
    G = nxb.read_tntp(town(tmp_path, net=net), flows=None)
    assert G.edges[1, 2] == {"tntp_weight": 900, "tntp_stay_car": 1.5}


def test_a_network_cut_anywhere_is_refused(tmp_path):
    for end in range(len(NET) - 1):
        with pytest.raises(nxb.InputError):
            nxb.read_tntp(town(tmp_path, net=NET[:end]), nodes=None, flows=None)


def test_trips_cut_anywhere_are_refused(tmp_path):
    path = town(tmp_path).with_name("Town_trips.tntp")
    assert nxb.read_tntp_trips(path) == {(1, 2): 40, (2, 1): 12.5}
    for end in range(len(TRIPS) - 1):
        path.write_text(TRIPS[:end])
        with pytest.raises(nxb.InputError):
            nxb.read_tntp_trips(path)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"net": NET.replace("2.25", "2,25")}, "line 9: length is '2,25'"),
        ({"net": NET.replace("NODES> 4", "NODES> 2")}, "<NUMBER OF NODES> is 2"),
        ({"net": FLOWS}, "not a TNTP network"),
        ({"node": NODES[: NODES.index("3\t-4")]}, "no coordinates for node 3"),
        ({"node": NODES + "1\t0\t0\t;\n"}, "line 5: node 1 is also on line 2"),
        ({"flow": FLOWS[: FLOWS.index("3 1")]}, r"no flow for link \(3, 1\)"),
        ({"flow": FLOWS + "1 3 5 5\n"}, r"line 5: the link \(1, 3\) is not in"),
        ({"flow": FLOWS + "1 2 5 5\n"}, r"line 5: the link \(1, 2\) is listed once too often"),
        ({"flow": FLOWS[:-3]}, "line 4: 3 values, but most lines have 4"),
    ],
)
def test_errors_name_the_place(tmp_path, changed, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.read_tntp(town(tmp_path, **changed))


@pytest.mark.parametrize(
    ("name", "nodes", "links"),
    [
        ("SiouxFalls", 24, 76),
        ("Anaheim", 416, 914),
        ("ChicagoSketch", 933, 2950),
        ("ChicagoRegional", 12982, 39018),
        ("Sydney", 33113, 75379),
    ],
)
def test_real_networks(data, tmp_path, name, nodes, links):
    net, node, flow = (data / "tntp" / f"{name}_{kind}.tntp" for kind in ("net", "node", "flow"))
    G = nxb.read_tntp(net)
    assert (len(G), G.number_of_edges()) == (nodes, links)
    table = np.loadtxt(net, skiprows=9, usecols=range(5)).tolist()
    assert all(G.edges[u, v]["free_flow_time"] == time for u, v, _, _, time in table)
    if node.exists():
        table = np.loadtxt(node, skiprows=1, usecols=range(3)).tolist()
        assert dict(G.nodes(data=True)) == {n: {"x": x, "y": y} for n, x, y in table}
    if flow.exists():
        volumes = {(u, v): volume for u, v, volume, _ in np.loadtxt(flow, skiprows=1).tolist()}
        assert nx.get_edge_attributes(G, "volume") == volumes
    if links < 1000:
        nx.write_graphml(G, tmp_path / "saved.graphml")
        assert nx.read_graphml(tmp_path / "saved.graphml", node_type=int).adj == G.adj


@pytest.mark.parametrize(
    ("name", "total", "first"), [("SiouxFalls", 360600, 100), ("Anaheim", 104694.4, 1365.9)]
)
def test_real_trips(data, name, total, first):
    table = nxb.read_tntp_trips(data / "tntp" / f"{name}_trips.tntp")
    assert table[1, 2] == first
    assert sum(nxb.Trips(table).values()) == pytest.approx(total)


def test_units_come_from_the_header_or_the_caller(tmp_path):
    header = "<ORIGINAL HEADER>~\tFrom\tTo\tCapacity (veh/h)\tLength (miles)\tfftt(min)\n"
    path = town(tmp_path, net=header + NET)
    assert nxb.read_tntp(path).graph.items() >= {("length_unit", "mi"), ("time_unit", "min")}
    assert nxb.read_tntp(path, time_unit="hours").graph["time_unit"] == "h"
    with pytest.raises(nxb.InputError, match="time_unit must be one of 's', 'min', 'h'"):
        nxb.read_tntp(path, time_unit="days")


@pytest.mark.parametrize(
    ("changed", "message", "capacities"),
    [
        ({"net": NET.replace("900", "")}, "capacity is blank .* line 8", [None, 800, 700]),
        ({"net": NET.replace("800", "inf")}, "or infinite, .* line 9", [900, None, 700]),
        ({"net": NET.replace("LINKS> 3", "LINKS> 2")}, "but there are 3", [900, 800, 700]),
        ({"node": NODES + "9\t0\t0\t;\n"}, "has no node 9", [900, 800, 700]),
    ],
)
def test_irregular_files_load_with_a_warning(tmp_path, changed, message, capacities):
    with pytest.warns(UserWarning, match=message):
        G = nxb.read_tntp(town(tmp_path, **changed))
    assert [capacity for *_, capacity in G.edges(data="capacity")] == capacities
    assert [length for *_, length in G.edges(data="length")] == [1.5, 2.25, 12.5]


def test_more_zones_than_declared(tmp_path):
    town(tmp_path, trips=TRIPS.replace("ZONES> 2", "ZONES> 1"))
    with pytest.warns(UserWarning, match="the trips join 2"):
        assert len(nxb.read_tntp_trips(tmp_path / "Town_trips.tntp")) == 2


POINTS = [
    {"properties": {"id": n}, "geometry": {"type": "Point", "coordinates": [-4, 55]}}
    for n in (1, 2, 3)
]


@pytest.mark.parametrize(
    ("network", "nodes", "text"),
    [
        ("Town_net.tntp", "Town_nodes.tntp", NODES),
        ("Town_Net.tntp", "town_Nodes.tntp", NODES),
        ("Town_network_2016_01.tntp", "Town_nodes_2016_01.tntp", NODES),
        ("Town_net.tntp", "town_nodes.geojson", json.dumps({"features": POINTS})),
    ],
)
def test_coordinates_are_found_under_their_published_names(tmp_path, network, nodes, text):
    (tmp_path / network).write_text(NET)
    (tmp_path / nodes).write_text(text)
    assert nxb.read_tntp(tmp_path / network).nodes[3] == {"x": -4, "y": 55}


def test_a_map_that_does_not_fit_is_passed_over_unless_it_was_asked_for(tmp_path):
    (network := tmp_path / "Town_net.tntp").write_text(NET)
    (nodes := tmp_path / "Town_nodes.geojson").write_text(json.dumps({"features": POINTS[:2]}))
    with pytest.warns(UserWarning, match="no coordinates for node 3"):
        assert nxb.read_tntp(network).nodes[1] == {}
    with pytest.raises(nxb.InputError, match="no coordinates for node 3"):
        nxb.read_tntp(network, nodes=nodes)


def test_more_trips_than_declared(tmp_path):
    town(tmp_path, trips=TRIPS.replace("52.5", "0"))
    with pytest.warns(UserWarning, match="add up to 52.5. All are read"):
        assert nxb.read_tntp_trips(tmp_path / "Town_trips.tntp") == {(1, 2): 40, (2, 1): 12.5}


def test_a_unit_in_square_brackets_is_no_part_of_the_name(tmp_path):
    G = nxb.read_tntp(town(tmp_path, net=NET.replace("length", "length [km]")))
    assert (G.graph["length_unit"], G.edges[1, 2]["length"]) == ("km", 1.5)


@pytest.mark.parametrize("title", ["Town network", "sep=,"])
def test_a_title_is_not_taken_for_the_header(tmp_path, title):
    net = NET.replace("capacity\tlength", "length (km)\tcapacity")
    G = nxb.read_tntp(town(tmp_path, net=f"{title}\n{net}"), flows=None)
    assert (G.graph["length_unit"], G.edges[1, 2]) == ("km", {"length": 900, "capacity": 1.5})


def test_bad_files_beside_the_network_can_be_done_without(tmp_path):
    with pytest.raises(nxb.InputError, match="Pass flows=None"):
        nxb.read_tntp(town(tmp_path, flow=FLOWS[:-9]))
    (tmp_path / "Town_net_2016.tntp").write_text(NET)
    (tmp_path / "Town_flow_2016.tntp").write_text(FLOWS[:-9])
    with pytest.warns(UserWarning, match="no flow for link .* It is not used"):
        G = nxb.read_tntp(tmp_path / "Town_net_2016.tntp")
    assert not nx.get_edge_attributes(G, "volume")
