"""What `estimate_traffic` returns for one period, and what it warns of.

An estimate is dressed as a steady bridge, so that it has all the methods of a `SteadyResult`. To
those it adds a validation and intervals, which come from the counts that were held out.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Floats, ratio
from .._core.steady_newton import SteadySolution
from .._utils.errors import brief, listing, many, passing, warn
from .._utils.values import fraction
from ..bridge._flows import contents
from ..bridge._result import FitReport
from ..bridge._steady_result import SteadyResult
from ..bridge._view import Measurement, View
from ._balance import Balanced
from ._bounds import Bounds
from ._holdout import MOST_NAMED, Holdout, Validation, too_few
from ._screening import FEWEST_STATIONS, Evidence, doubtful_zeros

_BRIDGE_VARIANCE, _PRIOR_ERROR = 0.01, 0.2
"""`cross_validate` solves a plain bridge on a result's problem. There, a count's variance is this
share of it, and a given sd is weighed against this relative error of the prior."""
_MUCH_UNCOUNTED = 0.2
"""A warning names the classes without counts if they have this share of the length. Ramps and a few
rare classes, which hardly any survey counts, stay well below it."""
_MUCH_QUIETER = 0.4
"""Or it says that this share is quieter than the counted roads. By chance, a twentieth is."""
_MISSING = passing("missing", 0, "if 0 means that a street was not counted")


class TrafficResult(SteadyResult):
    """What `estimate_traffic` returns: a `SteadyResult` that knows how good it is.

    A trip runs from one node to another, and is a passage of every edge on its way. Read the error
    from `validation`. `cross_validate` would score a plain steady flow, which is another estimator.

    Examples
    --------
    >>> G = nx.DiGraph()
    >>> G.add_edges_from(["ab", "bc"], length=500, highway="motorway")
    >>> result = nxb.estimate_traffic(G, {("a", "b"): 900})  # warns of too few counts
    >>> round(result.flow()["a", "b"], -1), bool(result.validation)
    (900.0, False)
    """

    def __init__(
        self, holdout: Holdout, evidence: Evidence, balanced: Balanced, coverage: float
    ) -> None:
        self._holdout = holdout
        self._evidence = evidence
        self._balanced = balanced
        self.street_tags = holdout.street_tags
        problem = holdout.readings.problem_of(evidence.counts, _bridge_sd(evidence))
        super().__init__(problem, _as_solution(holdout, evidence, balanced))
        self._bounds = contents(self).bounds = Bounds(holdout, evidence, balanced.flows, coverage)

    def _view(self) -> View:
        return _TrafficView(self)

    @cached_property
    def validation(self) -> Validation:
        """The error on counts that were held out, and the counts that look wrong."""
        return self._holdout.validation(stacked([self]))

    def fit(self) -> FitReport:
        """Return each count with its fitted value, worst first. Its `sd` is as given, or 0.

        Examples
        --------
        >>> G = nx.DiGraph([("a", "b", {"length": 500})])
        >>> nxb.estimate_traffic(G, {("a", "b"): 900}, sd=30).fit()[0].sd
        30.0
        """
        given = self._holdout.readings.problem_of(self._evidence.counts, self._evidence.sd)
        return FitReport(given, contents(self).solution.fitted)

    def interval(
        self, commodity: Hashable = None, *, coverage: float | None = None
    ) -> dict[Any, tuple[float, float]]:
        """Return ``{edge: (low, high)}``, between which each edge's true flow probably lies.

        The intervals come from the errors on counts that were held out, and widen with the distance
        from the counts. On a counted edge, the interval is the count give or take its `sd`, widened
        if necessary to include the estimate. `intervals` gives the same numbers.

        Parameters
        ----------
        commodity : optional
            By default, all traffic together. A commodity has intervals if ten stations count it.
        coverage : float, optional
            The share of the true flows that the intervals should hold. By default it is the one
            that `estimate_traffic` was given.

        Examples
        --------
        >>> G = nx.path_graph(30).to_directed()
        >>> nx.set_edge_attributes(G, 100, "length")
        >>> counts = {(i, i + 1): 500 + 20 * (i % 3) for i in range(1, 28, 2)}
        >>> low, high = nxb.estimate_traffic(G, counts).interval()[14, 15]
        >>> 400 < low < 520 < high < 650
        True
        """
        coverage = self._bounds.coverage if coverage is None else fraction(coverage, "coverage")
        low, high = self._bounds(coverage, contents(self).commodities.select(commodity))
        return dict(zip(self.edges, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    def __repr__(self) -> str:
        return f"<TrafficResult: {contents(self).describe()}; {error_in_brief(self.validation)}>"

    def _repr_html_(self) -> str:
        return self.validation._repr_html_(f"TrafficResult: {contents(self).describe()}")


def _bridge_sd(evidence: Evidence) -> Floats:
    """Return the sd that each count has in a plain bridge. Tiny counts get a floor."""
    mean = evidence.counts[~np.isnan(evidence.counts)].mean() or 1.0
    variance = _BRIDGE_VARIANCE * np.maximum(evidence.counts, mean / 100)
    return np.sqrt(variance + np.minimum(evidence.sd, 1e100) ** 2 / (_PRIOR_ERROR**2 * mean))


def _as_solution(holdout: Holdout, evidence: Evidence, balanced: Balanced) -> SteadySolution:
    """Return balanced flows as the steady solver would. No count is exact, or has a potential."""
    chain = holdout.readings.problem.chain
    is_counted = ~np.isnan(evidence.counts)
    trips = float(balanced.flows[:, chain.src == chain.size - 1].sum(dtype=float))
    zeros = np.broadcast_to(0.0, is_counted.sum())
    return SteadySolution(
        flows=balanced.flows,
        level=trips,
        potentials=zeros,
        fitted=(holdout.readings.counting @ balanced.flows.ravel())[is_counted],
        untouched=~holdout.survey.usable[is_counted],
        converged=True,
        sweeps=balanced.steps,
        kl=float(ratio(balanced.divergence, trips)),
        residual=0.0,
        error=balanced.error,
        misfit=zeros,
        circling=False,
    )


class _TrafficView(View):
    """An estimate counts vehicles, remembers the streets' names, and has a validation to show."""

    is_surveyed = True
    title = "estimated traffic"
    unit = "vehicles"

    def __init__(self, result: TrafficResult) -> None:
        super().__init__(result, contents(result))
        self.edge_attributes = result.street_tags

    def notes(self, commodity: Hashable) -> list[str]:
        """Return the validation without its suspects, which a map names by their streets."""
        overall = self.result.validation
        validation = overall.by_commodity.get(commodity) or overall
        return str(replace(validation, suspects=[], discounted=[])).splitlines()

    def validated_counts(self) -> list[Measurement]:
        validation = self.result.validation
        expected = {(each.key, each.count): each.expected for each in validation.suspects}
        discounted = {(suspect.key, suspect.count) for suspect in validation.discounted}

        def judged(count: Measurement) -> Measurement:
            key = count.place if count.commodity is None else (count.place, count.commodity)
            return count._replace(
                held_out=validation.estimated.get(key),
                is_suspect=(key, count.value) in expected,
                is_discounted=(key, count.value) in discounted,
                expected=expected.get((key, count.value)),
            )

        return list(map(judged, self.counts))


