"""An output goes where its name says, or is refused with nothing written."""

import json
import os
from pathlib import Path

import geopandas
import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.bridge import _solve
from nx_bridges.io import _export, _tidy

SOLVE = "solve net.graphml counts.csv --complete -q"
FLOWS = [75, 25, 75, 25]
SUFFIXES = [".geojson", ".gpkg", ".csv", ".xlsx", ".graphml", ".json", ".svg"]


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def save(G):
    Path("net.json").write_text(json.dumps(nx.node_link_data(G, edges="edges")))


@pytest.fixture
def refusal(run, monkeypatch):
    """Run a command that must be refused with nothing written, and give its message.

    Only the size of a table may be refused `late`, which is after the solver has run.
    """

    def refusal(*command, late=False):
        before = files()
        with monkeypatch.context() as patch:
            if not late:
                patch.setattr(_solve, "solve", lambda *_, **__: pytest.fail("it solved"))
            done = run(*command)
        assert (done.status, files()) == (2, before), done.err
        return done.err

    return refusal


@pytest.mark.parametrize(
    "stem", ["new!flows", "a!b/flows", "run#2/a?b;c", "zip:/x.zip/flows", "x.gz", "a" * 240]
)
def test_no_name_leads_elsewhere(run, stem):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    for suffix in SUFFIXES:
        Path(f"flows{suffix}").write_text("earlier work")
    before, names = files(), [stem + suffix for suffix in SUFFIXES]
    done = run(f"{SOLVE} --crs EPSG:3857", *(f"-o{name}" for name in names))
    assert (done.status, done.err) == (0, "")
    after = files()
    written = [after.pop(name) for name in names]
    assert after == before
    features = json.loads(written[0])["features"]
    assert [each["properties"]["flow"] for each in features] == pytest.approx(FLOWS)


@pytest.mark.parametrize(
    ("stem", "layer"),
    [
        ("2024 roads", "2024 roads"),
        ("gpkg_a", "flows"),
        ("SQLite_a", "flows"),
        ("ogr_empty_table", "flows"),
        ("(old) a", "flows"),
    ],
)
def test_a_layer_is_named_after_its_file_if_it_may_be(run, stem, layer):
    assert run(f"{SOLVE} --crs EPSG:3857 -o", f"{stem}.GPKG").status == 0
    os.rename(f"{stem}.GPKG", "a.gpkg")
    assert geopandas.read_file("a.gpkg", layer=layer).flow.tolist() == pytest.approx(FLOWS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"-o {'a' * 300}.csv", "too long"),
        ("-o a\0.csv", "null"),
        ("-o ~nobody-has-this-name/a.csv", "no folder"),
        ("-o a.gpkg --crs nonsense", "not a coordinate system. Pass --crs"),
        ('-o a.geojson --crs LOCAL_CS["site",UNIT["metre",1]]', "no places on Earth"),
        ("-o validation=a.csv", "nx-bridges traffic"),
        ("-o parked=a.csv", "--population"),
        ("-o a.graphml --commodities car,\x01", "cannot hold the text"),
        ("-o a.json --by-step --commodities car,t1", "Rename a commodity"),
    ],
    ids=lambda text: repr(text[:30]),
)
def test_what_would_fail_is_refused_first(refusal, options, message):
    assert message in refusal(f"{SOLVE} {options}")


@pytest.mark.parametrize(
    ("node", "suffix"),
    [
        ("a\x01", ".xlsx"),
        ("a\ufffe", ".xlsx"),
        ("a" * 40_000, ".xlsx"),
        ("a\0", ".csv"),
        ("\ud800", ".tsv"),
        ("a\0", ".gpkg"),
        ("a\x01", ".graphml"),
        ("a\x01", ".gexf"),
    ],
    ids=lambda text: ascii(text[:8]),
)
def test_text_that_would_not_come_back(refusal, node, suffix):
    save(nx.DiGraph([(1, node), (node, 4)]))
    error = refusal(f"solve net.json counts.csv --complete -o out{suffix}")
    assert f"Cannot write out{suffix}: " in error
    assert error.count("Cannot write") == 1


