"""From one period's counts to its result: hold stations out, weigh the bridges, and bound them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._advice import Advice, Argument, Message
from .._core.arrays import Bools, Floats, Ints, ratio
from .._core.steady import newton
from .._errors import InputError, amount, brief, listing, warn
from .._failures.explain import convergence_error
from .._observations.sum import places_of
from .._problem.problem import Problem
from .._results.display import as_html
from .._results.fit import FitReport
from .._results.flows import contents
from .._results.steady import SteadyResult
from .._roads.streets import Streets
from . import validation
from .calibration import MOST_SWEEPS, Priors
from .stations import stations_of
from .validation import FEWEST_STATIONS, FOLDS, Bounds, Spread, Suspect, Validation

BRIDGES = 3 * (FOLDS + 2)
"""How many bridges a period takes: on all counts, on the folds, and without the suspects."""
_VARIANCE = 0.01
"""A count's variance over the count. A real prior is far less sure than its Poisson statistics
say, so counts must outweigh it. Any constant factor keeps the flows in proportion to the counts."""
_PRIOR_ERROR = 0.2
"""The prior's usual relative error on a count of mean size, against which a given sd is weighed."""
_TOL, _FOLD_TOL = 1e-7, 1e-2
"""The solver's tolerance, and that for the folds, whose errors are far larger."""


class TrafficResult(SteadyResult):
    """What `estimate_traffic` returns: a `SteadyResult` that knows how good it is.

    A trip runs from one node to another, and is a passage of every edge on its way.
    `cross_validate` would solve again under the plain routed prior alone, so use `validation`.

    Attributes
    ----------
    validation : Validation
        The error on counts held out, beside a baseline's, and the counts that look wrong.

    Examples
    --------
    >>> G = nx.DiGraph()
    >>> G.add_edges_from(["ab", "bc"], length=500, highway="motorway")
    >>> result = nxb.estimate_traffic(G, {("a", "b"): 900})  # warns of too few counts
    >>> round(result.flow()["a", "b"], -1), bool(result.validation)
    (900.0, False)
    """

    validation = Validation()

    def __init__(self, problem: Problem, solution: newton.SteadySolution, given: Problem) -> None:
        super().__init__(problem, solution)
        self._given = given  # in `problem`, each sd has become a weight against the prior

    def fit(self) -> FitReport:
        """Return each count with its fitted value, worst first. Its `sd` is as given, or 0.

        Examples
        --------
        >>> G = nx.DiGraph([("a", "b", {"length": 500})])
        >>> nxb.estimate_traffic(G, {("a", "b"): 900}, sd=30).fit()[0].sd
        30.0
        """
        return FitReport(self._given, contents(self).solution.fitted)

    def interval(self) -> dict[Any, tuple[float, float]]:
        """Return ``{edge: (low, high)}``, at the `coverage` that was asked for.

        `intervals` gives the same at any other coverage.

        Examples
        --------
        >>> G = nx.path_graph(30).to_directed()
        >>> nx.set_edge_attributes(G, 100, "length")
        >>> counts = {(i, i + 1): 500 + 20 * (i % 3) for i in range(1, 28, 2)}
        >>> low, high = nxb.estimate_traffic(G, counts).interval()[14, 15]
        >>> 400 < low < 520 < high < 600
        True
        """
        if not self.validation:
            raise InputError(str(self.validation))
        low, high = (contents(self).extra[name].tolist() for name in ("flow_low", "flow_high"))
        return dict(zip(self.edges, zip(low, high, strict=True), strict=True))

    def __repr__(self) -> str:
        return f"<TrafficResult: {contents(self).describe()}; held-out error {self._error()}>"

    def _error(self) -> str:
        found = self.validation
        if not found:
            return "unknown, too few counts"
        return f"{found.relative_l1:.3f} (class mean {found.baseline_l1:.3f})"

    def _repr_html_(self) -> str:
        lines = [[line] for line in str(self.validation).splitlines()]
        return as_html(f"TrafficResult: {contents(self).describe()}", lines)


