"""A table that says something other than what would be read is refused, or read as it is meant."""

import datetime
import warnings

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

G = nx.DiGraph([(1, 2), (2, 3)])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "counts.csv").write_text(text)
        return nxb.read_counts(tmp_path / "counts.csv", G, **options)

    return read


@pytest.mark.parametrize("cell", ["08:15", "8:30", "0800-0815", "08:00-08:15", "8h15", "8-9 am"])
def test_a_time_of_day_is_no_interval(read, cell):
    with pytest.raises(nxb.InputError, match=r"row 2: .*time of day"):
        read(f"u,v,interval,count\n1,2,{cell},5\n")


@pytest.mark.parametrize("cell", ["0800", "08:00", datetime.time(8)])
def test_a_time_of_day_is_no_step(cell):
    with pytest.raises(nxb.InputError, match="time of day"):
        nxb.read_counts(pd.DataFrame({"node": [1], "step": [cell], "count": [5]}), G)


@pytest.mark.parametrize(
    ("cell", "span"), [("0:5", (0, 5)), ("00-15", (0, 15)), ("800-815", (800, 815))]
)
def test_steps_that_only_resemble_times(read, cell, span):
    (passages,) = read(f"u,v,interval,count\n1,2,{cell},5\n")
    assert (passages.start, passages.stop) == span


@pytest.mark.parametrize(
    ("role", "name"),
    [
        ("count", "Count (veh/h)"),
        ("count", "count [vehicles per km]"),
        ("count", "count (thousands)"),
        ("sd", "sd (%)"),
        ("sd", "SD %"),
        ("step", "t (s)"),
        ("step", "step [min]"),
    ],
)
def test_a_column_in_another_unit_is_read_only_by_name(read, role, name):
    text = "node,step,count,sd\n1,3,50,5\n".replace(role, name)
    with pytest.raises(nxb.InputError, match=r"row 1: the column .* must hold"):
        read(text)
    (snapshot,) = read(text, columns={role: name})
    assert (snapshot.t, snapshot.counts, snapshot.sd) == (3, {1: 50}, {1: 5})


@pytest.mark.parametrize("name", ["Time", "hour", "Start time", "timestamp"])
def test_rows_of_different_times_are_not_taken_for_one(read, name):
    text = f"node,{name},count\n1,0,5\n2,1,6\n"
    with pytest.raises(nxb.InputError, match=f"the rows differ in '{name}'"):
        read(text, step=0)
    assert [snapshot.t for snapshot in read(text, columns={"step": name})] == [0, 1]
    assert read(text, step=0, columns={"step": None})[0].counts == {1: 5, 2: 6}
    assert read(text.replace("2,1", "2,0"), step=0)[0].counts == {1: 5, 2: 6}


@pytest.mark.parametrize(
    ("first", "second", "commodities"),
    [("Cars", "HGV", None), ("car", "car", ["car", "bus"]), ("hen", "fox", ["hen", "fox"])],
)
def test_counts_of_one_kind_are_not_taken_for_everybody(read, first, second, commodities):
    text = f"node,step,type,count\n1,0,{first},5\n2,1,{second},6\n"
    with pytest.raises(nxb.InputError, match="is the column 'type' the commodity"):
        read(text, commodities=commodities)
    for name, expected in (("type", [first, second]), (None, [None, None])):
        found = read(text, commodities=commodities, columns={"commodity": name})
        assert [snapshot.commodity for snapshot in found] == expected


def test_the_usual_words_of_a_traffic_count(read):
    text = "From,To,Vehicle type,Type,Volume\n1,2,car,loop,5\n1,2,bus,tube,1\n1,2,Total,loop,7\n"
    found = {o.commodity: o.counts[1, 2] for o in read(text, interval="all")}
    assert found == {"car": 5, "bus": 1, None: 7}


def test_a_count_of_both_directions_is_not_put_on_one(read):
    with pytest.raises(nxb.InputError, match="row 3: the direction is 'Two-way'"):
        read("u,v,direction,count\n1,2,NB,5\n2,3,Two-way,6\n", interval="all")


def test_intervals_that_miss_a_move_between_them(read):
    text = "u,v,interval,count\n1,2,0-4,5\n1,2,5-9,6\n"
    with pytest.warns(UserWarning, match="stops at step 4 and the next starts at 5"):
        read(text)
    with warnings.catch_warnings(action="error"):
        assert len(read(text.replace("0-4", "0-5"))) == 2
