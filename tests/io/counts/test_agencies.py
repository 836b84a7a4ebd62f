"""Headers, clocks and totals as agencies in several countries write them. Values are invented."""

import datetime
import warnings

import networkx as nx
import openpyxl
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges._cli import main

NORTH, SOUTH = ("c", "n", 0), ("n", "c", 0)
pytestmark = pytest.mark.usefixtures("silence")


def workbook(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "counts.xlsx")
    return path / "counts.xlsx"


@pytest.mark.parametrize(
    "header",
    [
        ",,NB,NB,SB,SB\nlat,lon,Cars,Trucks,Cars,Trucks",
        ",,NB,,SB,\nlat,lon,Cars,Trucks,Cars,Trucks",
        "lat,lon,NB,,SB,\n,,Cars,Trucks,Cars,Trucks",
    ],
)
def test_classes_under_directions(periods, header):
    assert periods(f"{header}\n@,100,10,90,9")[None] == {
        (NORTH, "car"): 100,
        (NORTH, "truck"): 10,
        (SOUTH, "car"): 90,
        (SOUTH, "truck"): 9,
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",,NB,SB\nlat,lon,Count,Count\n@,7,5", {(NORTH, None): 7, (SOUTH, None): 5}),
        (",,SB,\nlat,lon,Cars,Trucks\n@,7,5", {(SOUTH, "car"): 7, (SOUTH, "truck"): 5}),
        (",,NB,SB\nlat,lon,Trucks,Trucks\n@,7,5", {(NORTH, "truck"): 7, (SOUTH, "truck"): 5}),
    ],
)
def test_neither_row_of_a_header_is_lost(periods, text, expected):
    assert periods(text)[None] == expected


def test_classes_under_periods_in_merged_cells(tmp_path, G):
    rows = [["u", "v", "7-8 Uhr", None, "8-9 Uhr"], [None, None, *["Pkw", "Lkw"] * 2]]
    path = workbook(tmp_path, [*rows, ["c", "n", 100, 10, 90, 9]], "A1:A2", "B1:B2", "C1:D1")
    with pytest.raises(nxb.InputError, match="classes="):
        nxb.read_counts(path, G, by_period=True)
    found = nxb.read_counts(path, G, by_period=True, classes={"car": "Pkw", "truck": "Lkw"})
    assert {name: [(o.commodity, o.counts[NORTH]) for o in own] for name, own in found.items()} == {
        "07:00-08:00": [("car", 100), ("truck", 10)],
        "08:00-09:00": [("car", 90), ("truck", 9)],
    }


def test_a_unit_in_the_other_row_of_the_header(in_steps):
    assert in_steps("u,v,time,count\n,,hh:mm,veh/h\nc,n,8:00-8:15,400") == [(0, 450, 100)]
    text = ",,,veh/h,\nu,v,time,Cars,Trucks\nc,n,8:00-8:15,400,40"
    assert in_steps(text) == [(0, 450, 100), (0, 450, 10)]


def test_classes_that_are_not_known_are_named(periods):
    with pytest.warns(UserWarning, match="but not from 'HGV 2 axle'"):
        periods("u,v,Cars,Buses,HGV 2 axle\nc,n,90,3,7")


def test_columns_that_add_up(periods):
    text = "lat,lon,KFZ_R1,KFZ_R2\n@,410,380"
    with pytest.raises(nxb.InputError, match="to add up lanes or both directions"):
        periods(text)
    found = periods(text, classes={"all": ["KFZ_R1", "KFZ_R2"]})
    assert found == {None: {(nxb.Sum(NORTH, SOUTH), None): 790}}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("u,v,hour_07,hour_08,daily_total\nc,n,1,2,3", ["07:00-08:00", "08:00-09:00"]),
        ("u,v,AM Peak,PM Peak\nc,n,1,2", ["AM Peak", "PM Peak"]),
        ("u,v,Tag,count\nc,n,Montag,1\nc,n,Dienstag,2", ["Montag", "Dienstag"]),
        ("u,v,pvm,count\nc,n,20230613,1\nc,n,20230614,2", ["2023-06-13", "2023-06-14"]),
        ("u,v,klo,count\nc,n,7.00,1\nc,n,7.15,2", ["07:00-07:15", "07:15-07:30"]),
        ("u,v,Time,count\nc,n,23:45,1\nc,n,24:00,2", ["23:30-23:45", "23:45-24:00"]),
        ("u,v,23:45,24:00\nc,n,1,2", ["23:30-23:45", "23:45-24:00"]),
        (
            "u,v,end time,count\nc,n,2023-06-13 23:45,1\nc,n,2023-06-14 00:00,2",
            ["2023-06-13 23:30-23:45", "2023-06-13 23:45-24:00"],
        ),
        (
            "u,v,day,date,count\nc,n,Tuesday,13.6.2023,1\nc,n,Wednesday,14.6.2023,2",
            ["2023-06-13", "2023-06-14"],
        ),
        (
            "u,v,peak,date,count\nc,n,AM,13.6.2023,1\nc,n,PM,13.6.2023,2",
            ["2023-06-13 AM", "2023-06-13 PM"],
        ),
        ("u,v,Zeit_bis,count\nc,n,7:15,1\nc,n,7:30,2", ["07:00-07:15", "07:15-07:30"]),
        ("u,v,period,count\nc,n,7:00-23:00,1\nc,n,23:00-7:00,2", ["07:00-23:00", "23:00-07:00"]),
    ],
)
def test_names_of_periods(periods, text, names):
    assert periods(text) == {name: {(NORTH, None): n + 1} for n, name in enumerate(names)}


