"""What a detector counts: agents that pass during an interval."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._advice import Argument
from .._core.arrays import members
from .._core.chain import STEADY
from .._errors import InputError, brief
from .._graph.layout import locate
from .._prior.compiled import CompiledPrior
from .._prior.turns import find_turns
from .._values import whole
from .base import Observation, Observed, deviations, entries, sd_remedy
from .sum import unpacked


@dataclass(frozen=True, eq=False, repr=False)
class Passages(Observation):
    """Counts of the agents that pass some edges, as a roadside detector gives them.

    A *passage* is one agent moving along an edge once or, for agents on edges, moving into it.
    Waiting and leaving parking are not passages. Nothing is assumed about edges that are left out.

    Parameters
    ----------
    counts : mapping, Series, array or attribute name
        ``{edge: passages}``. For agents on edges, the key ``(edge, edge)`` counts a turn. A `Sum`
        as a key counts several edges or turns together. An array has a count for every edge.
    start, stop : int, optional
        Count the moves from step t to t + 1 for ``start <= t < stop`` (default: all steps). A
        steady flow has no steps, so leave both out for `solve_steady`.
    commodity : optional
        The kind of agent that was counted (default: all agents together).
    sd : number or mapping, optional
        The standard deviation of the counts' errors, in their unit. A count without one is met
        exactly. A count with one is weighed against the prior, and may be fitted far from its
        value.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    >>> detector = nxb.Passages({("b", "d"): 7})
    >>> result = nxb.solve(G, {"a": 10}, None, 2, observations=[detector])
    >>> round(result.flow()["a", "c"], 6)
    3.0
    """

    counts: Any
    start: int = 0
    stop: int | None = None
    commodity: Hashable = None
    sd: Any = None

    _remedy = sd_remedy("Passages")
    _steady = True

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        layout, (start, stop) = prior.layout, self._interval(prior.chain.steps, place)
        k = prior.commodities.select(self.commodity, place)
        keys, counts = entries(prior, self.counts, place, edges=True, graphs=slice(start, stop))
        places, row = unpacked(keys)
        position = layout.position if layout.on_edges else layout.move_position
        is_turn = np.array([p not in position and _is_pair_of_edges(p) for p in places], dtype=bool)
        turns = [places[i] for i in np.flatnonzero(is_turn).tolist()]
        if turns and not layout.on_edges:
            if all(edge in position for edge in turns[0]):
                fact = f"{place}: {brief(turns[0])} is a turn. Counting turns needs "
                raise InputError(fact, Argument("agents", "edges"), ".")
            # Otherwise the nodes are pairs, as in a grid, and this raises for the unknown edge.
            locate(turns, position, place, "edge")
        not_turns = [places[i] for i in np.flatnonzero(~is_turn).tolist()]
        edges = locate(not_turns, position, place, "edge")
        arcs, edge = layout.passages(prior.chain.dst)
        counted, passage = members(edge, len(position), edges)
        index, arc_row = arcs[passage], row[~is_turn][counted]
        if turns:
            index = np.append(index, find_turns(layout, turns, place))
            arc_row = np.append(arc_row, row[is_turn])
        sd = deviations(self.sd, keys, place)
        yield Observed(keys, counts, sd, index, arc_row, start, stop, k)

    def _interval(self, steps: int, place: str) -> tuple[int, int]:
        if steps != STEADY:
            start = whole(self.start, f"{place}: start", 0, steps - 1)
            stop = steps if self.stop is None else self.stop
            return start, whole(stop, f"{place}: stop", start + 1, steps)
        if self.start != 0 or self.stop is not None:
            raise InputError(
                f"{place} has a start or a stop, but a steady flow has no steps. Give counts of "
                "one period, such as an hour or a day, without them."
            )
        return 0, 1


def _is_pair_of_edges(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(e, tuple) for e in key)
