"""Costs and temperature: a move that costs c weighs ``exp(-c / temperature)`` times its weight.

Rows are not normalised, so a path weighs ``prod weight * exp(-total cost / temperature)``: the
Boltzmann prior. The factor is only ever formed as a logarithm, so no cost underflows into a ban.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._advice import Advice, Argument
from .._core.arrays import Bools, Floats, Ints
from .._errors import InputError, warn
from .._graph.layout import Layout
from .._graph.scan import Items, Scan
from .._values import is_mapping
from .attributes import WEIGHT, Reader, Source, attribute_name

COST = "cost"
"""The attribute under which `line_graph` leaves each edge's cost on its node."""

_LARGEST = 1e15
"""Where cost / temperature is larger, a double cannot hold a log weight to within 1."""
_UNSET = -(2.0**-1000)
"""Marks a missing cost while the costs are read. It is a valid number that nobody would give."""


@dataclass(frozen=True)
class Costs:
    """Arrays of shape (1 or commodities, 1 or steps, moves or edges)."""

    by_move: Floats
    by_edge: Callable[[], Floats]
    """For agents on edges, reads the cost of entering each. A trip pays it on its first edge."""
    temperature: float

    def log_factor(self, cost: Floats) -> Floats:
        """Return ``-cost / temperature``."""
        largest = float(max(cost.max(initial=0.0), cost.min(initial=0.0), key=abs))
        if abs(largest) > _LARGEST * self.temperature:
            raise InputError(
                f"A cost of {largest:g} at ",
                Argument("temperature", self.temperature),
                " is beyond the precision of floating point.",
                Advice("Raise ", Argument("temperature"), "."),
                Advice("To close an edge, remove it from the graph."),
            )
        return cost / -self.temperature

    def by_arc(self, layout: Layout, dst: Ints) -> Floats:
        """Return the cost of each arc of a chain. Only passages cost anything."""
        parts = [(np.arange(len(layout.move_src)), self.by_move)]
        if len(layout.departures):
            parts.append((layout.departures, self.by_edge().take(dst[layout.departures], axis=2)))
        cost = np.zeros((*np.broadcast_shapes(*(part.shape[:2] for _, part in parts)), len(dst)))
        for arcs, part in parts:
            cost[:, :, arcs] = part
        return cost


def weight_is_cost(weight: Source, cost: Source) -> bool:
    """Say whether the attribute "weight" is read as a cost, and so not also as a preference."""
    return all(isinstance(source, str) and source == WEIGHT for source in (weight, cost))


def read_costs(
    scan: Scan, layout: Layout, cost: Source, temperature: float, reader: Reader
) -> Costs:
    """Read what each move costs. An agent on edges pays for an edge as it turns into it."""
    if scan.is_line_graph:
        return _on_line_graph(scan, cost, temperature, reader)
    by_edge = edge_costs(scan.edge_items(), cost, reader)
    by_move = by_edge.take(layout.move_dst, axis=2) if layout.on_edges else by_edge
    return Costs(by_move, lambda: by_edge, temperature)


def edge_costs(items: Items, cost: Source, reader: Reader) -> Floats:
    """Read costs. An edge without one is free, but a missing "weight" is 1, as in NetworkX."""
    if isinstance(cost, bool | np.bool_):
        raise InputError(
            Argument("cost"),
            " says where the costs are, and is no switch, so it cannot be True or False.",
            Advice("Name their attribute, as in ", Argument("cost", WEIGHT), "."),
        )
    default = float(isinstance(cost, str) and cost == WEIGHT)
    if cost is None or (default and _attribute_names(WEIGHT, reader).isdisjoint(items.names)):
        return reader.read(items, None, "cost", default)
    costs = reader.read(items, cost, "cost", _UNSET)
    if (unset := costs == _UNSET).any():
        _warn_of_unset(items, cost, unset, default, reader)
        costs = np.where(unset, default, costs)
    return costs


def _warn_of_unset(
    items: Items, cost: Source, unset: Bools, default: float, reader: Reader
) -> None:
    """Name an edge whose cost is absent or None. It would otherwise draw the flow unnoticed."""
    names = reader.names
    if len(unset) > 1 and names[0] is None:  # This is `line_graph`'s stand-in for all the others.
        names, unset = names[1:], unset[1:]
    if items.by_step:
        unset = unset & np.array([step.present for step in items.by_step])
    if unset.any():
        k, t, first = np.argwhere(unset)[0]
        what = repr(cost) if isinstance(cost, str) else "cost"
        whose = "" if unset[:, t, first].all() else f" for {names[k]!r}"
        place = (items.by_step[t] if items.by_step else items).place(first)
        warn(
            f"{unset[k, t].sum():,} of {len(items.data):,} {items.kind}s have no {what}{whose}, "
            f"and are taken to cost {default:g}. The first is {place}."
        )


def _attribute_names(cost: str, reader: Reader) -> set[str]:
    return {attribute_name(cost, k) for k in (None, *reader.names)}


def _on_line_graph(scan: Scan, cost: Any, temperature: float, reader: Reader) -> Costs:
    """Read costs on a line graph. A turn without its own cost pays for the edge that it enters."""
    edges, turns = scan.node_items(), scan.edge_items()
    if isinstance(cost, str) and cost == WEIGHT:
        _refuse_mixed_weights(scan, reader)
    is_by_turn = callable(cost) or (
        is_mapping(cost) and not set(turns.keys()).isdisjoint(cost.keys())
    )

    def by_edge() -> Floats:
        if is_by_turn:
            raise InputError(
                "On a line graph this cost is by turn, so a trip's first edge has none. "
                "Put the costs in an attribute of the line graph's nodes."
            )
        return edge_costs(edges, cost, reader)

    if isinstance(cost, str) and _attribute_names(cost, reader) & turns.names:
        by_move = edge_costs(_with_entered_cost(turns, edges, scan.head, cost), cost, reader)
    elif is_by_turn:
        by_move = edge_costs(turns, cost, reader)
    else:
        by_move = by_edge().take(scan.head, axis=2)
    return Costs(by_move, by_edge, temperature)


def _with_entered_cost(turns: Items, edges: Items, entered: Ints, cost: str) -> Items:
    """Return the turns, where one without the attribute `cost` also has its second edge's."""
    data = list(turns.data)
    for i, edge in enumerate(edges.data[j] for j in entered.tolist()):
        if data[i].get(cost) is None:
            data[i] = edge | data[i] | {cost: edge.get(cost)}
    steps = zip(turns.by_step, edges.by_step, strict=True)
    by_step = [_with_entered_cost(*step, entered, cost) for step in steps]
    items = replace(turns, data=data, by_step=by_step)
    items.names = turns.names | edges.names
    return items


def _refuse_mixed_weights(scan: Scan, reader: Reader) -> None:
    """Refuse to read a line graph's weights as costs, unless each turn has just its edge's weight.

    A turn weighs its edge's weight times a factor, and that factor is a preference or a ban.
    """
    edges = scan.node_items()
    edge_weight = reader.read(edges, WEIGHT, "weight", 1.0)
    turn_weight = reader.read(scan.edge_items(), WEIGHT, "weight", 1.0)
    cost_was_moved = COST in edges.names and WEIGHT not in edges.names
    if (
        cost_was_moved
        or not edge_weight.all()
        or (turn_weight != edge_weight.take(scan.head, axis=2)).any()
    ):
        raise InputError(
            "The weights of this line graph are preferences and bans, so they cannot be costs.",
            Advice(
                'Build it with line_graph(G, cost="weight"), and solve with cost="cost".',
                key="python",
            ),
        )
