"""A conversion that keeps the streets keeps the flows. One that does not is named in a warning."""

import copy
import math
import random
import warnings

import networkx as nx
import osmnx as ox
import pytest
from pytest import approx
from shapely import LineString

import nx_bridges as nxb
from nx_bridges.bridge._graph import Scan
from nx_bridges.roads._geometry import Shapes
from tests.roads.towns import choices, crossroads, town

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def osm_file(path, seed):
    """Write a bent grid of random streets, with a river and a railway that reach beyond it."""
    rng, size = random.Random(seed), 5
    nodes, ways = {}, []
    for i, j in nx.grid_2d_graph(size, size):
        nodes[10 * i + j + 1] = (
            24.9 + 0.004 * (i + rng.uniform(-0.2, 0.2)),
            60.1 + 0.002 * (j + rng.uniform(-0.2, 0.2)),
        )
    for (a, b), (c, d) in nx.grid_2d_graph(size, size).edges:
        ends = rng.sample([10 * a + b + 1, 10 * c + d + 1], 2)
        tags = {"highway": rng.choice(["primary", "tertiary", "residential"])}
        tags |= rng.choice(
            [
                {},
                {"oneway": "no", "hgv:backward": "no"},
                {"maxspeed:forward": "60", "maxspeed:backward": "20"},
                {"oneway": "yes"},
                {"oneway": "-1"},
                {"junction": "roundabout"},
            ]
        )
        ways.append((ends, tags))
    streets = len(ways)
    nodes |= {101: (24.88, 60.09), 102: (24.94, 60.12)}
    ways += [([101, 23], {"waterway": "river"}), ([102, 22], {"railway": "rail"})]
    for name, kept in (("streets", ways[:streets]), ("everything", ways)):
        text = "".join(f'<node id="{n}" lon="{x}" lat="{y}"/>' for n, (x, y) in nodes.items())
        for i, (ends, tags) in enumerate(kept, 1):
            text += f'<way id="{i}">' + "".join(f'<nd ref="{n}"/>' for n in ends)
            text += "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()) + "</way>"
        (path / f"{name}.osm").write_text(f'<osm version="0.6">{text}</osm>')


def flows(G):
    """Return the prior's flows of cars and trucks on an open network, by the ends of the street."""
    L = nxb.road_prior(G, 4, open_boundary=True)
    options = {"commodities": ["car", "truck"], "population": 1000, "start_parked": 0.5}
    result = nxb.solve(L, None, None, 20, write=False, **options)
    return {
        (k, int(edge[0]), int(edge[1])): flow
        for k in ("car", "truck")
        for edge, flow in result.flow(commodity=k).items()
        if flow
    }


def in_feet(G):
    H = G.copy()
    for data in H.edges.values():
        data["length"] /= 0.3048
    H.graph["length_unit"] = "feet"
    return H


@pytest.mark.parametrize("seed", range(3))
def test_a_conversion_that_keeps_the_streets_keeps_the_flows(tmp_path, monkeypatch, seed):
    extra = ["hgv:backward", "maxspeed:forward", "maxspeed:backward"]
    monkeypatch.setattr(ox.settings, "useful_tags_way", ox.settings.useful_tags_way + extra)
    osm_file(tmp_path, seed)
    G = ox.graph_from_xml(tmp_path / "streets.osm", simplify=False)
    undirected = ox.convert.to_undirected(G)
    ox.save_graphml(undirected, tmp_path / "saved.graphml")
    converted = {
        "undirected": undirected,
        "directed again": undirected.to_directed(),
        "simple": ox.convert.to_digraph(G),
        "as text": nx.read_graphml(tmp_path / "saved.graphml"),
        "in feet": in_feet(G),
        "relabelled": nx.relabel_nodes(undirected, lambda node: f"0{node}"),
        "from tables": ox.graph_from_gdfs(*ox.graph_to_gdfs(undirected)).to_undirected(),
        "with a river": ox.graph_from_xml(tmp_path / "everything.osm", simplify=False),
    }
    monkeypatch.setattr(ox.settings, "all_oneway", True)
    once = ox.graph_from_xml(tmp_path / "streets.osm", simplify=False)
    converted["each street once, then undirected"] = ox.convert.to_undirected(once)

    expected = flows(G)
    assert len(expected) > 80
    for name, H in converted.items():
        assert flows(H) == approx(expected, rel=1e-6), name
    assert flows(ox.project_graph(G)) == approx(expected, rel=0.02)
    with pytest.warns(UserWarning, match="only one direction of the two-way street"):
        nxb.road_prior(once, 4)
    with pytest.warns(UserWarning, match="as NetworkX's to_undirected"):
        nxb.road_prior(ox.graph_from_gdfs(*ox.graph_to_gdfs(undirected)), 4)
    for H in (G.to_undirected(), G.to_undirected().to_directed()):
        with pytest.warns(UserWarning) as caught:
            nxb.road_prior(H, 4)
        said = " ".join(str(warning.message) for warning in caught)
        assert "nothing says which is legal" in said
        assert "does not say which way is forward" in said


