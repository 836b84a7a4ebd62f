"""The command's maps, charts and animations. No figure is pyplot's, so no display is needed."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import networkx as nx

from .. import plot
from .._export.tidy import is_periods
from .._graph.scan import Scan
from .._html import to_html
from .._optional import require
from .._traffic.validation import Validation
from ..plot._canvas import Canvas, is_from_osm
from ..plot._network import DrawnGraph
from ..plot._overlays import read_overlay

_CHART_INCHES = (5.5, 5.5)
_MAP_DPI = 200
"""A page is 6 to 11 inches long, so a map is 1,200 to 2,200 pixels."""


def draw(
    kind: str, what: str | None, path: Path, args: Namespace, G: nx.Graph, result: Any, place: Any
) -> None:
    """Draw a "map", an "animation" or a "page". With `place`, draw only the trips through it."""
    credit = is_from_osm(Scan(G)) if args.credit is None else args.credit
    commodity = args.draw_commodity
    if kind == "animation":
        quantity = "flow" if what == "flow" else None
        style = {"title": args.title, "credit": credit}
        plot.animate(G, result, path, commodity=commodity, quantity=quantity, **style)
        return

    period = None
    if is_periods(result) and (kind == "map" or place is not None or args.draw_period):
        period = args.draw_period or _busiest(result, validated=what == "validation")
        result = result[period]
    if what == "validation":
        figure = _figure(_CHART_INCHES)
        _chart_validation(figure.add_subplot(), result.validation, period)
        figure.savefig(path, dpi=_MAP_DPI)
        return

    if place is not None:
        result, commodity = result.through(place, commodity), None
    title, when = args.title, "all periods together" if what == "total" else period
    if title is None and when is not None:
        shown = commodity if kind == "map" else None
        usual = read_overlay(DrawnGraph(G), result, "flow", None, shown).title
        title = f"{usual}, {when}"
    if kind == "page":
        to_html(G, result, path, title=title, credit=credit, basemap=args.basemap)
    else:
        figure = _figure(Canvas(G).page())
        draw_map = plot.count_map if what == "marginal" else plot.flow_map
        style = {"title": title, "credit": credit, "ax": figure.add_subplot()}
        draw_map(G, result, t=args.draw_step, commodity=commodity, **style)
        figure.savefig(path, dpi=_MAP_DPI)


def _figure(inches: tuple[float, float]) -> Any:
    return require("matplotlib.figure", "plot").Figure(inches, layout="compressed")


def _busiest(periods: Any, validated: bool) -> Any:
    """Return the period with the most traffic, preferring one with a validation if asked to."""

    def rank(period: Any) -> tuple[bool, float]:
        result = periods[period]
        return validated and bool(result.validation), result.arrays.flow().sum()

    return max(periods, key=rank)


def _chart_validation(ax: Any, validation: Validation, period: str | None) -> None:
    """Plot each count against its estimate from the other stations."""
    if not validation:
        ax.text(0.5, 0.5, "Too few counts to validate", ha="center")
        ax.set_axis_off()
        return
    title = f"Held-out counts: relative L1 error {validation.relative_l1:.1%}"
    title += f"\n{period}" if period else ""
    plot.fit_plot(validation.estimated, validation.known, title=title, ax=ax)
    ax.set(xlabel="Counted", ylabel="Estimated from the other stations")
