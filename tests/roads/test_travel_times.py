import copy
import math
import re
import subprocess
import sys
import warnings

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import nx_bridges as nxb
from tests.roads.towns import crossroads, in_degrees, road, seconds, town


@pytest.mark.parametrize(
    ("tags", "kph"),
    [
        ({"travel_time": 50, "speed_kph": 10, "maxspeed": "20"}, 72),
        ({"travel_time": "50.0"}, 72),
        ({"travel_time": math.nan, "speed_kph": "45", "maxspeed": "20"}, 45),
        ({"speed_kph": [40.0, 60.0]}, 50),
        ({"speed_kph": 0, "maxspeed": 70}, 70),
        ({"maxspeed": "30 mph"}, 48.28032),
        ({"maxspeed": "30MPH"}, 48.28032),
        ({"maxspeed": "10 knots"}, 18.52),
        ({"maxspeed": " 50 km/h "}, 50),
        ({"maxspeed": "7,5"}, 7.5),
        ({"maxspeed": "50|70"}, 60),
        ({"maxspeed": "50; 70"}, 60),
        ({"maxspeed": "|70|none"}, 70),
        ({"maxspeed": ["50", "70"]}, 60),
        ({"maxspeed": np.array(["50", "70"])}, 60),
        ({"maxspeed": "[u'50', u'70']"}, 60),
        ({"maxspeed": "[nan, '70', '70']"}, 70),
        ({"maxspeed": ["signals", "30 mph", math.nan]}, 48.28032),
        ({"maxspeed": "RO:urban"}, 50),
        ({"maxspeed": "RU:urban"}, 60),
        ({"maxspeed": "DE:zone:30"}, 30),
        ({"maxspeed": "GB:zone20"}, 32.18688),
        *(({"maxspeed": v}, 40) for v in ("none", "nan", "", None, math.nan, "0", "-5", "inf", [])),
        ({"highway": ["motorway", "trunk"]}, 90),
        ({"highway": "['trunk', 'motorway']"}, 90),
        ({"highway": "nan"}, 20),
        ({"highway": "something_new"}, 20),
    ],
)
def test_speed_from_tags(tags, kph):
    L = nxb.road_prior(road(**{"highway": "tertiary", **tags}), 1)
    assert seconds(L) == approx(3600 / kph)


def test_simulated_vehicles_take_the_travel_time():
    G = town({i: (x, 0) for i, x in enumerate([0, 100, 400, 450])}, [], maxspeed="36")
    G.add_edges_from([(0, 1), (1, 2), (2, 3)], maxspeed="36")
    result = nxb.solve(nxb.road_prior(G, 2), {(0, 1, 0): 1}, None, 400)
    spent = result.marginal(None)
    assert [2 * spent[0, 1, 0], 2 * spent[1, 2, 0]] == approx([10, 30])


@pytest.mark.parametrize("lon", [24.94, 180])
def test_missing_lengths_are_measured_on_the_globe(lon):
    G = in_degrees(crossroads(maxspeed="36"), lon=lon)
    for *_, data in G.edges(data=True):
        del data["length"]
    L = nxb.road_prior(G, 1)
    assert [seconds(L, edge) for edge in L] == approx([20] * 8, rel=1e-4)


def test_a_missing_length_takes_the_unit_of_the_others():
    G = crossroads(maxspeed="36")
    G.graph["crs"] = "EPSG:2263"
    for _, data in G.nodes(data=True):
        data.update(x=data["x"] / 0.3048, y=data["y"] / 0.3048)
    G.edges["c", "n", 0]["length"] = "nan"
    assert seconds(nxb.road_prior(G, 1), ("c", "n", 0)) == approx(20)


def test_lengths_in_an_unknown_unit_are_refused():
    G = road(length=None)
    G.graph["crs"] = "a local grid"
    with pytest.raises(nxb.InputError, match=r"Edge \(1, 2\) has no 'length'"):
        nxb.road_prior(G, 1)


