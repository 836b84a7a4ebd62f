"""The interactive map: a graph's shapes, a result's numbers and Bokeh's script in one page.

The numbers are lists that JSON can hold, and ``page.js`` draws them. The reader chooses a *period*,
and within it one of the page's "views": all commodities together, or one of them.
"""

import html
import json
import math
import re
from collections.abc import Hashable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import InputError, arg, brief, many, message_of, require, unmarked, warn
from .._utils.files import FilePath, as_path, check_target, replacing
from .._utils.signatures import plain_signature
from ..bridge._contents import locate_on_graph
from ..bridge._view import Measurement, View, view_of
from ..io._counts import words
from ..io._tidy import graph_labels
from ..roads._geometry import (
    DEGREES,
    SET_CRS,
    is_geographic,
    is_wgs84,
    read_crs,
    transform,
    unwrapped,
)
from ._canvas import OSM_CREDIT, RAMP, credit_line, is_from_osm
from ._overlays import MOST_TO_TELL_APART, DrawnGraph, read_overlay

_MOST_FLOWS = 3_000_000
"""The edges, times the periods, times the views. With its interval a flow takes some 15 bytes, so
this is a file of about 50 MB."""
_MOST_PERIODS = 1000
"""Each period also holds its counts and its validation, and takes a line in the reader's menu."""
_OSM_TILES = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
_EARTH_RADIUS = 6_378_137.0
"""The radius in metres of the sphere of Web Mercator, the projection of every base map."""
_GRID = 2_000_000
"""Points are stored as whole numbers, this many to the map's width: a centimetre in a city."""


@plain_signature
def to_html(
    G: nx.Graph | Sequence[nx.Graph],
    result: Any,
    path: FilePath,
    *,
    title: str | None = None,
    unit: str | None = None,
    credit: bool | str | None = None,
    basemap: bool | str = False,
    pos: Any = None,
    side: str = "right",
) -> Path:
    """Write an interactive map as one HTML file that opens offline. It needs the ``map`` extra.

    Each direction of an edge is drawn on its own side, with a width and a colour for its flow.
    Pointing at a street shows its name, flow, interval and counts. The reader can switch between
    commodities and periods, and for a traffic estimate sees how well it predicts held-out counts.

    Parameters
    ----------
    G : NetworkX graph, or a list with one for each step
        The street graph, also where `result` was solved on its line graph or `road_prior`. The
        edge attributes ``name``, ``ref`` and ``highway`` label the streets.
    result : result, Simulation, ``{period: result}`` or ``{edge: flow}``
        What a solver, `estimate_traffic`, `dispatch`, `simulate` or `SteadyResult.through`
        returned.
    path : str or Path
        The file to write. An existing file is replaced only once the new one is whole.
    title : str, optional
        The heading of the page.
    unit : str, optional
        What the numbers count, such as "vehicles per day". By default it is "vehicles" for a
        traffic estimate and "passages" for anything else. Periods whose counts are rates have that
        unit, and their sum is in vehicles, or in "cyclists" for "cyclists per hour".

    Returns
    -------
    pathlib.Path

    Other Parameters
    ----------------
    credit : bool or str, optional
        The line in the map's corner: True for OpenStreetMap's, False for none, or your own text.
        By default OpenStreetMap is credited if the graph's attributes show that it came from there.
    basemap : bool or str
        True draws OpenStreetMap's tiles under the streets. You may instead give a tile server's
        address, with ``{z}``, ``{x}`` and ``{y}`` in it. The reader's browser fetches the tiles,
        so they appear only online. OpenStreetMap's servers may block a page that is opened as a
        file, so put it on a web server. The page says how.
    pos, side
        The nodes' positions and the side that traffic keeps to, as for `plot.flow_map`.

    Notes
    -----
    A map holds up to three million flows: the edges, times the periods, times one more than the
    commodities if there are several. More periods than that, or than 1,000, are refused. Of a flow
    in time with that many steps, only the total over the steps is shown.

    Examples
    --------
    >>> import tempfile
    >>> G = nx.grid_2d_graph(3, 3)
    >>> result = nxb.solve(G, {(0, 0): 60}, {(2, 2): 60}, 4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nxb.to_html(G, result, f"{folder}/map.html").name
    'map.html'
    """
    require("bokeh", "map")
    target = as_path(path, "path")
    check_target(target)
    network = DrawnGraph(G, pos, side)
    tiles = check_basemap(network, basemap)
    view = view_of(result, periods=True, mapping=True)
    heading = (view.title or "flows").capitalize()
    selected = np.zeros((0, 2))
    if view.is_mapping:
        overlay = read_overlay(network, view)
        flows = {"name": "", "flow": _rounded(overlay.values), **_notes(view, None)}
        periods: list[dict[str, Any]] = [{"name": "", "views": [flows], "counts": []}]
        heading = overlay.title or heading
        selected = overlay.marks.get("selected place", selected)
    else:
        periods = _periods(network, view, unit)
    credits = [credit_line(is_from_osm(network.scan) if credit is None else credit)]
    if tiles == _OSM_TILES and OSM_CREDIT not in credits[0]:
        credits.append(OSM_CREDIT)
    title = heading if title is None else str(title)
    data = {
        "title": title,
        "unit": (view.unit or "passages") if unit is None else str(unit),
        "traffic": view.is_surveyed,
        "credit": " · ".join(filter(None, credits)),
        "osmTiles": tiles is not None and "tile.openstreetmap.org" in tiles,
        "ramp": RAMP,
        "periods": periods,
        **_shapes(network, selected, tiles is not None),
        **graph_labels(network.scan),
        "map": _map(tiles),
        "chart": _chart(),
    }
    _write_page(target, data, online=tiles is not None)
    return target


