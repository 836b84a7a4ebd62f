"""A map for each commodity and step."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, brief
from .._results.flows import Flows
from .._values import whole
from ._canvas import Canvas
from ._figures import PLAIN, matplotlib
from ._layers import checked, chosen_commodities, chosen_steps, read_layer

_MOST_COMMODITIES = 6


def panels(
    G: nx.Graph,
    result: Flows,
    *,
    steps: Iterable[int] | None = None,
    commodities: Iterable[Hashable] | None = None,
    quantity: str = "counts",
    columns: int | None = None,
    axes: Any = None,
    **style: Any,
) -> NDArray[Any]:
    """Draw a map for each commodity and step, all on one scale.

    Parameters
    ----------
    G : NetworkX graph
    result : Result or Simulation
    steps : list of int, optional
        By default, up to four that are evenly spread, or six for a single commodity.
    commodities : name or list of names, optional
        None in the list stands for their sum. By default all, or their sum if there are over six.
    quantity : {"counts", "flow"}
        Draw agents as `count_map` does, or passages as `flow_map` does.
    columns : int, optional
        The maps in a row of a new figure. Each commodity starts a new row.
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
    names = chosen_commodities(checked(result), commodities, _MOST_COMMODITIES)
    times = chosen_steps(result, quantity, steps, 4 if len(names) > 1 else 6)
    if columns is None:
        columns = min(len(times), 5) if len(names) > 1 else math.ceil(math.sqrt(len(times)))
    columns = min(whole(columns, "columns", 1), len(times))
    canvas = Canvas(G, **style)
    layers = [read_layer(canvas.streets, result, quantity, t, k) for k in names for t in times]
    if axes is None:
        grid = _new_axes(canvas, len(names), len(times), columns)
    else:
        grid = _given_axes(axes, len(names), len(times))

    first, last = grid[0, 0], grid[-1, -1]
    canvas.fit(first, layers)
    for ax, layer in zip(grid.flat, layers, strict=True):
        canvas.background(ax)
        canvas.draw(ax, layer)
        ax.set_title(layer.title, fontsize=10, **PLAIN)
    canvas.credit(last)
    figure, grey = first.figure, len(names) > 1
    if set(figure.axes) != set(grid.flat):
        canvas.legend(last, layers[0], grey, loc="upper center", bbox_to_anchor=(0.5, 0))
    else:
        canvas.legend(figure, layers[0], grey, loc="outside lower center")
    if canvas.title:
        figure.suptitle(str(canvas.title), **PLAIN)
    return grid


def _new_axes(canvas: Canvas, commodities: int, steps: int, columns: int) -> NDArray[Any]:
    rows = math.ceil(steps / columns)
    width, height = canvas.size(4.2 if canvas.is_large else float(np.clip(11 / columns, 2.8, 4)))
    size = max(width * columns, 5.5), height * rows * commodities + 0.7
    figure = matplotlib("pyplot").figure(figsize=size, layout="constrained")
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
        raise InputError(f"axes must be an array of matplotlib axes, not {brief(axes)}.")
    if len(flat) != commodities * steps:
        raise InputError(
            f"axes has {len(flat)} axes, but there are {commodities * steps} maps: "
            f"{steps} steps for each of {commodities} commodities."
        )
    return flat.reshape(commodities, steps)