def stacked(results: list[TrafficResult]) -> Evidence:
    """Return what is known of these periods, with a leading axis for them."""
    return Evidence(*map(np.array, zip(*(result._evidence for result in results), strict=True)))


def error_in_brief(validation: Validation) -> str:
    """Return the held-out error, for a repr."""
    if not validation:
        return "held-out error unknown, too few counts"
    return f"held-out error {validation.relative_l1:.3f} (class mean {validation.baseline_l1:.3f})"


def warn_of_doubts(results: Mapping[Any, TrafficResult], robust: bool) -> None:
    """Warn of broken detectors, doubtful zeros, and periods and roads that are not validated."""
    holdout = next(iter(results.values()))._holdout
    _warn_of_broken(holdout, results)
    if holdout.spared.any():
        known = stacked(list(results.values()))
        low = holdout.suspects(known, holdout.spared & known.suspect & ~known.broken)
        warn(
            "These detectors read very low, but rise and fall with the others, so they were "
            f"believed: {_first_few(list(map(str, low)))}.",
            "Leave out any that has lost lanes.",
        )
    evidence = (result._evidence for result in results.values())
    if robust and (zeros := sum(doubtful_zeros(holdout.survey, known) for known in evidence)):
        warn(f"{zeros:,} counts are 0 among far larger ones, and were fitted.", _MISSING)

    periods_with = defaultdict(list)
    for period, result in results.items():
        if (stations := result._bounds.stations) < FEWEST_STATIONS:
            periods_with[stations].append(period)
    for stations, periods in periods_with.items():
        which = f" That is so of {listing(periods, 3)}." if len(results) > 1 else ""
        warn(too_few(stations) + which)
    if sum(map(len, periods_with.values())) < len(results):
        _warn_of_uncounted(holdout)


def _warn_of_uncounted(holdout: Holdout) -> None:
    """Warn if much of the network is unlike the counted roads."""
    if holdout.uncounted_share > _MUCH_UNCOUNTED:
        fact = (
            f"Roads of class {listing(holdout.uncounted, quote=False)} have no counts, and are "
            f"{holdout.uncounted_share:.0%} of the network's length."
        )
    elif holdout.quieter_share > _MUCH_QUIETER:
        fact = (
            f"{holdout.quieter_share:.0%} of the network's length seems quieter than nearly every "
            "counted road."
        )
    else:
        return
    doubt = "Those flows may be off severalfold, and the validation does not apply to them."
    warn(f"{fact} {doubt}", "Count about ten such streets.")


def _warn_of_broken(holdout: Holdout, results: Mapping[Any, TrafficResult]) -> None:
    """Name each broken detector with its worst period."""
    broken: dict[Any, tuple[float, str]] = {}
    total = zeros = 0
    for period, result in results.items():
        when = f" in {brief(period)}" if len(results) > 1 else ""
        evidence = stacked([result])  # A whole validation of each period would take long.
        for suspect in holdout.suspects(evidence, evidence.broken):
            miss = abs(suspect.count - suspect.expected)
            if suspect.key not in broken or miss > broken[suspect.key][0]:
                broken[suspect.key] = miss, f"{suspect}{when}"
            total += 1
            zeros += not suspect.count
    if total:
        named = [text for _, text in sorted(broken.values(), reverse=True)]
        warn(
            f"{many(total, 'count')} looked like a broken detector's and "
            f"{'was' if total == 1 else 'were'} left out: {_first_few(named)}.",
            *[_MISSING] * (zeros > max(total / 2, 2)),
            passing("robust", False, "to fit every count"),
        )


def _first_few(texts: list[str]) -> str:
    more = len(texts) - MOST_NAMED
    return "; ".join(texts[:MOST_NAMED] + [f"and {more:,} more"] * (more > 0))
