"""The size of each commodity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, brief
from .._values import is_mapping
from .base import Observation, Rows, Setting


@dataclass(frozen=True, eq=False, repr=False)
class Total(Observation):
    """The exact size of the listed commodities, parked agents included.

    Parameters
    ----------
    counts : mapping
        ``{commodity: count}``. The key None counts all agents.

    Examples
    --------
    >>> G = nx.cycle_graph(3)
    >>> cars = nxb.Total({"car": 8})
    >>> result = nxb.solve(G, {0: 10}, None, 2, commodities=["car", "bus"], observations=[cars])
    >>> round(result.totals["bus"], 6)
    2.0
    """

    counts: Any

    def _rows(self, setting: Setting, place: str) -> Iterator[Rows]:
        if not is_mapping(self.counts):
            raise InputError(f"{place} must be {{commodity: count}}, not {brief(self.counts)}.")
        names, counts = setting.entries(self.counts, place)
        index = np.arange(setting.chain.size)
        for i, name in enumerate(names):
            k = setting.commodities.select(name, place)
            yield Rows(
                [name],
                counts[i : i + 1],
                np.zeros(1),
                index,
                np.zeros_like(index),
                0,
                None,
                k,
                covers="all",
            )
