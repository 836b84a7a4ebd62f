"""
Cars and trucks, counted together
=================================

A fleet was counted twice, twelve steps apart, without telling cars from trucks. We know only
that cars like the centre, that trucks may not enter it, and that there are 30 trucks. That is
enough to estimate a flow for each kind. :doc:`/tutorial` starts with a smaller case.
"""

import matplotlib.pyplot as plt
import networkx as nx

import nx_bridges as nxb

G = nx.grid_2d_graph(7, 7).to_directed()
nx.set_node_attributes(G, {node: node for node in G}, "pos")
centre = [(x, y) for x in (2, 3, 4) for y in (2, 3, 4)]
for edge in G.in_edges(centre):
    G.edges[edge].update(weight_car=2, weight_truck=0)

before = {(0, 1): 50, (1, 5): 30, (2, 0): 20}
after = {(6, 5): 45, (5, 1): 35, (3, 3): 20}
result = nxb.solve(
    G,
    before,
    after,
    steps=12,
    stay=0.3,
    commodities=["car", "truck"],
    observations=[nxb.Total({"truck": 30})],
)

# %%
# No truck can be among the vehicles that ended in the centre, at (3, 3).

for node, vehicles in after.items():
    print(f"{result.marginal(12, 'truck')[node]:.0f} of the {vehicles} at {node} are trucks.")

# %%
# The top row shows what was counted, and the bottom row what is estimated.

figure, (top, bottom) = plt.subplots(2, 2, figsize=(8, 9), layout="constrained")
for ax, step, counts in zip(top, (0, 12), (before, after), strict=True):
    title = f"Counted at step {step}"
    nxb.plot.count_map(G, counts, ax=ax, title=title, legend="vehicles", vmax=50, labels=False)
for ax, kind in zip(bottom, ("car", "truck"), strict=True):
    title = f"The most likely flow of {kind}s"
    scale = {"legend": f"{kind}s", "vmax": 30, "labels": False}
    nxb.plot.flow_map(G, result, commodity=kind, ax=ax, title=title, **scale)
plt.show()
