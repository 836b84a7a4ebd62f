"""The most likely steady flow, and its select-link analysis: the trips that pass a place.

Steady trips are a Markov chain with the policy P. Call an arc *marked* if taking it passes the
place, and let P0 be P without the marked arcs. Each selected trip is cut at its first marked arc
(a first-passage decomposition), so it is counted once however often it comes back::

    before = P0' before + starts    the visits to each state by trips that have not passed yet
    chance = P0 chance + marked P   the probability of still passing, from each state
    after  = P' after + firsts      the visits by trips that have passed

Here ``firsts(i, j) = before(i) P(i, j)`` on the marked arcs, and their sum is the number of
selected trips. These carry ``P(i, j) (before(i) chance(j) + after(i))`` along an arc, with 1 in
place of ``chance(j)`` if the arc is marked. Nothing is subtracted, so small flows stay exact.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_sum
from .._core.steady_law import TripLaw
from .._core.steady_newton import SteadySolution
from .._utils.display import rounded
from .._utils.errors import InputError, brief
from .._utils.values import whole
from ._attributes import find_turns
from ._contents import Contents, quietly
from ._flows import Flows, Trajectory, contents, generator, keyed
from ._graph import is_hashable, spelling_hint
from ._observations import places_of
from ._problem import Problem
from ._result import Solved
from ._view import MappingView, View, Viewable, view_of


class SteadyResult(Solved):
    """What `solve_steady` returns: the trips of one period, such as an hour or a day.

    Its numbers are in the unit of the counts. It has those methods of a `Result` that have a
    meaning without steps. Leave out their `t`, and name a commodity by keyword, as in
    ``result.flow(commodity="car")``.

    Attributes
    ----------
    level : float
        The number of trips that the prior expects, as you gave it or as it was fitted to the
        counts. A fitted level equals `trips`.
    kl : float
        How far the flows M are from the prior's flows Q: ``sum (M log(M/Q) - M + Q)``, in nats per
        trip.
    residual : float
        How far the exact counts are from being met: the sum of their misfits, divided by the number
        of trips or by the largest count, whichever is greater.
    converged : bool
        Whether the solver reached its tolerance. Counts with an `sd` may still be fitted far from
        their values, and `fit` says how far.
    method : str
        The solver, which is always ``"newton"``.
    sweeps : int
        The solver's work: how often it computed the flows of the whole network.

    Examples
    --------
    >>> G = nx.DiGraph(["ab", "bc", "bd"])
    >>> result = nxb.solve_steady(G, [nxb.Passages({("a", "b"): 60})], parking=0.5, creation=1)
    >>> round(result.trips), round(result.flow()["b", "c"])
    (480, 45)
    """

    steps = None
    """A steady flow has no steps."""

    def __init__(self, problem: Problem, solution: SteadySolution) -> None:
        law = partial(TripLaw, problem.chain, solution.flows)
        super().__init__(problem, solution, law, 1.0)
        self.level = solution.level

    @property
    def totals(self) -> dict[Hashable, float]:
        """The number of trips of each commodity."""
        return keyed(self._contents.commodities.names, self._contents.law.marginal()[:, -1])

    @property
    def trips(self) -> float:
        """The number of trips in all."""
        return sum(self.totals.values())

    def _more_facts(self) -> list[tuple[str, str]]:
        return [("level of the prior", f"{rounded(self.level)} trips")]

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        return self._contents.law.destinations(origins, k)

    @quietly
    def through(self, place: Any, commodity: Hashable = None) -> "TripsThrough":
        """Return ``{edge: flow}`` of only those trips that pass a place: a select-link analysis.

        A trip is selected once, however often it passes the place, and then all its passages count.
        The flow on the place itself is therefore the same as in `flow`. `plot.flow_map`, `to_html`
        and the table functions all take the answer.

        Parameters
        ----------
        place : edge, node, turn or Sum
            An edge is one direction of travel. A trip that starts or ends at a node passes it.
            A `Sum` selects the trips that pass at least one of its places.
        commodity : name, optional
            Select only among this commodity's trips.

        Returns
        -------
        dict
            It has every edge. Its attribute ``trips`` is the number of selected trips, which is
            less than the flow on the place if some trips pass it more than once.

        Notes
        -----
        The trips of a result choose each turn by where they are, not by where they are heading.
        The answer is exact for such trips, but real drivers follow it less and less as the distance
        from the place grows. The manual's page on maps says how far it holds.

        Examples
        --------
        >>> G = nx.DiGraph(["ac", "bc", "cd"])
        >>> G.add_nodes_from("ab", creation=1)
        >>> G.nodes["d"]["parking"] = 1
        >>> result = nxb.solve_steady(G, [nxb.Passages({("a", "c"): 30, ("b", "c"): 70})])
        >>> {edge: round(flow) for edge, flow in result.through(("a", "c")).items()}
        {('a', 'c'): 30, ('c', 'd'): 30, ('b', 'c'): 0}
        """
        return TripsThrough(self, place, commodity)

    @quietly
    def sample(
        self, count: int, commodity: Hashable = None, *, seed: Any = None
    ) -> list[Trajectory]:
        """Draw independent trips.

        Parameters
        ----------
        count : int
            How many trips to draw.
        commodity : name, optional
            Draw only this commodity's trips. By default each trip's commodity is drawn at random.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same trips.

        Returns
        -------
        list of Trajectory
            Each has its `commodity`, its `states` from the first to the last, and the `edges` that
            it passes between them.

        Examples
        --------
        >>> G = nx.DiGraph(["ab", "bc"])
        >>> G.nodes["a"]["creation"] = G.nodes["c"]["parking"] = 1
        >>> nxb.solve_steady(G, [], level=10).sample(1)
        [Trajectory(commodity=None, states=['a', 'b', 'c'], edges=[('a', 'b'), ('b', 'c')])]
        """
        count = whole(count, "count")
        k = self._populated(commodity)
        chain = self._contents.chain
        walks = []
        for walk in self._contents.law.walk(count, k, generator(seed)):
            # A trip's first arc leaves parking, and its last returns there.
            commodities, arcs = np.divmod(walk, len(chain.src))
            walks.append((commodities[0], chain.dst[arcs[:-1]], arcs[1:-1]))
        return self._trajectories(walks)


# Select-link analysis


class TripsThrough(dict[Any, float], Viewable):
    """``{edge: flow}`` of the trips through a place. Tables and maps read its attributes too.

    Attributes
    ----------
    trips : float
        How many trips pass the place.
    result, place, commodity
        What the trips were selected from, and by.
    """

    def __init__(self, result: Flows, place: Any, commodity: Hashable) -> None:
        self.result = result
        self.place = place
        self.commodity = commodity
        content = contents(result)
        k = content.commodities.select(commodity)
        flows, trips = _selected(content, _marked_arcs(content, place))
        self.trips = float(trips.sum() if k is None else trips[k])
        self._by_commodity = np.array([content.by_edge(row) for row in flows])
        super().__init__(keyed(content.layout.edges, self._flow(commodity)))

    def _flow(self, commodity: Hashable) -> Floats:
        k = contents(self.result).commodities.select(commodity)
        return self._by_commodity.sum(axis=0) if k is None else self._by_commodity[k]

    def _view(self) -> View:
        return _ThroughView(self)


class _ThroughView(MappingView):
    """The mapping, with the places and labels of the whole result. Its only quantity is "flow"."""

    def __init__(self, trips: TripsThrough) -> None:
        super().__init__(trips)
        whole_view = view_of(trips.result)
        self.layout = whole_view.layout
        self.commodities = whole_view.commodities
        self.is_surveyed = whole_view.is_surveyed
        self.unit = whole_view.unit
        self.edge_attributes = whole_view.edge_attributes
        self.selected = trips.place
        self.commodity = trips.commodity

    def values(self, what: str, t: int | None, commodity: Hashable) -> Floats:
        return self.result._flow(commodity)

    def notes(self, commodity: Hashable) -> list[str]:
        return [
            "The map shows only the trips that pass the selected place. It is most reliable close "
            "to that place, because the model knows how trips go on from each place, not where "
            "they are heading."
        ]


def _marked_arcs(content: Contents, place: Any) -> Bools:
    """Return which arcs of the chain pass an edge, a node, a turn, or any place of a `Sum`."""
    layout = content.layout
    destination = content.chain.dst
    edges = content.edge_position
    nodes, tails, heads = layout.junctions
    passages, passed = layout.passages(destination)
    marked = np.zeros(len(destination), dtype=bool)
    for part in places_of(place):
        if _is_in(part, edges):
            marked[passages[passed == edges[part]]] = True
        elif _is_in(part, nodes):
            touching = (tails == nodes.index(part)) | (heads == nodes.index(part))
            marked |= np.isin(destination, np.flatnonzero(touching))
        elif layout.on_edges and isinstance(part, tuple) and part and _is_in(part[0], edges):
            marked[find_turns(layout, [part], "place")] = True
        else:
            hint = spelling_hint(part, dict.fromkeys(nodes, 0) | edges).strip()
            if isinstance(part, list | set) and not hint:
                hint = "Give several places as Sum(*places)."
            raise InputError(f"place: {brief(part)} is no edge or node of the graph.", hint)
    return marked


def _is_in(place: Any, known: Any) -> bool:
    return is_hashable(place) and place in known


def _selected(content: Contents, marked_arcs: Bools) -> tuple[Floats, Floats]:
    """Return each commodity's selected passages on every arc, and its number of selected trips."""
    messages = content.law.messages(solves=3)
    network, policy = messages.network, messages.policy
    source, destination = network.src, network.dst
    parked = network.size
    marked = marked_arcs[network.arcs % len(marked_arcs)]
    avoiding = network.solver(policy * ~marked).solve

    # On an arc that starts a trip the policy is a number of trips, so parking is visited once.
    starts = group_sum(policy * (network.starts & ~marked), destination, parked + 1)
    before = np.append(avoiding(starts[:parked], "T"), 1.0)
    chance = np.append(avoiding(group_sum(policy * marked, source, parked + 1)[:parked], "N"), 0.0)
    firsts = before[source] * policy * marked
    after = messages.carried(firsts)
    flows = policy * (before[source] * np.where(marked, 1.0, chance[destination]) + after[source])
    return network.spread(np.maximum(flows, 0.0)), network.spread(firsts).sum(axis=1)
