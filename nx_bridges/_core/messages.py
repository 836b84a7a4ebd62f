"""The Schrödinger system: the two recursions, and the path law that they give.

For commodity k with kernel A_k, the paper's backward and forward messages are::

    phi(t, i, k)          = sum_j A_k(i, j) phi(t + 1, j, k)          `_pull`
    phi_hat(t + 1, j, k)  = sum_i A_k(i, j) phi_hat(t, i, k)          `_push`

They begin at ``phi(N) = scaling of step N`` and ``phi_hat(0, i, k) = p_k r_k(i) * scaling of step
0``, and `start` picks the latter so that ``sum_k phi(0) phi_hat(0) = mu_0``. Then::

    mu_t^k(i)     = phi(t, i, k) phi_hat(t, i, k)                     `marginal`
    pi_t^k(i, j)  = A_k(i, j) phi(t + 1, j, k) / phi(t, i, k)         `policy`

At step 0 the paper puts p_k r_k into phi instead, and pools it over k, as `sinkhorn` writes it.
The product is the same.

The paper scales only the first and the last step. Here any counted state or arc has a scaling,
which multiplies its entries of A_k in that step. With parking, A is the augmented kernel of
`chain`, and the messages' last entries are the paper's psi and psi_hat.

`ScaledMessages` computes this in plain numbers, and `LogMessages` in logarithms. Once the latter
has run, its policies can stand in for A (`LogMessages.absorbed`), and plain numbers serve again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from copy import copy
from math import isqrt
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Ints, finite, group_softmax, group_sum, log, ratio
from .chain import ALL, Chain
from .constraints import Partition, Places, Scalings

T = TypeVar("T")

_CEILING = 1e230
"""The largest forward message allowed. Underflow takes at most 1e-308 from a backward message, and
the mass that is lost is that times the forward message."""
_LARGEST_GROWTH = 100.0
"""Between two checks, the scalings may multiply a message by e to this power. The mass that is
lost then stays below 1e-308 * _CEILING * e^100, which is under 1e-34."""
RESCALE_EVERY = 24
"""Rescaling costs a third of a product, and messages seldom shrink by 1e230 in so few steps."""
DENSE_SPEED_UP = 6
"""An entry of a sparse product costs about as much as this many entries of a dense one."""
_POLICY_BYTES = 2**28
"""The policies of all steps are stored if they fit in this memory, and are otherwise recomputed."""


class OutOfRange(ArithmeticError):
    """The messages do not fit a double."""


class _Checkpoints(Generic[T]):
    """Gives ``value[i]`` of a recursion ``value[i + 1] = advance(i, value[i])`` in little memory.

    At first it holds only those in `keep` and the latest, so that a sweep reuses a few warm
    buffers. Once an earlier one is asked for, it also holds checkpoints and a segment, each about
    the square root of `length`. Reading it backwards then computes each value twice more.

    `advance` comes with each read, so that the checkpoints do not keep their owner alive.
    """

    def __init__(self, first: T, length: int, keep: Container[int]) -> None:
        self._stride = isqrt(length) + 1
        self._keep = keep
        self._kept = {0: first}
        self._recent: dict[int, T] = {}
        self._farthest = 0
        self._revisited = False

    def get(self, position: int, advance: Callable[[int, T], T]) -> T:
        if position in self._kept:
            return self._kept[position]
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


class StepMessages(ABC):
    """The messages of the commodities `ks`. Commodities meet only at step 0.

    Arrays have one row per commodity. `keep` lists the steps whose messages are worth storing.
    """

    def __init__(self, chain: Chain, scalings: Scalings, ks: slice, keep: set[int]) -> None:
        self.chain, self.scalings, self.ks = chain, scalings, ks
        self.shape = (ks.stop - ks.start, chain.size)
        self._keep = keep
        self._backward = _Checkpoints(self._last(), chain.steps, {chain.steps - t for t in keep})
        self.backward(0)

    def backward(self, t: int) -> Floats:
        """Return phi(t) up to a factor: the weight of all futures, step t's scaling included."""
        steps = self.chain.steps
        return self._backward.get(steps - t, lambda i, after: self._pull(steps - 1 - i, after))

    def begin(self, first: Any) -> None:
        """Set the forward message of step 0."""
        self._forward = _Checkpoints(first, self.chain.steps, self._keep)

    def forward(self, t: int) -> Any:
        """Return the forward message of step t."""
        return self._forward.get(t, self._push)

    @classmethod
    @abstractmethod
    def start(cls, parts: Sequence[Any], groups: Partition) -> Floats:
        """Set phi_hat(0) of all `parts` so that each group has its mass, and return log Z_g."""

    @abstractmethod
    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        """Return the mass on `states` at step t."""

    @abstractmethod
    def flows(self, t: int) -> Floats:
        """Return the mass that takes each arc from step t to t + 1."""

    def counted_flows(self, t: int) -> Floats:
        """Return `flows` on the arcs that are counted in this step."""
        return _pick(self.flows(t), self.scalings.arcs[t].index)

    @abstractmethod
    def policy(self, t: int) -> Floats:
        """Return each arc's probability given its source, or 0 where no future is left."""

    @abstractmethod
    def _last(self) -> Floats:
        """Return the backward message of the last step."""

    @abstractmethod
    def _pull(self, t: int, after: Floats) -> Floats:
        """Return the backward message of step t, from that of t + 1."""

    @abstractmethod
    def _push(self, t: int, before: Any) -> Any:
        """Return the forward message of step t + 1, from that of t."""


