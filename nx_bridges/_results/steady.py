"""The most likely steady flow."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.steady.law import TripLaw
from .._core.steady.newton import SteadySolution
from .._problem.problem import Problem
from .._values import whole
from .contents import Contents, quietly
from .display import rounded
from .flows import Trajectory, generator
from .solved import Solved
from .through import TripsThrough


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
        layout, kinds, chain = problem.layout, problem.commodities, problem.chain
        law = partial(TripLaw, chain, solution.flows)
        super().__init__(Contents(layout, kinds, chain, law, 1.0, problem, solution))
        self.level = solution.level

    @property
    def totals(self) -> dict[Hashable, float]:
        """The number of trips of each commodity."""
        trips = self._contents.law.marginal()[:, -1].tolist()
        return dict(zip(self._contents.commodities.names, trips, strict=True))

    @property
    def trips(self) -> float:
        """The number of trips in all."""
        return sum(self.totals.values())

    def _more_facts(self) -> list[tuple[str, str]]:
        return [("level of the prior", f"{rounded(self.level)} trips")]

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        return self._contents.law.destinations(origins, k)

    @quietly
    def through(self, place: Any, commodity: Hashable = None) -> TripsThrough:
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
        count, k, rng = whole(count, "count"), self._populated(commodity), generator(seed)
        chain, passed, trips = self._contents.chain, self._passed(), []
        for walk in self._contents.law.walk(count, k, rng):
            commodities, arcs = np.divmod(walk, len(chain.src))
            states = chain.dst[arcs[:-1]].tolist()
            trips.append(self._trajectory(commodities[0], states, arcs[1:-1], passed))
        return trips
