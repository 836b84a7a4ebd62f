"""Draw the pictures of docs/distributions.md and docs/tutorial.md.

python examples/manual_pictures.py [FOLDER]
"""

import sys
from math import dist, exp
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx

import nx_bridges as nxb


def temperatures(path: Path) -> None:
    """Move one distribution across a grid whose edges cost more near a hill."""
    G = nx.grid_2d_graph(15, 11)
    for u, v, data in G.edges(data=True):
        data["weight"] = 1 + sum(exp(-(dist(node, (7, 5.4)) ** 2) / 8) for node in (u, v))
    west, east = ({(x, y): 20 for y in range(3, 8)} for x in (0, 14))

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, temperature in zip(axes, (3, 0.3, 0.01), strict=True):
        result = nxb.solve(G, west, east, 26, cost="weight", temperature=temperature, stay=1)
        title = f"Temperature {temperature}: cost {result.cost / 100:.1f} each"
        style = {"pos": {node: node for node in G}, "vmax": 45, "max_width": 5, "legend": False}
        nxb.plot.flow_map(G, result, ax=ax, title=title, **style)
        ax.add_patch(plt.Circle((7, 5.4), 2.8, color="0.9", zorder=0))
    figure.savefig(path, dpi=90, bbox_inches="tight")


def fleet(path: Path) -> None:
    """Estimate the flow between two snapshots of a fleet on a grid."""
    G = nx.grid_2d_graph(7, 7)
    before = {(0, 1): 50, (1, 5): 30, (2, 0): 20}
    after = {(6, 5): 45, (5, 1): 35, (3, 6): 20}
    result = nxb.solve(G, before, after, 10, stay=0.3)

    figure, axes = plt.subplots(1, 3, figsize=(10, 4.2), layout="constrained")
    style = {"pos": {node: node for node in G}, "labels": False}
    nxb.plot.count_map(G, before, ax=axes[0], title="Counted at step 0", vmax=50, **style)
    nxb.plot.flow_map(G, result, ax=axes[1], title="The most likely flow", **style)
    nxb.plot.count_map(G, after, ax=axes[2], title="Counted at step 10", vmax=50, **style)
    figure.savefig(path, dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    temperatures(folder / "temperatures.png")
    fleet(folder / "fleet.png")
