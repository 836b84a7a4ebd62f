"""From the counts of every period to their results: regress, balance, and hold stations out."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats
from .._errors import InputError, brief
from .._roads.streets import Streets
from .balance import MOST_STEPS, TOL, Balanced, Balancer, RoutedTraffic
from .broken import screened
from .distances import Distances
from .holdout import FOLDS, Evidence, Holdout
from .periods import Variation
from .regression import Regression
from .result import Setting, TrafficResult
from .survey import POOLED, Readings, Survey
from .validation import FEWEST_STATIONS

FITS = 2 * FOLDS
"""How many flows are balanced for the validation, beside one for each period."""
_RELEARN_BELOW = 200
"""With fewer places, each fold learns the components' variances anew. With more, those fourteen
numbers hardly depend on any one fold."""
_BATCH = 32
"""How many periods are worked on at once."""
_DOUBLE_BYTES = 5e8
"""If the flows of all periods would take more than this, they are kept to seven digits."""


def flow_type(periods: int, arcs: int) -> type:
    """Return the type of the numbers in which the flows are kept."""
    return np.float64 if 8 * periods * arcs <= _DOUBLE_BYTES else np.float32


class Estimator:
    """All the work after routing. Flows are balanced on the `pool`, while this thread regresses.

    `advance` is called after each flow. No result depends on how many threads the pool has.
    """

    def __init__(
        self,
        streets: Streets,
        routed: RoutedTraffic,
        preference: Floats,
        readings: Readings,
        stations: tuple[Mapping[Any, Hashable], Mapping[Any, Hashable]],
        robust: bool,
        pool: Executor,
        advance: Callable[[], object],
    ) -> None:
        self._readings, self._advance = readings, advance
        balancer = pool.submit(Balancer, routed, readings.counting)
        distances = Distances(streets)
        self._survey = survey = Survey(streets, distances, routed, readings, *stations)
        self._regression = Regression(streets, distances, routed, preference, survey, pool)
        submit: Callable[..., Future[Balanced]] = pool.submit
        self._start = partial(submit, balancer.result().balanced)
        """Start to balance a flow on the pool, and return the job."""

        # Several periods are estimated through one usual period. A single one is its own.
        self._variation: Variation | None = None
        self._counts, self._sd = readings.counts[0], readings.sd[0]
        if len(readings.periods) > 1:
            self._variation = Variation(readings, survey, self._regression.expected_counts, robust)
            self._counts, self._sd = self._variation.usual, self._variation.usual_sd
        self._targets, self._screening = screened(self._regression, self._counts, self._sd, robust)
        self._used = survey.usable & ~self._screening.broken
        self.holdout = Holdout(
            streets, distances, routed, readings, survey, self._counts, self._used
        )
        tags = streets.scan.edge_items()
        self._tags = {
            tag: tags.values(tag) for tag in ("name", "ref", "highway") if tag in tags.names
        }

    def results(self, coverage: float) -> Iterator[TrafficResult]:
        """Yield the result of each period, with intervals of this `coverage`."""
        setting = Setting(self.holdout, coverage, self._tags)
        readings, variation, screening = self._readings, self._variation, self._screening
        is_counted = ~np.isnan(readings.counts)
        suspect, broken = screening.suspect & is_counted, screening.broken & is_counted
        if variation is None:
            job = self._start(self._targets.flows, self._counts, self._sd, self._used)
            held_out, expected = self._held_out()[:, None], screening.expected[None]
            flows = iter([job.result()])
        else:
            held_out = self._held_out()[:, None].repeat(len(is_counted), axis=1)
            variation.learn(self._regression.covariance, self._used)
            for scheme, out in self.holdout.splits():
                rows = out[self._survey.place]
                factors = variation.on_rows(variation.coefficients(~out))
                held_out[scheme][:, rows] *= factors[:, rows]
            usual = np.where(screening.suspect, screening.expected, variation.usual)
            expected = variation.level[:, self._survey.commodity] * usual
            suspect, broken = suspect | variation.suspect, broken | variation.broken
            flows = self._periods(variation, is_counted & ~broken & self._survey.usable)
        evidence = Evidence(readings.counts, readings.sd, suspect, broken, expected, *held_out)
        kept_as = flow_type(len(is_counted), readings.counting.shape[1])
        for t, balanced in enumerate(flows):
            if not balanced.error <= TOL:
                which = f" of period {brief(readings.periods[t])}" if variation else ""
                raise InputError(
                    f"No flow was found for the counts{which} in {MOST_STEPS} steps. They "
                    "contradict each other by many orders of magnitude, so check their units."
                )
            balanced = balanced._replace(flows=balanced.flows.astype(kept_as, copy=False))
            yield TrafficResult(setting, evidence.in_period(t), balanced)
            self._advance()

    def _held_out(self) -> Floats:
        """Return each row's estimate without its random fold, and without its district."""
        survey, estimates = self._survey, np.zeros((2, len(self._counts)))
        if self.holdout.stations(self._counts, self._sd) < FEWEST_STATIONS:
            return estimates
        variances = None if len(survey.keys) < _RELEARN_BELOW else self._targets.variances
        jobs = []
        for scheme, places in self.holdout.splits():
            out = places[survey.place] & survey.on_street
            # A Total of trips is left out too, because it may be the sum of held-out counts.
            used = self._used & survey.on_street & ~out
            targets = self._regression.fit(self._counts, self._sd, used, variances).flows
            job = self._start(targets, self._counts, self._sd, used, rough=True)
            jobs.append((scheme, out, job))
        for scheme, out, job in jobs:
            estimates[scheme, out] = (self._readings.counting @ job.result().flows.ravel())[out]
            self._advance()
        return estimates

    def _periods(self, variation: Variation, used: Bools) -> Iterator[Balanced]:
        """Yield each period's flows. The next batch is started before this one is handed over."""
        counts, sd, used = variation.filled(self._readings.counts, self._readings.sd, used)
        running: list[Future[Balanced]] = []
        coefficients = variation.coefficients(np.ones(len(self._survey.keys), dtype=bool))
        for first in range(0, len(used), _BATCH):
            factors, started = variation.on_edges(coefficients[:, first : first + _BATCH]).T, []
            for t, factor in enumerate(factors, first):
                targets = self._targets.flows * variation.level[t, :POOLED, None] * factor
                started.append(self._start(targets, counts[t], sd[t], used[t]))
            yield from (job.result() for job in running)
            running = started
        yield from (job.result() for job in running)
