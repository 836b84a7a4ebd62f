"""Select-link analysis: the flows of only those trips that pass a place.

Steady trips are a Markov chain with the policy P. Call an arc *marked* if taking it passes the
place, and let P0 be P without the marked arcs. Each selected trip is cut at its first marked arc
(a first-passage decomposition), so it is counted once however often it comes back::

    before = P0' before + starts    the visits to each state by trips that have not passed yet
    chance = P0 chance + marked P   the probability of still passing, from each state
    after  = P' after + firsts      the visits by trips that have passed

Here ``firsts(i, j) = before(i) P(i, j)`` on the marked arcs, and their sum is the number of
selected trips. These carry ``P(i, j) (before(i) chance(j) + after(i))`` along an arc, with 1 in
place of ``chance(j)`` if the arc is marked. Nothing is subtracted, so small flows stay exact.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, group_sum
from .._errors import InputError, brief
from .._graph.layout import spelling_hint
from .._observations.sum import places_of
from .._prior.turns import find_turns
from .contents import Contents
from .flows import Flows, contents


class TripsThrough(dict[Any, float]):
    """``{edge: flow}`` of the trips through a place. Tables and maps read its attributes too.

    Attributes
    ----------
    trips : float
        How many trips pass the place.
    result, place, commodity
        What the trips were selected from, and by.
    """

    def __init__(self, result: Flows, place: Any, commodity: Hashable) -> None:
        self.result, self.place, self.commodity = result, place, commodity
        held = contents(result)
        selected = held.commodities.select(commodity)
        flows, trips = _selected(held, _marked_arcs(held, place))
        rows = slice(None) if selected is None else [selected]
        self.trips = float(trips[rows].sum())
        on_edges = held.by_edge(flows[rows].sum(axis=0))
        super().__init__(zip(held.layout.edges, on_edges.tolist(), strict=True))


def edge_positions(held: Contents) -> dict[Any, int]:
    """Return the position of each edge in a result's arrays."""
    return held.layout.position if held.layout.on_edges else held.layout.move_position


def _marked_arcs(held: Contents, place: Any) -> Bools:
    """Return which arcs of the chain pass an edge, a node, a turn, or any place of a `Sum`."""
    layout, destination = held.layout, held.chain.dst
    edges, (nodes, tails, heads) = edge_positions(held), layout.junctions
    passages, passed = layout.passages(destination)
    marked = np.zeros(len(destination), dtype=bool)
    for part in places_of(place):
        if _is_in(part, edges):
            marked[passages[passed == edges[part]]] = True
        elif _is_in(part, nodes):
            touching = (tails == nodes.index(part)) | (heads == nodes.index(part))
            marked |= np.isin(destination, np.flatnonzero(touching))
        elif layout.on_edges and isinstance(part, tuple) and part and _is_in(part[0], edges):
            marked[find_turns(layout, [part], "place")] = True
        else:
            hint = spelling_hint(part, dict.fromkeys(nodes, 0) | edges)
            if isinstance(part, list | set) and not hint:
                hint = " Give several places as Sum(*places)."
            raise InputError(f"place: {brief(part)} is no edge or node of the graph.", hint)
    return marked


def _is_in(place: Any, known: Any) -> bool:
    try:
        hash(place)
    except TypeError:
        return False
    return place in known


def _selected(held: Contents, marked_arcs: Bools) -> tuple[Floats, Floats]:
    """Return each commodity's selected passages on every arc, and its number of selected trips."""
    messages = held.law.messages()
    network, policy = messages.network, messages.policy
    source, destination, parked = network.src, network.dst, network.size
    marked = marked_arcs[network.arcs % len(marked_arcs)]
    avoiding = network.solver(policy * ~marked)

    # On an arc that starts a trip the policy is a number of trips, so parking is visited once.
    starts = group_sum(policy * (network.starts & ~marked), destination, parked + 1)
    before = np.append(avoiding(starts[:parked], "T"), 1.0)
    chance = np.append(avoiding(group_sum(policy * marked, source, parked + 1)[:parked], "N"), 0.0)
    firsts = before[source] * policy * marked
    after = messages.carried(firsts)
    flows = policy * (before[source] * np.where(marked, 1.0, chance[destination]) + after[source])
    return network.spread(np.maximum(flows, 0.0)), network.spread(firsts).sum(axis=1)
