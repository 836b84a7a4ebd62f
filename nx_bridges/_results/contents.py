"""What a result holds, as the package's other layers read it. Users get `Arrays` and mappings."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._core.arrays import Floats, group_softmax, group_sum
from .._core.chain import Chain
from .._errors import InputError, listing
from .._graph.layout import Layout
from .._prior.commodities import Commodities
from .._values import whole


class Law(Protocol):
    """Mass on states and arcs, one row per commodity. A sweep is one, and so is a simulation."""

    def marginal(self, t: int) -> Floats: ...
    def flows(self, t: int) -> Floats: ...
    def total_flows(self) -> Floats: ...
    def policy(self, t: int) -> Floats: ...


class Contents:
    """A path law with the names of its places. `unit` turns its masses into the counts' unit.

    A simulation has no `problem` and no `solution`.
    """

    def __init__(
        self,
        layout: Layout,
        commodities: Commodities,
        chain: Chain,
        law: Callable[[], Law],
        unit: float,
        problem: Any = None,
        solution: Any = None,
    ) -> None:
        self.layout, self.commodities, self.chain = layout, commodities, chain
        self._make_law, self.unit, self._size = law, unit, len(layout.states)
        self.problem, self.solution = problem, solution

    @cached_property
    def law(self) -> Any:
        """The `Law`. It is computed when first needed, because its messages can be large."""
        return self._make_law()

    @cached_property
    def _total_flows(self) -> Floats:
        return self.law.total_flows()

    def _pick(self, mass: Floats, commodity: Hashable) -> Floats:
        k = self.commodities.select(commodity)
        return self.unit * (mass.sum(axis=0) if k is None else mass[k])

    def on_states(self, t: int | None, commodity: Hashable) -> Floats:
        chain = self.chain
        if t is not None:
            return self._pick(self.law.marginal(whole(t, "t", 0, chain.steps)), commodity)
        return group_sum(self.on_arcs(None, commodity), chain.dst, chain.size) + self._pick(
            self._first, commodity
        )

    @cached_property
    def _first(self) -> Floats:
        return self.law.marginal(0)

    def on_arcs(self, t: int | None, commodity: Hashable) -> Floats:
        flows = (
            self._total_flows
            if t is None
            else self.law.flows(whole(t, "t", 0, self.chain.steps - 1))
        )
        return self._pick(flows, commodity)

    def by_edge(self, values: Floats) -> Floats:
        arcs, edge = self.layout.passages(self.chain.dst)
        return group_sum(values[arcs], edge, self._size) if self.layout.on_edges else values[arcs]

    def by_node(self, values: Floats, kind: str) -> Floats:
        nodes, tail, head = self.layout.junctions
        return group_sum(
            self.by_state(values, kind), head if kind == "parking" else tail, len(nodes)
        )

    def by_state(self, values: Floats, kind: str) -> Floats:
        """Sum values on the arcs that are not moves by the state where they happen."""
        moves, size = len(self.layout.move_src), self._size
        src, dst = self.chain.src[moves:], self.chain.dst[moves:]
        masks: dict[str, Any] = {
            "waiting": (src == dst) & (src < size),
            "parking": (src < size) & (dst >= size),
            "creation": (src >= size) & (dst < size),
        }
        chosen = masks[kind]
        return group_sum(values[moves:][chosen], np.minimum(src, dst)[chosen], size)

    def one(self, commodity: Hashable) -> int:
        names = self.commodities.names
        if commodity is None and len(names) > 1:
            raise InputError(
                f"Each commodity has its own: name one of {listing(names)} as commodity."
            )
        return self.commodities.select(commodity) or 0

    def policy(self, t: int, commodity: Hashable) -> Floats:
        """Where no path fits the counts from a state, nobody is in it, and the prior stands."""
        chain, k = self.chain, self.one(commodity)
        policy = self.law.policy(whole(t, "t", 0, chain.steps - 1))[k]
        undefined = (group_sum(policy, chain.src, chain.size) == 0)[chain.src]
        if undefined.any():
            prior = group_softmax(chain.weights(int(t), slice(k, k + 1))[0], chain.src, chain.size)[
                0
            ]
            policy = np.where(undefined, prior, policy)
        return policy
