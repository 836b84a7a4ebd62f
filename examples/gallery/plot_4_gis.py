"""
From shapefiles to an interactive map
=====================================

Planners usually hold their streets as a GIS layer of lines, and their counts as a layer of points.
This example turns two such shapefiles into a map that anyone can open in a browser. It needs the
``gis``, ``map`` and ``plot`` extras.

To have files to read, we first save the made-up town as a GIS would hold it. With files of your
own, keep the imports and set ``folder`` to where they are.
"""

import tempfile
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
from shapely import LineString

import nx_bridges as nxb

town, counts = nxb.example_town()
lines, points = [], []
for u, v, road in town.edges(data=True):
    if u < v:  # one line stands for both directions
        line = LineString([(town.nodes[node]["x"], town.nodes[node]["y"]) for node in (u, v)])
        lines.append((road["name"], road["highway"], road["maxspeed"], line))
        if (u, v, 0) in counts:
            points.append((counts[u, v, 0] + counts[v, u, 0], line.centroid))

folder = Path(tempfile.mkdtemp())
streets = geopandas.GeoDataFrame(lines, columns=["NAME", "TYPE", "LIMIT", "geometry"], crs=4326)
streets.to_file(folder / "streets.shp")
counters = geopandas.GeoDataFrame(points, columns=["AADT", "geometry"], crs=4326)
counters.to_file(folder / "counts.shp")

ax = streets.plot(column="TYPE", legend=True, figsize=(7, 5), legend_kwds={"loc": "lower left"})
counters.plot(ax=ax, color="black", markersize=12, zorder=3)
ax.set_title("The streets by TYPE, and the counters as dots")
ax.set_axis_off()
plt.show()

# %%
# Read, estimate and draw
# -----------------------
# ``columns`` says which fields hold the class of road, the speed limit and the count. Each count is
# the :term:`AADT` of both directions together, which ``two_way="sum"`` says.

fields = {"class": "TYPE", "speed": "LIMIT", "oneway": None}  # All its streets are two-way.
G = nxb.read_network(folder / "streets.shp", columns=fields)
result = nxb.estimate_traffic(G, folder / "counts.shp", columns={"count": "AADT"}, two_way="sum")
page = nxb.to_html(G, result, folder / "map.html", unit="vehicles a day")

# %%
# The map above is that file. Drag it, zoom with the wheel, and point at a street to see its
# estimate.
#
# The same from the command line
# ------------------------------
# This also writes the estimates as a GeoPackage, to take back to the GIS.
#
# .. code-block:: sh
#
#    nx-bridges traffic streets.shp counts.shp -o map.html -o volumes.gpkg \
#        --network-column class=TYPE --network-column speed=LIMIT \
#        --column count=AADT --two-way sum
#
# :doc:`/files` and :doc:`/counts` explain how the two layers are read.
