"""Maps of flows, counts and differences: one at a time, side by side, or as an animation."""

import math
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief
from .._files.atomic import check_target, replacing
from .._optional import require
from .._results.flows import Flows
from .._results.prior_flows import prior_flows
from .._results.solved import Solved
from .._signature import plain_signature
from .._values import number, whole
from ._canvas import Canvas
from ._figures import PLAIN, axes_for, matplotlib
from ._layers import Layer, Series, check_comparable, chosen_commodities, no_steps, read_layer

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
    """Draw each edge as wide as its passages, with the two directions side by side.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        The street graph, also where `result` was solved on its line graph or `road_prior`. Of a
        temporal network, the edges open at step `t` are drawn, or without `t` all.
    result : result, Simulation or ``{edge: passages}``
        A result in time or a steady one. A mapping's key may be a `Sum`, whose count is drawn
        shared equally among those of its places that have none of their own.
    t : int, optional
        Draw the moves from step t to t + 1. By default, those of all steps.
    commodity : name, optional
        Draw only this one.
    ax : matplotlib axes, optional
        By default, those of a new figure.
    **style
        Every map takes these. Text is drawn as it is, never as mathtext.

        - `pos`: ``{node: (x, y)}``, an attribute name, or an array with a row for each node: row
          i for node i if the nodes are 0 to n - 1, and else in the graph's order. By default the
          nodes' ``pos``, else ``x`` and ``y``, else ``lon`` and ``lat``, else GEXF's ``viz``,
          else a layout that is the same each time.
        - `vmax`: the value drawn at full width. By default, the largest. Where a few among
          hundreds lie far above the rest, it is lower, and the legend says "or more".
        - `max_width`: that width, in points. By default, it suits the graph and the axes. Maps
          with the same `vmax` and `max_width` can be compared.
        - `color`: any matplotlib colour. By default each commodity has its own, and on a large
          graph their sum runs from sand to purple.
        - `side`: ``"right"`` or ``"left"``, the side of the street that traffic keeps to.
        - `labels`: whether to name the nodes. By default all of up to 40, and the heaviest of up
          to 300 that are not a town's junctions. A node under another's disc is not named.
        - `title`: by default, the commodity and the step.
        - `legend`: False for none, or text to name the unit.
        - `marks`: False leaves out the marks on a traffic estimate's counters, and on the place of
          a select-link analysis.
        - `scale_bar`: whether to draw one. By default a traffic estimate has one, if the unit of
          its coordinates is known.
        - `credit`: True for OpenStreetMap's credit line, which a published map of its data needs,
          or any text.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    The largest values lie on top. Those under both half an agent and 0.5% of `vmax` are left out.
    Widths are in points, so the directions stay side by side at any zoom, and edges too short for
    arrowheads gain them as you zoom in. Where an embedding's edges are so many that they merge, the
    grey network behind the values is a sample of them.

    An edge follows its ``geometry``: a shapely line, its WKT or a list of points, stored in either
    direction. Geometry that does not end near the edge's nodes gives way to a straight line.
    Parallel edges with one shape are bent apart, and loops without geometry are circles.

    Degrees get the aspect of their latitude. Attributes count as degrees if they are ``lon`` and
    ``lat``, if the graph's ``crs`` says so, or if they cover a small patch far from the origin.
    A mapping or an array does only if the graph's own coordinates or ``crs`` agree. Otherwise,
    call ``ax.set_aspect``.

    Examples
    --------
    >>> G = nx.grid_2d_graph(3, 3)
    >>> result = nxb.solve(G, {(0, 0): 60}, {(2, 2): 60}, 4)
    >>> nxb.plot.flow_map(G, result, t=1).get_title()
    'Step 1 to 2'
    """
    canvas = Canvas(G, **style)
    return _show(canvas, read_layer(canvas.network, result, "flow", t, commodity), ax)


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
    """Draw who is where: agents on edges by width, and agents on nodes by area.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    counts : Result, Simulation, ``{node: agents}`` or ``{edge: agents}``
        Parked agents are not drawn. A key may be a `Sum`, as for `flow_map`. A steady result is
        refused: it says how many pass, but not how many are there at once.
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
    return _show(canvas, read_layer(canvas.network, counts, "counts", t, commodity, "counts"), ax)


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
    """Draw posterior minus prior: red where the counts add traffic, and blue where they remove it.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        As for `flow_map`.
    result : result, Simulation or mapping
        A result in time or a steady one.
    baseline : result, Simulation or mapping, optional
        What to subtract. By default, ``prior_flows(result)``. What a mapping leaves out is zero.
        A `Sum` is compared with the total of its places, which share the difference.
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
        reason = ": red is more, and blue is fewer."
        raise InputError(Message("A difference map takes no ", Argument("color"), reason))
    canvas = Canvas(G, **style)
    name = "Posterior minus prior" if baseline is None else "Difference from the baseline"
    if baseline is None:
        if not isinstance(result, Solved):
            raise InputError(
                Message(
                    "Only a Result has a prior to subtract.",
                    Advice("Pass a ", Argument("baseline"), "."),
                )
            )
        baseline = prior_flows(result)
    check_comparable(result, baseline, "the baseline", t)

    def read(source: Any, place: str, like: Layer | None = None) -> Layer:
        other = baseline if place == "result" else result
        if isinstance(other, Flows) and not isinstance(source, Flows):  # t chooses from the other
            return read_layer(canvas.network, source, quantity, None, None, place, like)
        return read_layer(canvas.network, source, quantity, t, commodity, place, like)

    ours = read(result, "result")
    theirs = read(baseline, "baseline", like=ours)
    if ours.has_sums:
        ours = read(result, "result", like=theirs)
    if ours.on_edges != theirs.on_edges:
        raise InputError("One of result and baseline has agents on nodes, the other on edges.")
    change = ours.values - theirs.values
    change[abs(change) < 1e-6 * max(ours.largest, theirs.largest)] = 0  # the solver's tolerance
    when = ours.title or theirs.title
    title = f"{name}: {when.lower() if commodity is None else when}" if when else name
    sums = ours.has_sums or theirs.has_sums
    return _show(canvas, replace(ours, values=change, title=title, signed=True, has_sums=sums), ax)


