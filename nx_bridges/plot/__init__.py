"""Maps, charts and animations of flows. They need the ``plot`` extra, but importing this does not."""

from ._maps import count_map, difference_map, flow_map
from ._prior import prior_flows

__all__ = ["count_map", "difference_map", "flow_map", "prior_flows"]
