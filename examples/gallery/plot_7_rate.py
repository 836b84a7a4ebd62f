"""
Learning a rate from a series of snapshots
==========================================

Every hour, somebody counts the people in each cell of a grid. Nobody is followed from one cell to
the next. Can the counts alone tell how often people move? They can, because the more often people
move, the more the counts change from one hour to the next.

We simulate 3,000 people, each of whom moves to a neighbouring cell in one hour out of ten.
:doc:`/series` explains the method, and tries it on real counts.
"""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import nx_bridges as nxb

G = nx.grid_2d_graph(6, 6)
truth = nxb.simulate(G, 3000, steps=48, stay=0.9, seed=0)
snapshots = np.array([[truth.marginal(hour)[cell] for cell in G] for hour in range(49)])

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for column in (0, 8, 21):
    ax.plot(snapshots[:, column], label=f"cell {list(G)[column]}")
ax.set(xlabel="hour", ylabel="people", title="The counts in three of the 36 cells")
ax.legend()
plt.show()

# %%
# :func:`~nx_bridges.fit_parameters` takes the snapshots, one in each row, and a function that turns
# the unknown parameter into a :term:`prior`. We start from a guess that is five times too high.


def prior(move):
    return {"stay": 1 - move}


fit = nxb.fit_parameters(G, snapshots, 1, prior, {"move": 0.5}, bounds={"move": (0.01, 0.99)})
print(fit)

# %%
# The more snapshots there are, the more precise the rate becomes.

lengths = [3, 6, 12, 24, 49]
fits = [
    nxb.fit_parameters(G, snapshots[:n], 1, prior, {"move": 0.5}, bounds={"move": (0.01, 0.99)})
    for n in lengths
]
rates = [fit.values["move"] for fit in fits]
margins = [2 * fit.errors["move"] for fit in fits]

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.errorbar(lengths, rates, margins, fmt="o", label="learned, with two standard errors")
ax.axhline(0.1, color="grey", linestyle="--", label="true")
ax.set(xlabel="snapshots used", ylabel="probability of moving in an hour")
ax.legend()
plt.show()
