"""
Two distributions, with costs
=============================

A hundred units of mass must cross a grid from west to east. A hill in the middle makes the edges
there more costly. :doc:`/distributions` explains the arguments.
"""

from math import dist, exp

import matplotlib.pyplot as plt
import networkx as nx

import nx_bridges as nxb

HILL = (7, 5.4)
G = nx.grid_2d_graph(15, 11)
nx.set_node_attributes(G, {node: node for node in G}, "pos")
for u, v, edge in G.edges(data=True):
    edge["effort"] = 1 + sum(exp(-(dist(node, HILL) ** 2) / 8) for node in (u, v))

sources = {(0, y): 20 for y in range(3, 8)}
targets = {(14, y): 20 for y in range(3, 8)}

figure, ax = plt.subplots(figsize=(6.5, 4.4), layout="constrained")
efforts = [effort for *_, effort in G.edges(data="effort")]
style = {"edge_color": efforts, "edge_cmap": plt.cm.copper_r, "width": 2}
lines = nx.draw_networkx_edges(G, dict(G.nodes(data="pos")), ax=ax, **style)
figure.colorbar(lines, label="cost of an edge", shrink=0.7)
ax.plot(*zip(*sources, strict=True), "o", label="sources")
ax.plot(*zip(*targets, strict=True), "gs", label="targets")
ax.set(aspect="equal", frame_on=False)
figure.legend(loc="outside lower center", ncols=2)
plt.show()

# %%
# The temperature says how much the cost matters. When it is high, the mass wanders, and some of it
# climbs the hill. When it is low, the mass keeps to the cheapest paths.

results = {
    temperature: nxb.solve(
        G, sources, targets, steps=26, cost="effort", temperature=temperature, stay=1
    )
    for temperature in (3, 0.3, 0.01)
}
for temperature, result in results.items():
    print(f"At temperature {temperature}, the mean cost of a path is {result.cost / 100:.1f}.")

figure, axes = plt.subplots(3, 1, figsize=(6.5, 14), layout="constrained")
scale = {"legend": "mass", "vmax": 60, "max_width": 5, "labels": False}
for ax, (temperature, result) in zip(axes, results.items(), strict=True):
    nxb.plot.flow_map(G, result, ax=ax, title=f"Temperature {temperature}", **scale)
plt.show()
