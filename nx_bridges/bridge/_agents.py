"""Whole agents, whose paths are known one by one.

A `Simulation` holds them. `follow` makes one by letting agents draw their moves from a result's
policy, the paper's pi_t^k.
"""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from .._core import paths
from .._core.arrays import Floats, Ints, group_sum, ratio
from .._core.chain import Chain
from .._core.rounding import round_flow
from .._utils.errors import InputError, amount, arg, brief, listing, many, warn
from .._utils.memory import check_bytes
from .._utils.values import is_list, is_mapping, numbers
from ._commodities import Commodities
from ._contents import Contents, quietly
from ._flows import FlowsInTime, Trajectory
from ._graph import Layout
from ._observations import states_of
from ._view import View

_DIGITS = 6
"""A solve meets its counts to a billionth of their total, so these decimals hide only its error."""


class Tally:
    """Counts of agents that start in `cells` and take `arcs`, one row per commodity."""

    def __init__(self, chain: Chain, cells: Ints, arcs: Ints) -> None:
        self.chain = chain
        self.cells = cells
        self.arcs = arcs
        self._k, self._first = np.divmod(cells, chain.size)

    def _count(self, where: Ints, size: int) -> Floats:
        counts = np.bincount(self._k * size + where, minlength=self.chain.commodities * size)
        return counts.reshape(self.chain.commodities, size).astype(float)

    def marginal(self, t: int) -> Floats:
        return self._count(self.chain.dst[self.arcs[t - 1]] if t else self._first, self.chain.size)

    def flows(self, t: int) -> Floats:
        return self._count(self.arcs[t], len(self.chain.src))

    def total_flows(self) -> Floats:
        return sum((self.flows(t) for t in range(1, self.chain.steps)), self.flows(0))

    def policy(self, t: int) -> Floats:
        flows = self.flows(t)
        chain = self.chain
        return ratio(flows, group_sum(flows, chain.src, chain.size)[:, chain.src])


class Simulation(FlowsInTime):
    """What `simulate`, `Result.simulate` and `Result.dispatch` return: agents with known paths.

    Pass its `initial` and `final` to `solve`, and compare the result with its `flow` and
    `marginal`, which work as on a `Result`.

    Attributes
    ----------
    population : float
        The number of agents, the parked included.

    Examples
    --------
    >>> truth = nxb.simulate(nx.path_graph(2), 10, 1, start={0: 1, 1: 0})
    >>> truth.final, truth.trajectories()[0].states
    ({0: 0.0, 1: 10.0}, [0, 1])
    """

    def __init__(self, layout: Layout, commodities: Commodities, tally: Tally) -> None:
        super().__init__(Contents(layout, commodities, tally.chain, partial(copy, tally), 1.0))
        self._tally = tally
        self.population = float(len(tally.cells))

    def _view(self) -> View:
        view = super()._view()
        view.trajectories = self.trajectories
        return view

    def __repr__(self) -> str:
        return f"<Simulation: {self._contents.describe()}>"

    @property
    def initial(self) -> dict[Any, float]:
        """The counts at step 0."""
        return self.marginal(0)

    @property
    def final(self) -> dict[Any, float]:
        """The counts at the last step."""
        return self.marginal(self.steps)

    def trajectories(self) -> list[Trajectory]:
        """Return every agent's path.

        Examples
        --------
        >>> truth = nxb.simulate(nx.DiGraph(["ab", "bc"]), 2, 2, start={"a": 1, "b": 0, "c": 0})
        >>> [agent.states for agent in truth.trajectories()]
        [['a', 'b', 'c'], ['a', 'b', 'c']]
        """
        return self._walked(self._tally.cells, self._tally.arcs)


def check_room(agents: int, steps: int, limit: float) -> None:
    """Refuse more agents than fit in `limit` bytes: 4 for each move, and about 100 besides."""
    needed = agents * (4 * steps + 100)
    check_bytes(needed, limit, f"Simulating {agents:,} agents", "Use fewer agents")


# Following a result's policy


@quietly
def follow(content: Contents, initial: Any, rng: np.random.Generator) -> Simulation:
    """Let agents start as `initial` says, or else as in the result, and follow its policy."""
    chain = content.chain
    expected = content.unit * content.law.marginal(0)
    if initial is not None:
        agents = _on_states(content, expected.sum(axis=0), initial, rng)
        expected = _by_commodity(content, expected, agents)
    elif round(content.unit, _DIGITS) <= 1 and (expected.sum(axis=0).round(_DIGITS) % 1).any():
        fact = f"The result has only {many(content.unit, 'agent')}, as with probabilities."
        warn(fact, f"Pass {arg('initial', ...)} with numbers of agents.")
    check_room(round(expected.sum()), chain.steps, content.problem.memory_limit)
    first = np.repeat(np.arange(expected.size), _whole_agents(expected, rng))

    def policy_at(t: int, cells: Ints) -> Floats:
        policy = content.policies(t)
        is_stuck = group_sum(policy, chain.src, chain.size).ravel()[cells] == 0
        if is_stuck.any():
            state = content.layout.all_states[cells[is_stuck][0] % chain.size]
            fact = f"An agent gets to {brief(state)} at step {t}, and can neither move on nor wait."
            raise InputError(fact, f"Solve with {arg('stay', ...)}, or start it elsewhere.")
        return policy

    arcs = paths.walk(content.law, first, rng, policy_at)
    return Simulation(content.layout, content.commodities, Tally(chain, first, arcs))


