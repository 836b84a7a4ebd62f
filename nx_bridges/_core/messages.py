"""What both arithmetics share: the order of the passes, and what can be read from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from math import isqrt
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Ints, group_softmax, group_sum, log, ratio
from .chain import ALL, Chain
from .constraints import Partition, Scalings


class Messages(ABC):
    """The messages of some commodities. Lanes meet only at step 0, so each can have a thread.

    Arrays have one row per commodity. `keep` lists the steps whose messages are worth storing.
    """

    def __init__(self, chain: Chain, scalings: Scalings, lane: slice, keep: set[int]) -> None:
        self.chain, self.scalings, self.lane = chain, scalings, lane
        self.shape = (lane.stop - lane.start, chain.size)
        self._keep = keep
        self._prepare()
        self._backward = Checkpoints(self._last(), chain.steps, {chain.steps - t for t in keep})
        self.backward(0)

    def backward(self, t: int) -> Floats:
        """Return the weight of all futures from each cell at step t, its own scalings included."""
        steps = self.chain.steps
        return self._backward.get(steps - t, lambda i, after: self._pull(steps - 1 - i, after))

    def begin(self, first: Any) -> None:
        """Set the forward message of step 0."""
        self._forward = Checkpoints(first, self.chain.steps, self._keep)

    def forward(self, t: int) -> Any:
        """Return the forward message of step t."""
        return self._forward.get(t, self._push)

    @classmethod
    @abstractmethod
    def start(cls, parts: Sequence[Any], groups: Partition) -> Floats:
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


_CEILING = 1e230
_LARGEST_TILT = 100.0
_RESCALE_EVERY = 8


class OutOfRange(ArithmeticError):
    """The messages do not fit a double."""


class _Kernel:
    """One step's weights as a block-diagonal matrix, divided by ``exp(log_scale)``.

    Coordinate format serves both directions from the same arrays, and on short irregular rows its
    product is faster than CSR's, whose inner loop the processor cannot predict.
    """

    def __init__(self, data: Floats, log_scale: Floats, ends: tuple[Ints, Ints], size: int) -> None:
        self.data, self.log_scale = data, log_scale
        cells = len(data) * size
        self.matrix = sp.coo_matrix((data.ravel(), ends), shape=(cells, cells))
        self.transpose = self.matrix.T


class ScaledMessages(Messages):
    """A forward message is a pair: before and after the step's own factor."""

    def _prepare(self) -> None:
        chain, count = self.chain, self.shape[0]
        made: dict[Any, _Kernel] = {}
        self._kernels = []
        for t in range(chain.steps):
            key = (chain.phase(t), self.scalings.arcs.get(t))
            if key not in made:
                made[key] = self._tilted_kernel(t)
            self._kernels.append(made[key])
        self._factors: dict[int, Floats] = {}
        self._divisor: dict[int, Floats] = {}
        self._log_scale = np.zeros((chain.steps + 1, count))

    def _prior_kernel(self, t: int) -> _Kernel:
        chain = self.chain
        key = ("kernel", self.lane.start, self.lane.stop, chain.phase(t))
        if key not in chain.cache:
            logs = chain.weights(t, self.lane)
            top = _finite(logs.max(axis=1, initial=-np.inf))
            data = logs - top[:, None]
            np.exp(data, out=data)
            rows = np.maximum(group_sum(data, chain.src, chain.size).max(axis=1), 1.0)
            data /= rows[:, None]
            chain.cache[key] = _Kernel(data, top + np.log(rows), chain.ends(len(data)), chain.size)
        return chain.cache[key]

    def _tilted_kernel(self, t: int) -> _Kernel:
        chain, prior, slot = self.chain, self._prior_kernel(t), self.scalings.arcs.get(t)
        if slot is None:
            return prior
        logs = chain.weights(t, self.lane)[:, slot.index] - prior.log_scale[:, None]
        logs += slot.view(self.scalings.values, self.lane)
        if logs.max() > _LARGEST_TILT:
            raise OutOfRange
        data = prior.data.copy()
        data[:, slot.index] = np.exp(logs)
        return _Kernel(data, prior.log_scale, chain.ends(len(data)), chain.size)

    def _last(self) -> Floats:
        return self._absorb(self.chain.steps, np.ones(self.shape), np.zeros(self.shape[0]))

    def _pull(self, t: int, after: Floats) -> Floats:
        kernel = self._kernels[t]
        message = (kernel.matrix @ after.ravel()).reshape(self.shape)
        return self._absorb(t, message, self._log_scale[t + 1] + kernel.log_scale)

    def _absorb(self, t: int, message: Floats, log_scale: Floats) -> Floats:
        """Multiply a backward message by the factor of step t, and rescale it where due."""
        slot = self.scalings.states.get(t)
        if slot is not None:
            logs = slot.view(self.scalings.values, self.lane)
            top = _finite(logs.max(axis=1))
            if isinstance(slot.index, slice):
                logs, log_scale = logs - top[:, None], log_scale + top
            elif top.max() > _LARGEST_TILT:
                raise OutOfRange
            self._factors[t] = np.exp(logs)
            message[:, slot.index] *= self._factors[t]
        if slot is not None or t in self.scalings.arcs or t % _RESCALE_EVERY == 0:
            divisor = message.max(axis=1, keepdims=True)
            divisor[divisor == 0] = 1.0
            if divisor.min() < 1 / _CEILING:
                raise OutOfRange
            message *= 1 / divisor
            self._divisor[t] = divisor
            log_scale = log_scale + np.log(divisor[:, 0])
        self._log_scale[t] = log_scale
        return message

    def _release(self, t: int, arrived: Floats) -> tuple[Floats, Floats]:
        """Do to a forward message what `_absorb` did to the backward one."""
        if t not in self._divisor:
            return arrived, arrived
        if (arrived.max(axis=1, keepdims=True) > _CEILING * np.minimum(self._divisor[t], 1)).any():
            raise OutOfRange
        leaving = arrived * (1 / self._divisor[t])
        if t in self._factors:
            leaving[:, self.scalings.states[t].index] *= self._factors[t]
        if (t in self._factors or t in self.scalings.arcs) and leaving.max() > _CEILING:
            raise OutOfRange
        return arrived, leaving

    def _push(self, t: int, before: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        arrived = self._kernels[t].transpose @ before[1].ravel()
        return self._release(t + 1, arrived.reshape(self.shape))

    @classmethod
    def start(cls, parts: Sequence["ScaledMessages"], groups: Partition) -> Floats:
        scale = np.concatenate([lane._log_scale[0] for lane in parts])
        prior = parts[0].chain.log_start + scale[:, None]
        top = float(_finite(prior.max(keepdims=True))[0, 0])
        prior -= top
        np.exp(prior, out=prior)
        weight = np.concatenate([lane.backward(0) for lane in parts])
        weight *= prior
        total = group_sum(weight.ravel(), groups.group.ravel(), len(groups.mass))
        if (total * _CEILING < groups.mass).any():
            raise OutOfRange
        prior *= ratio(groups.mass, total).take(groups.group, out=weight, mode="clip")
        for lane in parts:
            lane.begin(lane._release(0, prior[lane.lane]))
        return log(total) + top

    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        return _pick(self.forward(t)[0], states) * _pick(self.backward(t), states)

    def flows(self, t: int, arcs: Ints | slice = ALL) -> Floats:
        flows = self.backward(t + 1).take(self.chain.dst[arcs], axis=1)
        flows *= _pick(self._kernels[t].data, arcs)
        flows *= self.forward(t)[1].take(self.chain.src[arcs], axis=1)
        return flows

    def policy(self, t: int) -> Floats:
        chain = self.chain
        weight = self._kernels[t].data * self.backward(t + 1).take(chain.dst, axis=1)
        return ratio(weight, group_sum(weight, chain.src, chain.size).take(chain.src, axis=1))


def _finite(logs: Floats) -> Floats:
    return np.where(logs > -np.inf, logs, 0.0)


def _pick(values: Floats, columns: Ints | slice) -> Floats:
    return values[:, columns] if isinstance(columns, slice) else values.take(columns, axis=1)


_POLICY_BYTES = 2**28


class LogMessages(Messages):
    """Backward messages are logs. The forward message is the marginal, moved by the policy."""

    def _prepare(self) -> None:
        chain = self.chain
        self._src, self._dst = chain.ends(self.shape[0])
        self._cells = self.shape[0] * chain.size
        self._log_scale = np.zeros((chain.steps + 1, self.shape[0], 1))
        self._policies: dict[int, Floats] = {}
        self._store = 8 * chain.steps * chain.commodities * len(chain.src) <= _POLICY_BYTES

    def _last(self) -> Floats:
        return self.scalings.on_states(self.chain.steps, np.zeros(self.shape), self.lane)

    def _choose(self, t: int, after: Floats) -> tuple[Floats, Floats]:
        logs = self.scalings.on_arcs(t, self.chain.weights(t, self.lane), self.lane)
        logs = logs + after.take(self.chain.dst, axis=1)
        shares, totals = group_softmax(logs.ravel(), self._src, self._cells)
        if not self._store:
            self._policies.clear()
        self._policies[t] = shares.reshape(logs.shape)
        return self._policies[t], totals.reshape(self.shape)

    def _pull(self, t: int, after: Floats) -> Floats:
        message = self.scalings.on_states(t, self._choose(t, after)[1], self.lane)
        top = message.max(axis=1, keepdims=True)
        top[top == -np.inf] = 0.0
        self._log_scale[t] = self._log_scale[t + 1] + top
        return message - top

    def _push(self, t: int, before: Floats) -> Floats:
        flows = before.take(self.chain.src, axis=1) * self.policy(t)
        return group_sum(flows.ravel(), self._dst, self._cells).reshape(self.shape)

    @classmethod
    def start(cls, parts: Sequence["LogMessages"], groups: Partition) -> Floats:
        futures = np.concatenate([lane.backward(0) + lane._log_scale[0] for lane in parts])
        logs = parts[0].chain.log_start + futures
        shares, totals = group_softmax(logs.ravel(), groups.group.ravel(), len(groups.mass))
        first = shares.reshape(logs.shape) * groups.mass[groups.group]
        for lane in parts:
            lane.begin(first[lane.lane])
        return totals

    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        return self.forward(t)[:, states]

    def flows(self, t: int, arcs: Ints | slice = ALL) -> Floats:
        return self.forward(t).take(self.chain.src[arcs], axis=1) * self.policy(t)[:, arcs]

    def policy(self, t: int) -> Floats:
        if t in self._policies:
            return self._policies[t]
        return self._choose(t, self.backward(t + 1))[0]


T = TypeVar("T")


class Checkpoints(Generic[T]):
    """Gives ``value[i]`` of ``value[i + 1] = advance(i, value[i])``.

    At first it holds only those in `keep` and the latest, so that a sweep reuses a few warm
    buffers. Once an earlier one is asked for, it also holds checkpoints and a segment, each about
    the square root of `length`. Reading it backwards then computes each value twice more.

    `advance` comes with each read, so that a tape does not keep its owner alive.
    """

    def __init__(self, first: T, length: int, keep: Container[int]) -> None:
        self._stride = isqrt(length) + 1
        self._keep = keep
        self._kept = {0: first}
        self._recent: dict[int, T] = {}
        self._farthest, self._revisited = 0, False

    def get(self, position: int, advance: Callable[[int, T], T]) -> T:
        known = position
        while known not in self._kept and known not in self._recent:
            known -= 1
        self._revisited |= known < position <= self._farthest
        self._farthest = max(self._farthest, position)
        value = self._kept[known] if known in self._kept else self._recent[known]
        for i in range(known + 1, position + 1):
            value = advance(i - 1, value)
            if i in self._keep or (self._revisited and i % self._stride == 0):
                self._kept[i] = value
            else:
                self._recent[i] = value
                if len(self._recent) > (self._stride if self._revisited else 1):
                    del self._recent[next(iter(self._recent))]
        return value