class Kernel:
    """One step's weights as a block-diagonal matrix, divided by ``exp(log_scale)``.

    Coordinate format serves both directions from the same arrays, and on short irregular rows its
    product is faster than CSR's, whose inner loop the processor cannot predict.
    """

    def __init__(self, chain: Chain, data: Floats, log_scale: Floats) -> None:
        self.data, self.log_scale = data, log_scale
        self.growth = 0.0
        """No row sums to more than ``exp(growth)``."""
        # SciPy takes longer to check a new matrix than to multiply by it, so all kernels are
        # shallow copies of one matrix.
        if (key := ("pattern", len(data))) not in chain.cache:
            cells = len(data) * chain.size
            pattern = sp.coo_matrix((data.ravel(), chain.ends(len(data))), shape=(cells, cells))
            chain.cache[key] = pattern, pattern.T
        self.matrix, self.transpose = map(copy, chain.cache[key])
        self.matrix.data = self.transpose.data = data.ravel()

    def pull(self, after: Floats) -> Floats:
        """Return A times one message, or times each of a stack of them."""
        return _times(self.matrix, after)

    def push(self, before: Floats) -> Floats:
        """Return A' times one message, or times each of a stack of them."""
        return _times(self.transpose, before)


def _times(matrix: sp.coo_matrix, messages: Floats) -> Floats:
    if messages.size == matrix.shape[0]:
        return (matrix @ messages.ravel()).reshape(messages.shape)
    return (matrix @ messages.reshape(len(messages), -1).T).T.reshape(messages.shape)


class _DenseKernel(Kernel):
    """A kernel that joins so many pairs of states that dense products are the faster."""

    def __init__(self, chain: Chain, data: Floats, log_scale: Floats) -> None:
        self.data, self.log_scale = data, log_scale
        size = chain.size
        self.blocks = group_sum(data, chain.src * size + chain.dst, size**2).reshape(-1, size, size)

    def pull(self, after: Floats) -> Floats:
        return self._times(after, self.blocks.swapaxes(1, 2))

    def push(self, before: Floats) -> Floats:
        return self._times(before, self.blocks)

    @staticmethod
    def _times(messages: Floats, blocks: Floats) -> Floats:
        by_commodity = messages.reshape(-1, *blocks.shape[:2]).swapaxes(0, 1)
        return (by_commodity @ blocks).swapaxes(0, 1).reshape(messages.shape)