def test_real_streets_stay_open_and_gated_when_undirected(data):
    def roads(G):
        L = nxb.road_prior(G, 2, open_boundary=True, street_parking=False)
        return sorted(
            (u, v, round(d["travel_time"], 2), d["parking"])
            for (u, v, _), d in L.nodes.items()
            if d["weight"] and u != v
        )

    G = ox.load_graphml(data / "osm" / "athens.graphml")
    one, other = roads(G), roads(ox.convert.to_undirected(G))
    assert [road[:3] for road in one] == [road[:3] for road in other]
    assert [bool(road[3]) for road in one] == [bool(road[3]) for road in other]


@pytest.mark.parametrize(("tag", "closed"), [("yes", ("n", "c", 0)), ("-1", ("c", "n", 0))])
def test_pyrosms_graph_for_all_modes_has_both_directions_of_a_one_way_street(tag, closed):
    G = crossroads(oneway=False, osmid=1)
    G.edges["c", "n", 0].update(oneway_tag=tag, reversed=False)
    G.edges["n", "c", 0].update(oneway_tag=tag, reversed=True, length=200 + 1e-13)
    for edge in ("c", "n", 0), ("n", "c", 0):
        G.edges[edge]["oneway:bicycle"] = "no"
    L = nxb.road_prior(G, 2)
    assert [edge for edge, weight in L.nodes(data="weight") if not weight] == [closed]
    assert L.nodes[closed]["weight_bicycle"] == L.nodes[closed]["weight_pedestrian"] == 1


def street(**tags):
    """One two-way OSM way from 1 to 2."""
    G = town({1: (0, 0), 2: (200, 0)}, [(1, 2)], highway="residential", osmid=1, **tags)
    nx.set_edge_attributes(G, {(1, 2, 0): False, (2, 1, 0): True}, "reversed")
    return G


@pytest.mark.parametrize(
    ("tags", "forward", "backward"),
    [
        ({"oneway:bicycle": "yes"}, "ctbp", "ctp"),
        ({"oneway:hgv": "-1"}, "cbp", "ctbp"),
        ({"oneway:motor_vehicle": "yes", "oneway:hgv": "no"}, "ctbp", "tbp"),
        ({"oneway": True, "cycleway:left": "opposite_lane"}, "ctbp", "bp"),
        ({"oneway": True, "cycleway:left:oneway": "-1"}, "ctbp", "bp"),
        ({"oneway": True, "oneway:foot": "yes"}, "ctbp", ""),
        ({"motorroad": "yes"}, "ct", "ct"),
    ],
)
def test_who_may_go_each_way(tags, forward, backward):
    L = nxb.road_prior(street(**tags), 2)
    names = ("car", "truck", "bicycle", "pedestrian")
    found = [
        "".join(k[0] for k in names if data.get(f"weight_{k}", data["weight"]))
        for data in (L.nodes[1, 2, 0], L.nodes[2, 1, 0])
    ]
    assert found == [forward, backward]


