"""The demo fits everything that the paper says of its example."""

import shlex
import sys

import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges._cli import main
from nx_bridges._cli.demo import paper_example, run_demo

approx = pytest.approx


@pytest.fixture(scope="module")
def solved():
    example = paper_example()
    return example, example.solve()


def test_the_papers_facts(solved):
    (G, initial, final), result = solved
    assert len(G) >= 19 and len({point for _, point in G.nodes(data="pos")}) == len(G)
    assert (result.agents, result.steps) == ("edges", 9)
    assert result.totals == approx({"car": 2000, "truck": 1000})
    assert result.marginal(0) == approx(initial, abs=1e-5)
    assert result.marginal(9) == approx(final, abs=1e-5)
    assert 0 < sum(n > 0 for n in result.parking().values()) < len(G)
    assert sum(result.creation().values()) > 1
    for t in range(10):
        trucks = result.marginal(t, "truck")
        assert trucks[6, 9] == trucks[9, 10] == 0


@pytest.mark.parametrize(
    ("kind", "likely"), [("car", {(2, 4), (6, 9)}), ("truck", {(1, 3), (19, 18)})]
)
def test_the_prior_on_the_graph_has_the_likely_starts(kind, likely):
    G = paper_example().graph
    alone = nxb.solve(G, None, None, 9, commodities=[kind], agents="edges", population=1)
    start = alone.marginal(0)
    assert set(sorted(start, key=start.get)[-2:]) == likely
    assert sum(start[edge] for edge in likely) > 0.5


def test_the_counts_are_seeded():
    assert paper_example()[1:] == paper_example()[1:] != paper_example(seed=1)[1:]


def test_the_summary_alone_writes_nothing(solved, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_demo(None)
    out = capsys.readouterr().out
    assert "reconstruction" in out and "2,000 cars and 1,000 trucks" in out
    assert f"(9, 10): {solved[1].flow(commodity='car')[9, 10]:,.0f}" in out
    assert out.isascii() and not list(tmp_path.iterdir())


def test_the_four_figures_and_the_map(tmp_path, capsys):
    image, folder = pytest.importorskip("matplotlib.image"), tmp_path / "new" / "figures"
    run_demo(folder)
    out, paths = capsys.readouterr().out, sorted(folder.glob("*.png"))
    assert [path.stem for path in paths] == ["cars", "measurements", "moving", "trucks"]
    for path in paths:
        pixels = image.imread(path)[..., :3]
        assert str(path) in out and (pixels.max(axis=2) - pixels.min(axis=2) > 0.3).mean() > 0.001
    page = folder / "town_map.html"
    assert str(page) in out and "Market Road" in page.read_text(encoding="utf-8")


def test_without_extras_it_says_what_is_missing_and_its_command_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in ("matplotlib.figure", "bokeh"):
        monkeypatch.setitem(sys.modules, module, None)
    run_demo(tmp_path / "a folder")
    out = capsys.readouterr().out
    assert "pip install matplotlib" in out and "pip install bokeh" in out
    assert {path.name for path in tmp_path.glob("*/*")} == {"town.graphml", "town_counts.csv"}
    assert main(shlex.split(out.splitlines()[-1])[1:]) == 0
    assert set(pd.read_csv("flows.csv").commodity) >= {"car", "truck"}


def test_a_file_in_place_of_the_folder(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(nxb.InputError, match="Cannot make the folder"):
        run_demo(tmp_path / "taken")
    assert (tmp_path / "taken").read_text() == "mine"
