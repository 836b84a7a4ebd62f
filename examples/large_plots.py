"""Time the maps of a nearest-neighbour graph of 20,000 points.

python examples/large_plots.py
"""

import io
import time

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

import nx_bridges as nxb


def spiral(size=20_000, neighbours=10):
    """Return noisy points on a spiral, their nearest-neighbour graph, and a walk from two bumps."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 3 * np.pi, size)
    points = (1 + angle[:, None]) * np.column_stack([np.cos(angle), np.sin(angle)])
    points += rng.normal(0, 0.7, points.shape)
    nearest = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    G = nx.Graph(dict(enumerate(nearest.tolist())))
    mass = np.exp(-angle / 2) + np.exp(-((angle - 7) ** 2))
    return points, G, nxb.solve(G, dict(enumerate(100 * mass)), None, 10, write=False)


if __name__ == "__main__":
    points, G, walk = spiral()
    for draw in (nxb.plot.count_map, nxb.plot.flow_map, nxb.plot.panels):
        began = time.process_time()
        np.ravel(draw(G, walk, pos=points))[0].figure.savefig(io.BytesIO())
        print(f"{draw.__name__}, {G.size():,} edges: {time.process_time() - began:.1f} s")
