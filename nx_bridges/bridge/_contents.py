"""What a result holds: a law on paths, with the names of its places.

`Contents` turns the law's masses, which are by commodity and by state or arc, into numbers of
agents by node, edge or turn. The package reads it through ``contents(result)``. `Arrays` is the
part of it that users see.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Bools, Floats, Ints, group_softmax, group_sum
from .._core.chain import ALL, STEADY, Chain
from .._utils.display import rounded
from .._utils.errors import InputError, arg, brief, listing, many, passing, warn
from .._utils.values import whole
from ._commodities import Commodities
from ._graph import Layout, locate
from ._observations import Observed

quietly = np.errstate(under="ignore")
"""Masses below 1e-308 are zero to us, whatever the user has set with ``numpy.seterr``."""


class Law(Protocol):
    """Mass on states and arcs, one row per commodity: a sweep, a simulation or steady trips."""

    def marginal(self, t: int) -> Floats: ...
    def total_flows(self) -> Floats: ...
    def policy(self, t: int) -> Floats: ...


class _HeldOutBounds(Protocol):
    """Intervals that come from held-out errors. Commodity k is a position, and None is all."""

    coverage: float

    def has(self, k: int | None) -> bool: ...

    def __call__(self, coverage: float, k: int | None) -> tuple[Floats, Floats]:
        """Return the low and the high flow on each edge."""

    def on_graph(self, two_way: bool) -> Mapping[str, Floats]:
        """Return what is written beside the flow: ``{name: value on each edge}``.

        `two_way` says that the graph adds up both directions. More may be known of that sum than
        of each direction.
        """


@dataclass(eq=False, repr=False)
class Contents:
    """A law on paths, with the names of its places. Other layers get it by ``contents(result)``.

    The law's masses times `unit` are in the unit of the counts. A simulation has no `problem` and
    no `solution`. In every method, ``t=None`` sums over the steps. A steady flow takes no other t.
    """

    layout: Layout
    commodities: Commodities
    chain: Chain
    _make_law: Callable[[], Law]
    unit: float
    problem: Any = None
    solution: Any = None
    bounds: _HeldOutBounds | None = None
    make_wider: Callable[[], Law] | None = None
    """It is given if the solver closed the arcs that its own start leaves empty."""

    @property
    def edge_position(self) -> dict[Any, int]:
        """The position of each edge in the arrays."""
        return self.layout.position if self.layout.on_edges else self.layout.move_position

    @property
    def is_steady(self) -> bool:
        return self.chain.steps == STEADY

    @cached_property
    @quietly
    def law(self) -> Any:
        """The `Law`. It is computed when first needed, because its messages can be large."""
        return self._make_law()

    @cached_property
    @quietly
    def wider_law(self) -> Any:
        """The law of the same potentials with no arc closed, so that more states have a policy."""
        return self.law if self.make_wider is None else self.make_wider()

    @cached_property
    @quietly
    def total_flows(self) -> Floats:
        """The mass on each commodity's arcs, over all steps."""
        return self.law.total_flows()

    @cached_property
    def _first_marginal(self) -> Floats:
        return self.law.marginal(0)

    def step(self, t: int | None, *, last: int = -1) -> int:
        """Check that t is a step from 0 to ``steps + last``, and return it."""
        if not self.is_steady:
            return whole(t, "t", 0, self.chain.steps + last)
        if t is not None:
            raise InputError(
                f"A steady flow has no steps, so t must be left out, not {brief(t)}.",
                f"Name a commodity as {arg('commodity', ...)}.",
            )
        return 0

    def _pick(self, mass: Floats, commodity: Hashable) -> Floats:
        if self.commodities.lacks(commodity):
            classes = listing(self.commodities.names)
            warn(f"{classes} add up to the totals, which leaves a flow of 0 for {commodity!r}.")
            return np.zeros(mass.shape[1:])
        k = self.commodities.select(commodity)
        return self.unit * (mass.sum(axis=0) if k is None else mass[k])

    @quietly
    def on_states(self, t: int | None, commodity: Hashable) -> Floats:
        """Return the agents in each state, the parking states included: the paper's mu_t."""
        if self.is_steady:
            raise InputError("A steady flow has no steps, and so no marginals.", "Use its flow().")
        if t is not None:
            return self._pick(self.law.marginal(self.step(t, last=0)), commodity)
        arrivals = group_sum(self.on_arcs(None, commodity), self.chain.dst, self.chain.size)
        return arrivals + self._pick(self._first_marginal, commodity)

    @quietly
    def on_arcs(self, t: int | None, commodity: Hashable) -> Floats:
        """Return the agents that take each arc of the chain."""
        if t is None:
            return self._pick(self.total_flows, commodity)
        t = self.step(t)
        return self._pick(self.law.flows(t), commodity)

    def counted(self, observed: Observed) -> Floats:
        """Return what these counts would be for this flow."""
        k = observed.commodity
        commodity = None if k is None else self.commodities.names[k]
        if self.is_steady:
            mass = self.on_arcs(None, commodity)
        elif observed.stop is None:
            mass = self.on_states(observed.start, commodity)
        else:
            steps = range(observed.start, observed.stop)
            mass = np.sum([self.on_arcs(t, commodity) for t in steps], axis=0)
        return group_sum(mass[observed.index], observed.row, len(observed.keys))

    def by_edge(self, values: Floats) -> Floats:
        """Sum values on the arcs that are passages by their edge."""
        arcs, edge = self.layout.passages(self.chain.dst)
        if not self.layout.on_edges:  # Each edge is one arc.
            return values[arcs]
        return group_sum(values[arcs], edge, len(self.layout.states))

    def by_node(self, values: Floats, kind: str) -> Floats:
        """Sum values on the arcs of "parking" or "creation" by the node where they happen."""
        nodes, tail, head = self.layout.junctions
        node = head if kind == "parking" else tail
        return group_sum(self.by_state(values, kind), node, len(nodes))

    def by_state(self, values: Floats, kind: str) -> Floats:
        """Sum values on the arcs that are not moves by the state where they happen."""
        moves = len(self.layout.move_src)
        size = len(self.layout.states)  # The parking states come after these.
        src, dst = self.chain.src[moves:], self.chain.dst[moves:]
        masks = {
            "waiting": (src == dst) & (src < size),
            "parking": (src < size) & (dst >= size),
            "creation": (src >= size) & (dst < size),
        }
        chosen = masks[kind]
        return group_sum(values[moves:][chosen], np.minimum(src, dst)[chosen], size)

    def one(self, commodity: Hashable) -> int:
        """Return the position of a commodity, which must be named if there are several."""
        names = self.commodities.names
        if commodity is None and len(names) > 1:
            raise InputError(f"This differs by commodity, so name one of {listing(names)}.")
        return self.commodities.select(commodity) or 0

    def policy(self, t: int | None, commodity: Hashable) -> Floats:
        """Return the paper's pi_t^k on each arc."""
        t = self.step(t)
        k = self.one(commodity)
        return self.policies(t, slice(k, k + 1))[0]

    @quietly
    def policies(self, t: int, ks: slice = ALL) -> Floats:
        """Return the policy of each of the commodities `ks`.

        Where no path fits the counts from a state, nobody is in it, and the prior stands.
        """
        chain = self.chain

        def is_undefined(policy: Floats) -> Bools:
            return (group_sum(policy, chain.src, chain.size) == 0)[:, chain.src]

        policy = self.law.policy(t)[ks]
        if self.make_wider is not None:
            policy = np.where(is_undefined(policy), self.wider_law.policy(t)[ks], policy)
        if (undefined := is_undefined(policy)).any():
            priors = [group_softmax(row, chain.src, chain.size)[0] for row in chain.weights(t, ks)]
            policy = np.where(undefined, priors, policy)
        return policy

    def describe(self) -> str:
        """Say in one line how many agents there are, on how many states, and for how long."""
        names = self.commodities.named
        kinds = ", ".join(map(str, names)) if len(names) <= 4 else f"{len(names):,} commodities"
        of_kinds = f" of {kinds}" if names else ""
        where = f"on {len(self.layout.states):,} {'edges' if self.layout.on_edges else 'nodes'}"
        if self.is_steady:
            trips = self.law.marginal()[:, -1].sum()
            return f"{many(trips, 'trip', rounded(trips))}{of_kinds} {where}"
        agents = self.unit if self.problem else self.on_states(0, None).sum()
        who = many(agents, "agent", f"{agents:,.10g}")
        parking = ", with parking" if self.layout.reservoirs else ""
        return f"{who}{of_kinds} {where}, {many(self.chain.steps, 'step')}{parking}"


