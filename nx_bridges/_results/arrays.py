"""Flows as numpy arrays, in the order of `states`, `edges`, `turn_pairs` and `nodes`."""

from collections.abc import Hashable

import scipy.sparse as sp

from .._core.arrays import Floats
from .._errors import InputError
from .contents import Contents


class Arrays:
    """The methods of a result, giving arrays in place of mappings."""

    def __init__(self, contents: Contents) -> None:
        self._of = contents

    def marginal(self, t: int | None, commodity: Hashable = None) -> Floats:
        """Return the agents in each of `states`."""
        return self._of.on_states(t, commodity)[: len(self._of.layout.states)]

    def flow(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages on each of `edges`."""
        return self._of.by_edge(self._of.on_arcs(t, commodity))

    def turns(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages through each of `turn_pairs`."""
        if not self._of.layout.on_edges:
            raise InputError('Turns exist only for agents on edges: pass agents="edges".')
        return self._of.on_arcs(t, commodity)[: len(self._of.layout.move_src)]

    def waiting(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that wait in each of `states`."""
        return self._of.by_state(self._of.on_arcs(t, commodity), "waiting")

    def parking(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that park at each of `nodes`."""
        return self._of.by_node(self._of.on_arcs(t, commodity), "parking")

    def creation(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that leave parking at each of `nodes`."""
        return self._of.by_node(self._of.on_arcs(t, commodity), "creation")

    def transition(self, t: int, commodity: Hashable = None) -> sp.csr_array:
        """Return the policy's stochastic matrix over `states`, followed by `parking_states`."""
        chain = self._of.chain
        return sp.csr_array(
            (self._of.policy(t, commodity), (chain.src, chain.dst)), shape=(chain.size,) * 2
        )

    def parking_rate(self, t: int, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent in each of `states` parks."""
        return self._of.by_state(self._of.policy(t, commodity), "parking")

    def creation_rate(self, t: int, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent parked in its lot enters each of `states`."""
        return self._of.by_state(self._of.policy(t, commodity), "creation")
