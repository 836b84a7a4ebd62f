"""Small graphs to draw, and ways to read a picture back."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb


@pytest.fixture(autouse=True)
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


@pytest.fixture
def fork():
    """Two routes from a to d. The prior splits evenly, and a detector says 80 to 20."""
    G = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    nx.set_node_attributes(G, {"a": (0, 0), "b": (10, 10), "c": (10, -10), "d": (20, 0)}, "pos")
    seen = [nxb.Passages({("a", "b"): 80})]
    kinds = {"car": 3, "bus": 1}
    return G, nxb.solve(G, {"a": 100}, None, 2, commodities=kinds, observations=seen)


@pytest.fixture
def lanes():
    """Return a function that gives the lanes on some axes, as they are drawn."""
    from matplotlib.collections import LineCollection

    def find(ax):
        ax.figure.draw_without_rendering()
        (found,) = (c for c in ax.collections if isinstance(c, LineCollection))
        return found

    return find


@pytest.fixture
def widths(lanes):
    """Return a function that gives each drawn edge's width, knowing the edge by its two ends."""

    def read(ax, G):
        def nearest(point):
            return min(G, key=lambda node: np.hypot(*(point - G.nodes[node]["pos"])))

        drawn = lanes(ax)
        pairs = zip(drawn.get_segments(), drawn.get_linewidths(), strict=False)
        return {(nearest(line[0]), nearest(line[-1])): width for line, width in pairs}

    return read


@pytest.fixture
def legend():
    """Return a function that gives a legend as ``{label: handle}``."""

    def read(box):
        return dict(zip((t.get_text() for t in box.get_texts()), box.legend_handles, strict=True))

    return read
