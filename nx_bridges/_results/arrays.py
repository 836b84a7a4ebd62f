"""Flows as numpy arrays, in the order of `states`, `edges`, `turn_pairs` and `nodes`."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Floats, group_softmax, group_sum
from .._core.chain import Chain
from .._errors import InputError, listing
from .._problem.commodities import Commodities
from .._problem.layout import Layout
from .._problem.values import whole


class Law(Protocol):
    """Mass on states and arcs, one row per commodity. A sweep is one, and so is a simulation."""

    def marginal(self, t: int) -> Floats: ...
    def flows(self, t: int) -> Floats: ...
    def total_flows(self) -> Floats: ...
    def policy(self, t: int) -> Floats: ...


class Arrays:
    """The methods of a result, giving arrays in place of mappings."""

    def __init__(
        self, layout: Layout, commodities: Commodities, chain: Chain, law: Law, unit: float
    ) -> None:
        self._layout, self._commodities, self._chain = layout, commodities, chain
        self._law, self._unit, self._size = law, unit, len(layout.states)

    @cached_property
    def _total_flows(self) -> Floats:
        return self._law.total_flows()

    def _pick(self, mass: Floats, commodity: Hashable) -> Floats:
        k = self._commodities.select(commodity)
        return self._unit * (mass.sum(axis=0) if k is None else mass[k])

    def _cells(self, t: int | None, commodity: Hashable) -> Floats:
        chain = self._chain
        if t is not None:
            return self._pick(self._law.marginal(whole(t, "t", 0, chain.steps)), commodity)
        return group_sum(self._arcs(None, commodity), chain.dst, chain.size) + self._pick(
            self._first, commodity
        )

    @cached_property
    def _first(self) -> Floats:
        return self._law.marginal(0)

    def _arcs(self, t: int | None, commodity: Hashable) -> Floats:
        flows = (
            self._total_flows
            if t is None
            else self._law.flows(whole(t, "t", 0, self._chain.steps - 1))
        )
        return self._pick(flows, commodity)

    def marginal(self, t: int | None, commodity: Hashable = None) -> Floats:
        """Return the agents in each of `states`."""
        return self._cells(t, commodity)[: self._size]

    def flow(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages on each of `edges`."""
        return self._by_edge(self._arcs(t, commodity))

    def turns(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages through each of `turn_pairs`."""
        if not self._layout.on_edges:
            raise InputError('Turns exist only for agents on edges: pass agents="edges".')
        return self._arcs(t, commodity)[: len(self._layout.move_src)]

    def waiting(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that wait in each of `states`."""
        return self._by_state(self._arcs(t, commodity), "waiting")

    def parking(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that park at each of `nodes`."""
        return self._by_node(self._arcs(t, commodity), "parking")

    def creation(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that leave parking at each of `nodes`."""
        return self._by_node(self._arcs(t, commodity), "creation")

    def transition(self, t: int, commodity: Hashable = None) -> sp.csr_array:
        """Return the policy's stochastic matrix over `states`, followed by `parking_states`."""
        chain = self._chain
        return sp.csr_array(
            (self._policy(t, commodity), (chain.src, chain.dst)), shape=(chain.size,) * 2
        )

    def parking_rate(self, t: int, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent in each of `states` parks."""
        return self._by_state(self._policy(t, commodity), "parking")

    def creation_rate(self, t: int, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent parked in its lot enters each of `states`."""
        return self._by_state(self._policy(t, commodity), "creation")

    def _by_edge(self, values: Floats) -> Floats:
        arcs, edge = self._layout.passages(self._chain.dst)
        return group_sum(values[arcs], edge, self._size) if self._layout.on_edges else values[arcs]

    def _by_node(self, values: Floats, kind: str) -> Floats:
        nodes, tail, head = self._layout.junctions
        return group_sum(
            self._by_state(values, kind), head if kind == "parking" else tail, len(nodes)
        )

    def _by_state(self, values: Floats, kind: str) -> Floats:
        """Sum values on the arcs that are not moves by the state where they happen."""
        moves, size = len(self._layout.move_src), self._size
        src, dst = self._chain.src[moves:], self._chain.dst[moves:]
        masks: dict[str, Any] = {
            "waiting": (src == dst) & (src < size),
            "parking": (src < size) & (dst >= size),
            "creation": (src >= size) & (dst < size),
        }
        chosen = masks[kind]
        return group_sum(values[moves:][chosen], np.minimum(src, dst)[chosen], size)

    def _one(self, commodity: Hashable) -> int:
        names = self._commodities.names
        if commodity is None and len(names) > 1:
            raise InputError(
                f"Each commodity has its own: name one of {listing(names)} as commodity."
            )
        return self._commodities.select(commodity) or 0

    def _policy(self, t: int, commodity: Hashable) -> Floats:
        """Where no path fits the counts from a state, nobody is in it, and the prior stands."""
        chain, k = self._chain, self._one(commodity)
        policy = self._law.policy(whole(t, "t", 0, chain.steps - 1))[k]
        undefined = (group_sum(policy, chain.src, chain.size) == 0)[chain.src]
        if undefined.any():
            prior = group_softmax(chain.weights(int(t), slice(k, k + 1))[0], chain.src, chain.size)[
                0
            ]
            policy = np.where(undefined, prior, policy)
        return policy
