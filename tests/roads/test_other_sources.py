"""Street graphs that do not come from OpenStreetMap: line layers, cityseer and GMNS."""

import networkx as nx
import pytest

import nx_bridges as nxb
from nx_bridges.roads._vehicles import profile_name

pytestmark = pytest.mark.filterwarnings("error")


def path(kind, *roads):
    """Return streets of 100 m in a row from west to east, with these attributes."""
    G = kind(crs="EPSG:32633")
    G.add_nodes_from((i, {"x": 5e5 + 100 * i, "y": 5e6}) for i in range(len(roads) + 1))
    G.add_edges_from((i, i + 1, road) for i, road in enumerate(roads))
    return G


@pytest.mark.parametrize(("code", "is_open"), [("F", [1, 0]), ("yes", [1, 0]), ("T", [0, 1])])
def test_an_undirected_one_way_street_runs_as_its_line_and_code_say(code, is_open):
    G = path(nx.Graph, {"oneway": "B"}, {"oneway": code})
    G.edges[1, 2]["geometry"] = [(500_100, 5e6), (500_200, 5e6)]
    roads = nxb.road_prior(G, 1).nodes
    assert [roads[edge]["weight"] for edge in ((1, 2), (2, 1))] == is_open


def test_a_line_in_geom_is_measured():
    crescent = "LINESTRING (500000 5e6, 500000 5000300, 500100 5000300, 500100 5e6)"
    G = path(nx.Graph, {"geom": crescent, "speed_kph": 3.6})
    assert nxb.road_prior(G, 1).nodes[0, 1]["travel_time"] == pytest.approx(700)


@pytest.mark.parametrize(
    ("uses", "vehicle", "is_open"),
    [
        (["walk;bike;auto", "walk, bike", "ALL", ""], "car", [1, 0, 1, 1]),
        (["auto", "walk,bike"], "truck", [1, 0]),
        (["auto,truck", "auto", "truck"], "truck", [1, 0, 1]),
        (["auto,truck", "auto", "truck"], "car", [1, 1, 0]),
        (["auto", "bike", "walk"], "bicycle", [0, 1, 0]),
        (["cpbt", "c", "pb"], "car", [1, 1, 0]),
        (["cpbt", "c", "pb"], "truck", [1, 1, 0]),
    ],
)
def test_allowed_uses_close_links(uses, vehicle, is_open):
    G = path(nx.Graph, *({"allowed_uses": text} for text in uses))
    roads = nxb.road_prior(G, 1, vehicles=vehicle).nodes
    assert [roads[i, i + 1]["weight"] for i in range(len(uses))] == is_open


def test_an_unknown_use_is_named_and_closes_nothing():
    with pytest.warns(UserWarning, match="'kfz' is not understood"):
        assert nxb.road_prior(path(nx.Graph, {"allowed_uses": "Kfz"}), 1).nodes[0, 1]["weight"] == 1


@pytest.mark.parametrize(
    ("profile", "names"),
    [
        ("bicycle", ["bikes", "Cyclist", "pedal_cycles", "Vélos", "Radfahrer"]),
        ("truck", ["HGVs", "all_hgvs", "Lorries", "Lkw", "heavy goods vehicles"]),
        ("car", ["Cars", "cars_and_taxis", "PKW"]),
        (None, ["motorcycle", "motor bikes", "light trucks", "bus", 3, None]),
    ],
)
def test_class_names_find_their_profiles(profile, names):
    assert [profile_name(name) for name in names] == [profile] * len(names)