class _CountedKernel(Kernel):
    """A kernel whose counted `arcs` are multiplied by ``exp(logs)``."""

    def __init__(self, chain: Chain, prior: Kernel, arcs: Ints | slice, logs: Floats) -> None:
        super().__init__(chain, prior.data.copy(), prior.log_scale)
        self.growth = float(logs.max(initial=0.0))
        if self.growth > _LARGEST_GROWTH:
            raise OutOfRange
        self.counted = _pick(prior.data, arcs) * np.exp(logs)
        self.src, self.dst = chain.src[arcs], chain.dst[arcs]
        for row, weights in zip(self.data, self.counted, strict=True):
            row[arcs] = weights


class PlainPrior(NamedTuple):
    """Some commodities' prior in plain arithmetic: a kernel for each step, and log(p r)."""

    kernels: list[Kernel]
    log_start: Floats

    @classmethod
    def from_chain(cls, chain: Chain, ks: slice) -> "PlainPrior":
        """Return the chain's prior, with each kernel divided so that no row sums to more than 1."""
        if (key := ("kernels", ks.start, ks.stop)) not in chain.cache:
            distinct: dict[int, Kernel] = {}
            constant = chain.log_weight.shape[1] == 1 and not chain.classes
            kind = _DenseKernel if constant and is_dense(chain) else Kernel
            for t in range(chain.steps):
                if chain.phase(t) not in distinct:
                    logs = chain.weights(t, ks)
                    top = finite(logs.max(axis=1, initial=-np.inf))
                    data = logs - top[:, None]
                    np.exp(data, out=data)
                    rows = np.maximum(group_sum(data, chain.src, chain.size).max(axis=1), 1.0)
                    data /= rows[:, None]
                    distinct[chain.phase(t)] = kind(chain, data, top + np.log(rows))
            chain.cache[key] = [distinct[chain.phase(t)] for t in range(chain.steps)]
        return cls(chain.cache[key], chain.log_start[ks])


