"""A map that plays step by step."""

import os
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._errors import InputError, brief
from .._files.atomic import check_target, replacing
from .._optional import require
from .._results.flows import Flows
from .._values import number
from ._canvas import Canvas
from ._figures import PLAIN, matplotlib
from ._layers import Layer, checked, chosen_steps, read_layer


def animate(
    G: nx.Graph,
    result: Flows,
    path: str | os.PathLike[str],
    *,
    commodity: Hashable = None,
    quantity: str = "counts",
    steps: Iterable[int] | None = None,
    fps: float = 2,
    dpi: float = 100,
    **style: Any,
) -> Path:
    """Save a looping GIF with a frame for each step, all on one scale.

    Parameters
    ----------
    G : NetworkX graph
    result : Result or Simulation
    path : str or Path
        It ends in ``.gif``. A file already there is replaced only by a complete animation.
    commodity : optional
        Draw only this one.
    quantity : {"counts", "flow"}
        Draw agents as `count_map` does, or passages as `flow_map` does.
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
    times = chosen_steps(checked(result), quantity, steps)
    canvas = Canvas(G, **style)
    layers = [read_layer(canvas.streets, result, quantity, t, commodity) for t in times]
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
    values = canvas.map(ax, layers[0])
    for layer in layers:
        values.remove()
        values = canvas.draw(ax, layer)
        ax.set_title(f"{canvas.title}\n{layer.title}" if canvas.title else layer.title, **PLAIN)
        surface.draw()
        figure.set_layout_engine("none")  # the map stays where the first frame put it
        yield image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")


def _gif_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif":
        raise InputError(f"path must be a file name that ends in .gif, not {brief(path)}.")
    target = Path(path).expanduser()
    check_target(target)
    return target


def _between(value: Any, place: str, least: float, most: float) -> float:
    if not least <= number(value, place) <= most:
        raise InputError(f"{place} must be from {least} to {most}, not {brief(value)}.")
    return float(value)
