"""Maps, charts and animations. Drawing needs the ``plot`` extra, but importing this does not."""

from .._results.prior_flows import prior_flows
from ._charts import fit_plot, moving_share
from ._maps import animate, count_map, difference_map, flow_map, panels
from ._profile import profile

__all__ = [
    "animate",
    "count_map",
    "difference_map",
    "fit_plot",
    "flow_map",
    "moving_share",
    "panels",
    "prior_flows",
    "profile",
]
