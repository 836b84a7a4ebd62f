"""Maps of flows, counts and differences: one at a time, side by side, or as an animation."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .._utils.errors import InputError, arg, brief, require
from .._utils.files import FilePath, as_path, check_target, replacing
from .._utils.signatures import plain_signature
from .._utils.values import number, whole
from ..bridge._simulation import prior_flows
from ..bridge._view import View, view_of
from ._canvas import PLAIN, Canvas, axes_for, matplotlib
from ._overlays import (
    Overlay,
    check_comparable,
    chosen_commodities,
    no_steps,
    read_overlay,
    read_timeline,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COMMODITIES = 6
"""More rows of panels than this fit no screen, so their sum is drawn."""


@plain_signature
def flow_map(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    *,
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw each edge with a width for its flow, and its two directions side by side.

    A traffic estimate is drawn in vehicles, with its counters marked and with a scale bar.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        The graph to draw. If `result` was solved on a `line_graph` or a `road_prior`, pass the
        graph that it was made from. Of a list of graphs, the edges that exist at step `t` are
        drawn, or all of them if `t` is left out.
    result : result, Simulation or ``{edge: flow}``
        What a solver, `estimate_traffic`, `simulate` or `SteadyResult.through` returned. A key of
        a mapping may be a `Sum`. Its count is then shared equally among those of its edges that
        have no value of their own.
    t : int, optional
        Draw the moves from step t to t + 1. By default, the moves of all steps are added up.
    commodity : name, optional
        Draw only this commodity.
    ax : matplotlib axes, optional
        By default, those of a new figure.
    **style
        Any of the Other Parameters, which every map takes.

    Returns
    -------
    matplotlib.axes.Axes

    Other Parameters
    ----------------
    title : str, optional
        By default, the title names the commodity and the step. All text is drawn as it is, and
        never read as mathtext.
    legend : bool or str
        False leaves the legend out. Text names the unit, as in "vehicles per hour".
    credit : bool or str
        True prints OpenStreetMap's credit line, which a published map of its data needs. Any other
        text is printed instead.
    pos : mapping, array or attribute name, optional
        The nodes' positions, as ``{node: (x, y)}`` or an array with a row for each node. Row i is
        node i if the nodes are 0 to n - 1, and otherwise the rows follow the graph's order. By
        default the first of these attributes is used: ``pos``, ``x`` and ``y``, ``lon`` and
        ``lat``, or GEXF's ``viz``. A graph with none gets a layout that is the same each time.
    vmax : number, optional
        The value that is drawn at full width. By default it is the largest, unless a few values
        among hundreds lie far above the rest. It is then lower, and the legend says "or more".
    max_width : number, optional
        That full width, in points. Maps with the same `vmax` and `max_width` can be compared.
    color : matplotlib colour, optional
        By default each commodity has its own colour. All together are purple, or run from sand to
        purple on a large graph or a traffic map.
    side : {"right", "left"}
        The side of the street that traffic keeps to.
    labels : bool, optional
        Whether to name the nodes. By default a graph of up to 40 nodes has all named, and one of up
        to 300 has its heaviest named unless it is a street map.
    marks : bool
        False leaves out the marks on a traffic estimate's counters and on a selected place.
    scale_bar : bool, optional
        By default a traffic map has a scale bar if the unit of its coordinates is known.

    Notes
    -----
    The largest values lie on top. A value is left out if it is under half an agent and also under
    0.5% of `vmax`. Widths are in points, so the two directions stay side by side at any zoom, and
    edges that are too short for arrowheads gain them as you zoom in. If an embedding has so many
    edges that they merge, the grey network behind the values is a sample of them.

    An edge follows its ``geometry``: a shapely line, its WKT or a list of points, stored in either
    direction. Geometry that does not end near the edge's nodes gives way to a straight line.
    Parallel edges with one shape are bent apart, and loops without geometry are circles.

    Longitude and latitude are stretched so that the map has its true shape. Node attributes are
    taken for degrees if they are ``lon`` and ``lat``, if the graph's ``crs`` says so, or if they
    cover a small patch far from the origin. A mapping or an array in `pos` is taken for degrees
    only if the graph's own coordinates or ``crs`` agree. Otherwise, call ``ax.set_aspect``.

    Examples
    --------
    >>> G = nx.grid_2d_graph(3, 3)
    >>> result = nxb.solve(G, {(0, 0): 60}, {(2, 2): 60}, 4)
    >>> nxb.plot.flow_map(G, result, t=1).get_title()
    'Step 1 to 2'
    """
    canvas = Canvas(G, **style)
    view = view_of(result, mapping=True)
    return _show(canvas, read_overlay(canvas.network, view, "flow", t, commodity), ax)


