"""The prior per state and per move, as the graph's attributes give it."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints, group_softmax, group_sum, log, members
from .._core.chain import STEADY
from .._errors import InputError, brief
from .._graph.layout import Layout
from .._graph.scan import LINE_GRAPH, UNREADABLE, Items, Scan
from .._values import unquoted
from .attributes import WEIGHT, Default, Reader, Source, times
from .turns import turn_factors

ENTRY_LOT = "entry_lot"
"""On a line graph's node, the lot at the start of the edge. `lot` is the one at its end."""
ROUNDING = 1e-9
_SAFE_LOG = 600


@dataclass(frozen=True)
class Sources:
    """Where each quantity comes from: the keywords of `solve`."""

    weight: Source
    start: Source
    stay: Source
    parking: Source
    creation: Source
    lot: Source
    turns: Mapping[Any, Any] | None
    u_turn: Any


@dataclass(eq=False)
class Rates:
    """Arrays of shape (1 or commodities, 1 or steps, states), and likewise for the moves."""

    layout: Layout
    weight: Floats
    """Per move for agents on nodes. Per state, and multiplied by `factor`, for agents on edges."""
    factor: Floats | None
    edge_weight: Callable[[], Floats]
    """For agents on edges, reads the weight of each edge itself."""
    start: Floats
    stay: Floats
    parking: Floats
    creation: Floats
    exit_lot: list[Hashable] | None
    entry_lot: list[Hashable] | None

    def log_weight(self) -> Floats:
        """Return the log weight of each move."""
        if self.factor is None:
            return log(self.weight)
        return added(log(self.weight).take(self.layout.move_dst, axis=2), log(self.factor))


def node_rates(scan: Scan, sources: Sources, reader: Reader) -> Rates:
    """Read the prior of agents on nodes. Those of a line graph are another graph's edges."""
    if sources.turns is not None or np.any(sources.u_turn != 1):
        where = "to line_graph" if scan.is_line_graph else 'with agents="edges"'
        raise InputError(f"turns and u_turn apply to agents on edges: pass them {where}.")
    nodes, edges = scan.node_items(), scan.edge_items()
    layout = Layout(scan.nodes, scan.is_line_graph, scan.tail, scan.head, scan.keys)
    layout.position = scan.position
    _warn_if_misplaced(sources, ("start", "stay", "parking", "creation"), nodes, edges, reader)
    errors = unquoted(scan.graph.graph.get(UNREADABLE, {}))
    for name in (name for name in map(str, reader.names) if name in errors):
        raise InputError(f"In the graph that this line graph came from, {errors[name]}")
    if (
        scan.graph.graph.get(LINE_GRAPH)
        and all(str(n)[:1] == "(" for n in scan.nodes[:9])
        and not layout.on_edges
    ):
        warnings.warn(
            "This is a line graph whose nodes have become text, so it is solved as an ordinary "
            "graph, and flow() gives turns. Restore it with nx.relabel_nodes(L, ast.literal_eval).",
            stacklevel=4,
        )
    exit_lot = entry_lot = _lots(nodes, sources.lot)
    if layout.on_edges and sources.lot is not None and ENTRY_LOT in nodes.names:
        entry_lot = _lots(nodes, ENTRY_LOT)
    edge_weight = partial(reader.read, nodes, WEIGHT, "weight", 1.0)
    start = reader.read(nodes, sources.start, "start", 1.0)
    if layout.on_edges and not isinstance(sources.start, Default):
        start = start * edge_weight().any(axis=1, keepdims=True)  # its own `start` has the bans
    return Rates(
        layout,
        reader.read(edges, sources.weight, "weight", 1.0),
        None,
        edge_weight,
        start,
        reader.read(nodes, sources.stay, "stay", 0.0, most=1.0),
        reader.read(nodes, sources.parking, "parking", 0.0, most=1.0),
        _creation(nodes, sources, reader, entry_lot),
        exit_lot,
        entry_lot,
    )


def edge_rates(scan: Scan, sources: Sources, reader: Reader) -> Rates:
    """Read the prior of agents on edges."""
    if not scan.edge_data:
        raise InputError("The graph G has no edges, so no agent can be on one.")
    nodes, edges = scan.node_items(), scan.edge_items()
    layout = Layout(scan.edges, True, *members(scan.tail, len(scan.nodes), scan.head))
    layout.junctions = scan.nodes, scan.tail, scan.head
    _warn_if_misplaced(sources, ("start", "stay"), edges, nodes, reader)
    _warn_if_misplaced(sources, ("parking", "creation"), nodes, edges, reader)
    weight = reader.read(edges, sources.weight, "weight", 1.0)
    lots = _lots(nodes, sources.lot)
    creation = _creation(nodes, sources, reader, lots).take(scan.tail, axis=2)
    if creation.any():
        creation = times(creation, shares(log(weight), scan.tail, len(scan.nodes))[0])
    return Rates(
        layout,
        weight,
        turn_factors(scan, layout, sources.turns, sources.u_turn, reader),
        lambda: weight,
        reader.read(edges, sources.start, "start", 1.0) * weight.any(axis=1, keepdims=True),
        reader.read(edges, sources.stay, "stay", 0.0, most=1.0),
        reader.read(nodes, sources.parking, "parking", 0.0, most=1.0).take(scan.head, axis=2),
        creation,
        None if lots is None else [lots[i] for i in scan.head.tolist()],
        None if lots is None else [lots[i] for i in scan.tail.tolist()],
    )