def _write_page(target: Path, data: dict[str, Any], online: bool) -> None:
    """Fill the slots of ``page.html``. Only an `online` page may fetch images."""
    files = resources.files(__package__)
    bokeh = require("bokeh.resources", "map").Resources
    parts = {
        "title": html.escape(data["title"]),
        "images": "https: http:" if online else "",
        "bokeh": bokeh("inline", components=["bokeh"], log_level="warn").render_js(),
        # No "<" is left in the data, so no name can close the script element that holds it.
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        "script": files.joinpath("page.js").read_text("utf-8"),
    }
    template = files.joinpath("page.html").read_text("utf-8")
    with replacing(target) as draft:
        page = re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], template)
        draft.write_text(page, "utf-8", "xmlcharrefreplace")


# The numbers


def most_periods(edges: int, commodities: int) -> int:
    """Return how many periods a map can hold. It always takes one."""
    views = 1 + commodities if commodities > 1 else 1
    return min(max(_MOST_FLOWS // max(edges * views, 1), 1), _MOST_PERIODS)


def _periods(network: DrawnGraph, view: View, unit: str | None) -> list[dict[str, Any]]:
    """Return the periods that the reader can choose from. The first is shown at the start."""
    edges = len(network.sizes)
    room = most_periods(edges, len(view.commodities.names))
    if not view.periods:
        steps = view.steps or 0
        return list(_moments(network, view, "", range(steps if 1 < steps < room else 0)))
    if len(view.periods) > room:
        raise InputError(
            f"An interactive map of these {edges:,} edges has room for {many(room, 'period')}, "
            f"and there are {len(view.periods):,}.",
            "Pass result.total(), or a dict of some of the periods.",
        )
    periods = []
    has_rates = bool(words.rate(unit))
    for name in view.periods:
        shown = view.period(name)
        periods.append(next(_moments(network, shown, str(name))))
        has_rates |= shown.unit != view.unit
        if shown.unit != view.unit and unit is None:
            periods[-1]["unit"] = shown.unit
    try:
        total = view.sum_of_periods()
    except InputError as error:
        periods[0]["note"] = f"There is no sum to show. {unmarked(message_of(error).fact)}"
        return periods
    if total:
        together = next(_moments(network, total, "All periods together"))
        together |= {"isTotal": True, "note": f"This is {total.made_of}."}
        noun = words.what_is_counted(unit) or total.unit
        periods.insert(0, together | ({"unit": noun} if has_rates else {}))
    return periods


def _moments(
    network: DrawnGraph, view: View, name: str, steps: Sequence[int] = ()
) -> Iterator[dict[str, Any]]:
    """Yield a result as a period of the page, which has a `name` among others, and then `steps`."""
    positions = locate_on_graph(view.places("edge"), network.edge_position, "edge")
    names = view.commodities.names
    commodities = [None, *names] if len(names) > 1 else [None]
    counts = view.validated_counts()

    def period(label: str, t: int | None) -> dict[str, Any]:
        made = [count for count in counts if t is None or count.steps == view.span(t)]
        return {
            "name": label,
            "views": [_flows(network, view, positions, t, commodity) for commodity in commodities],
            "counts": [_count(count, view, positions) for count in made],
        }

    all_steps = f"Steps 0 to {view.steps}" if view.steps else ""
    yield period(name or all_steps, None) | {"isTotal": not name}
    yield from (period(f"Step {t} to {t + 1}", t) for t in steps)


def _count(count: Measurement, view: View, positions: Ints) -> dict[str, Any]:
    """Return a count as the page reads it. What is None or False is left out, to save room."""
    fields = {
        "edges": positions[list(count.edges)].tolist(),
        "turn": count.is_turn,
        "commodity": None if count.commodity is None else str(count.commodity),
        "steps": None if count.steps == view.span(None) else count.steps,
        "value": count.value,
        "heldOut": count.held_out and float(f"{count.held_out:.6g}"),
        "suspect": count.is_suspect,
        "expected": count.expected,
        "discounted": count.is_discounted,
    }
    return {name: v for name, v in fields.items() if v is not None and v is not False}


def _flows(
    network: DrawnGraph, view: View, positions: Ints, t: int | None, commodity: Hashable
) -> dict[str, Any]:
    """Return one commodity's flows, with their intervals and validation if they have any."""

    def on_graph(values: Floats) -> list[float]:
        spread = np.zeros(len(network.sizes))
        spread[positions] = values
        return _rounded(spread)

    shown: dict[str, Any] = {
        "name": "" if commodity is None else str(commodity),
        "flow": on_graph(view.values("flow", t, commodity)),
    }
    if bounds := view.interval(commodity):
        shown["low"], shown["high"] = map(on_graph, bounds)
    shown |= _notes(view, commodity)
    if view.coverage:
        shown["coverage"] = view.coverage
    return shown


def _notes(view: View, commodity: Hashable) -> dict[str, list[str]]:
    notes = view.notes(commodity)
    return {"validation": notes} if notes else {}


def _rounded(values: Floats) -> list[float]:
    """Keep whole numbers from 100 up, and three significant digits below, as the page prints."""
    values = np.where(values > 1e-9 * values.max(initial=0), values, 0.0)
    decimals = np.clip(2 - np.floor(np.log10(np.where(values > 0, values, 100))), 0, 300)
    rounded = np.round(values * 10**decimals) / 10**decimals
    return [int(value) if value.is_integer() else value for value in rounded.tolist()]


# The shapes


def check_basemap(network: DrawnGraph, basemap: Any) -> str | None:
    """Return the address of the base map's tiles, or None for no base map."""
    if basemap is None or basemap is False:
        return None
    slots = "{z}", "{x}", "{y}"
    is_address = isinstance(basemap, str) and all(slot in basemap.lower() for slot in slots)
    if basemap is not True and not is_address:
        wanted = "True, False or a tile server's address with {z}, {x} and {y} in it"
        raise InputError(f"{arg('basemap')} must be {wanted}, not {brief(basemap)}.")
    if not np.isfinite(_degrees(network, network.points)).all():
        raise InputError("A base map needs to know where on Earth the nodes are.", SET_CRS)
    return basemap if is_address else _OSM_TILES


def _shapes(network: DrawnGraph, selected: Floats, on_tiles: bool) -> dict[str, Any]:
    """Return the points of the nodes, of the edges and of the `selected` places, in that order.

    Each point is given as its step from the one before, in whole cells, which takes few digits.
    """
    scan = network.scan
    points = np.vstack([network.points, network.lines.points, selected])
    metres = network.metres
    if on_tiles or network.in_degrees:
        degrees = _degrees(network, points, on_tiles)
        points = _mercator(degrees)
        metres = math.cos(math.radians(np.median(degrees[:, 1])))
    origin = points.min(axis=0)
    cell = (np.ptp(points, axis=0).max() or 1.0) / _GRID
    steps = np.diff(np.round((points - origin) / cell).astype(int), axis=0, prepend=0)
    return {
        "origin": origin.tolist(),
        "cell": cell,
        "steps": steps.ravel().tolist(),
        "sizes": network.sizes.tolist(),
        "tail": scan.tail.tolist(),
        "head": scan.head.tolist(),
        "nodes": list(map(str, scan.nodes)),
        "namesNodes": len(scan.nodes) <= MOST_TO_TELL_APART and not network.is_map,
        "isMap": network.is_map,
        "metres": metres,
        "side": network.side,
    }


def _degrees(network: DrawnGraph, points: Floats, on_tiles: bool = False) -> Floats:
    """Return points of the network as longitude and latitude on WGS 84, or NaN if on no map."""
    crs = network.scan.graph.graph.get("crs")
    if not network.in_degrees:
        crs = read_crs(crs) if network.metres else None
        if crs is None or crs.is_engineering:
            return points * np.nan
        return unwrapped(transform(points, crs, DEGREES))
    if is_wgs84(crs) or not is_geographic(crs):
        return points
    try:
        return unwrapped(transform(points, read_crs(crs), DEGREES))
    except (ImportError, InputError, RuntimeError) as error:
        if on_tiles:
            fact = f"The streets may lie beside the base map, as {brief(crs)} is taken for WGS 84."
            warn(fact, str(error))
        return points


def _mercator(degrees: Floats) -> Floats:
    """Project longitude and latitude to Web Mercator, which ends at 85 degrees."""
    east = np.radians(degrees[:, 0])
    north = np.radians(np.clip(degrees[:, 1], -85, 85))
    return _EARTH_RADIUS * np.column_stack([east, np.arcsinh(np.tan(north))])


# Bokeh's plots start empty. The page's script finds their sources by name, and fills them.


def _source(name: str, columns: str) -> Any:
    empty: dict[str, list[Any]] = {column: [] for column in columns.split()}
    return require("bokeh.models", "map").ColumnDataSource(empty, name=name)


def _figure(name: str, **style: Any) -> Any:
    ranges = {"x_range": (0, 1), "y_range": (0, 1)}
    figure = require("bokeh.plotting", "map").figure
    return figure(name=name, toolbar_location=None, outline_line_color=None, **ranges, **style)


def _map(tiles: str | None) -> Any:
    plot = _figure("map", tools="pan,wheel_zoom", sizing_mode="stretch_both", min_border=0)
    plot.toolbar.active_scroll = plot.toolbar.tools[1]
    plot.axis.visible = plot.grid.visible = False
    plot.lod_threshold = None
    plot.background_fill_color = "#fbfaf7"
    if tiles:
        server = require("bokeh.models", "map").WMTSTileSource(url=tiles)
        plot.add_tile(server, alpha=0.45, name="tiles")
    for name in ("streets", "chosen"):
        strokes = {"line_color": "color", "line_width": "width", "line_cap": "round"}
        source = _source(name, "xs ys color width")
        plot.multi_line("xs", "ys", source=source, line_join="round", **strokes)
    arrows = {"marker": "triangle", "size": "size", "angle": "angle", "color": "color"}
    plot.scatter("x", "y", source=_source("arrows", "x y size angle color"), **arrows)
    marks = {"size": "size", "marker": "marker", "fill_color": "fill", "line_color": "line"}
    plot.scatter("x", "y", source=_source("marks", "x y size marker fill line"), **marks)
    font = {"text_font_size": "12px", "text_color": "#222222", "x_offset": 6, "y_offset": -4}
    plot.text("x", "y", "text", source=_source("names", "x y text"), **font)
    return require("bokeh.embed", "map").json_item(plot, "map")


def _chart() -> Any:
    plot = _figure("chart", tools="tap", width=300, height=280)
    plot.xaxis.axis_label, plot.yaxis.axis_label = "Counted", "Estimated without the count"
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.minor_tick_line_color = None
    plot.axis.formatter = require("bokeh.models", "map").NumeralTickFormatter(format="0.[00]a")
    plot.line("x", "y", source=_source("diagonal", "x y"), color="#888888")
    source = _source("held_out", "x y color marker size")
    dots = plot.scatter(
        "x", "y", size="size", source=source, color="color", marker="marker", alpha=0.6
    )
    dots.nonselection_glyph = None
    return require("bokeh.embed", "map").json_item(plot, "chart")
