"""The options mean the same however counts are placed, and one with no effect is named."""

import math

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.roads._streets import Streets
from nx_bridges.traffic._survey import periods_of
from tests.roads.towns import town

NORTH, SOUTH, EAST, WEST = ("c", "n", 0), ("n", "c", 0), ("c", "e", 0), ("e", "c", 0)
BOTH = nxb.Sum(NORTH, SOUTH)
pytestmark = pytest.mark.usefixtures("silence")


def given(G, counts, **options):
    """Return the counts that `estimate_traffic` takes from one period."""
    (period,) = periods_of(Streets(G), counts, options, None, None).values()
    return period.passages[0].counts


@pytest.fixture(params=["point", "ends", "both ends", "id", "mapping", "attribute"])
def total(request, G):
    """A total of 800 on the north arm and the marker -1 on the east arm, in each form."""
    for edges, link, count in ((NORTH, SOUTH), 7, 800), ((EAST, WEST), 8, -1):
        nx.set_edge_attributes(G, {edge: {"link": link, "aadt": count} for edge in edges})
    counts = {"count": [800, -1]}
    return {
        "point": (pd.DataFrame({"lon": [24.94, 24.942], "lat": [60.171, 60.17], **counts}), {}),
        "ends": (pd.DataFrame({"u": "c", "v": ["n", "e"], **counts}), {}),
        "both ends": (pd.DataFrame({"u": [*"cnc"], "v": [*"nce"], "count": [800, 800, -1]}), {}),
        "id": (pd.DataFrame({"link": ["7", "8"], **counts}), {"edge_id": "link"}),
        "mapping": ({NORTH: 800, EAST: -1}, {}),
        "attribute": ("aadt", {}),
    }[request.param]


def test_a_total_in_every_form(G, total):
    counts, options = total
    assert given(G, counts, two_way="sum", missing=-1, **options) == {BOTH: 800}
    assert given(G, counts, two_way="split", missing=-1, **options) == {NORTH: 400, SOUTH: 400}
    with pytest.raises(nxb.InputError, match=r"negative.*missing="):
        given(G, counts, two_way="sum", **options)


def test_a_total_reaches_the_flows(G):
    with pytest.warns(UserWarning, match="few"):
        flow = nxb.estimate_traffic(G, {NORTH: 800}, two_way="sum").flow()
    assert flow[NORTH] + flow[SOUTH] == pytest.approx(800, rel=0.02)


def test_a_one_way_street_keeps_its_total(G):
    G.remove_edge(*SOUTH)
    assert given(G, {NORTH: 800}, two_way="split") == {NORTH: 800}


def test_the_other_direction_among_parallel_edges(G):
    G.add_edge("n", "c", length=500, highway="residential")
    G.edges[SOUTH]["length"], G.edges["n", "c", 1]["length"] = 300, 200
    assert given(G, {NORTH: 8}, two_way="sum") == {nxb.Sum(NORTH, ("n", "c", 1)): 8}


def test_directions_that_differ_are_not_totals(periods):
    text = "u,v,hour,count\nc,n,7,5\nn,c,7,5\nc,n,8,9\nn,c,8,3"
    with pytest.warns(UserWarning, match="different counts for the two directions"):
        seven, eight = periods(text, two_way="sum").values()
    assert seven == {(NORTH, None): 5, (SOUTH, None): 5}
    assert eight == {(NORTH, None): 9, (SOUTH, None): 3}
    assert periods(text, two_way="sum", duplicates="mean")["08:00-09:00"] == {(BOTH, None): 6}


def test_what_a_join_leaves_on_the_edges(G):
    nx.set_edge_attributes(G, math.nan, "aadt")
    G.edges[NORTH]["aadt"], G.edges[EAST]["aadt"], G.edges[WEST]["aadt"] = "800", "nan", ""
    assert given(G, "aadt") == {NORTH: 800}
    assert given(G, "aadt", two_way="sum") == {BOTH: 800}
    G.edges[SOUTH]["aadt"] = 800
    with pytest.warns(UserWarning, match=r'same count.*two_way="sum"'):
        assert given(G, "aadt") == {NORTH: 800, SOUTH: 800}
    nx.set_edge_attributes(G, {edge: 5 * (edge == NORTH) for edge in G.edges}, "aadt")
    with pytest.warns(UserWarning, match="missing=0"):
        assert len(given(G, "aadt")) == 8
    assert given(G, "aadt", missing=0) == {NORTH: 5}