def test_a_network_made_for_another_mode_is_named():
    def check(G, *vehicles):
        nxb.road_prior(G, 2, vehicles=vehicles)

    driven = street(oneway=True)
    driven.remove_edge(2, 1)
    walked = street(oneway=False, junction="roundabout")
    check(driven, "car", "bicycle")
    check(ox.convert.to_undirected(driven), "pedestrian")
    check(walked, "pedestrian")
    with pytest.warns(UserWarning, match="'pedestrian' may go both ways"):
        check(driven, "car", "pedestrian")
    with pytest.warns(UserWarning, match="roundabout .* is two-way"):
        check(walked, "car")


def test_a_one_way_street_stored_backwards_is_named():
    G = street(oneway=True, **{"from": 1, "to": 2})
    G.remove_edge(1, 2)
    with pytest.warns(UserWarning, match=r"backwards one-way street \(2, 1, 0\)"):
        nxb.road_prior(G, 2)


def test_the_nodes_that_shape_a_street_turn_no_one_back():
    def arriving(G):
        L = nxb.road_prior(G, 1, open_boundary=[20], street_parking=False)
        L.remove_edges_from([turn for turn in L.edges if turn[0][1] == 0])
        (first,) = G.out_edges(0, keys=True)
        return nxb.solve(L, {first: 1}, None, 400, population=1).parking()[20]

    places = {i: (20 * i, 0) for i in range(21)}
    G = town(places, nx.path_graph(21).edges, highway="primary", osmid=1)
    assert arriving(G) == approx(arriving(ox.simplify_graph(G)), rel=1e-3)


def test_a_tag_by_direction_needs_to_know_the_direction():
    with pytest.warns(UserWarning, match=r"hgv:forward .* not read on \('c', 'n', 0\)"):
        nxb.road_prior(crossroads({"hgv:forward": "no"}), 2)


@pytest.mark.parametrize("half_width", [4, 7])
def test_consolidated_junctions_keep_their_angles(half_width):
    """Two divided roads cross, and OSMnx merges the four nodes into one."""
    G = nx.MultiDiGraph(crs="EPSG:32635")
    h = half_width
    for quarter in range(4):
        way = [complex(h, y) * 1j**quarter for y in (-300, -h, h, 300)]
        names = [f"{z.real + 0:.0f} {z.imag + 0:.0f}" for z in way]
        for name, z in zip(names, way, strict=True):
            G.add_node(name, x=385000 + z.real, y=6672000 + z.imag, place=name)
        for i in range(3):
            G.add_edge(names[i], names[i + 1], length=abs(way[i + 1] - way[i]), highway="primary")
    H = ox.consolidate_intersections(G, tolerance=10, dead_ends=True)
    place = dict(H.nodes(data="place"))
    (entry,) = (edge for edge in H.edges if place[edge[0]] == f"{h} -300")
    found = {place[edge[1]]: p for edge, p in choices(nxb.road_prior(H, 1), entry).items()}
    total = 1 + 2 / 8 + 1 / 64
    assert (found[f"{h} 300"], found[f"300 {-h}"]) == approx((1 / total, 1 / 8 / total))


def cut_out_town():
    """The middle 5 by 5 of a larger grid, with a crescent, a split junction and a yard inside."""
    lattice = nx.grid_2d_graph(7, 7)
    places = {10 * i + j: (385000 + 200 * i, 6672000 + 200 * j) for i, j in lattice}
    places |= {100: (385400, 6672408), 101: (385850, 6672450)}
    streets = [(10 * a + b, 10 * c + d) for (a, b), (c, d) in lattice.edges]
    streets.remove((22, 23))
    G = town(places, [*streets, (22, 100), (100, 23), (100, 12), (42, 101)], highway="residential")
    bend = [places[33], (385650, 6672700), places[34]]
    G.add_edge(33, 34, length=224.0, highway="residential", geometry=LineString(bend))
    G.add_edge(34, 33, length=224.0, highway="residential", geometry=LineString(bend[::-1]))
    nx.set_node_attributes(G, ox.stats.count_streets_per_node(G), "street_count")
    return G.subgraph(n for n in G if n > 99 or not {*divmod(n, 10)} & {0, 6}).copy()


