"""
A day, hour by hour
===================

Permanent counters deliver a count for every hour. Given a table with all the hours, one call
estimates each of them on every street. :doc:`/traffic` explains what the hours share.

We make such a table from the made-up town's daily counts. Traffic peaks towards the centre in the
morning, and away from it in the evening.
"""

from math import dist

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nx_bridges as nxb

G, daily = nxb.example_town()
hours = np.arange(24)
daytime, morning, evening = (
    np.exp(-(((hours - peak) / width) ** 2)) for peak, width in ((13, 6), (8, 1.5), (17, 2))
)
position = {node: (data["x"], data["y"]) for node, data in G.nodes(data=True)}
centre = np.mean(list(position.values()), axis=0)

rng, rows = np.random.default_rng(0), []
for (u, v, _), count in daily.items():
    is_inbound = dist(position[v], centre) < dist(position[u], centre)
    shape = 0.05 + daytime + 1.5 * (morning if is_inbound else evening)
    for hour, vehicles in enumerate(rng.poisson(count * shape / shape.sum())):
        rows.append((u, v, f"{hour:02}:00", vehicles))
table = pd.DataFrame(rows, columns=["u", "v", "time", "count"])
print(table[7:10])

# %%
# The result maps each :term:`period` to its own estimate.

periods = nxb.estimate_traffic(G, table)

figure, axes = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
scale = {"vmax": 1200, "max_width": 5, "legend": "vehicles an hour"}
for ax, period in zip(axes, ("08:00-09:00", "21:00-22:00"), strict=True):
    nxb.plot.flow_map(G, periods[period], ax=ax, title=period, **scale)
plt.show()

# %%
# :func:`~nx_bridges.plot.profile` follows one street through the day. This stretch of Hazel Street
# has no counter, yet each direction gets its own rush hour.

figure, axes = plt.subplots(2, figsize=(8, 7), sharey=True, layout="constrained")
nxb.plot.profile(periods, (32, 45, 0), ax=axes[0], title="Hazel Street, towards the centre")
nxb.plot.profile(periods, (45, 32, 0), ax=axes[1], title="Hazel Street, away from the centre")
plt.show()