def test_periods_that_were_read_before(G, saved):
    by_period = nxb.read_counts(saved("u,v,hour,count\nc,n,7,5\nc,n,8,9"), G, by_period=True)
    periods = periods_of(Streets(G), by_period, {}, None, None)
    assert {name: period.passages for name, period in periods.items()} == by_period


def test_an_id_on_several_stretches_is_one_station():
    G = town({1: (0, 0), 2: (0, 100), 3: (0, 300)}, [(1, 2), (2, 3)], osmid=[4, 5])
    table = pd.DataFrame({"way": [5.0], "count": [90]})
    options = {"edge_id": "osmid", "columns": {"edge_id": "way"}}
    (period,) = periods_of(Streets(G), table, options, None, None).values()
    stretches = [nxb.Sum((u, v, 0), (v, u, 0)) for u, v in [(1, 2), (2, 3)]]
    assert period.passages[0].counts == dict.fromkeys(stretches, 90)
    assert period.stations[stretches[0]] == period.stations[stretches[1]]
    assert given(G, table.assign(dir="SB"), **options) == {(2, 1, 0): 90, (3, 2, 0): 90}
    with pytest.raises(nxb.InputError, match="does not choose"):
        given(G, table.assign(dir="inbound"), **options)
    with pytest.raises(nxb.InputError, match="two-way street"):
        given(G, table, two_way="raise", **options)


def test_ids_are_read_only_when_asked_for(G, periods):
    G.edges[NORTH]["link_id"] = 7
    with pytest.raises(nxb.InputError, match='edge_id="link_id"'):
        periods("link_id,volume\n7,100")
    assert periods("link_id,volume\n7,100", edge_id="link_id") == {None: {(NORTH, None): 100}}
    with pytest.raises(nxb.InputError, match=r"row 3: .* no edge with the link_id '9'"):
        periods("link_id,volume\n7,100\n9,5", edge_id="link_id")
    with pytest.raises(nxb.InputError, match=r"no edge has the attribute 'link'.*'link_id'"):
        periods("link,volume\n7,100", edge_id="link")


def test_a_column_for_each_direction(G, periods):
    G.remove_edge(*WEST)
    text = "u,v,volume_ab,volume_ba\nc,n,100,50\nc,e,30,0"
    with pytest.raises(nxb.InputError, match="'ab': 'NAME'"):
        periods(text)
    columns = {"ab": "volume_ab", "ba": "volume_ba"}
    expected = {(NORTH, None): 100, (SOUTH, None): 50, (EAST, None): 30}
    assert periods(text, columns=columns)[None] == expected
    with pytest.raises(nxb.InputError, match="row 3: the network has no edge from 'e'"):
        periods(text.replace(",0", ",4"), columns=columns)


@pytest.mark.parametrize(
    "text", ["lat,lon,dir,turn,count\n@,NB,Left,1\n@,NB,Thru,7", "lat,lon,NBL,NBT\n@,1,7"]
)
def test_turning_movements_point_to_the_recipe(periods, text):
    with pytest.raises(nxb.InputError, match="recipe 'Turning movements'"):
        periods(text)


@pytest.mark.parametrize(
    "option",
    [
        {"two_way": "sum"},
        {"crs": 4326},
        {"max_distance": 50},
        {"sheet": "a"},
        {"layer": "a"},
        {"complete": True},
        {"step": 3},
    ],
)
def test_an_option_with_no_effect_is_named(periods, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect"):
        assert periods("u,v,dir,count\nc,n,NB,5", **option) == {None: {(NORTH, None): 5}}


def test_a_misspelt_name_gets_a_suggestion(G, periods):
    for keyword, meant in ("colums", "columns"), ("twoway", "two_way"), ("station", "stations"):
        with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
            nxb.estimate_traffic(G, {NORTH: 5}, **{keyword: None})
    for keyword in "by_period", "streets", "agents", "sheet":
        with pytest.raises(TypeError, match=f"estimate_traffic.*'{keyword}'"):
            nxb.estimate_traffic(G, {NORTH: 5}, **{keyword: None})
    with pytest.raises(nxb.InputError, match="Did you mean 'AADT_23'"):
        periods("u,v,AADT_23\nc,n,5", columns={"count": "AADT_2023"})
    with pytest.warns(UserWarning, match="Did you mean 'lane'"):
        periods("u,v,lane,count\nc,n,1,5", ignore="lanes")
