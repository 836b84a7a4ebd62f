"""Networks as OSMnx users saved them."""

import networkx as nx
import numpy as np
import osmnx as ox
import pytest
from pytest import approx

import nx_bridges as nxb

CITIES = ["athens", "campinas_barao_geraldo", "lisbon_campolide_utm", "new_york"]
FLEET = {"commodities": {"car": 9, "truck": 1}, "population": 3000}


@pytest.fixture(scope="module", params=CITIES)
def readings(request, data):
    path = data / "osm" / f"{request.param}.graphml"
    return ox.load_graphml(path), nx.read_graphml(path)


def solved(G, **options):
    """Solve from counts that depend on the order of the edges alone, and write the flows on G."""
    L = nxb.road_prior(G, 2, open_boundary=True)
    roads = [edge for edge, d in L.nodes(data=True) if d["weight"] and d["stay"] > 0.6]
    counts = nxb.Passages(dict.fromkeys(roads[::25], 6), sd=1)
    result = nxb.solve(L, dict.fromkeys(roads[::5], 2), None, 30, observations=[counts], **options)
    result.write(G)
    return np.array([flow for *_, flow in G.edges(data="bridge_flow")])


def test_both_readers_give_the_same_flows(readings):
    typed, text = (solved(G.copy(), **FLEET) for G in readings)
    assert typed.sum() > 100
    assert text == approx(typed, abs=1e-9)


def test_osmnx_works_on_the_solved_graph(readings, tmp_path):
    G = readings[0].copy()
    if "utm" in G.graph["crs"]:
        G.graph["crs"] = "EPSG:32629"  # OSMnx 2 cannot read the form that OSMnx 0.x saved
    flows = solved(G, **FLEET)
    assert ox.graph_to_gdfs(G, nodes=False)["bridge_flow"].tolist() == flows.tolist()
    assert ox.plot.get_edge_colors_by_attr(G, "bridge_flow_truck").nunique() > 5

    ox.save_graphml(G, tmp_path / "solved.graphml")
    again = ox.load_graphml(tmp_path / "solved.graphml")
    assert solved(again, **FLEET) == approx(flows, abs=1e-9)
    solved(again, population=3000)
    assert not nx.get_edge_attributes(again, "bridge_flow_truck")


def test_posted_speeds_agree_with_osmnx(readings):
    G = readings[0]
    timed = nx.MultiDiGraph(G, crs="EPSG:4326")
    ox.add_edge_travel_times(ox.add_edge_speeds(timed))
    posted = list(nx.get_edge_attributes(G, "maxspeed"))
    L = nxb.road_prior(G, 1)
    ours, theirs = ([at[edge]["travel_time"] for edge in posted] for at in (L.nodes, timed.edges))
    assert ours == approx(theirs)


def test_projection_keeps_the_prior(data):
    G = ox.load_graphml(data / "osm" / "new_york.graphml")
    one, other = nxb.road_prior(G, 2), nxb.road_prior(ox.project_graph(G), 2)
    ours = nx.get_edge_attributes(one, "weight")
    assert nx.get_edge_attributes(other, "weight") == approx(ours, rel=0.02)


def test_points_on_edges_snap_back_to_them(readings):
    G, text = readings
    shapes = nx.get_edge_attributes(G, "geometry")
    counts, expected = {}, {}
    for i, edge in enumerate([edge for edge in shapes if G.edges[edge]["length"] > 40][::10]):
        a, b = (shapes[edge].interpolate(share, normalized=True) for share in (0.45, 0.451))
        if abs(a.y) > 90:
            heading = np.degrees(np.arctan2(b.x - a.x, b.y - a.y))
        else:
            heading = ox.bearing.calculate_bearing(a.y, a.x, b.y, b.x)
        counts[a.x, a.y, heading] = expected[edge] = i
    assert nxb.snap_counts(counts, G) == expected
    ends = [(int(u), int(v)) for u, v, *_ in nxb.snap_counts(counts, text)]
    assert ends == [edge[:2] for edge in expected]