class Estimator:
    """One period's counts on the streets. Those that no trip can touch are named and set aside."""

    def __init__(
        self,
        streets: Streets,
        priors: Priors,
        problem: Problem,
        stations: Mapping[Any, Hashable],
        named: set[Any],
    ) -> None:
        self.streets, self.priors, self.given = streets, priors, problem
        rows = [replace(own) for own in problem.rows]
        self.problem = problem = replace(problem, rows=rows, chain=priors.chain(priors.plain))
        mean = problem.column("counts").mean() or 1.0
        for own in rows:
            floored = np.maximum(own.counts, mean / 100)  # so that a count of 0 is not exact
            own.sd = np.sqrt(_VARIANCE * floored + own.sd**2 / (_PRIOR_ERROR**2 * mean))
        self.all_counts = newton.Counts.of(problem.count_sets(), problem.chain)
        self.usable: Bools = self.all_counts.matrix @ priors.on_arcs(priors.plain) > 0
        self._name_unusable(named)

        self.counts = self.all_counts.only(self.usable)
        found = [problem.row(j) for j in np.flatnonzero(self.usable).tolist()]
        self.places = [own.keys[i] for own, i in found]
        self.commodity = [own.commodity for own, _ in found]
        self.station = stations_of(streets, self.places, self.counts.target, stations)
        self.stations = int(self.station.max()) + 1

    def _name_unusable(self, named: set[Any]) -> None:
        """Name the counts on closed roads, but for those `named` in an earlier period."""
        missed = np.flatnonzero(~self.usable & ((self.all_counts.target > 0) | ~self.usable.any()))
        names, counts = self.problem.commodities.names, []
        for own, i in map(self.problem.row, missed.tolist()):
            if (own.keys[i], own.commodity) not in named or not self.usable.any():
                named.add((own.keys[i], own.commodity))
                who = "" if own.commodity is None else f" for {brief(names[own.commodity])}"
                counts.append(f"{amount(own.counts[i])}{who} at {brief(own.keys[i])}")
        if not counts:
            return
        message = Message(
            f"No trip can touch the count of {listing(counts, quote=False)}: the road or turn is "
            "closed to the vehicle, so its flow is 0. Check the place and its direction.",
            Advice("For other traffic, pass ", Argument("vehicles", "bicycle"), " or the like."),
        )
        if not self.usable.any():
            raise InputError(message)
        warn(message)

    def result(self, coverage: float, advance: Callable[[], object]) -> TrafficResult:
        """Solve, validate and bound. `advance` is called after each bridge."""
        counts = self.counts
        bridges = list(self.priors.bridges(counts, _TOL, advance))
        stations = self.stations if counts.target.any() else 0
        if stations < FEWEST_STATIONS:
            result = self._mean(bridges, validation.default_weights(stations))
            result.validation = Validation(stations=stations)
            contents(result).bounds = partial(validation.no_bounds, result.validation)
            return result

        def without(out: Bools) -> Floats:
            """Return each bridge's estimates of these counts, with all fitted to the others."""
            guesses = [bridge.potentials[~out] for bridge in bridges]
            others = self.priors.bridges(counts.only(~out), _FOLD_TOL, advance, guesses)
            return np.array([counts.only(out).matrix @ each.flows.ravel() for each in others])

        # Hold out each fold, from the bridges and then from the choice of their weights.
        fold = validation.folds_of(self.station, counts.target)
        held_out, estimated = np.zeros((len(bridges), len(fold))), np.zeros(len(fold))
        for out in (fold == f for f in range(FOLDS)):
            held_out[:, out] = without(out)
        for out in (fold == f for f in range(FOLDS)):
            w = validation.best_weights(held_out[:, ~out], counts.target[~out], self.station[~out])
            estimated[out] = w @ held_out[:, out]
        weights = validation.best_weights(held_out, counts.target, self.station)
        result = self._mean(bridges, weights)

        # A broken detector casts doubt on its neighbours too, so ask again without all suspects.
        passages = contents(result).total_flows.sum(axis=1)
        share = np.array([1 if k is None else passages[k] / passages.sum() for k in self.commodity])
        errors = validation.errors(estimated, counts.target, share)
        usual, expected = float(np.median(errors)), counts.target.copy()
        suspects = validation.suspects(estimated, counts.target, share, usual)
        if len(suspects):
            doubted = np.isin(np.arange(len(fold)), suspects)
            expected[doubted] = weights @ without(doubted)
            suspects = validation.suspects(expected, counts.target, share, usual)

        result.validation = self._validation(estimated, fold, suspects, expected)
        of = contents(result)
        of.bounds = self._bounds(result.arrays.flow(), ratio(estimated, share), errors, suspects)
        of.extra["flow_low"], of.extra["flow_high"] = of.bounds(coverage)
        return result

    def _mean(self, bridges: list[newton.SteadySolution], weights: Floats) -> TrafficResult:
        """Return the weighted mean of the bridges. Like each, it conserves vehicles."""

        def mean(name: str) -> Any:
            return sum(w * getattr(each, name) for w, each in zip(weights, bridges, strict=True))

        potentials, misfit = np.zeros((2, len(self.usable)))
        potentials[self.usable], misfit[self.usable] = mean("potentials"), mean("misfit")
        solution = replace(
            bridges[0],
            **{name: mean(name) for name in ("flows", "level", "kl", "error")},
            potentials=potentials,
            misfit=misfit,
            fitted=self.all_counts.matrix @ mean("flows").ravel(),
            untouched=~self.usable,
            converged=all(bridge.converged for bridge in bridges),
            sweeps=sum(bridge.sweeps for bridge in bridges),
        )
        result = TrafficResult(self.problem, solution, self.given)
        if not result.converged:
            raise convergence_error(result, _TOL, MOST_SWEEPS)
        return result

    def _validation(
        self, estimated: Floats, fold: Ints, suspects: Ints, expected: Floats
    ) -> Validation:
        streets, names = self.streets, self.problem.commodities.names
        classes, lanes = streets.tag("highway"), np.nan_to_num(streets.lanes).tolist()
        matrix, kinds, sizes = self.counts.matrix, [], []
        first = self.priors.dst[matrix.indices[matrix.indptr[:-1]] % len(self.priors.dst)].tolist()
        for key, k, edge in zip(self.places, self.commodity, first, strict=True):
            places = places_of(key)
            kinds.append((k, places[0] in streets.layout.position, classes[edge], lanes[edge]))
            sizes.append(len(places))
        counted = self.priors.dst[matrix.indices % len(self.priors.dst)]
        in_use = np.flatnonzero(sum(own.flow for own in self.priors.plain))
        present, seen = ({c for i in at.tolist() for c in classes[i]} for at in (in_use, counted))
        pairs = zip(self.places, self.commodity, strict=True)
        keys = [place if k is None else (place, names[k]) for place, k in pairs]
        target = self.counts.target
        return validation.summarised(
            keys,
            estimated,
            validation.class_means(kinds, ratio(target, sizes), fold) * sizes,
            target,
            suspects=[Suspect(keys[j], float(target[j]), float(expected[j])) for j in suspects],
            stations=self.stations,
            uncounted=sorted(present - seen),
            cut_off=self._cut_off(in_use, counted),
        )

    def _cut_off(self, in_use: Ints, counted: Ints) -> int:
        """Return how many edges in use are in a piece of the network with no counted edge."""
        scan = self.streets.scan
        ends = scan.tail[in_use].astype(np.int32), scan.head[in_use].astype(np.int32)
        graph = sparse.csr_array((np.ones(len(in_use)), ends), shape=(len(scan.nodes),) * 2)
        piece = connected_components(graph, directed=False)[1][scan.tail]
        return int(np.isin(piece[in_use], piece[counted], invert=True).sum())

    def _bounds(self, flow: Floats, estimated: Floats, errors: Floats, suspects: Ints) -> Bounds:
        """Return the intervals. `estimated` is all the traffic where each of the `errors` arose."""
        spread = Spread.fitted(estimated, errors, self.stations)
        whole = self._whole_counts(set(suspects.tolist()))
        edges, sd = np.array(list(whole), dtype=np.intp), self.given.column("sd")[self.usable]
        counts = np.array([self.counts.target[rows].sum() for rows in whole.values()])
        sd = np.array([math.hypot(*sd[rows]) for rows in whole.values()])
        return Bounds(flow, errors / spread.at(estimated), spread, self.stations, edges, counts, sd)

    def _whole_counts(self, suspects: set[int]) -> dict[int, list[int]]:
        """Return the counts that make up all of an edge's flow: a pooled one, or each vehicle's."""
        position, found = self.streets.layout.position, defaultdict[int, dict[Any, int]](dict)
        for j, (place, k) in enumerate(zip(self.places, self.commodity, strict=True)):
            if place in position and j not in suspects:
                found[position[place]][k] = j
        return {
            edge: [rows[None]] if None in rows else list(rows.values())
            for edge, rows in found.items()
            if None in rows
            or all(k in rows or not own.flow[edge] for k, own in enumerate(self.priors.plain))
        }
