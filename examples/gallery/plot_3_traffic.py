"""
A town's traffic, from a few counters
=====================================

A made-up town has counters on 36 of its streets. From their daily counts we estimate the traffic
on all the others. :doc:`/traffic` explains what else you can give the estimate.
"""

import matplotlib.pyplot as plt

import nx_bridges as nxb

G, counts = nxb.example_town()
result = nxb.estimate_traffic(G, counts)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
scale = {"vmax": 10_000, "max_width": 4, "color": "indigo", "legend": "vehicles a day"}
nxb.plot.flow_map(G, counts, ax=left, title="Counted", **scale)
nxb.plot.flow_map(G, result, ax=right, title="Estimated", **scale)
plt.show()

# %%
# How good is it?
# ---------------
# The estimate tests itself. It hides some of the counters, estimates their traffic from the
# others, and compares the two.

validation = result.validation
print(validation)
nxb.plot.fit_plot(validation.estimated, validation.known, title="Counts that were held out")
plt.show()

# %%
# Every edge now has an estimate, and an interval that should hold the true traffic nine times out
# of ten. These are the busiest edges that have no counter.

uncounted = [G.edges[edge] for edge in G.edges if edge not in counts]
for road in sorted(uncounted, key=lambda road: -road["bridge_flow"])[:3]:
    low, flow, high = road["bridge_flow_low"], road["bridge_flow"], road["bridge_flow_high"]
    print(f"{road['name']}: {flow:,.0f} vehicles a day ({low:,.0f} to {high:,.0f})")

# %%
# Trucks
# ------
# The same counters also counted the trucks. Given both kinds of count, the estimate takes the
# difference to be cars, and gives each kind its own flows.

_, trucks = nxb.example_town("truck")
result = nxb.estimate_traffic(G, [nxb.Passages(counts), nxb.Passages(trucks, commodity="truck")])
nxb.plot.flow_map(G, result, commodity="truck", title="Estimated trucks", legend="trucks a day")
plt.show()