def _show(canvas: Canvas, layer: Layer, ax: "Axes | None") -> "Axes":
    ax = axes_for(ax, canvas.page())
    canvas.fit(ax, [layer])
    canvas.map(ax, layer)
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
        A steady result has one map for each commodity. Periods take the place of steps.
    steps : list of int, optional
        By default, up to four that are evenly spread, or six for a single commodity.
    commodities : name or list of names, optional
        None in the list stands for their sum. By default all, or their sum if there are over six.
    quantity : {"counts", "flow"}, optional
        Draw agents as `count_map` does, or passages as `flow_map` does. By default agents, but
        passages for steady results.
    columns : int, optional
        The maps in a row of a new figure. Each commodity with steps starts a new row.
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
    series = Series(result, quantity)
    names = chosen_commodities(series.first, commodities, _MOST_COMMODITIES)
    moments = series.moments(steps, 4 if len(names) > 1 else 6)
    count = len(moments)
    if columns is not None:
        columns = whole(columns, "columns", 1)
    canvas = Canvas(G, **style)
    layers = [series.layer(canvas.network, moment, k) for k in names for moment in moments]
    if axes is not None:
        grid = _given_axes(axes, len(names), count)
    elif count == 1 and series.is_steady:  # with no steps to fill a row, the commodities do
        grid = _new_axes(canvas, 1, len(names), columns).T
    else:
        grid = _new_axes(canvas, len(names), count, columns)

    first, last = grid[0, 0], grid[-1, -1]
    canvas.fit(first, layers)
    for ax, layer in zip(grid.flat, layers, strict=True):
        canvas.background(ax)
        canvas.draw(ax, layer)
        ax.set_title(layer.title, fontsize=10, **PLAIN)
    canvas.credit(last)
    canvas.scale_bar(last, layers[0])
    figure, grey = first.figure, len(names) > 1
    if set(figure.axes) != set(grid.flat):
        canvas.legend(last, layers[0], grey, loc="upper center", bbox_to_anchor=(0.5, 0))
    else:
        canvas.legend(figure, layers[0], grey, loc="outside lower center")
    if canvas.title:
        figure.suptitle(str(canvas.title), **PLAIN)
    return grid


