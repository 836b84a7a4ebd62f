"""What a detector counts: agents that pass during an interval."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import members
from .._errors import InputError, brief
from .._graph.layout import locate
from .._prior.turns import find_turns
from .._values import whole
from .base import Observation, Rows, Setting, deviations


@dataclass(frozen=True, eq=False, repr=False)
class Passages(Observation):
    """Moves along (agents on nodes) or into (agents on edges) the listed edges.

    Waiting and leaving parking are not passages. Edges left out are unknown.

    Parameters
    ----------
    counts : mapping, Series or attribute name
        ``{edge: passages}``. For agents on edges, the key ``(edge, edge)`` counts a turn.
    start, stop : int
        The moves from t to t + 1 with ``start <= t < stop`` count. By default, all.
    commodity : optional
        Count only this one.
    sd : number or mapping, optional
        The standard deviation of the counts, in their unit. A count without one is exact.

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

    def _rows(self, setting: Setting, place: str) -> Iterator[Rows]:
        layout, steps = setting.layout, setting.chain.steps
        start = whole(self.start, f"{place}: start", 0, steps - 1)
        stop = steps if self.stop is None else whole(self.stop, f"{place}: stop", start + 1, steps)
        k = setting.commodities.select(self.commodity, place)
        keys, counts = setting.entries(self.counts, place, edges=True)
        position = layout.position if layout.on_edges else layout.move_position
        is_turn = np.array(
            [key not in position and _is_pair_of_edges(key) for key in keys], dtype=bool
        )
        edge_rows, turn_rows = np.flatnonzero(~is_turn), np.flatnonzero(is_turn)
        turns = [keys[i] for i in turn_rows]
        if turns and not layout.on_edges and all(edge in position for edge in turns[0]):
            raise InputError(
                f'{place}: {brief(turns[0])} is a turn. Counting turns needs agents="edges".'
            )
        if not layout.on_edges:
            locate(turns, position, place, "edge")
        edges = locate([keys[i] for i in edge_rows], position, place, "edge")
        arcs, edge = layout.passages(setting.chain.dst)
        which, found = members(edge, len(position), edges)
        index, row = arcs[found], edge_rows[which]
        if turns:
            index, row = (
                np.append(index, find_turns(layout, turns, place)),
                np.append(row, turn_rows),
            )
        yield Rows(keys, counts, deviations(self.sd, keys, place), index, row, start, stop, k)


def _is_pair_of_edges(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(e, tuple) for e in key)
