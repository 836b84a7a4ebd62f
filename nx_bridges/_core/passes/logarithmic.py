"""Logarithmic arithmetic: any range, at several times the cost."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints, group_softmax, group_sum
from ..chain import ALL
from ..partition import Partition
from .base import Lane

_POLICY_BYTES = 2**28


class LogLane(Lane):
    """Backward messages are logs. The forward message is the marginal, moved by the policy."""

    def _prepare(self) -> None:
        chain = self.chain
        self._src, self._dst = chain.ends(self.shape[0])
        self._cells = self.shape[0] * chain.size
        self._log_scale = np.zeros((chain.steps + 1, self.shape[0], 1))
        self._policies: dict[int, Floats] = {}
        self._store = 8 * chain.steps * chain.commodities * len(chain.src) <= _POLICY_BYTES

    def _last(self) -> Floats:
        return self.tilt.on_states(self.chain.steps, np.zeros(self.shape), self.lane)

    def _choose(self, t: int, after: Floats) -> tuple[Floats, Floats]:
        logs = self.tilt.on_arcs(t, self.chain.weights(t, self.lane), self.lane)
        logs = logs + after.take(self.chain.dst, axis=1)
        shares, totals = group_softmax(logs.ravel(), self._src, self._cells)
        if not self._store:
            self._policies.clear()
        self._policies[t] = shares.reshape(logs.shape)
        return self._policies[t], totals.reshape(self.shape)

    def _pull(self, t: int, after: Floats) -> Floats:
        message = self.tilt.on_states(t, self._choose(t, after)[1], self.lane)
        top = message.max(axis=1, keepdims=True)
        top[top == -np.inf] = 0.0
        self._log_scale[t] = self._log_scale[t + 1] + top
        return message - top

    def _push(self, t: int, before: Floats) -> Floats:
        flows = before.take(self.chain.src, axis=1) * self.policy(t)
        return group_sum(flows.ravel(), self._dst, self._cells).reshape(self.shape)

    @classmethod
    def start(cls, lanes: Sequence["LogLane"], groups: Partition) -> Floats:
        futures = np.concatenate([lane.backward(0) + lane._log_scale[0] for lane in lanes])
        logs = lanes[0].chain.log_start + futures
        shares, totals = group_softmax(logs.ravel(), groups.group.ravel(), len(groups.mass))
        first = shares.reshape(logs.shape) * groups.mass[groups.group]
        for lane in lanes:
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
