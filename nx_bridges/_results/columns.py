"""The attributes that a result writes, as named arrays over states, moves and nodes."""

from collections.abc import Iterator

import numpy as np

from .._core.arrays import Floats, group_sum, ratio
from .arrays import Arrays
from .contents import Contents

PROBABILITIES = ("transition", "stay", "parking_rate", "creation_rate")

Column = tuple[str, str, Floats]
"""What the values belong to ("states", "moves" or "nodes"), their name, and the values."""


def columns(of: Contents, by_step: bool, on_nodes: bool) -> Iterator[Column]:
    """Yield every attribute. `on_nodes` says that the target graph's nodes are the states."""
    names, steps = of.commodities.named, of.chain.steps
    for t in (None, *range(steps + 1)) if by_step else (None,):
        for name in (None, *names):
            suffix = ("" if name is None else f"_{name}") + ("" if t is None else f"_t{t}")
            marginal = Arrays(of).marginal(t, name)
            yield "states", f"marginal{suffix}", marginal / (steps + 1) if t is None else marginal
            if t == steps:
                continue
            found = list(_movements(of, t, name, on_nodes))
            if t is not None and (name is not None or len(names) <= 1):
                found += _probabilities(of, t, name, on_nodes)
            yield from ((where, f"{quantity}{suffix}", values) for where, quantity, values in found)


def _movements(of: Contents, t: int | None, name: object, on_nodes: bool) -> Iterator[Column]:
    layout, flows = of.layout, of.on_arcs(t, name)
    if layout.on_edges:
        yield "states", "flow", of.by_edge(flows)
    if on_nodes:
        yield "moves", "flow", flows[: len(layout.move_src)]
    for kind in ("parking", "creation"):
        yield (
            ("states", kind, of.by_state(flows, kind))
            if on_nodes
            else ("nodes", kind, of.by_node(flows, kind))
        )


def _probabilities(of: Contents, t: int, name: object, on_nodes: bool) -> Iterator[Column]:
    layout, policy = of.layout, of.policy(t, name)
    if on_nodes:
        yield "moves", "transition", policy[: len(layout.move_src)]
    else:
        # A turn has no place on this graph. An edge gets its share of the agents that face it.
        nodes, tail, head = layout.junctions
        facing = group_sum(Arrays(of).marginal(t, name), head, len(nodes))
        entering = group_sum(Arrays(of).turns(t, name), layout.move_dst, len(layout.states))
        yield "states", "transition", np.minimum(ratio(entering, facing[tail]), 1.0)
    yield "states", "stay", of.by_state(policy, "waiting")
    if layout.reservoirs:
        for kind in ("parking", "creation"):
            yield "states", f"{kind}_rate", of.by_state(policy, kind)
