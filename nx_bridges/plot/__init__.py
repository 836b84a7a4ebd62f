"""Pictures of a result: maps, charts, animations, and the interactive map of `to_html`.

Drawing needs the ``plot`` extra and `to_html` the ``map`` extra, but importing this needs neither.
`to_html` is also at the top level. No module here knows a class of result: each reads the `View` of
``bridge/_view.py``.

Read `_maps` first. Its functions take a graph and a result through the next two modules.

- `_maps`: `flow_map`, `count_map`, `difference_map`, `panels` and `animate`.
- `_overlays`: the graph as points and lines, and the result's numbers matched to those.
- `_canvas`: widths, colours, names and legends, on matplotlib's axes.
- `_arrows`: the artist that draws an edge's two directions side by side.
- `_charts`: `fit_plot`, `moving_share` and `profile`.
- `_page`: `to_html`, which fills ``page.html``. There ``page.js`` does the drawing.
"""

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
