"""Single maps: of flows, of counts, and of differences."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import networkx as nx

from .._errors import InputError
from .._results.flows import Flows
from .._results.prior_flows import prior_flows
from .._results.result import Result
from ._canvas import Canvas
from ._figures import axes_for
from ._layers import Layer, read_layer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def flow_map(
    G: nx.Graph,
    result: Any,
    *,
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw each edge as wide as its passages, with the two directions side by side.

    Parameters
    ----------
    G : NetworkX graph
        The street graph, also where `result` was solved on its line graph. Edges follow their
        ``geometry``: a shapely line, its WKT, or a list of points.
    result : Result, Simulation or ``{edge: passages}``
    t : int, optional
        Draw the moves from step t to t + 1. By default, those of all steps.
    commodity : optional
        Draw only this one.
    ax : matplotlib axes, optional
        By default, those of a new figure.
    **style
        Every map takes these.

        - `pos`: ``{node: (x, y)}`` or an attribute name. By default the nodes' ``pos``, else
          ``x`` and ``y``, else ``lon`` and ``lat``, else a layout that is the same each time.
        - `vmax`: the value drawn at full width. By default, the largest. Where a few among
          hundreds lie far above the rest, it is lower, and the legend says "or more".
        - `max_width`: that width, in points. By default, it suits the graph and the axes.
        - `color`: by default, each commodity has its own.
        - `side`: ``"right"`` or ``"left"``, the side of the street that traffic keeps to.
        - `labels`: whether to name the nodes. By default, only in small graphs.
        - `title`: by default, the commodity and the step.
        - `legend`: False for none, or text to name the unit.
        - `credit`: True for OpenStreetMap's credit line, or any text.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> G = nx.grid_2d_graph(3, 3)
    >>> result = nxb.solve(G, {(0, 0): 60}, {(2, 2): 60}, 4)
    >>> nxb.plot.flow_map(G, result, t=1).get_title()
    'Step 1 to 2'
    """
    canvas = Canvas(G, **style)
    return _show(canvas, read_layer(canvas.streets, result, "flow", t, commodity), ax)


def count_map(
    G: nx.Graph,
    counts: Any,
    *,
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw who is where: agents on edges by width, and agents on nodes by area.

    Parameters
    ----------
    G : NetworkX graph
    counts : Result, Simulation, ``{node: agents}`` or ``{edge: agents}``
        Parked agents are not drawn.
    t : int, optional
        The step. By default, the mean of all steps.
    commodity, ax, **style
        As for `flow_map`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = nxb.plot.count_map(nx.cycle_graph(5), {0: 40, 2: 10}, title="Counted at noon")
    """
    canvas = Canvas(G, **style)
    return _show(canvas, read_layer(canvas.streets, counts, "counts", t, commodity, "counts"), ax)


def difference_map(
    G: nx.Graph,
    result: Any,
    baseline: Any = None,
    *,
    quantity: str = "flow",
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw posterior minus prior: red where the counts add traffic, and blue where they remove it.

    Parameters
    ----------
    G : NetworkX graph
    result : Result, Simulation or mapping
    baseline : Result, Simulation or mapping, optional
        What to subtract. By default, ``prior_flows(result)``. What a mapping leaves out is zero.
    quantity : {"flow", "counts"}
        Compare passages as in `flow_map`, or agents as in `count_map`.
    t, commodity, ax, **style
        As for `flow_map`, but for `color`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, {"b": 9, "c": 1}, 1)
    >>> nxb.plot.difference_map(G, result).get_title()
    'Posterior minus prior: steps 0 to 1'
    """
    if style.get("color") is not None:
        raise InputError("A difference map takes no color: red is more, and blue is fewer.")
    canvas = Canvas(G, **style)
    name = "Posterior minus prior" if baseline is None else "Difference from the baseline"
    if baseline is None:
        if not isinstance(result, Result):
            raise InputError("Only a Result has a prior to subtract. Pass a baseline.")
        baseline = prior_flows(result)
    sources = {"result": result, "baseline": baseline}
    runs = [source for source in sources.values() if isinstance(source, Flows)]
    if t is None and len({run.steps for run in runs}) > 1:
        raise InputError(
            f"The result has {result.steps} steps and the baseline {baseline.steps}. Choose a t."
        )
    ours, theirs = (
        read_layer(canvas.streets, source, quantity, t, commodity, place)
        if isinstance(source, Flows) or not runs
        else read_layer(canvas.streets, source, quantity, None, None, place)
        for place, source in sources.items()
    )
    if ours.on_edges != theirs.on_edges:
        raise InputError("One of result and baseline has agents on nodes, the other on edges.")
    change = ours.values - theirs.values
    change[abs(change) < 1e-6 * max(ours.largest, theirs.largest)] = 0  # the solver's tolerance
    when = ours.title or theirs.title
    title = f"{name}: {when.lower() if commodity is None else when}" if when else name
    return _show(canvas, replace(ours, values=change, title=title, signed=True), ax)


def _show(canvas: Canvas, layer: Layer, ax: "Axes | None") -> "Axes":
    ax = axes_for(ax, canvas.page())
    canvas.fit(ax, [layer])
    canvas.map(ax, layer)
    return ax
