"""A count can be traced to its row and its site."""

import networkx as nx

import nx_bridges as nxb
from nx_bridges.io._counts.reader import CountReader, Period
from nx_bridges.io._counts.table import CountOptions

G = nx.DiGraph([(1, 2), (2, 3), (3, 4)])


def periods(source):
    return CountReader(G, CountOptions(agents="edges")).by_period(source)


def test_a_place_is_traced_to_its_row_and_site(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("site,u,v,7-8 am,8-9 am\nA17,1,2,5,6\n,2,3,7,\n")
    first, second = periods(path).values()
    assert first.sources == {(1, 2): "row 2, site 'A17'", (2, 3): "row 3"}
    assert second.sources is first.sources
    observations = nxb.read_counts(path, G, by_period=True)["07:00-08:00"]
    assert Period.observed(observations).sources == first.sources


def test_a_place_with_several_rows_sites_and_files(tmp_path):
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    old.write_text("site,u,v,date,count\nA,1,2,2023-05-01,5\n")
    new.write_text("site,u,v,date,count\nB,1,2,2023-05-02,6\nC,2,3,2023-05-02,7\n")
    sources = next(iter(periods([old, new]).values())).sources
    assert sources[1, 2].endswith("old.csv, row 2 and others, sites 'A', 'B'")
    assert sources[2, 3].endswith("new.csv, row 3, site 'C'")