def _new_axes(canvas: Canvas, commodities: int, steps: int, columns: int | None) -> NDArray[Any]:
    if columns is None:
        columns = 5 if commodities > 1 else math.ceil(math.sqrt(steps))
    columns = min(columns, steps)
    rows = math.ceil(steps / columns)
    width, height = canvas.size(4.2 if canvas.is_large else float(np.clip(11 / columns, 2.8, 4)))
    size = max(width * columns, 5.5), height * rows * commodities + 0.7
    figure = matplotlib("pyplot").figure(figsize=size, layout="compressed")
    figure.get_layout_engine().set(h_pad=0.1)  # inches, or the top titles touch the edge
    cells = figure.add_gridspec(rows * commodities, columns)
    return np.array(
        [
            [figure.add_subplot(cells[k * rows * columns + i]) for i in range(steps)]
            for k in range(commodities)
        ]
    )


def _given_axes(axes: Any, commodities: int, steps: int) -> NDArray[Any]:
    flat = np.array(axes, dtype=object).ravel()
    if not all(isinstance(ax, matplotlib("axes").Axes) for ax in flat):
        reason = f" must be an array of matplotlib axes, not {brief(axes)}."
        raise InputError(Message(Argument("axes"), reason))
    if len(flat) != commodities * steps:
        raise InputError(
            Message(
                Argument("axes"),
                f" has {len(flat)} axes, but there are {commodities * steps} maps: "
                f"{steps} steps for each of {commodities} commodities.",
            )
        )
    return flat.reshape(commodities, steps)


@plain_signature
def animate(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    path: str | os.PathLike[str],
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
        Periods take the place of steps. A single steady result is refused.
    path : str or Path
        It ends in ``.gif``. A file already there is replaced only by a complete animation.
    commodity : name, optional
        Draw only this one.
    quantity : {"counts", "flow"}, optional
        Draw agents as `count_map` does, or passages as `flow_map` does. By default agents, but
        passages for steady results.
    steps : list of int, optional
        By default, all.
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
    target = _gif_path(path)
    fps, dpi = _between(fps, "fps", 0.01, 50), _between(dpi, "dpi", 10, 600)
    series = Series(result, quantity)
    if series.is_steady and not series.periods:
        raise no_steps("animate")
    moments = series.moments(steps)
    canvas = Canvas(G, **style)
    layers = [series.layer(canvas.network, moment, commodity) for moment in moments]
    frames = _frames(canvas, layers, dpi)
    with replacing(target) as draft:
        next(frames).save(draft, save_all=True, append_images=frames, duration=1000 / fps, loop=0)
    return target


def _frames(canvas: Canvas, layers: list[Layer], dpi: float) -> Iterator[Any]:
    """Yield an image for each layer. The figure is not pyplot's, so no window opens."""
    figure = matplotlib("figure").Figure(canvas.page(), dpi, layout="compressed")
    surface = matplotlib("backends.backend_agg").FigureCanvasAgg(figure)
    image = require("PIL.Image", "plot")
    ax = figure.add_subplot()
    canvas.fit(ax, layers)
    artists = canvas.map(ax, layers[0])
    for layer in layers:
        for artist in artists:
            artist.remove()
        artists = canvas.draw(ax, layer)
        ax.set_title(f"{canvas.title}\n{layer.title}" if canvas.title else layer.title, **PLAIN)
        surface.draw()
        figure.set_layout_engine("none")  # the map stays where the first frame put it
        yield image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")


def _gif_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif":
        raise InputError(f"An animation needs a file name that ends in .gif, not {brief(path)}.")
    target = Path(path).expanduser()
    check_target(target)
    return target


def _between(value: Any, place: str, least: float, most: float) -> float:
    if not least <= number(value, place) <= most:
        raise InputError(Message(Argument(place), f" must be from {least} to {most}, not {value}."))
    return float(value)
