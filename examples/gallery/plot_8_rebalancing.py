"""
Rebalancing a fleet
===================

Two hundred shared cars have ended the day in the west of a town, and are needed in the east. Each
street has a cost, and takes only so many cars in a step. We plan their moves in three ways, and
then close a street that nobody knew would close. :doc:`/fleet` explains the calls.
"""

from collections import Counter
from itertools import product

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import nx_bridges as nxb

STEPS = 20
rng = np.random.default_rng(0)
G = nx.grid_2d_graph(12, 8)
nx.set_node_attributes(G, {node: node for node in G}, "pos")
for *_, street in G.edges(data=True):
    street.update(weight=int(rng.integers(8, 13)), capacity=int(rng.integers(6, 16)))
G = G.to_directed()

supply = {(0, 1): 60, (1, 4): 80, (0, 6): 60}
demand = {(11, 2): 90, (10, 5): 50, (11, 7): 60}

# %%
# The cheapest plan is a minimum-cost flow on the network expanded in time, which has a node for
# each junction and step.

X = nx.DiGraph()
for t, node in product(range(STEPS), G):
    X.add_edge((t, node), (t + 1, node))  # waiting is free
    X.add_edges_from(((t, node), (t + 1, v), street) for v, street in G[node].items())
nx.set_node_attributes(X, {(0, node): -cars for node, cars in supply.items()}, "demand")
nx.set_node_attributes(X, {(STEPS, node): cars for node, cars in demand.items()}, "demand")
cheapest = Counter()
for (_, u), onward in nx.min_cost_flow(X).items():
    cheapest.update({(u, v): cars for (_, v), cars in onward.items() if u != v})
least_cost = sum(cars * G.edges[edge]["weight"] for edge, cars in cheapest.items())

# %%
# The bridge gives a flow at each temperature, and ``dispatch`` turns it into a route for each car.

prior = {"cost": "weight", "stay": 1, "observations": [nxb.Capacity("capacity")], "write": False}
plans = {
    temperature: nxb.solve(G, supply, demand, STEPS, temperature=temperature, **prior).dispatch(0)
    for temperature in (0.1, 1, 2, 4, 8)
}
assert all(+Counter(plan.final) == demand for plan in plans.values())

figure, axes = plt.subplots(2, 1, figsize=(6.5, 9), layout="constrained")
scale = {"legend": "cars", "vmax": 100, "max_width": 5, "labels": False}
for ax, temperature in zip(axes, (0.1, 4), strict=True):
    title = f"The plan at temperature {temperature}"
    nxb.plot.flow_map(G, plans[temperature], ax=ax, title=title, **scale)
plt.show()

# %%
# Now one direction of one street closes for the whole time, and nobody plans again. A car is
# *stranded* if its route takes that edge. Trying every edge in turn gives the exact distribution
# for an edge that is chosen at random.

stranded = {"minimum cost": [cheapest[edge] for edge in G.edges]}
extra_cost = {"minimum cost": 0.0}
for temperature, plan in plans.items():
    cars_on = Counter(edge for car in plan.trajectories() for edge in set(car.edges))
    stranded[f"temperature {temperature}"] = [cars_on[edge] for edge in G.edges]
    extra_cost[f"temperature {temperature}"] = plan.cost / least_cost - 1

print(f"{'plan':16} {'extra cost':>10} {'mean stranded':>14} {'worst':>6} {'over 40':>8}")
for name, cars in stranded.items():
    columns = f"{np.mean(cars):14.1f} {max(cars):6} {np.mean(np.array(cars) > 40):8.1%}"
    print(f"{name:16} {extra_cost[name]:10.1%} {columns}")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name in ("minimum cost", "temperature 1", "temperature 4"):
    label = f"{name}, {extra_cost[name]:+.1%} in cost"
    ax.ecdf(stranded[name], complementary=True, label=label)
ax.set(xlabel="cars", ylabel="chance that more are stranded", ylim=(0, 0.75))
ax.legend()
plt.show()

# %%
# A warmer plan does not strand fewer cars on average. The mean is the number of moves divided by
# the number of edges, and a warmer plan makes a few more moves. What it buys is a smaller chance of
# losing many cars at once, because it spreads them over more streets.
