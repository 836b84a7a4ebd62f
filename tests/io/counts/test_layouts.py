"""Tables as road agencies lay them out."""

import networkx as nx
import openpyxl
import pandas as pd
import pyproj
import pytest

import nx_bridges as nxb
from nx_bridges._cli import main
from nx_bridges.io._counts import table
from nx_bridges.io._counts.reader import CountReader

NORTH, SOUTH = ("c", "n", 0), ("n", "c", 0)
BOTH = nxb.Sum(NORTH, SOUTH)
CLASSES = """site,Fahrtrichtung,Jahr,Datum,hour,lat,lon,Pkw,Lkw,Sattelzug,Kfz
7,Nord,2022,14.06.2022,8,@,60,2,1,63
7,Nord,2023,13.06.2023,8,@,45,3,2,50
7,Süd,2023,13.06.2023,8,@,30,1,0,31
"""
pytestmark = pytest.mark.usefixtures("silence")


def test_classes_in_columns(periods, saved, G):
    with pytest.raises(nxb.InputError, match=r"there is no count.*'Pkw'.*classes="):
        periods(CLASSES)
    classes = {"car": "Pkw", "truck": ["Lkw", "Sattelzug"]}
    assert next(iter(periods(CLASSES, classes=classes))) == "2022-06-14 08:00-09:00"
    (found,) = periods(CLASSES, classes=classes, where={"jahr": 2023}).values()
    assert found == {
        (NORTH, "car"): 45,
        (NORTH, "truck"): 5,
        (SOUTH, "car"): 30,
        (SOUTH, "truck"): 1,
    }
    options = table.CountOptions(agents="edges", classes=classes, period="2023")
    (period,) = CountReader(G, options).by_period(saved(CLASSES)).values()
    assert period.stations == {NORTH: "7", SOUTH: "7"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lat,lon,7-8 AM,8-9 AM\n@,1,2", {"07:00-08:00": 1, "08:00-09:00": 2}),
        (",,0:00,0:15,0:30\nlat,lon,V0,V1,V2\n@,1,-1,3", {"00:00-00:15": 1, "00:30-00:45": 3}),
        ("lat,lon,AADT 2019,AADT 2020\n@,1,2", {"2019": 1, "2020": 2}),
        (
            f"lat,lon,{','.join(f'h{h}' for h in range(1, 25))}\n@,1{',' * 23}9",
            {"00:00-01:00": 1, "23:00-24:00": 9},
        ),
        ("lat,lon,7-8\n@,1", {"07:00-08:00": 1}),
        ("Name;Lieu;2019;2020\nA;@;1;2", {"2019": 1, "2020": 2}),
        ("Compteur;Total 2023;Lieu\n1;9;@", {None: 9}),
        ("Title\n\nid;AADT;geom\n1;9;POINT (24.94 60.1709)", {None: 9}),
    ],
)
def test_periods_in_columns_and_a_position_in_one_cell(periods, text, expected):
    assert periods(text, missing=-1) == {name: {(BOTH, None): n} for name, n in expected.items()}


def test_directions_and_known_vehicles_in_columns(periods):
    assert periods("lat,lon,NB,SB\n@,7,5")[None] == {(NORTH, None): 7, (SOUTH, None): 5}
    found = periods("u,v,Cars,Trucks,Total\nc,n,7,5,12")[None]
    assert found == {(NORTH, "car"): 7, (NORTH, "truck"): 5, (NORTH, None): 12}


def test_a_snapped_table_keeps_its_sums_times_and_rates(saved, G):
    path = saved("lat,lon,Date,7:00-7:30,7:30-8:00\n@,01/09/2023,100,200")
    frame = nxb.snap_counts(path, G, two_way="sum", unit="veh/h")
    found = nxb.read_counts(frame, nxb.road_prior(G, 2))
    assert [(o.stop, o.counts) for o in found] == [(900, {BOTH: 50}), (1800, {BOTH: 100})]


def test_a_period_reaches_steady_flows(saved, G):
    path = saved("lat,lon,0:00,0:15,0:30\n@,10,20,40")
    observations = nxb.read_counts(path, G, period="00:00-00:30")
    flow = nxb.solve_steady(nxb.road_prior(G), observations).flow()
    assert flow[NORTH] + flow[SOUTH] == pytest.approx(30)


def test_one_command(saved, G, tmp_path, capsys):
    nx.write_graphml(G, tmp_path / "g.graphml")
    x, y = pyproj.Transformer.from_crs(4326, 3067).transform(60.1709, 24.94)
    path = saved(f"x,y,Jahr,7:00-7:01,7:01-7:02\n{x},{y},2022,9,9\n{x},{y},2023,4,-9")
    command = f"solve {tmp_path}/g.graphml {path} --road 2 --total 30 --two-way sum --missing -9"
    command += f" --where Jahr=2023 -o {tmp_path}/out.csv"
    assert main(command.split()) == 2
    assert "another CRS. Name it with --counts-crs" in capsys.readouterr().err
    assert main([*command.split(), "--counts-crs", "EPSG:3067"]) == 0
    assert "step 0 is at 2023 07:00" in capsys.readouterr().out
    flows = pd.read_csv(tmp_path / "out.csv").query("u == 'n' or v == 'n'")
    assert (flows.flow.sum(), flows.stop.max()) == (pytest.approx(4), 30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Sensor;Minute;Pkw\nd1;0;44", "among the columns 'Sensor', 'Minute', 'Pkw'"),
        ('<data>\n<interval begin="0"/>\n</data>', "is XML"),
        ('[{"u": "c", "count": 1}]', "is JSON"),
        ("u,v,count\nc,n,-1", 'negative.*missing="-1"'),
    ],
)
def test_the_reason_for_a_refusal(periods, text, message):
    with pytest.raises(nxb.InputError, match=message):
        periods(text)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_COUNTS", "MOST_CELLS"])
def test_limits_of_size(periods, monkeypatch, limit):
    monkeypatch.setattr(table, limit, 10)
    with pytest.raises(nxb.InputError, match="the limit for a count table is 10"):
        periods("u,v,count\n" + "c,n,1\n" * 20)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch, G):
    book = openpyxl.Workbook()
    book.active.append(["x" * 30_000])
    book.save(tmp_path / "big.xlsx")
    monkeypatch.setattr(table, "MOST_BYTES", 20_000)
    with pytest.raises(nxb.InputError, match="bytes when unpacked"):
        nxb.read_counts(tmp_path / "big.xlsx", G)
