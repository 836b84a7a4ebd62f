"""Draw the pictures of docs/plots.md, and time the maps of a graph of 20,000 points.

Usage: python examples/gallery.py [FOLDER]
"""

import io
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from PIL import Image
from scipy.spatial import KDTree

import nx_bridges as nxb


def maps():
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 3), label_attribute="pos")
    detectors = nxb.Passages({(3, 6): 420, (4, 7): 60, (5, 8): 150}, sd=5)
    result = nxb.solve(G, {0: 600, 2: 200}, None, 6, observations=[detectors])
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="compressed")
    nxb.plot.flow_map(G, result, ax=left)
    nxb.plot.difference_map(G, result, ax=right)
    return figure


def panels():
    club = nx.karate_club_graph()
    bridge = nxb.solve(club, {0: 1}, {33: 1}, 4)
    return nxb.plot.panels(club, bridge, steps=[1, 2, 3], columns=3)[0, 0].figure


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


def graphs():
    points, G, walk = spiral()
    for draw in (nxb.plot.count_map, nxb.plot.flow_map, nxb.plot.panels):
        began = time.process_time()
        np.ravel(draw(G, walk, pos=points))[0].figure.savefig(io.BytesIO())
        print(f"{draw.__name__}, {G.size():,} edges: {time.process_time() - began:.1f} s")

    novel = nx.les_miserables_graph()
    bridge = nxb.solve(novel, {"Myriel": 1}, {"Gavroche": 1}, 5)
    figure, (left, right) = plt.subplots(1, 2, figsize=(12.5, 6.2), layout="compressed")
    nxb.plot.count_map(novel, bridge, t=3, ax=left, title="From Myriel to Gavroche, step 3 of 5")
    nxb.plot.count_map(G, walk, t=5, pos=points, ax=right, title="20,000 points")
    return figure


def save(figure, path):
    """A palette of colours keeps the file small."""
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images"
    for picture in (maps, panels, graphs):
        save(picture(), folder / f"plots_{picture.__name__}.png")
