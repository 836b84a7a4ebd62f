"""What the results of `solve` and `solve_steady` share: the policy, the fit and the summary."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._errors import InputError, brief, many
from .contents import Contents, quietly
from .display import as_html, rounded
from .fit import FitReport, noisy_fit
from .flows import Flows, keyed


class Solved(Flows):
    """Flows that a solver found."""

    totals: Any

    def __init__(self, content: Contents) -> None:
        super().__init__(content)
        solution = content.solution
        self.kl: float = solution.kl
        self.residual: float = solution.residual
        self.converged: bool = solution.converged
        self.method: str = solution.method
        self.sweeps: int = solution.sweeps

    def __repr__(self) -> str:
        parts = [
            self._contents.describe(),
            f"{self._progress()}, residual {self.residual:.1e}, KL {self.kl:.4g}",
            noisy_fit(self._contents.problem, self._contents.solution.fitted),
        ]
        return f"<{type(self).__name__}: {'; '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        totals = list(self.totals.items()) if self.commodities else []
        facts = [
            ("solver", self._progress()),
            ("residual of exact counts", f"{self.residual:.1e}"),
            ("noisy counts", noisy_fit(self._contents.problem, self._contents.solution.fitted)),
            ("KL from the prior", f"{self.kl:.4g} nats each"),
            *self._more_facts(),
            *((str(name), rounded(total)) for name, total in totals[:8]),
        ]
        title = f"{type(self).__name__}: {self._contents.describe()}"
        return as_html(title, [fact for fact in facts if fact[1]])

    def _progress(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{state} in {many(self.sweeps, 'sweep')} of {self.method}"

    def _more_facts(self) -> list[tuple[str, str]]:
        return []

    def fit(self) -> FitReport:
        """Compare each observed count with the value that this flow gives it, worst fit first.

        Examples
        --------
        >>> G = nx.DiGraph(["ab", "ac"])
        >>> seen = nxb.Passages({("a", "b"): 80}, sd=5)
        >>> worst = nxb.solve(G, {"a": 100}, None, 1, observations=[seen]).fit()[0]
        >>> worst.key, worst.count, round(worst.fitted)
        (('a', 'b'), 80.0, 65)
        """
        return FitReport(self._contents.problem, self._contents.solution.fitted)

    def transition(
        self, t: int | None = None, commodity: Hashable = None
    ) -> dict[Any, dict[Any, float]]:
        """Return ``{state: {next state: probability}}``: how agents move in this flow.

        This is the paper's policy, ``pi_t^k(i, j) = A_k(i, j) phi(t + 1, j, k) / phi(t, i, k)``.
        It includes the parking states. If the counts cannot be met from some state, nobody is in
        that state, and it keeps the prior's probabilities.

        Parameters
        ----------
        t : int
            From step t to t + 1. Leave it out for a steady flow.
        commodity : optional
            With several commodities, name one.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1)
        >>> round(result.transition(0)[1][2], 6)
        0.7
        """
        matrix, states = self.arrays.transition(t, commodity), self._contents.layout.all_states
        targets, values = [states[j] for j in matrix.indices.tolist()], matrix.data.tolist()
        spans = map(slice, matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist())
        return {
            state: dict(zip(targets[span], values[span], strict=True))
            for state, span in zip(states, spans, strict=True)
        }

    def parking_rate(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability that an agent there parks}``.

        In the paper's policy, this is ``b psi_{t+1} / phi_t``.

        Parameters
        ----------
        t, commodity
            As for `transition`.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(2), {0: 10}, {1: 6}, 1, population=10, parking=0.1)
        >>> round(result.parking_rate(0)[0], 6)
        0.4
        """
        return keyed(self._contents.layout.states, self.arrays.parking_rate(t, commodity))

    def creation_rate(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability that a parked agent enters it}``.

        In the paper's policy, this is ``c phi_{t+1} / psi_t``.

        Parameters
        ----------
        t, commodity
            As for `transition`.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(2), {}, {1: 3}, 1, population=10, creation=0.1)
        >>> round(result.creation_rate(0)[1], 6)
        0.3
        """
        return keyed(self._contents.layout.states, self.arrays.creation_rate(t, commodity))

    @quietly
    def origin_destination(
        self, origins: Iterable[Any], commodity: Hashable = None
    ) -> dict[Any, dict[Any, float]]:
        """Return ``{origin: {state: agents}}``: where those who start in each origin end.

        Parameters
        ----------
        origins : list of states
            The states at step 0, or the first states of a steady flow's trips.
        commodity : optional
            Count only this kind of agent (default: all).

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {1: 10}, None, 1).origin_destination([1])
        {1: {0: 5.0, 1: 0.0, 2: 5.0}}
        """
        layout, k = self._contents.layout, self._contents.commodities.select(commodity)
        origins = self._listed(origins, "origins")
        index = np.array([layout.find(origin, "origins") for origin in origins], dtype=int)
        ends = layout.states if self._contents.is_steady else layout.all_states
        agents = self._destinations(index, k)[:, : len(ends)]
        return {origin: keyed(ends, row) for origin, row in zip(origins, agents, strict=True)}

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        raise NotImplementedError

    def _listed(self, states: Any, name: str) -> list[Any]:
        is_one_state = isinstance(states, tuple) and states in self._contents.layout.position
        if is_one_state or isinstance(states, str) or not isinstance(states, Iterable):
            raise InputError(f"{name} must be a list of states: pass [{brief(states)}].")
        return list(states)

    def _populated(self, commodity: Hashable) -> int | None:
        """Return the position of a commodity, or None for all, if there are agents to draw from."""
        k = self._contents.commodities.select(commodity)
        if not (sum(self.totals.values()) if k is None else self.totals[commodity]):
            who = "The flow" if k is None else f"Commodity {commodity!r}"
            raise InputError(f"{who} has no agents to sample.")
        return k
