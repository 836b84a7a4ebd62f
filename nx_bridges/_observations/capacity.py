"""Upper bounds on the agents in a state."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._values import whole
from .base import Observation, Rows, Setting
from .snapshot import lot_states, split_parked


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(Observation):
    """The most agents that the listed states may hold.

    Parameters
    ----------
    limits : mapping, Series, attribute name or number
        ``{state: agents}``, parking states included. A number limits every state on the network.
    t : int, optional
        The step at which the limits hold. By default they hold at every step from 0 to `steps`.
    commodity : optional
        Limit only this one.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[nxb.Capacity({"b": 2})])
    >>> round(result.marginal(1)["c"], 6)
    8.0
    """

    limits: Any
    t: int | None = None
    commodity: Hashable = None

    def _rows(self, setting: Setting, place: str) -> Iterator[Rows]:
        layout, steps = setting.layout, setting.chain.steps
        k = setting.commodities.select(self.commodity, place)
        given = [self.limits] * len(layout.states) if isinstance(self.limits, Real) else self.limits
        states, limits, lots, lot_limits = split_parked(*setting.entries(given, place))
        parts = [(states, limits, layout.find_all(states, place), np.arange(len(states)))]
        for i, lot in enumerate(lots):
            where = lot_states(layout, lot, place)
            parts.append(([lot], lot_limits[i : i + 1], where, np.zeros_like(where)))
        times = range(steps + 1) if self.t is None else [whole(self.t, f"{place}: t", 0, steps)]
        for keys, counts, index, row in parts:
            exact = np.zeros(len(keys))
            for t in times:
                yield Rows(keys, counts, exact, index, row, t, None, k, upper=True)
