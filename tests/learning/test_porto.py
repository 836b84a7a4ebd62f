"""The headline figures of docs/accuracy.md, on the real trips."""

from importlib import import_module
from pathlib import Path

import nx_bridges as nxb


def test_taxi_flows_are_recovered_as_documented(data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "porto")
    trips, priors = import_module("trips"), import_module("priors")
    G, every_trip = trips.read(data / "porto")
    windows, road = trips.Windows(every_trip[1::2], 120), priors.road(G)
    assert len(windows.pieces) == 2138
    learned = priors.learned(road.graph, every_trip[::2])
    for prior, most in ((road, 0.55), (priors.road(G, routed=True), 0.47), (learned, 0.30)):
        result = nxb.solve(prior.graph, windows.initial, windows.final, 48, write=False)
        assert nxb.score(result, windows.flow, complete=True).relative_l1 < most