def locate_on_graph(
    places: Sequence[Any], position: dict[Any, int], kind: str, name: str = "The result"
) -> Ints:
    """Return where a graph has a result's nodes or edges, or refuse a graph that lacks one."""
    return locate(places, position, f"{name} does not fit this graph", kind)


class Arrays:
    """What ``result.arrays`` is: the result's methods, returning NumPy arrays instead of dicts.

    They take the same parameters, and are faster on large graphs. Each method says which list of
    the result gives the order of its array.

    Examples
    --------
    >>> result = nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1)
    >>> result.states, result.arrays.marginal(1).round().tolist()
    ([0, 1, 2], [3.0, 0.0, 7.0])
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def marginal(self, t: int | None, commodity: Hashable = None) -> Floats:
        """Return the agents in each of `states`."""
        return self._contents.on_states(t, commodity)[: len(self._contents.layout.states)]

    def flow(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages on each of `edges`."""
        return self._contents.by_edge(self._contents.on_arcs(t, commodity))

    def turns(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the passages through each of `turn_pairs`."""
        if not self._contents.layout.on_edges:
            raise InputError("Turns exist only for agents on edges.", passing("agents", "edges"))
        return self._contents.on_arcs(t, commodity)[: len(self._contents.layout.move_src)]

    def waiting(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that wait in each of `states`."""
        return self._contents.by_state(self._contents.on_arcs(t, commodity), "waiting")

    def parking(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that park at each of `nodes`."""
        return self._contents.by_node(self._contents.on_arcs(t, commodity), "parking")

    def creation(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the agents that leave parking at each of `nodes`."""
        return self._contents.by_node(self._contents.on_arcs(t, commodity), "creation")

    def transition(self, t: int | None = None, commodity: Hashable = None) -> sp.csr_array:
        """Return the policy's stochastic matrix over `states`, followed by `parking_states`."""
        chain = self._contents.chain
        policy = self._contents.policy(t, commodity)
        return sp.csr_array((policy, (chain.src, chain.dst)), shape=(chain.size,) * 2)

    def parking_rate(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent in each of `states` parks."""
        return self._contents.by_state(self._contents.policy(t, commodity), "parking")

    def creation_rate(self, t: int | None = None, commodity: Hashable = None) -> Floats:
        """Return the probability that an agent parked in its lot enters each of `states`."""
        return self._contents.by_state(self._contents.policy(t, commodity), "creation")
