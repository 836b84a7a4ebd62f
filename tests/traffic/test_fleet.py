"""Which commodities a table of totals and classes implies, and how they drive."""

import networkx as nx
import pytest
from matplotlib.figure import Figure

import nx_bridges as nxb
from nx_bridges.io._counts.reader import Period
from nx_bridges.roads._streets import Streets
from nx_bridges.roads._vehicles import read_vehicles
from nx_bridges.traffic._fleet import choose_commodities, fleet_of

pytestmark = pytest.mark.filterwarnings("error")
HERE, THERE = (0, 1), (1, 2)


def chosen(classes, at=HERE, vehicles=None, commodities=None):
    """Return the commodities for these classes, beside a total of 500 on the edge HERE."""
    counts = [nxb.Passages({at: count}, commodity=name) for name, count in classes.items()]
    period = Period([nxb.Passages({HERE: 500}), *counts], {})
    named = read_vehicles(vehicles) if vehicles else {}
    return list(choose_commodities(commodities, named, [period]).named)


def test_classes_that_add_up_need_no_other_vehicle():
    assert chosen({"small": 451, "large": 50}) == ["small", "large"]
    assert chosen({"light": 450, "heavy": 50}, THERE) == ["light", "heavy"]


def test_cars_are_the_rest_unless_they_are_counted():
    assert chosen({"truck": 50}) == chosen({"truck": 50}, THERE) == ["car", "truck"]
    assert chosen({"car": 450}) == ["truck", "car"]
    assert chosen({"HGV": 50}, vehicles=["car", "truck"]) == ["car", "HGV"]
    heavy = {"Lkw": "truck", "Bus": "truck"}
    assert chosen({"Lkw": 50, "Bus": 20}, vehicles=heavy) == ["car", "Lkw", "Bus"]
    with pytest.warns(UserWarning, match="other 30% of the vehicles"):
        assert chosen({"car": 300, "truck": 50}) == ["car", "truck", "rest"]


def test_what_is_assumed_is_said():
    with pytest.warns(UserWarning, match="no other vehicles"):
        assert chosen({"small": 400, "large": 50}, THERE) == ["small", "large"]
    with pytest.warns(UserWarning, match="no other vehicles"):
        assert chosen({"bikes": 100, "pedestrians": 350}, THERE) == ["bikes", "pedestrians"]
    with pytest.warns(UserWarning, match="cars as well"):
        assert chosen({"tram": 20, "bus": 50}, THERE) == ["car", "tram", "bus"]
    with pytest.warns(UserWarning, match="more than the total"):
        chosen({"car": 500, "truck": 50})
    with pytest.warns(UserWarning, match="cannot all be met"):
        chosen({"car": 300, "truck": 50}, commodities=["car", "truck"])


def test_a_bad_count_beside_totals_is_named():
    G = nx.DiGraph()
    G.add_edges_from([HERE, THERE], length=100)
    counts = [nxb.Passages({HERE: 500}), nxb.Passages({HERE: "many"}, commodity="truck")]
    with pytest.raises(nxb.InputError, match="'many'"):
        nxb.estimate_traffic(G, counts)


def test_cyclists_keep_off_the_motorway_and_an_unknown_class_is_named():
    G = nx.DiGraph()
    G.add_edge(*HERE, length=100, highway="motorway")
    G.add_edge(*THERE, length=100, highway="cycleway")
    commodities = choose_commodities(["pedal_cycles", "Tretroller"], {}, [])
    with pytest.warns(UserWarning, match="No vehicle profile is called 'Tretroller'"):
        fleet = fleet_of(Streets(G), commodities, {}, ())
    assert [(driving.preference > 0).tolist() for driving in fleet] == [[0, 1], [1, 0]]


def beside_a_total_of_100(**classes):
    G = nx.DiGraph([(*HERE, {"length": 100})])
    counts = [nxb.Passages({HERE: count}, commodity=name) for name, count in classes.items()]
    with pytest.warns(UserWarning, match="Too few counts"):
        return nxb.estimate_traffic(G, [nxb.Passages({HERE: 100}), *counts])


def test_cars_may_be_asked_for_beside_classes_that_leave_none():
    result = beside_a_total_of_100(lcv=80, truck=20)
    assert result.commodities == ("lcv", "truck")
    with pytest.warns(UserWarning, match="leaves a flow of 0 for 'car'"):
        assert result.flow(commodity="car") == {HERE: 0}
        assert result.parking(commodity="car") == result.creation(commodity="car") == {0: 0, 1: 0}
        nxb.plot.flow_map(nx.DiGraph([HERE]), result, commodity="car", ax=Figure().subplots())


def test_cars_under_another_name_are_not_said_to_be_none():
    with pytest.raises(nxb.InputError, match="unknown commodity 'car'"):
        beside_a_total_of_100(Pkw=80, Lkw=20).flow(commodity="car")
