"""A row with no count changes nothing, and is never an error."""

import networkx as nx
import pytest

import nx_bridges as nxb

HEADER = "lat,lon,heading,date,sd,commodity,count\n"
COUNTED = "@,N,2023-05-01,5,car,800\n@,N,2023-05-02,5,car,900\n"


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("count", ["", "NA", "-1"])
@pytest.mark.parametrize(
    "cells",
    [
        "@,N,2023-05-01,5,car",  # It repeats a counted row.
        "60.1711,24.94,N,2023-05-01,5,car",  # It is another site on the street.
        "60.1709,24.94,,2023-05-01,,car",
        "61,25,N,2023-05-03,5,car",  # It is off the network.
        "60.17,24.94,,2023-05-01,5,car",  # It is on the junction.
        ",,N,2023-05-01,5,car",
        "@,sideways,2023-05-01,5,car",
        "@,N,2023-05-01,broken,car",
        "@,N,2023-05-01,5,Car ",
        "@,N,2023-05-01,5,tram",
        "@,N,,,",
    ],
)
def test_a_blank_row_changes_nothing(periods, silence, cells, count, first):
    options = {"missing": -1, "commodities": ["car"], "two_way": "raise"}
    blank = f"{cells},{count}\n"
    table = HEADER + (blank + COUNTED if first else COUNTED + blank)
    assert periods(table, **options) == periods(HEADER + COUNTED, **options)


def test_two_sites_on_a_street_in_different_years(periods, silence):
    found = periods("lat,lon,heading,2019,2023\n@,N,8000,\n60.1712,24.94,N,,8400\n")
    north = ("c", "n", 0), None
    assert found == {"2019": {north: 8000}, "2023": {north: 8400}}


def test_a_blank_row_with_an_unknown_id(saved, silence):
    path = saved("node,step,count\n1,0,5\n9,0,\n")
    assert [seen.counts for seen in nxb.read_counts(path, nx.path_graph(3))] == [{1: 5}]


def test_a_complete_snapshot_names_a_blank_row_that_it_cannot_place(saved):
    path = saved("node,step,count\n1,0,5\n2,0,\n9,0,\n")
    with pytest.warns(UserWarning, match="row 4 has neither a count nor a place"):
        (snapshot,) = nxb.read_counts(path, nx.path_graph(3), complete=True)
    assert snapshot.counts == {0: 0, 1: 5}


def test_a_sum_that_lacks_a_lane_is_named(periods):
    table = "lat,lon,heading,count\n@,N,5\n@,N,\n@,S,7\n"
    with pytest.warns(UserWarning, match="lane has no count in row 3"):
        assert periods(table, duplicates="sum") == {None: {(("n", "c", 0), None): 7}}


def test_dropped_rows_are_a_few_and_a_total(periods):
    rows = "".join(f"{61 + i / 100},25,N,5\n@,way {i},5\n" for i in range(150))
    with pytest.warns(UserWarning, match="147 more. Counts left out: 300") as said:
        periods(f"lat,lon,heading,count\n@,N,5\n{rows}", unplaced="drop")
    assert max(len(str(warning.message)) for warning in said) < 700


def test_two_columns_that_may_be_the_count(periods):
    table = "lat,lon,heading,TR_AADT,AADT\n@,N,20,500\n"
    with pytest.raises(nxb.InputError, match=r"each of 'TR_AADT', 'AADT' may.*'count': 'AADT'"):
        periods(table)
    assert periods(table, columns={"count": "AADT"}) == {None: {(("c", "n", 0), None): 500}}
