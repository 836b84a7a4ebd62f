"""The numbers of an interactive map, as lists that JSON can hold.

The reader chooses a *period*, and within it a *view*: all commodities together, or one of them.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._errors import InputError, many
from .._export.streets import Measurement, interval, measured
from .._export.tidy import is_periods
from .._graph.layout import locate
from .._results.flows import Flows, FlowsInTime, contents
from .._results.through import TripsThrough
from .._traffic.result import TrafficPeriods, TrafficResult
from ..plot._network import DrawnGraph
from ..plot._overlays import checked, read_overlay

_MOST_FLOWS = 3_000_000
"""The edges, times the periods, times the views. With its interval a flow takes some 15 bytes, so
this is a file of about 50 MB."""
_MOST_PERIODS = 1000
"""Each period also holds its counts and its validation, and takes a line in the reader's menu."""
_FORGETS = (
    "The map shows only the trips that pass the selected place. It is most reliable close to that "
    "place, because the model knows how traffic turns at each junction, not where it is heading."
)


def most_periods(edges: int, commodities: int) -> int:
    """Return how many periods a map can hold. It always takes one."""
    views = 1 + commodities if commodities > 1 else 1
    return min(max(_MOST_FLOWS // max(edges * views, 1), 1), _MOST_PERIODS)


def read_periods(network: DrawnGraph, result: Any) -> list[dict[str, Any]]:
    """Return the periods that the reader can choose from. The first is shown at the start."""
    if isinstance(result, Flows):
        return list(_periods_of(network, result, ""))
    if not is_periods(result):
        flow = read_overlay(network, result, "flow", None, None).values
        notes = {"validation": [_FORGETS]} if isinstance(result, TripsThrough) else {}
        return [
            {"name": "", "views": [{"name": "", "flow": _rounded(flow), **notes}], "counts": []}
        ]
    edges, commodities = len(network.sizes), len(next(iter(result.values())).commodities)
    if len(result) > (room := most_periods(edges, commodities)):
        raise InputError(
            f"An interactive map of these {edges:,} edges has room for {many(room, 'period')}, "
            f"and there are {len(result):,}. Pass result.total(), or a dict of some of the periods."
        )
    periods = [next(_periods_of(network, checked(result[name]), str(name))) for name in result]
    if isinstance(result, TrafficPeriods):
        periods.insert(0, next(_periods_of(network, result.total(), "All periods together")))
        periods[0]["isTotal"] = True
    return periods


def _periods_of(network: DrawnGraph, result: Flows, name: str) -> Iterator[dict[str, Any]]:
    """Yield the whole of a result, and then each of its steps if the map has room for them."""
    place = "The result does not fit this graph"
    positions = locate(result.edges, network.edge_position, place, "edge")
    commodities = [None, *result.commodities] if len(result.commodities) > 1 else [None]
    steps = result.steps if isinstance(result, FlowsInTime) else 0
    counts = measured(result, validated=True)

    def period(label: str, t: int | None) -> dict[str, Any]:
        views = [_view(network, result, positions, t, commodity) for commodity in commodities]
        made = [count for count in counts if t is None or count.steps == (t, t + 1)]
        return {
            "name": label,
            "views": views,
            "counts": [_count(c, positions, steps) for c in made],
        }

    yield period(name or (f"Steps 0 to {steps}" if steps else ""), None) | {"isTotal": not name}
    if 1 < steps < most_periods(len(network.sizes), len(result.commodities)):
        yield from (period(f"Step {t} to {t + 1}", t) for t in range(steps))


def _count(count: Measurement, positions: Ints, steps: int) -> dict[str, Any]:
    """Return a count as the page reads it. What is None or False is left out, to save room."""
    fields = {
        "edges": positions[list(count.edges)].tolist(),
        "turn": count.is_turn,
        "commodity": None if count.commodity is None else str(count.commodity),
        "steps": None if count.steps in ((None, None), (0, steps)) else count.steps,
        "value": count.value,
        "heldOut": count.held_out and float(f"{count.held_out:.6g}"),
        "suspect": count.is_suspect,
        "discounted": count.is_discounted,
    }
    return {name: v for name, v in fields.items() if v is not None and v is not False}


def _view(
    network: DrawnGraph, result: Flows, positions: Ints, t: int | None, commodity: Hashable
) -> dict[str, Any]:
    """Return one commodity's flows, with their intervals and validation if they have any."""

    def on_graph(values: Floats) -> list[float]:
        spread = np.zeros(len(network.sizes))
        spread[positions] = values
        return _rounded(spread)

    view: dict[str, Any] = {
        "name": "" if commodity is None else str(commodity),
        "flow": on_graph(result.arrays.flow(t, commodity)),
    }
    if (bounds := interval(result, commodity)) is not None:
        view["low"], view["high"] = map(on_graph, bounds)
    if isinstance(result, TrafficResult):
        validation = result.validation.by_commodity.get(commodity) or result.validation
        # The page lists the suspects itself, by the names of their streets.
        view["validation"] = str(replace(validation, suspects=[], discounted=[])).splitlines()
        view["coverage"] = getattr(contents(result).bounds, "coverage", None)
    return view


def _rounded(values: Floats) -> list[float]:
    """Keep whole numbers from 100 up, and three significant digits below, as the page prints."""
    values = np.where(values > 1e-9 * values.max(initial=0), values, 0.0)
    decimals = np.clip(2 - np.floor(np.log10(np.where(values > 0, values, 100))), 0, 300)
    rounded = np.round(values * 10**decimals) / 10**decimals
    return [int(value) if value.is_integer() else value for value in rounded.tolist()]
