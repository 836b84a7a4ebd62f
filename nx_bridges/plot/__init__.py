"""Maps, charts and animations. Drawing needs the ``plot`` extra, but importing this does not."""

from ..bridge._simulation import prior_flows
from ._charts import fit_plot, moving_share, profile
from ._maps import animate, count_map, difference_map, flow_map, panels
from ._page import to_html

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
    "to_html",
]
