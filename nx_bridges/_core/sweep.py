"""One backward and one forward pass over all commodities."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any, TypeVar

import numpy as np

from .arrays import Floats, log
from .chain import Chain
from .constraints import Partition, Scalings
from .messages import LogMessages, Messages, OutOfRange, ScaledMessages

T = TypeVar("T")

MESSAGE_BYTES = 2**27
"""Messages are checkpointed when one direction's would take more than this."""
_ARCS_PER_THREAD = 40_000


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Sweep:
    """The path law ``prior * exp(scalings)``, scaled so that each starting group has its mass.

    Arrays have one row per commodity. With `keep_all`, any step can be read again cheaply.
    """

    def __init__(
        self,
        chain: Chain,
        scalings: Scalings,
        groups: Partition,
        *,
        logarithmic: bool = False,
        threads: int = 1,
        keep_all: bool = False,
    ) -> None:
        self.chain, self.scalings, self.groups = chain, scalings, groups
        work = chain.commodities * len(chain.src)
        count = max(1, min(threads, chain.commodities, work // _ARCS_PER_THREAD))
        cuts = [chain.commodities * i // count for i in range(count + 1)]
        self._slices = [slice(a, b) for a, b in pairwise(cuts)]
        room = MESSAGE_BYTES // (8 * chain.log_start.size)
        keep = {0, *scalings.states, *(t + 1 for t in scalings.arcs)}
        middle = max(scalings.states, default=0) // 2  # where the preconditioner reads the flux
        keep |= {middle, middle + 1}
        if keep_all and chain.steps < room:
            keep = set(range(chain.steps + 1))
        self._keep = keep if len(keep) <= max(room, 6) else set()
        if not logarithmic:
            try:
                self._run(ScaledMessages)
            except OutOfRange:
                logarithmic = True
        if logarithmic:
            self._run(LogMessages)
        self.logarithmic = logarithmic

    def _run(self, kind: type[Messages]) -> None:
        self.parts = _each(
            lambda lane: kind(self.chain, self.scalings, lane, self._keep), self._slices
        )
        self.log_totals = kind.start(self.parts, self.groups)
        """The log weight of each starting group."""
        first, *others = _each(self._measure, self.parts)
        self.occupancy: Floats = sum(others, first)
        """The mass on every counted place."""

    def _measure(self, lane: Messages) -> Floats:
        occupancy = np.zeros(len(self.scalings.values))
        for t in sorted({*self.scalings.states, *self.scalings.arcs}):
            for slots, read in (
                (self.scalings.states, lane.marginal),
                (self.scalings.arcs, lane.flows),
            ):
                if (slot := slots.get(t)) is not None:
                    mass, out = read(t, slot.index), slot.view(occupancy, lane.lane)
                    out += mass if len(out) == len(mass) else mass.sum(axis=0)
        lane.forward(self.chain.steps)  # only a whole pass proves that the range sufficed
        return occupancy

    def marginal(self, t: int) -> Floats:
        """Return the mass on each state at step t."""
        return np.concatenate([lane.marginal(t) for lane in self.parts])

    def flows(self, t: int) -> Floats:
        """Return the mass that takes each arc from step t to t + 1."""
        return np.concatenate([lane.flows(t) for lane in self.parts])

    def pooled_flows(self, t: int) -> Floats:
        """Return `flows` summed over the commodities."""
        first, *others = _each(lambda lane: reduce(iadd, lane.flows(t)), self.parts)
        return reduce(iadd, others, first)

    def policy(self, t: int) -> Floats:
        """Return each arc's probability given its source, or 0 where no future is left."""
        return np.concatenate([lane.policy(t) for lane in self.parts])

    def log_first(self) -> Floats:
        """Return the log of the forward message at step 0, before the scalings of that step."""
        held = self.log_totals > -np.inf
        scale = np.where(held, log(self.groups.mass) - np.where(held, self.log_totals, 0), -np.inf)
        return self.chain.log_start + scale[self.groups.group]

    def total_flows(self) -> Floats:
        """Return `flows` summed over the steps."""

        def add_up(lane: Messages) -> Floats:
            total = lane.flows(0)
            for t in range(1, self.chain.steps):
                total += lane.flows(t)
            return total

        return np.concatenate(_each(add_up, self.parts))


def _each(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Do `work` on the items at once, the first on this thread. scipy releases the GIL."""

    def quietly(item: Any) -> T:
        with np.errstate(under="ignore"):
            return work(item)

    if len(items) == 1:
        return [quietly(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = [pool.submit(quietly, item) for item in items[1:]]
        return [quietly(items[0]), *(other.result() for other in others)]
