import os
import re
from pathlib import Path

import pytest

from nx_bridges._cli import outputs
from nx_bridges.bridge import _solve

SOLVE = "solve net.graphml counts.csv"
PYTHON = re.compile(
    r"""Traceback|observations\[|Snapshot\(|\.result|\w=["{]|(?<!column )\b\w+=\W"""
)


def refused(done, status, message):
    assert (done.status, done.out) == (status, "")
    assert re.fullmatch(r"nx-bridges: [^\n]+\n", done.err)
    assert message in done.err
    assert not PYTHON.search(done.err)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("", 2, "--complete"),
        ("--steps many", 2, "invalid int"),
        ("--steps 1", 2, "row 3: step 2 is past the end, with --steps 1"),
        ("--complete 1", 2, "--complete names step 1"),
        ("--complete --total 90", 2, "--total is 90"),
        ("--complete --weight wieght", 2, "--weight wieght, but no edge"),
        ("--complete --parking 0.1", 2, "--population"),
        ("--complete --dead-ends raise", 2, "--dead-ends stay"),
        ("--complete --max-memory 10", 2, "--max-memory"),
        ("--complete --u-turn 0.1", 2, "--agents edges"),
        ("--complete --tol 0", 2, "--tol"),
        ("--complete --stay 2", 2, "at most 1"),
        ("--complete --encoding klingon", 2, "--encoding cp1252"),
        ("--open-boundary", 2, "add --road"),
        ("--road 5 --stay 0.5", 2, "Drop --stay"),
        ("--road 5", 2, "agents are on edges"),
        ("--road 5 --cost length", 2, "Drop --cost"),
        ("--complete --temperature 2", 2, "--cost"),
        ("--complete --cost weight --temperature 0", 2, "--temperature"),
        ("--complete --cost weight --population 200", 2, "use --total"),
    ],
)
def test_bad_options(run, options, status, message):
    refused(run(f"{SOLVE} {options}"), status, message)


@pytest.mark.parametrize(
    ("table", "options", "status", "message"),
    [
        (
            "node;step;count\n1;0;1.234",
            "",
            2,
            "row 2: the count '1.234' is ambiguous. Pass --decimal \".\"",
        ),
        ("u,v,step,count\n1,2,1,5", "", 2, "--agents edges"),
        ("u,v,count\n1,2,5", "", 2, "--at-step or --interval all"),
        ("node,step,aadt\n1,0,5", "", 2, "--column count=NAME"),
        ('node,step,count\n"a\nb",0,5', "", 2, "no node"),
        ("node,step,count\n1,0,5", "", 2, "--steps"),
        ("node,step,commodity,count\n1,0,,5\n2,1,bus,1", "", 2, "--commodities"),
        ("node,step,count\n1,0,5\n4,2,6", "--complete", 2, "the snapshot at step 2 is 6"),
        ("node,step,count\n1,0,5\n4,1,5", "--complete", 3, "--sd"),
        (
            "node,step,count\n1,0,9\n2,1,1\n4,2,3",
            "--complete 0 --stay .3 --max-sweeps 1",
            4,
            "--max-sweeps",
        ),
    ],
)
def test_bad_counts(run, table, options, status, message):
    Path("counts.csv").write_text(table)
    refused(run(f"{SOLVE} {options} -o out.csv"), status, message)
    assert not Path("out.csv").exists()


def test_bad_files(run):
    refused(run("solve absent.graphml counts.csv"), 2, "absent.graphml: No such file")
    refused(run("solve net.graphml ."), 2, "directory")
    refused(run("solve counts.csv net.graphml"), 2, "counts.csv is not a network")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o counts.csv", "it is the input"),
        ("-o ./net.graphml", "it is the input"),
        ("-o soft.csv", "it is the input counts.csv"),
        ("-o hard.csv", "it is the input counts.csv"),
        ("-o a.csv -o fit=./a.csv", "twice"),
        ("-o a.docx", "ends in one of"),
        ("-o absent/a.csv", "no folder"),
        ("-o folder.csv", "it is a folder"),
        ("-o turns=a.csv", "--agents edges"),
        ("-o fit=a.png", "picture"),
        ("-o a.geojson", "--crs"),
        ("-o a.png --draw-step 2", "from 0 to 1"),
        ("-o a.png --draw-commodity bus", "unknown commodity"),
    ],
)
def test_outputs_are_checked_before_solving(run, monkeypatch, options, message):
    os.symlink("counts.csv", "soft.csv")
    os.link("counts.csv", "hard.csv")
    os.mkdir("folder.csv")
    monkeypatch.setattr(_solve, "solve", lambda *_, **__: pytest.fail("it solved"))
    refused(run(f"{SOLVE} --complete {options}"), 2, message)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError(28, "No space left on device"), 1, "Cannot write b.png: No space"),
        (ZeroDivisionError("oops"), 1, "--debug"),
    ],
)
def test_a_failure_in_one_output_changes_none(run, monkeypatch, error, status, message):
    def fail(*_):
        raise error

    Path("a.csv").write_text("old")
    monkeypatch.setattr(outputs, "_draw", fail)
    refused(run(f"{SOLVE} --complete -o a.csv -o b.png"), status, message)
    assert Path("a.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["a.csv", "counts.csv", "net.graphml"]
