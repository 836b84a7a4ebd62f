"""
Who uses this bridge?
=====================

Before a bridge is closed for repairs, a planner wants to know where its traffic comes from and
where it goes. :meth:`~nx_bridges.SteadyResult.through` keeps only the trips that pass one place.
This is called a select-link analysis.
"""

from collections import Counter

import matplotlib.pyplot as plt

import nx_bridges as nxb

G, counts = nxb.example_town()
result = nxb.estimate_traffic(G, counts)

bridge = (56, 57, 0)  # Chapel Road, northwards over the river
flows = result.through(bridge)
print(f"{flows[bridge]:,.0f} vehicles a day cross the bridge northwards.")

nxb.plot.flow_map(G, flows, title="Trips over the western bridge", legend="vehicles a day")
plt.show()

# %%
# These are the streets on which those trips drive the farthest.

kilometres = Counter()
for edge, flow in flows.items():
    kilometres[G.edges[edge]["name"]] += flow * G.edges[edge]["length"] / 1000
for name, distance in kilometres.most_common(4):
    print(f"{name}: {distance:,.0f} km a day")

# %%
# Trust the picture most near the bridge. In the estimate, a driver chooses each turn by the street
# that they are on, and not by where they are heading, so far from the bridge the trips stray from
# real ones. :doc:`/plots` says how far the answer holds.
