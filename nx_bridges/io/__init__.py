"""Read networks and tables of counts, and write results as tables.

Read `_networks` first.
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