@pytest.mark.parametrize(
    "convert",
    [
        ox.convert.to_digraph,
        lambda G: nx.MultiDiGraph(nx.DiGraph(G)),
        lambda G: nx.restricted_view(G, [], [(32, 33, 0), (33, 32, 0)]),
        lambda G: ox.consolidate_intersections(G, tolerance=10),
    ],
)
def test_streets_dropped_inside_make_no_gates(convert):
    def gates(G):
        L = nxb.road_prior(G, 1, open_boundary=True, street_parking=False)
        ends = (G.nodes[edge[1]] for edge, share in L.nodes(data="parking") if share)
        return {(end["x"], end["y"]) for end in ends}

    G = cut_out_town()
    expected = gates(G)
    assert len(expected) == 16
    with warnings.catch_warnings(action="ignore"):
        H = convert(copy.deepcopy(G))
    with pytest.warns(UserWarning, match="gates are guessed"):
        assert gates(H) == expected


def cut_out_grid():
    """A grid with 36 gates, and a cul-de-sac in its middle."""
    lattice = nx.grid_2d_graph(12, 12)
    places = {(i, j): (100 * i, 100 * j) for i, j in lattice} | {"yard": (640, 640)}
    G = town(places, [*lattice.edges, ((6, 6), "yard")], highway="residential")
    nx.set_node_attributes(G, ox.stats.count_streets_per_node(G), "street_count")
    G.remove_nodes_from(node for node in lattice if {*node} & {0, 11})
    return G


def gates_of(G):
    L = nxb.road_prior(G, 1, open_boundary=True, street_parking=False)
    return {edge[1] for edge, share in L.nodes(data="parking") if share}


@pytest.mark.parametrize("closed", [((2, 4), (2, 5)), ((6, 6), "yard")])
def test_one_closed_street_among_many_gates_makes_no_gate(closed):
    G = cut_out_grid()
    expected = gates_of(G)
    G.remove_edges_from([closed, closed[::-1]])
    with pytest.warns(UserWarning, match=f"removed at node .{closed[0][0]}, {closed[0][1]}"):
        assert gates_of(G) == expected


def test_a_simple_graph_that_lost_nothing_is_not_doubted():
    assert len(gates_of(nx.DiGraph(cut_out_grid()))) == 36


def test_utm_in_feet_is_not_taken_for_metres():
    G = crossroads(maxspeed="36")
    G.graph["crs"] = "+proj=utm +zone=35 +units=ft"
    for data in G.nodes.values():
        data["x"] += 500000 / 0.3048
    with pytest.warns(UserWarning, match="lengths to be in ft"):
        assert nxb.road_prior(G, 1).nodes["c", "n", 0]["travel_time"] == approx(6.096)


@pytest.mark.parametrize("crs", ["EPSG:32635", "EPSG:2263", "EPSG:4326", None])
@pytest.mark.parametrize(("unit", "metres"), [("ft", 0.3048), ("mi", 1609.344), ("km", 1000)])
def test_the_map_shows_the_unit_of_length(crs, unit, metres):
    G = crossroads(maxspeed="36")
    G.graph["crs"] = crs
    east, north, per_metre = {
        "EPSG:32635": (385000, 6672000, 1),
        "EPSG:2263": (990000, 200000, 1 / 0.3048),
    }.get(crs, (30, 0, 180 / math.pi / 6371009))
    for data in G.nodes.values():
        data.update(x=east + data["x"] * per_metre, y=north + data["y"] * per_metre)
    nx.set_edge_attributes(G, 200 / metres, "length")
    with pytest.warns(UserWarning, match=f"lengths to be in {unit}"):
        assert nxb.road_prior(G, 2).nodes["c", "n", 0]["travel_time"] == approx(20)


def test_a_graph_without_edges_has_places_but_no_lines():
    shapes = Shapes(Scan(town({"a": (3, 4)}, [])))
    assert (shapes.nodes.tolist(), shapes.lengths().size) == ([[3, 4]], 0)


def test_lengths_that_fit_no_unit_are_doubted():
    G = crossroads()
    nx.set_edge_attributes(G, 20000, "length")
    with pytest.warns(UserWarning, match="100 times what the map shows"):
        nxb.road_prior(G, 2)
    G.graph["length_unit"] = "cubits"
    with pytest.raises(nxb.InputError, match="length_unit must be one of"):
        nxb.road_prior(G, 2)
