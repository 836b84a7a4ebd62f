"""Who is where at one step."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._graph.layout import PARKED, Layout, Parked
from .._values import choice, whole
from .base import Observation, Rows, Setting, deviations


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Observation):
    """The number of agents in the listed states at step `t`.

    Parameters
    ----------
    t : int
        From 0 to `steps`.
    counts : mapping, Series or attribute name
        ``{state: agents}``. The key `PARKED` counts all parked agents, ``Parked(lot)`` one lot's.
    commodity : optional
        Count only this one.
    complete : bool
        Whether the states left out hold zero. Otherwise they are unknown.
    sd : number or mapping, optional
        The standard deviation of the counts, in their unit. A count without one is exact.

    Examples
    --------
    >>> G = nx.DiGraph([(0, 1), (0, 2), (0, 3)])
    >>> result = nxb.solve(G, {0: 10}, None, 1, observations=[nxb.Snapshot(1, {1: 6})])
    >>> round(result.marginal(1)[2], 6)
    2.0
    """

    t: int
    counts: Any
    commodity: Hashable = None
    complete: bool = False
    sd: Any = None

    def _rows(self, setting: Setting, place: str) -> Iterator[Rows]:
        layout, size = setting.layout, len(setting.layout.states)
        t = whole(self.t, f"{place}: t", 0, setting.chain.steps)
        k = setting.commodities.select(self.commodity, place)
        keys, counts = setting.entries(self.counts, place)
        states, state_counts, lots, lot_counts = split_parked(keys, counts)
        index = layout.find_all(states, place)
        if choice(self.complete, f"{place}: complete", (True, False)):
            listed, state_counts = state_counts, np.zeros(size)
            state_counts[index] = listed
            states, index = layout.states, np.arange(size)
        sd = deviations(self.sd, [*states, *lots] if lots else states, place)
        covers = "network" if len(index) == size else None
        yield Rows(
            states,
            state_counts,
            sd[: len(index)],
            index,
            np.arange(len(index)),
            t,
            None,
            k,
            covers=covers,
        )
        for i, lot in enumerate(lots):
            where = lot_states(layout, lot, place)
            yield Rows(
                [lot],
                lot_counts[i : i + 1],
                sd[len(index) + i :][:1],
                where,
                np.zeros_like(where),
                t,
                None,
                k,
            )


def split_parked(keys: list[Any], counts: Floats) -> tuple[list[Any], Floats, list[Parked], Floats]:
    """Return the keys and counts on the network, then those of parking states."""
    if Parked not in set(map(type, keys)):
        return keys, counts, [], counts[:0]
    parked = np.array([isinstance(key, Parked) for key in keys])
    on, off = ([keys[i] for i in np.flatnonzero(mask)] for mask in (~parked, parked))
    return on, counts[~parked], off, counts[parked]


def lot_states(layout: Layout, lot: Parked, place: str) -> Ints:
    """Return the reservoirs that a count of `lot` covers."""
    if lot is PARKED and layout.reservoirs:
        return len(layout.states) + np.arange(len(layout.reservoirs))
    return np.array([layout.find(lot, place)])
