"""Read networks and tables of counts from files, and write results as tables.

Networks
    `_networks` has `read_network`, which picks the reader for a file, and reads a planning model's
    CSV tables itself. `_street_layer` makes a street graph of a GIS layer of lines, whose fields
    `_street_fields` reads and whose lines `_junctions` joins. `_tntp` reads the networks and trips
    of Transportation Networks for Research. `_graph_files` reads and writes GraphML, GEXF and
    node-link JSON.
Tables of counts
    `_counts` turns them into observations, in stages that its own docstring lists.
Tables of results
    `_tidy` lays a result out as a long table. `_export` makes a DataFrame or a file of that.

`_layers` opens a GIS file, whether of streets or of counts. `_datasets` first makes sure that GDAL
will read that file and nothing else.

The three groups can be read apart. Start with `_networks`, `_counts` or `_tidy`.
"""

from ._counts.reader import read_counts, snap_counts
from ._export import to_csv, to_frame, to_geodataframe
from ._networks import read_network
from ._tntp import read_tntp, read_tntp_trips

__all__ = [
    "read_counts",
    "read_network",
    "read_tntp",
    "read_tntp_trips",
    "snap_counts",
    "to_csv",
    "to_frame",
    "to_geodataframe",
]