def test_a_node_without_coordinates(run, refusal):
    G = nx.read_graphml("net.graphml", node_type=int)
    G.add_node(5)
    save(G)
    command = "solve net.json counts.csv --complete --crs EPSG:3857 -o"
    assert "node 5 has no coordinates" in refusal(command, "marginal=a.gpkg")
    assert run(command, "a.gpkg").status == 0


def test_metres_called_degrees(run):
    assert "beyond the poles. Pass --crs" in run(f"{SOLVE} --crs EPSG:4326 -o a.geojson").err


@pytest.mark.parametrize("by_step", ["", "--by-step"])
@pytest.mark.parametrize(
    "what", ["flow", "marginal", "turns", "waiting", "parking", "parked", "fit"]
)
def test_the_rows_are_foreseen_exactly(run, refusal, monkeypatch, what, by_step):
    G = nx.MultiGraph([(1, 2), (1, 2), (2, 3), (3, 3)])
    nx.set_node_attributes(G, {1: "north", 2: "south"}, "lot")
    save(G)
    Path("counts.csv").write_text("u,v,key,step,count\n1,2,0,0,10\n")
    command = (
        "solve net.json counts.csv --complete --steps 3 --agents edges --commodities a,b "
        f"--population 20 --parking 0.1 --creation 0.1 {by_step} -o {what}=out.xlsx"
    )
    assert run(command).status == 0
    rows = len(pd.read_excel("out.xlsx"))
    monkeypatch.setattr(_export, "_SHEET_ROWS", rows)  # the header takes one
    assert f"cannot hold {rows} rows" in refusal(command, late=True)


def test_a_sheet_holds_as_many_rows_as_excel_allows():
    _export.check_sheet(2**20 - 1)  # The header takes one.
    with pytest.raises(nxb.InputError, match="1,200,000 rows, only 1,048,575"):
        _export.check_sheet(1_200_000)


def test_too_long_a_sheet_is_refused_before_it_is_made(refusal, monkeypatch):
    monkeypatch.setattr(_export, "_SHEET_ROWS", 1000)
    monkeypatch.setattr(_tidy, "check_memory", lambda *_: pytest.fail("it began the table"))
    assert "1,200 rows" in refusal(f"{SOLVE} -o a.xlsx --by-step --steps 300", late=True)


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_more_than_memory_holds(refusal, monkeypatch, name):
    monkeypatch.setattr(_tidy, "memory_limit", lambda _: 1e5)
    assert "memory" in refusal(f"{SOLVE} --steps 1000 --by-step -o {name}", late=name == "a.csv")


def test_more_than_the_disk_holds(refusal, monkeypatch):
    monkeypatch.setitem(_export._LEAST_ROW_BYTES, ".csv", 1e15)
    error = refusal(f"{SOLVE} -o a.json -o a.csv", late=True)
    assert "Cannot write a.csv: 4 rows need over" in error


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_a_table_that_was_written_is_read_as_counts(run, suffix):
    ids = [1, "=b", "'c", "a,b\t;", 'say "x"', "two\nlines", "Σ", "NA", "007", 2**70, (1, 2), 4]
    G = nx.DiGraph([(1, node) for node in ids[1:-1]] + [(node, 4) for node in ids[1:-1]])
    nx.set_edge_attributes(G, {edge: i + 1 for i, edge in enumerate(G.edges)}, "weight")
    save(G)
    assert run(f"solve net.json counts.csv --complete -o a{suffix} -o a0.csv").status == 0
    options = "--column count=flow --total 100 --weight none -o b.csv"
    done = run(f"solve net.json a{suffix} {options}")
    assert done.status == 0, done.err
    assert pd.read_csv("b.csv").flow.tolist() == pytest.approx(pd.read_csv("a0.csv").flow.tolist())


def test_the_demo_checks_its_folder_first(run):
    Path("figures/moving.png").mkdir(parents=True)
    done = run("demo -o figures")
    assert (done.status, done.out, os.listdir("figures")) == (2, "", ["moving.png"])
