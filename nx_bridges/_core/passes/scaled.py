"""Plain arithmetic with a running scale: one sparse product a step.

Weights and backward messages are kept at or below 1, so underflow takes at most 1e-308 from any of
them. The mass lost is that times the forward message it meets. Forward messages are therefore
checked against `_CEILING`: a pass that ends without `OutOfRange` is exact to rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, group_sum, log, ratio
from ..chain import ALL
from ..partition import Partition
from .base import Lane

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


class ScaledLane(Lane):
    """A forward message is a pair: before and after the step's own factor."""

    def _prepare(self) -> None:
        chain, count = self.chain, self.shape[0]
        made: dict[Any, _Kernel] = {}
        self._kernels = []
        for t in range(chain.steps):
            key = (chain.phase(t), self.tilt.arcs.get(t))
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
        chain, prior, slot = self.chain, self._prior_kernel(t), self.tilt.arcs.get(t)
        if slot is None:
            return prior
        logs = chain.weights(t, self.lane)[:, slot.index] - prior.log_scale[:, None]
        logs += slot.view(self.tilt.values, self.lane)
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
        slot = self.tilt.states.get(t)
        if slot is not None:
            logs = slot.view(self.tilt.values, self.lane)
            top = _finite(logs.max(axis=1))
            if isinstance(slot.index, slice):
                logs, log_scale = logs - top[:, None], log_scale + top
            elif top.max() > _LARGEST_TILT:
                raise OutOfRange
            self._factors[t] = np.exp(logs)
            message[:, slot.index] *= self._factors[t]
        if slot is not None or t in self.tilt.arcs or t % _RESCALE_EVERY == 0:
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
            leaving[:, self.tilt.states[t].index] *= self._factors[t]
        if (t in self._factors or t in self.tilt.arcs) and leaving.max() > _CEILING:
            raise OutOfRange
        return arrived, leaving

    def _push(self, t: int, before: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        arrived = self._kernels[t].transpose @ before[1].ravel()
        return self._release(t + 1, arrived.reshape(self.shape))

    @classmethod
    def start(cls, lanes: Sequence["ScaledLane"], groups: Partition) -> Floats:
        scale = np.concatenate([lane._log_scale[0] for lane in lanes])
        prior = lanes[0].chain.log_start + scale[:, None]
        top = float(_finite(prior.max(keepdims=True))[0, 0])
        prior -= top
        np.exp(prior, out=prior)
        weight = np.concatenate([lane.backward(0) for lane in lanes])
        weight *= prior
        total = group_sum(weight.ravel(), groups.group.ravel(), len(groups.mass))
        if (total * _CEILING < groups.mass).any():
            raise OutOfRange
        prior *= ratio(groups.mass, total).take(groups.group, out=weight, mode="clip")
        for lane in lanes:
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
