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


def simulated_snapshots(move):
    people = nxb.simulate(G, 3000, steps=48, stay=1 - move, seed=0)
    return np.array([[people.marginal(hour)[cell] for cell in G] for hour in range(49)])


snapshots = simulated_snapshots(move=0.1)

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


guess, bounds = {"move": 0.5}, {"move": (0.01, 0.99)}
fit = nxb.fit_parameters(G, snapshots, steps=1, prior=prior, guess=guess, bounds=bounds)
print(fit)

# %%
# Does that work at other rates too? We repeat the experiment for five of them, from the same guess.

rates, learned, margins = [0.05, 0.2, 0.4, 0.6, 0.8], [], []
for rate in rates:
    fit = nxb.fit_parameters(G, simulated_snapshots(rate), 1, prior, guess, bounds=bounds)
    learned.append(fit.values["move"])
    margins.append(2 * fit.errors["move"])

figure, ax = plt.subplots(figsize=(5.5, 5), layout="constrained")
ax.errorbar(rates, learned, margins, fmt="o", label="learned, with two standard errors")
ax.axline((0, 0), slope=1, color="grey", linestyle="--", label="a perfect answer")
ax.set(xlabel="true probability of moving", ylabel="learned probability of moving")
ax.legend()
plt.show()