@plain_signature
def count_map(
    G: nx.Graph | Sequence[nx.Graph],
    counts: Any,
    *,
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw where the agents are: as discs on the nodes, or as widths on the edges.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    counts : Result, Simulation, ``{node: agents}`` or ``{edge: agents}``
        Parked agents are not drawn. A key may be a `Sum`, as for `flow_map`. A steady result is
        refused: it says how many pass, but not how many are there at once.
    t : int, optional
        The step to draw. By default, the mean over all steps is drawn.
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
    view = view_of(counts, "counts", mapping=True)
    return _show(canvas, read_overlay(canvas.network, view, "counts", t, commodity), ax)


@plain_signature
def difference_map(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    baseline: Any = None,
    *,
    quantity: str = "flow",
    t: int | None = None,
    commodity: Hashable = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw what the counts changed: red where the result exceeds the prior, and blue where less.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    result : result, Simulation or mapping
        The flows to draw, in time or steady.
    baseline : result, Simulation or mapping, optional
        The flows to subtract, by default ``prior_flows(result)``. A place that a mapping leaves out
        counts as zero.
        A `Sum` is compared with the total of its places, which share the difference.
    quantity : {"flow", "counts"}
        Compare passages as in `flow_map`, or agents as in `count_map`.
    t, commodity, ax, **style
        As for `flow_map`, except that there is no `color`.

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
        raise InputError(f"A difference map takes no {arg('color')}: red is more, blue is fewer.")
    canvas = Canvas(G, **style)
    view = view_of(result, mapping=True)
    name = "Difference from the baseline"
    if baseline is None:
        if not view.is_fitted:
            raise InputError("Only a Result has a prior to subtract.", f"Pass a {arg('baseline')}.")
        name = "Posterior minus prior"
        baseline = prior_flows(result)
    other = view_of(baseline, "baseline", mapping=True)
    check_comparable(view, other, "the baseline", t)

    def read(source: View, like: Overlay | None = None) -> Overlay:
        # Beside a result, a mapping holds only the step and the commodity that were asked for.
        if source.is_mapping and view.is_mapping != other.is_mapping:
            return read_overlay(canvas.network, source, quantity, None, None, like)
        return read_overlay(canvas.network, source, quantity, t, commodity, like)

    drawn = read(view)
    subtracted = read(other, like=drawn)
    if drawn.has_sums:
        drawn = read(view, like=subtracted)
    if drawn.on_edges != subtracted.on_edges:
        raise InputError(
            "One of the result and the baseline has agents on nodes, the other on edges."
        )
    change = drawn.values - subtracted.values
    # A difference within the solver's tolerance is no difference.
    change[abs(change) < 1e-6 * max(drawn.largest, subtracted.largest)] = 0
    when = drawn.title or subtracted.title
    title = f"{name}: {when.lower() if commodity is None else when}" if when else name
    sums = drawn.has_sums or subtracted.has_sums
    return _show(canvas, replace(drawn, values=change, title=title, signed=True, has_sums=sums), ax)


def _show(canvas: Canvas, overlay: Overlay, ax: "Axes | None") -> "Axes":
    ax = axes_for(ax, canvas.page())
    canvas.prepare(ax, [overlay])
    if title := overlay.title if canvas.style.title is None else str(canvas.style.title):
        ax.set_title(title, **PLAIN)
    canvas.draw(ax, overlay)
    return ax


@plain_signature
def panels(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    *,
    steps: Iterable[int] | None = None,
    commodities: Iterable[Hashable] | None = None,
    quantity: str | None = None,
    columns: int | None = None,
    axes: Any = None,
    **style: Any,
) -> NDArray[Any]:
    """Draw a map for each commodity and step, all on one scale.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    result : result, Simulation or ``{period: result}``
        A steady result has one map for each commodity. Up to 200 periods take the place of steps.
    steps : list of int, optional
        The steps to draw. By default they are evenly spread: up to four, or up to six if there is
        a single commodity.
    commodities : name or list of names, optional
        The commodities to draw, where None stands for all together. By default each has its row,
        but more than six are drawn together.
    quantity : {"counts", "flow"}, optional
        Draw agents as `count_map` does, or passages as `flow_map` does. The default is "counts",
        or "flow" for steady results.
    columns : int, optional
        How many maps go in a row of a new figure. Each commodity's steps start a new row.
    axes : array of matplotlib axes, optional
        One for each map, commodity by commodity. By default, those of a new figure.
    **style
        As for `flow_map`. `title` goes above the figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        With a row for each commodity and a column for each step.

    Examples
    --------
    >>> G = nx.cycle_graph(6)
    >>> result = nxb.solve(G, {0: 30}, {3: 30}, 3, commodities=["car", "bus"])
    >>> axes = nxb.plot.panels(G, result, steps=[0, 2])
    >>> axes[1, 1].get_title()
    'bus, step 2'
    """
    view = view_of(result, periods=True, series=True)
    names = chosen_commodities(view, commodities, _MOST_COMMODITIES)
    if columns is not None:
        columns = whole(columns, "columns", 1)
    canvas = Canvas(G, **style)
    most = 4 if len(names) > 1 else 6
    overlays = read_timeline(canvas.network, view, quantity, steps, names, most)
    count = len(overlays) // len(names)
    if axes is not None:
        grid = _given_axes(axes, len(names), count)
    elif count == 1 and view.is_steady:  # With no steps, the commodities fill the row.
        grid = _new_axes(canvas, 1, len(names), columns).T
    else:
        grid = _new_axes(canvas, len(names), count, columns)

    first, last = grid[0, 0], grid[-1, -1]
    canvas.fit(first, overlays)
    for ax, overlay in zip(grid.flat, overlays, strict=True):
        canvas.background(ax)
        canvas.draw(ax, overlay)
        ax.set_title(overlay.title, fontsize=10, **PLAIN)
    canvas.corners(last, overlays[0])
    figure = first.figure
    grey = len(names) > 1
    if set(figure.axes) != set(grid.flat):
        canvas.legend(last, overlays[0], grey, loc="upper center", bbox_to_anchor=(0.5, 0))
    else:
        canvas.legend(figure, overlays[0], grey, loc="outside lower center")
    if canvas.style.title:
        figure.suptitle(str(canvas.style.title), **PLAIN)
    return grid


def _new_axes(canvas: Canvas, commodities: int, steps: int, columns: int | None) -> NDArray[Any]:
    if columns is None:
        columns = 5 if commodities > 1 else math.ceil(math.sqrt(steps))
    columns = min(columns, steps)
    rows = math.ceil(steps / columns)
    width, height = canvas.size(4.2 if canvas.is_large else float(np.clip(11 / columns, 2.8, 4)))
    size = max(width * columns, 5.5), height * rows * commodities + 0.7
    figure = matplotlib("pyplot").figure(figsize=size, layout="compressed")
    figure.get_layout_engine().set(h_pad=0.1)  # This keeps the top titles off the edge.
    cells = figure.add_gridspec(rows * commodities, columns)
    grid = np.empty((commodities, steps), dtype=object)
    for k, i in np.ndindex(commodities, steps):
        grid[k, i] = figure.add_subplot(cells[k * rows * columns + i])
    return grid


def _given_axes(axes: Any, commodities: int, steps: int) -> NDArray[Any]:
    flat = np.array(axes, dtype=object).ravel()
    if not all(isinstance(ax, matplotlib("axes").Axes) for ax in flat):
        raise InputError(f"{arg('axes')} must be an array of matplotlib axes, not {brief(axes)}.")
    if len(flat) != commodities * steps:
        raise InputError(
            f"{arg('axes')} has {len(flat)} axes, but there are {commodities * steps} maps: "
            f"{steps} steps for each of {commodities} commodities."
        )
    return flat.reshape(commodities, steps)


@plain_signature
def animate(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    path: FilePath,
    *,
    commodity: Hashable = None,
    quantity: str | None = None,
    steps: Iterable[int] | None = None,
    fps: float = 2,
    dpi: float = 100,
    **style: Any,
) -> Path:
    """Save a looping GIF with a frame for each step, all on one scale.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    result : Result, Simulation or ``{period: result}``
        Up to 1,000 periods take the place of steps. A single steady result is refused.
    path : str or Path
        A name that ends in ``.gif``. An existing file is replaced only by a complete animation.
    commodity : name, optional
        Draw only this commodity.
    quantity : {"counts", "flow"}, optional
        Draw agents as `count_map` does, or passages as `flow_map` does. The default is "counts",
        or "flow" for steady results.
    steps : list of int, optional
        The steps to draw, by default all.
    fps : number
        Frames per second, from 0.01 to 50.
    dpi : number
        Pixels per inch, from 10 to 600. A figure is 6 to 11 inches long.
    **style
        As for `flow_map`. `title` goes before the step.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> G = nx.cycle_graph(6)
    >>> result = nxb.solve(G, {0: 30}, {3: 30}, 3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nxb.plot.animate(G, result, f"{folder}/ring.gif").name
    'ring.gif'
    """
    target = as_path(path, "The path of a .gif")
    if target.suffix.lower() != ".gif":
        raise InputError(f"An animation needs a file name that ends in .gif, not {brief(path)}.")
    check_target(target)
    fps = _between(fps, "fps", 0.01, 50)
    dpi = _between(dpi, "dpi", 10, 600)
    view = view_of(result, periods=True, series=True)
    if view.is_steady and not view.periods:
        raise no_steps("animate")
    canvas = Canvas(G, **style)
    overlays = read_timeline(canvas.network, view, quantity, steps, [commodity])
    frames = _frames(canvas, overlays, dpi)
    with replacing(target) as draft:
        next(frames).save(draft, save_all=True, append_images=frames, duration=1000 / fps, loop=0)
    return target


def _frames(canvas: Canvas, overlays: list[Overlay], dpi: float) -> Iterator[Any]:
    """Yield an image for each overlay. The figure is not pyplot's, so no window opens."""
    figure = matplotlib("figure").Figure(canvas.page(), dpi, layout="compressed")
    surface = matplotlib("backends.backend_agg").FigureCanvasAgg(figure)
    image = require("PIL.Image", "plot")
    ax = figure.add_subplot()
    canvas.prepare(ax, overlays)
    heading = f"{canvas.style.title}\n" if canvas.style.title else ""
    for overlay in overlays:
        artists = canvas.draw(ax, overlay)
        ax.set_title(heading + overlay.title, **PLAIN)
        surface.draw()
        figure.set_layout_engine("none")  # The map stays where the first frame put it.
        yield image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")
        for artist in artists:
            artist.remove()


def _between(value: Any, place: str, least: float, most: float) -> float:
    if not least <= number(value, place) <= most:
        raise InputError(f"{arg(place)} must be from {least} to {most}, not {value}.")
    return float(value)
