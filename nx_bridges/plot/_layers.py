"""The numbers that a map shows, matched to the graph."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._graph.layout import Parked, locate
from .._results.flows import Flows, contents
from .._values import choice, is_mapping, numbers, whole
from ._figures import ALL_COLOR, color_of
from ._streets import Streets

UNITS = {"flow": "passages", "counts": "agents"}


@dataclass(frozen=True, eq=False)
class Layer:
    """One value for each of the graph's edges, or for each of its nodes."""

    values: Floats
    on_edges: bool
    unit: str
    title: str = ""
    color: str = ALL_COLOR
    signed: bool = False

    @property
    def largest(self) -> float:
        return float(abs(self.values).max(initial=0))


def read_layer(
    streets: Streets, source: Any, quantity: str, t: Any, commodity: Hashable, place: str = "result"
) -> Layer:
    """Return the flow or the counts of a result, a simulation or a mapping."""
    unit = UNITS[choice(quantity, "quantity", tuple(UNITS))]
    if isinstance(source, Flows):
        keys, values = read_flows(source, quantity, t, commodity)
        on_edges = quantity == "flow" or source.agents == "edges"
        look = heading(source, quantity, t, commodity), color_of(source, commodity)
        place = f"The {place} does not fit this graph"
    elif is_mapping(source):
        if t is not None or commodity is not None:
            raise InputError(f"{place} is a plain mapping, which has no t or commodity to choose.")
        keys, values = read_mapping(source, place)
        any_node = any(key in streets.scan.position for key in keys)
        on_edges = quantity == "flow" or (not any_node and all(isinstance(k, tuple) for k in keys))
        look = "", ALL_COLOR
    else:
        raise InputError(
            f"{place} must be a Result, a Simulation or a mapping, not {brief(source)}."
        )
    position = streets.edge_position if on_edges else streets.scan.position
    spread = np.zeros(len(position))
    spread[locate(keys, position, place, "edge" if on_edges else "node")] = values
    return Layer(spread, on_edges, unit, *look)


def read_flows(
    flows: Flows, quantity: str, t: Any, commodity: Hashable
) -> tuple[list[Any], Floats]:
    """Return keys and values. Without a step, flows are summed and counts are averaged."""
    if quantity == "flow":
        return flows.edges, flows.arrays.flow(t, commodity)
    return flows.states, flows.arrays.marginal(t, commodity) / (flows.steps + 1 if t is None else 1)


def read_mapping(mapping: Any, place: str) -> tuple[list[Any], Floats]:
    """Return the keys and values that are on the network."""
    pairs = [(key, value) for key, value in mapping.items() if not isinstance(key, Parked)]
    keys, seen = [key for key, _ in pairs], set()
    for key in keys:
        if key in seen:
            raise InputError(f"{place}: {brief(key)} is listed twice.")
        seen.add(key)
    return keys, numbers([v for _, v in pairs], lambda i: f"{place}: the count of {brief(keys[i])}")


def heading(flows: Flows, quantity: str, t: Any, commodity: Hashable) -> str:
    """Say who and when."""
    if t is None:
        when = f"{'mean of steps' if quantity == 'counts' else 'steps'} 0 to {flows.steps}"
    else:
        when = f"step {int(t)}" + (f" to {int(t) + 1}" if quantity == "flow" else "")
    return when.capitalize() if commodity is None else f"{commodity}, {when}"


def checked(result: Any) -> Flows:
    """Return `result` if it has steps and commodities to draw."""
    if not isinstance(result, Flows):
        raise InputError(f"result must be a Result or a Simulation, not {brief(result)}.")
    return result


def chosen_steps(flows: Flows, quantity: str, steps: Any, most: int | None = None) -> list[int]:
    """Return the user's `steps`, or else at most `most` that are evenly spread."""
    last = flows.steps - (choice(quantity, "quantity", tuple(UNITS)) == "flow")
    if steps is None:
        return np.linspace(0, last, min(most or last + 1, last + 1)).round().astype(int).tolist()
    listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
    if not listed:
        raise InputError(f"steps must list the steps to draw, as [0, {last}], not {brief(steps)}.")
    return [whole(t, "Each of steps", 0, last) for t in listed]


def chosen_commodities(flows: Flows, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all, or their sum if there are over `most`."""
    if commodities is None:
        return list(flows.commodities) if 0 < len(flows.commodities) <= most else [None]
    one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if one or (isinstance(commodities, tuple) and commodities in flows.commodities):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        raise InputError("commodities is empty. Name at least one, or pass None.")
    for name in names:
        contents(flows).commodities.select(name, "commodities")
    return names
