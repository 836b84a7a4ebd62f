"""A sweep: one backward and one forward pass of Algorithm 1, over all commodities.

This module picks the arithmetic, shares the commodities out among threads, and says which
messages to store. The recursions themselves are in `messages`.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from threading import Lock
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats, finite, log
from .chain import Chain
from .constraints import Partition, Scalings
from .messages import LogMessages, OutOfRange, PlainPrior, ScaledMessages, StepMessages

T = TypeVar("T")

MESSAGE_BYTES = 2**27
"""Messages are checkpointed when one direction's would take more than this."""
_CACHE_BYTES = 2**22
"""Messages that fit the processor's cache cost nothing to store, so all are kept."""
_SAFE_LOG = -500.0
"""Doubles lose digits below e^-708. The margin is for the rescaling of kernels and messages."""
_ARCS_PER_THREAD = 40_000
"""A product over fewer arcs is shorter than the wait for the interpreter's lock."""


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Absorbed(NamedTuple):
    """A path law that serves as the prior of later sweeps, with its scalings and its log Z_g."""

    priors: list[PlainPrior]
    values: Floats
    log_totals: Floats


class Sweep:
    """The path law ``prior * exp(scalings)``, scaled so that each starting group has its mass.

    It runs in plain arithmetic, on the chain or else on the law `near`, and again in logarithms
    if that leaves a double's range. Arrays have one row per commodity. With `keep_all`, any step
    can be read again cheaply. Several threads may read it at once.
    """

    def __init__(
        self,
        chain: Chain,
        scalings: Scalings,
        groups: Partition,
        *,
        logarithmic: bool = False,
        near: Absorbed | None = None,
        threads: int = 1,
        keep_all: bool = False,
    ) -> None:
        self.chain, self.scalings, self.groups = chain, scalings, groups
        self._reading = Lock()  # A read may recompute messages and move the checkpoints.
        work = chain.commodities * len(chain.src)
        count = max(1, min(threads, chain.commodities, work // _ARCS_PER_THREAD))
        cuts = [chain.commodities * i // count for i in range(count + 1)]
        slices = [slice(a, b) for a, b in pairwise(cuts)]
        keep = _steps_to_keep(chain, scalings, MESSAGE_BYTES if keep_all else _CACHE_BYTES)
        with np.errstate(under="ignore"):
            if not logarithmic:
                try:
                    self._run_plain(slices, keep, near)
                except OutOfRange:
                    logarithmic = True
            if logarithmic:
                self._run(in_threads(lambda ks: LogMessages(chain, scalings, ks, keep), slices))
        self.logarithmic = logarithmic

    def _run_plain(self, slices: list[slice], keep: set[int], near: Absorbed | None) -> None:
        chain, scalings = self.chain, self.scalings
        if near is not None:
            scalings = replace(scalings, values=scalings.values - near.values)

        def backward_pass(i: int) -> StepMessages:
            prior = PlainPrior.from_chain(chain, slices[i]) if near is None else near.priors[i]
            return ScaledMessages(chain, scalings, slices[i], keep, prior)

        self._run(in_threads(backward_pass, range(len(slices))))
        if near is not None:
            self.log_totals += near.log_totals

    def _run(self, parts: list[Any]) -> None:
        """Fit step 0 and run the forward pass of `parts`, whose backward pass is done."""
        self._parts = parts
        self.log_totals: Floats = parts[0].start(parts, self.groups)
        """The log weight of each starting group."""
        self.occupancy: Floats = reduce(iadd, in_threads(self._forward_pass, parts))
        """The mass on every counted place."""

    def _forward_pass(self, part: StepMessages) -> Floats:
        scalings, occupancy = self.scalings, np.zeros(len(self.scalings.values))
        for t in sorted({*scalings.states, *scalings.arcs}):
            if t in scalings.states:
                states = scalings.states[t]
                states.add(occupancy, part.marginal(t, states.index), part.ks)
            if t in scalings.arcs:
                scalings.arcs[t].add(occupancy, part.counted_flows(t), part.ks)
        part.forward(self.chain.steps)  # Only a whole pass proves that no mass was lost.
        return occupancy

    def absorbed(self) -> Absorbed:
        """Return this logarithmic sweep's law, to be passed as `near`."""
        totals = finite(self.log_totals)
        priors = [part.absorbed(totals[self.groups.group]) for part in self._parts]
        return Absorbed(priors, finite(self.scalings.values), totals)

    def _read(self, read: Callable[[StepMessages], Floats]) -> Floats:
        with self._reading, np.errstate(under="ignore"):
            return np.concatenate([read(part) for part in self._parts])

    def marginal(self, t: int) -> Floats:
        """Return the mass on each state at step t."""
        return self._read(lambda part: part.marginal(t))

    def flows(self, t: int) -> Floats:
        """Return the mass that takes each arc from step t to t + 1."""
        return self._read(lambda part: part.flows(t))

    def policy(self, t: int) -> Floats:
        """Return each arc's probability given its source, or 0 where no future is left."""
        with self._reading, np.errstate(under="ignore"):
            return np.concatenate([part.policy(t) for part in self._without_underflow])

    @cached_property
    def _without_underflow(self) -> list[StepMessages]:
        """Return backward messages that are right even at the states where nobody goes.

        Plain arithmetic guarantees only that no mass was lost, so a message may have underflowed
        where there is no mass. If so, it was within one step's range of the smallest double one
        step earlier. Where any message is that small, all are computed again in logarithms.
        """
        chain, scalings = self.chain, self.scalings
        if not self.logarithmic:
            weights, factors = (
                logs.max(initial=0.0) - logs.min(initial=0.0, where=logs > -np.inf)
                for logs in (chain.log_weight, scalings.values)
            )
            messages = (p.backward(t) for t in range(chain.steps, 0, -1) for p in self._parts)
            least = min(float(m.min(initial=1.0, where=m > 0)) for m in messages)
            if np.log(least) - weights - 2 * factors < _SAFE_LOG:
                return [LogMessages(chain, scalings, slice(0, chain.commodities), set())]
        return self._parts

    def total_flows(self, steps: Iterable[int] | None = None) -> Floats:
        """Return `flows` summed over `steps`, by default all."""
        chosen = list(range(self.chain.steps) if steps is None else steps)
        with self._reading:
            totals = in_threads(lambda part: reduce(iadd, map(part.flows, chosen)), self._parts)
        return np.concatenate(totals)

    def log_first(self) -> Floats:
        """Return log phi_hat(0), before the scaling of that step."""
        scale = log(self.groups.mass) - finite(self.log_totals)
        scale[self.log_totals == -np.inf] = -np.inf
        return self.chain.log_start + scale[self.groups.group]


def _steps_to_keep(chain: Chain, scalings: Scalings, room: int) -> set[int]:
    """Return all steps if their messages fit in `room` bytes, else those that will be read."""
    message_bytes = 8 * chain.log_start.size
    if message_bytes * (chain.steps + 1) <= min(room, MESSAGE_BYTES):
        return set(range(chain.steps + 1))
    middle = max(scalings.states, default=0) // 2  # The preconditioner reads the flux here.
    keep = {0, middle, middle + 1, *scalings.states, *(t + 1 for t in scalings.arcs)}
    return keep if len(keep) <= max(MESSAGE_BYTES // message_bytes, 6) else set()


def in_threads(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Do `work` on the items at once, the first on this thread. SciPy releases the GIL.

    Every thread treats float errors as the caller does, but ignores underflow.
    """
    settings: Any = np.geterr() | {"under": "ignore"}

    def quietly(item: Any) -> T:
        with np.errstate(**settings):
            return work(item)

    if len(items) == 1:
        return [quietly(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = [pool.submit(quietly, item) for item in items[1:]]
        return [quietly(items[0]), *(other.result() for other in others)]