class ScaledMessages(StepMessages):
    """Plain arithmetic with a running scale: one sparse product a step.

    Weights and backward messages are kept at or below 1, so the mass that underflow loses is
    bounded by the forward messages. Those are checked against `_CEILING`: a pass that ends without
    `OutOfRange` is exact to rounding.

    A forward message is a pair: before and after the step's own scaling.
    """

    def __init__(
        self, chain: Chain, scalings: Scalings, ks: slice, keep: set[int], prior: PlainPrior
    ) -> None:
        self._kernels: list[Any] = list(prior.kernels)
        self._log_start = prior.log_start
        self._rescaled = {*range(0, chain.steps + 1, RESCALE_EVERY), *scalings.states}
        distinct: dict[tuple[Kernel, Places], Kernel] = {}
        growth = 0.0
        for t, arcs in scalings.arcs.items():
            if (key := (prior.kernels[t], arcs)) not in distinct:
                logs = arcs.view(scalings.values, ks)
                distinct[key] = _CountedKernel(chain, prior.kernels[t], arcs.index, logs)
            self._kernels[t] = distinct[key]
            growth += distinct[key].growth
            if growth > _LARGEST_GROWTH:
                self._rescaled.add(t)
                growth = distinct[key].growth
        self._factors: dict[int, Floats] = {}
        self._divisor: dict[int, Floats] = {}
        self._log_scale: dict[int, Floats] = {}
        super().__init__(chain, scalings, ks, keep)

    def _last(self) -> Floats:
        return self._scale_backward(self.chain.steps, np.ones(self.shape))

    def _pull(self, t: int, after: Floats) -> Floats:
        # phi(t) = A phi(t + 1)
        return self._scale_backward(t, self._kernels[t].pull(after))

    def _push(self, t: int, before: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        # phi_hat(t + 1) = A' phi_hat(t)
        return self._scale_forward(t + 1, self._kernels[t].push(before[1]))

    def _scale_backward(self, t: int, message: Floats) -> Floats:
        """Multiply a backward message by the scaling of step t, and rescale it where due."""
        if t not in self._rescaled:
            return message
        log_scale = np.zeros(len(message))
        if (states := self.scalings.states.get(t)) is not None:
            logs = states.view(self.scalings.values, self.ks)
            top = finite(logs.max(axis=1))
            if isinstance(states.index, slice):
                logs, log_scale = logs - top[:, None], top
            elif top.max() > _LARGEST_GROWTH:
                raise OutOfRange
            self._factors[t] = np.exp(logs)
            message[:, states.index] *= self._factors[t]
        divisor = message.max(axis=1, keepdims=True)
        divisor[divisor == 0] = 1.0
        if divisor.min() < 1 / _CEILING:
            raise OutOfRange
        message *= 1 / divisor
        self._divisor[t], self._log_scale[t] = divisor, log_scale + np.log(divisor[:, 0])
        return message

    def _scale_forward(self, t: int, arrived: Floats) -> tuple[Floats, Floats]:
        """Do to a forward message what `_scale_backward` did to the backward one."""
        if t not in self._rescaled:
            return arrived, arrived
        if (arrived.max(axis=1, keepdims=True) > _CEILING * np.minimum(self._divisor[t], 1)).any():
            raise OutOfRange
        leaving = arrived * (1 / self._divisor[t])
        if t in self._factors:
            leaving[:, self.scalings.states[t].index] *= self._factors[t]
            if leaving.max() > _CEILING:
                raise OutOfRange
        return arrived, leaving

    def _log_prior(self) -> Floats:
        """Return log(p r), plus the log of all that the backward message was divided by."""
        logs = [*self._log_scale.values(), *(kernel.log_scale for kernel in self._kernels)]
        return self._log_start + np.sum(logs, axis=0)[:, None]

    @classmethod
    def start(cls, parts: Sequence["ScaledMessages"], groups: Partition) -> Floats:
        # phi_hat(0) = p r mu_0 / sum(p r phi(0)), where the sum runs over each group's cells.
        prior = np.concatenate([part._log_prior() for part in parts])
        top = float(finite(prior.max(keepdims=True))[0, 0])
        prior -= top
        np.exp(prior, out=prior)
        weight = np.concatenate([part.backward(0) for part in parts])
        weight *= prior
        total = group_sum(weight.ravel(), groups.group.ravel(), len(groups.mass))
        if (total * _CEILING < groups.mass).any():
            raise OutOfRange
        prior *= ratio(groups.mass, total).take(groups.group, out=weight, mode="clip")
        for part in parts:
            part.begin(part._scale_forward(0, prior[part.ks]))
        return log(total) + top

    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        # mu_t = phi(t) phi_hat(t)
        return _pick(self.forward(t)[0], states) * _pick(self.backward(t), states)

    def flows(self, t: int) -> Floats:
        return self._along(t, self.chain.src, self._kernels[t].data, self.chain.dst)

    def counted_flows(self, t: int) -> Floats:
        kernel = self._kernels[t]
        return self._along(t, kernel.src, kernel.counted, kernel.dst)

    def _along(self, t: int, src: Ints, weights: Floats, dst: Ints) -> Floats:
        # phi_hat(t, i) A(i, j) phi(t + 1, j)
        flows = self.backward(t + 1).take(dst, axis=1)
        flows *= weights
        flows *= self.forward(t)[1].take(src, axis=1)
        return flows

    def policy(self, t: int) -> Floats:
        # pi_t(i, j) = A(i, j) phi(t + 1, j) / phi(t, i)
        chain = self.chain
        weight = self._kernels[t].data * self.backward(t + 1).take(chain.dst, axis=1)
        return ratio(weight, group_sum(weight, chain.src, chain.size).take(chain.src, axis=1))


def _pick(values: Floats, columns: Ints | slice) -> Floats:
    return values[:, columns] if isinstance(columns, slice) else values.take(columns, axis=1)


def is_dense(chain: Chain) -> bool:
    """Say whether dense products with the kernel are faster than sparse ones."""
    return DENSE_SPEED_UP * len(chain.src) >= chain.size**2


def policies_fit(chain: Chain) -> bool:
    """Say whether there is room for a number per commodity, step and arc."""
    return 8 * chain.steps * chain.commodities * len(chain.src) <= _POLICY_BYTES


class LogMessages(StepMessages):
    """Logarithmic arithmetic: any range, at several times the cost.

    The backward message is log phi. The forward one is the marginal, which the policy moves.
    """

    def __init__(self, chain: Chain, scalings: Scalings, ks: slice, keep: set[int]) -> None:
        count = ks.stop - ks.start
        self._src, self._dst = chain.ends(count)
        self._cells = count * chain.size
        self._log_scale = np.zeros((chain.steps + 1, count, 1))
        self._policies: dict[int, Floats] = {}
        self._store = policies_fit(chain)
        super().__init__(chain, scalings, ks, keep)

    def _last(self) -> Floats:
        return self.scalings.on_states(self.chain.steps, np.zeros(self.shape), self.ks)

    def _choose(self, t: int, after: Floats) -> tuple[Floats, Floats]:
        """Return pi_t, and log sum_j exp(log A(i, j) + log phi(t + 1, j))."""
        logs = self.scalings.on_arcs(t, self.chain.weights(t, self.ks), self.ks)
        logs = logs + after.take(self.chain.dst, axis=1)
        shares, totals = group_softmax(logs.ravel(), self._src, self._cells)
        if not self._store:
            self._policies.clear()
        self._policies[t] = shares.reshape(logs.shape)
        return self._policies[t], totals.reshape(self.shape)

    def _pull(self, t: int, after: Floats) -> Floats:
        message = self.scalings.on_states(t, self._choose(t, after)[1], self.ks)
        top = finite(message.max(axis=1, keepdims=True))
        self._log_scale[t] = self._log_scale[t + 1] + top
        return message - top

    def _push(self, t: int, before: Floats) -> Floats:
        # mu_{t+1} = Pi_t' mu_t
        flows = before.take(self.chain.src, axis=1) * self.policy(t)
        return group_sum(flows.ravel(), self._dst, self._cells).reshape(self.shape)

    def log_weights(self) -> Floats:
        """Return log(p r phi(0)): the weight of all paths from each cell."""
        return self.chain.log_start[self.ks] + self.backward(0) + self._log_scale[0]

    @classmethod
    def start(cls, parts: Sequence["LogMessages"], groups: Partition) -> Floats:
        logs = np.concatenate([part.log_weights() for part in parts])
        shares, totals = group_softmax(logs.ravel(), groups.group.ravel(), len(groups.mass))
        first = shares.reshape(logs.shape) * groups.mass[groups.group]
        for part in parts:
            part.begin(first[part.ks])
        return totals

    def marginal(self, t: int, states: Ints | slice = ALL) -> Floats:
        return self.forward(t)[:, states]

    def flows(self, t: int) -> Floats:
        return self.forward(t).take(self.chain.src, axis=1) * self.policy(t)

    def policy(self, t: int) -> Floats:
        if t in self._policies:
            return self._policies[t]
        return self._choose(t, self.backward(t + 1))[0]

    def absorbed(self, log_totals: Floats) -> PlainPrior:
        """Return this law as a prior, whose kernels are the policies (Doob's h-transform).

        The law of nearby scalings is this prior times their difference, which is small. Each
        cell's start is divided by ``exp(log_totals)``, the weight of its group.
        """
        chain, unscaled = self.chain, np.zeros(self.shape[0])
        kernels = [Kernel(chain, self.policy(t), unscaled) for t in range(chain.steps)]
        return PlainPrior(kernels, self.log_weights() - log_totals[self.ks])
