"""What both arithmetics share: the order of the passes, and what can be read from them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ..arrays import Floats, Ints
from ..chain import ALL, Chain
from ..constraints import Tilt
from ..partition import Partition
from .tape import Tape


class Lane(ABC):
    """The messages of some commodities. Lanes meet only at step 0, so each can have a thread.

    Arrays have one row per commodity. `keep` lists the steps whose messages are worth storing.
    """

    def __init__(self, chain: Chain, tilt: Tilt, lane: slice, keep: set[int]) -> None:
        self.chain, self.tilt, self.lane = chain, tilt, lane
        self.shape = (lane.stop - lane.start, chain.size)
        self._keep = keep
        self._prepare()
        self._backward = Tape(self._last(), chain.steps, {chain.steps - t for t in keep})
        self.backward(0)

    def backward(self, t: int) -> Floats:
        """Return the weight of all futures from each cell at step t, its own tilt included."""
        steps = self.chain.steps
        return self._backward.get(steps - t, lambda i, after: self._pull(steps - 1 - i, after))

    def begin(self, first: Any) -> None:
        """Set the forward message of step 0."""
        self._forward = Tape(first, self.chain.steps, self._keep)

    def forward(self, t: int) -> Any:
        """Return the forward message of step t."""
        return self._forward.get(t, self._push)

    @classmethod
    @abstractmethod
    def start(cls, lanes: Sequence[Any], groups: Partition) -> Floats:
        """Begin every lane so that each group has its mass, and return the groups' log weights."""

    @abstractmethod
    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        """Return the mass on `states` at step t."""

    @abstractmethod
    def flows(self, t: int, arcs: Ints | slice = ALL) -> Floats:
        """Return the mass that takes `arcs` from step t to t + 1."""

    @abstractmethod
    def policy(self, t: int) -> Floats:
        """Return each arc's probability given its source, or 0 where no future is left."""

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def _last(self) -> Floats: ...

    @abstractmethod
    def _pull(self, t: int, after: Floats) -> Floats: ...

    @abstractmethod
    def _push(self, t: int, before: Any) -> Any: ...