def chain(lengths):
    xs = np.cumsum([0, *lengths])
    G = town({i: (float(x), 0) for i, x in enumerate(xs)}, [])
    G.add_edges_from((i, i + 1, {"length": n, "maxspeed": "36"}) for i, n in enumerate(lengths))
    return G


def test_the_bias_is_the_delay_that_vehicles_suffer():
    G = chain([100, 10, 0, 30, 60, 100])  # 30 s, or 41 s in steps of 5 s
    with pytest.warns(UserWarning, match="50% of the roads .* 37% too long") as caught:
        L = nxb.road_prior(G, 5, vehicles="car", open_boundary=[6], street_parking=False)
    assert caught[0].filename == __file__
    result = nxb.solve(L, {(0, 1, 0): 1}, None, 200, population=1, creation=None)
    assert 5 * sum(result.marginal(None).values()) == approx(30 * (1 + L.graph["step_bias"]))

    suggested = float(re.search(r"step=([\d.]+)", str(caught[0].message))[1])
    assert suggested == 2  # adds 3 s
    with warnings.catch_warnings(action="error"):
        nxb.road_prior(G, suggested, vehicles="car")


def test_the_graph_is_left_alone_and_its_attributes_stay_out_of_the_prior():
    G, clean = crossroads(), crossroads()
    noise = {"weight": 7, "weight_truck": 0, "parking": "street_side", "parking_car": 0.5}
    noise |= {"start": "x", "start_date": "1990", "stay": 0.9, "creation": 1, "lot": "A"}
    G.edges["c", "n", 0].update(noise, entry_lot="B", from_gate=True, name="High Street")
    G.nodes["c"].update(noise)
    before = copy.deepcopy(G)
    L, expected = nxb.road_prior(G, 2), nxb.road_prior(clean, 2)
    assert nx.utils.graphs_equal(G, before)
    assert L.nodes["c", "n", 0].pop("name") == "High Street"
    assert nx.utils.graphs_equal(L, expected)


def test_only_the_core_dependencies_are_imported():
    script = (
        "import sys, networkx as nx, nx_bridges as nxb\n"
        "G = nx.DiGraph([(1, 2, {'length': 90, 'geometry': 'LINESTRING (0 0, 90 0)'})])\n"
        "nxb.road_prior(G, 1, open_boundary=True)\n"
        "print({'osmnx', 'shapely', 'pandas', 'pyproj'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("G", "options", "message"),
    [
        (road(), {"step": 0}, "step must be a number above 0"),
        (road(), {"step": math.nan}, "step is NaN"),
        (road(), {"u_turn": -1}, "u_turn is negative"),
        (road(), {"parked_share": 1}, "parked_share"),
        (road(), {"trip_length": 0}, "trip_length"),
        (road(), {"street_parking": "yes"}, "street_parking"),
        (road(), {"open_boundary": "north"}, "open_boundary must be"),
        (road(), {"open_boundary": ["1"]}, "unknown node '1'. Did you mean 1"),
        (road(length=-1), {}, r"'length' of edge \(1, 2\) is negative"),
        (road(length="long"), {}, r"'length' of edge \(1, 2\) is 'long'"),
        (road(travel_time=math.inf), {}, r"'travel_time' of edge \(1, 2\) is infinite"),
        (road(length=0), {}, "zero length"),
        (road(geometry="POINT (0 0)"), {}, r"geometry of edge \(1, 2\)"),
        (road(highway="footway"), {}, "closed to 'car'"),
        (nx.empty_graph(2), {}, "no edges"),
        (nxb.line_graph(crossroads()), {}, "line graph"),
        ("city.graphml", {}, "must be a NetworkX graph"),
    ],
)
def test_bad_input(G, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.road_prior(G, **{"step": 1, **options})


@pytest.mark.parametrize(
    ("name", "kph"), [("AR:urban:primary", 60), ("CZ:urban_motorway", 80), ("JP:express", 100)]
)
def test_named_limits_that_differ_from_the_usual(name, kph):
    assert seconds(nxb.road_prior(road(maxspeed=name), 1)) == approx(3600 / kph)