def _by_commodity(content: Contents, own: Floats, agents: Floats) -> Floats:
    """Split each state's `agents` among the commodities, which have their `own` at step 0.

    Where the result has agents, the new ones are of its commodities there, in the same shares.
    Elsewhere the commodities that suit the state best share them, in proportion to their totals.
    """
    chain = content.chain
    has_a_way = group_sum(content.wider_law.policy(0), chain.src, chain.size) > 0
    may_start = chain.log_start > -np.inf
    totals = own.sum(axis=1, keepdims=True)
    # A ban on starting that holds for all says nothing of which commodity is there.
    allowed = totals * np.where((totals * may_start).any(axis=0), may_start, True)
    mix = np.where(own.any(axis=0), own, allowed * has_a_way)
    if len(lost := np.flatnonzero((agents > 0) & ~mix.any(axis=0))):
        states = [content.layout.all_states[i] for i in lost]
        warn(
            f"No path from {listing(states, 3)} fits the result's counts, so "
            f"{many(agents[lost].sum(), 'agent')} there will follow the prior instead."
        )
        mix[:, lost] = allowed[:, lost]
    return agents * ratio(mix, mix.sum(axis=0))


def _on_states(content: Contents, own: Floats, initial: Any, rng: np.random.Generator) -> Floats:
    """Return the agents that `initial` puts in each state. The result has its `own` there."""
    layout = content.layout
    if is_mapping(initial):
        keys = [key for key, _ in initial.items()]
        values = [value for _, value in initial.items()]
    elif is_list(initial) and len(initial) == len(layout.states):
        keys = layout.states
        values = initial
    else:
        forms = f"a mapping, or an array with a count for each of {len(layout.states):,} states"
        raise InputError(f"{arg('initial')} must be {forms}, not {brief(initial)}.")
    counts = numbers(values, lambda i: f"initial: the count of {brief(keys[i])}").round(_DIGITS)
    if len(broken := np.flatnonzero(counts % 1)):
        fact = f"initial: the count of {brief(keys[broken[0]])} is {amount(counts[broken[0]])}."
        raise InputError(fact, "Agents that are simulated come in whole numbers.")

    index, row = states_of(layout, keys, "initial")
    if (is_repeated := np.bincount(index, minlength=1) > 1).any():
        raise InputError(f"initial counts {brief(layout.all_states[is_repeated.argmax()])} twice.")
    if content.problem.has_population:
        # As in `solve`, the rest of the population is parked, in the lots that were not counted.
        lots = np.setdiff1d(np.arange(len(layout.states), content.chain.size), index)
        rest = round(content.unit - counts.sum(), _DIGITS)
        if rest < 0:
            fact = f"initial has {many(counts.sum(), 'agent')}"
            fact += f", but the population is only {amount(content.unit)}."
            if len(lots):
                raise InputError(fact)
            warn(fact, "All of them are simulated. Count fewer, if that was not meant.")
        index = np.append(index, lots)
        row = np.append(row, np.full(len(lots), len(counts)))
        counts = np.append(counts, rest)

    # The agents of a count of several states each draw one, as the result has them or else evenly.
    agents = counts[row]
    for shared in np.flatnonzero(np.bincount(row) > 1):
        entries = np.flatnonzero(row == shared)
        weight = own[index[entries]] if own[index[entries]].any() else np.ones(len(entries))
        agents[entries] = rng.multinomial(round(counts[shared]), weight / weight.sum())
    return group_sum(agents, index, content.chain.size)


def _whole_agents(expected: Floats, rng: np.random.Generator) -> Ints:
    """Round each cell's agents at random, so that their mean is as `expected`.

    The agents flow from one source to their commodity, and on to their state. Rounding that flow
    keeps the count of each state, of each commodity and of all agents, wherever it is whole.
    """
    kinds, size = expected.shape
    k, state = np.divmod(np.arange(expected.size), size)
    tail = np.append(size + k, np.full(kinds, size + kinds))
    head = np.append(state, size + np.arange(kinds))
    flow = round_flow(tail, head, np.append(expected, expected.sum(axis=1)), rng)
    return flow[: expected.size].astype(int)