def added(own: Floats, other: Floats) -> Floats:
    """Add in place where the shapes allow: on a large graph, fresh memory costs more than sums."""
    fits = own.shape == np.broadcast_shapes(own.shape, other.shape)
    return np.add(own, other, out=own if fits else None)


def shares(logs: Floats, group: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each weight's share of its group and the groups' log totals, by commodity and step."""
    out, totals = np.empty(logs.shape), np.empty((*logs.shape[:2], size))
    for at in np.ndindex(logs.shape[:2]):
        out[at], totals[at] = group_softmax(logs[at], group, size)
    return out, totals


def log_totals(logs: Floats, group: Ints, size: int) -> Floats:
    """Return the second half of `shares`, with far fewer temporaries where the range allows."""
    if (
        logs.max(initial=0.0) > _SAFE_LOG
        or logs.min(initial=0.0, where=logs > -np.inf) < -_SAFE_LOG
    ):
        return shares(logs, group, size)[1]
    totals, weights = np.empty((*logs.shape[:2], size)), np.empty(logs.shape[2])
    for at in np.ndindex(logs.shape[:2]):
        totals[at] = group_sum(np.exp(logs[at], out=weights), group, size)
    return log(totals)


def number_lots(*columns: list[Hashable] | None, size: int) -> tuple[list[Hashable], list[Ints]]:
    """Return the lots' names, and each column as positions among them. None is the default lot."""
    found: dict[Hashable, int] = {None: 0}
    numbered = [
        np.zeros(size, dtype=int)
        if lots is None
        else np.array([found.setdefault(lot, len(found)) for lot in lots])
        for lots in columns
    ]
    return list(found), numbered


def _lots(nodes: Items, source: Source) -> list[Hashable] | None:
    lots = Reader.column(nodes, source, "lot")
    for i, lot in enumerate(lots or ()):
        if not isinstance(lot, Hashable) or lot != lot:
            raise InputError(
                f"The lot of {nodes.place(i)} is {brief(lot)}. Give a name or a number."
            )
    return lots and [None if lot == "" else lot for lot in lots]


def _creation(
    nodes: Items, sources: Sources, reader: Reader, lots: list[Hashable] | None
) -> Floats:
    if reader.steps == STEADY:  # only the proportions matter
        return reader.read(nodes, sources.creation, "creation", 0.0)
    creation = reader.read(nodes, sources.creation, "creation", 0.0, most=1.0)
    names, (lot,) = number_lots(lots, size=len(nodes.data))
    totals = group_sum(creation, lot, len(names))
    if totals.max() > 1 + ROUNDING:
        k, t, worst = np.unravel_index(totals.argmax(), totals.shape)
        largest = int((creation[k, t] * (lot == worst)).argmax())
        raise InputError(
            f"The creation rates{'' if names[worst] is None else f' of lot {names[worst]!r}'}"
            f"{qualifier(reader, totals, k, t)} sum to {totals.max():.10g}, but may sum to at "
            "most 1: each is the chance that one parked agent enters there. "
            f"The largest is at {nodes.place(largest)}."
        )
    return creation


def qualifier(reader: Reader, values: Any, k: Any, t: Any) -> str:
    """Name the commodity and the step of an entry, where `values` differ by them."""
    text = f" for {reader.names[k]!r}" if len(values) > 1 and reader.names[k] is not None else ""
    return text + (f" at step {t}" if values.shape[1] > 1 else "")


def _warn_if_misplaced(
    sources: Sources, roles: tuple[str, ...], right: Items, wrong: Items, reader: Reader
) -> None:
    """Warn where numbers for a role are only on the wrong kind of item, judging by some of them."""
    sampled = set().union(*wrong.data[:2000])
    for role in (role for role in roles if isinstance(getattr(sources, role), Default)):
        names = {role, *(f"{role}_{k}" for k in reader.names[:20])}
        if names.isdisjoint(right.names):
            for name in sorted(names & sampled):
                if any(isinstance(value, float | int) for value in wrong.values(name)):
                    warnings.warn(
                        f"The {wrong.kind}s have the attribute {name!r}, but it is read from "
                        f"{right.kind}s, so it is ignored. Move it, or pass {role}=None.",
                        stacklevel=5,
                    )