def test_dates_in_a_workbook_s_header_are_days(tmp_path, G):
    days = [datetime.datetime(2023, 6, day) for day in (13, 14)]
    path = workbook(tmp_path, [["u", "v", *days], ["c", "n", 1, 2]])
    assert list(nxb.read_counts(path, G, by_period=True)) == ["2023-06-13", "2023-06-14"]


def test_rows_run_on_past_midnight(in_steps):
    found = in_steps("u,v,time,count\nc,n,23:30,1\nc,n,23:45,2\nc,n,00:00,3")
    assert found == [(0, 450, 1), (450, 900, 2), (900, 1350, 3)]


def test_a_period_past_midnight(periods, in_steps):
    text = "u,v,t0,count\nc,n,13.6.2023 23:00,1\nc,n,14.6.2023 0:00,2\nc,n,14.6.2023 1:00,4"
    assert periods(text, period="23:00-01:00") == {"2023-06-13 23:00-01:00": {(NORTH, None): 3}}
    assert in_steps(text, period="2023-06-13 23:00-01:00") == [(0, 1800, 1), (1800, 3600, 2)]
    with pytest.raises(nxb.InputError, match="passes midnight, but the order of"):
        periods(text.replace("13.6.", "1/6/").replace("14.6.", "2/6/"), period="23:00-01:00")


def test_the_hour_that_summer_time_repeats(periods, in_steps):
    text = "u,v,t0,count\nc,n,2023-10-29T02:00:00+02:00,1\nc,n,2023-10-29T02:00:00+01:00,2"
    assert [own[NORTH, None] for own in periods(text).values()] == [1, 2]
    with pytest.raises(nxb.InputError, match=r"\+0200.*\+0100.* not one stretch of time"):
        in_steps(text)


def test_a_total_among_lanes_is_not_added_to_them(periods):
    text = "u,v,lane,count\nc,n,1,100\nc,n,2,120\nc,n,0,220\nn,c,1,10\nn,c,2,17\nn,c,0,27"
    expected = {None: {(NORTH, None): 220, (SOUTH, None): 27}}
    with pytest.warns(UserWarning, match="'0' in 'lane' is always the sum"):
        assert periods(text, duplicates="sum", ignore="lane") == expected
    assert periods(text.replace(",0,", ",Total,"), duplicates="sum", ignore="lane") == expected


def test_lanes_that_add_up_once_are_lanes(periods):
    with pytest.warns(UserWarning, match="merged") as caught:
        found = periods("u,v,lane,count\nc,n,1,10\nc,n,2,20\nc,n,3,30", duplicates="sum")
    assert found[None][NORTH, None] == 60
    assert "where={'lane': '3'} if it is their total" in str(caught[0].message)


@pytest.mark.parametrize("name", ["lane_id", "Month name", "ClassID", "duration"])
def test_an_id_of_a_kind_describes_no_place(periods, name):
    with pytest.warns(UserWarning, match=f"differ in '{name}'"):
        periods(f"u,v,{name},count\nc,n,15,4\nc,e,60,6")


@pytest.mark.parametrize("name", ["Zst", "Identifiant arc", "route", "Straße", "SegmentID"])
def test_a_place_s_description_in_other_languages(periods, name):
    assert len(periods(f"u,v,{name},count\nc,n,1,4\nc,e,2,6")[None]) == 2


@pytest.mark.parametrize("cell", ["NORTH AND SOUTH", "NB & SB"])
def test_two_compass_points_are_both_directions(periods, cell):
    assert periods(f"lat,lon,direction,count\n@,{cell},9")[None] == {
        (nxb.Sum(NORTH, SOUTH), None): 9
    }


def test_advice_keeps_the_markers_that_were_given(periods):
    with pytest.raises(nxb.InputError, match=r"missing=\['-', 'k.A.'\]"):
        periods("u,v,count\nc,n,-\nn,c,k.A.\nc,e,5", missing="-")


def test_the_command_takes_a_list_of_markers(saved, G, tmp_path, capsys):
    nx.write_graphml(G, tmp_path / "g.graphml")
    path = saved("u,v,count\nc,n,-\nn,c,k.A.\nc,e,0\nc,w,9")
    command = f"traffic {tmp_path}/g.graphml {path} -o fit={tmp_path}/fit.csv".split()
    assert main([*command, "--missing=-"]) == 2
    assert "Pass --missing" in capsys.readouterr().err
    # With a decimal comma, -1,0 is one marker, and the count of 0 stays.
    with warnings.catch_warnings(action="ignore"):
        assert main([*command, "--missing=-,k.A.", "--missing=-1,0"]) == 0
    assert sorted(pd.read_csv(tmp_path / "fit.csv").v) == ["e", "w"]


def test_steps_and_a_lone_clock_time_in_messages(saved, G):
    with pytest.raises(nxb.InputError, match="The times are 'step 0', '0-2'"):
        nxb.read_counts(saved("u,v,step,interval,count\nc,n,0,,1\nc,n,,0-2,1"), G, period="08:00")
    with pytest.raises(nxb.InputError, match=r"'time' is not read as a time\. To turn times into"):
        nxb.read_counts(saved("u,v,time,count\nc,n,08:00-09:00,1"), G)
