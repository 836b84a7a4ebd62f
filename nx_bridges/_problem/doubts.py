"""Warn where a problem is valid, but its answer is unlikely to be what the user is after."""

from dataclasses import replace

import numpy as np

from .._advice import Advice, Argument
from .._core.arrays import Bools, Floats, dot
from .._core.constraints import partition
from .._core.dual import Solution
from .._core.feasibility.reach import dead_rows
from .._core.steady.newton import SteadySolution
from .._core.sweep import Sweep
from .._errors import amount, brief, listing, warn
from .._observations.base import total_variance
from .._observations.sum import places_of
from .problem import Problem

_FAR = 1.5
"""A population off by this factor already adds a third or more to the error on uncounted edges."""
_SCATTER = 0.35
"""One detector's count is taken to scatter about the prior's by at least this, in logarithms."""
_RARE = 10
"""Fewer passages than this in all are too few for a normal error."""
_MOST_PER_SECOND = 5.0
"""A lane carries about half a vehicle a second, so no road of ten lanes carries more."""
_FEW = 50
"""This many vehicles may pass in a burst, however short the interval."""
_NOTHING = 1e-6
"""A fit below this share of its count reads as 0."""
_UNSEEN = 1e-6
"""Even a single detector in a whole country sees a larger share of all trips than this."""


def doubt_rates(problem: Problem, seconds: float) -> None:
    """Warn of passages that no road could carry, where a step is known to take so many seconds."""
    too_many = []
    for observed in problem.observed:
        if observed.stop is not None:
            period = seconds * (observed.stop - observed.start)
            most = _MOST_PER_SECOND * period
            for i in np.flatnonzero(observed.counts > max(most, _FEW)).tolist():
                key, count = observed.keys[i], observed.counts[i]
                if count > most * len(places_of(key)):
                    too_many.append(f"{amount(count)} at {brief(key)} in {period:g} s")
    if too_many:
        warn(
            f"No road carries {listing(too_many, 3, quote=False)}. These look like hourly or "
            "daily volumes.",
            Advice("For those, use estimate_traffic or solve_steady.", key="steady"),
        )


def doubt_population(problem: Problem, threads: int) -> None:
    """Warn if the detectors imply a population far from the one given.

    The prior's passages grow in proportion to the agents that no count at step 0 fixes. The implied
    population is the one at which they add up to the counts. It takes a sweep or two.
    """
    detectors = problem.column("kind") == "Passages"
    if not detectors.any():
        return
    constraints, chain = problem.constraints, problem.chain
    groups, scalings = partition(chain, constraints, 0), constraints.scalings(zeros=False)

    def expected(mass: Floats) -> Floats:
        sweep = Sweep(chain, scalings, replace(groups, mass=mass), threads=threads)
        return problem.agents * (constraints.matrix.T @ sweep.occupancy)[detectors]

    predicted = expected(groups.mass)
    counts, sd = (problem.column(name)[detectors] * (predicted > 0) for name in ("counts", "sd"))
    if not _is_far(counts, sd, predicted):
        return
    free = groups.mass * np.append(problem.column("implied")[groups.rows], True)
    from_free = predicted.sum() if free.sum() == groups.mass.sum() else expected(free).sum()
    if not from_free > 1e-3 * predicted.sum():  # The snapshots decide, not the population.
        return
    change = max((counts.sum() - predicted.sum()) / from_free, -1.0)
    implied = problem.agents * (1 + change * free.sum())
    other_causes = []
    if chain.reservoirs and not any(
        observed.covers and not observed.start for observed in problem.observed
    ):
        cause = "Or the share that starts parked is wrong: see "
        other_causes = [Advice(cause, Argument("start_parked"), ".")]
    if not 1 / _FAR < implied / problem.agents < _FAR:
        warn(
            Argument("population"),
            f" is {amount(problem.agents)}, but the detectors imply about "
            f"{amount(float(f'{implied:.3g}'))}: they count {counts.sum():.6g} passages where "
            f"the prior expects {predicted.sum():.6g}. Flows on uncounted edges follow the "
            "population, so they will be off too.",
            *other_causes,
            Advice("For hourly or daily counts, solve_steady needs no population.", key="steady"),
        )


def _is_far(counts: Floats, sd: Floats, predicted: Floats) -> bool:
    """Say whether the totals differ by `_FAR`, and by more than two standard errors.

    The standard error is the largest of three estimates. The first is the Poisson error of the
    total, together with the counts' sd. The second is that of a ratio estimator, from how the
    detectors scatter about the prior. The third uses `_SCATTER`, in case the detectors are too few
    to show their own scatter.
    """
    seen, expected, detectors = (
        float(counts.sum()),
        float(predicted.sum()),
        int((predicted > 0).sum()),
    )
    if not seen or not expected or (max(seen, expected) < _RARE and not (counts % 1).any()):
        return False
    share_misfit = counts / seen - predicted / expected
    error = max(
        np.sqrt(max(seen, expected) + total_variance(sd)) / max(seen, expected),
        np.sqrt(dot(share_misfit, share_misfit) * detectors / max(detectors - 1, 1)),
        _SCATTER / np.sqrt(detectors),
    )
    return bool(abs(np.log(seen / expected)) > max(np.log(_FAR), 2 * error))


def doubt_missed(problem: Problem, solution: Solution | SteadySolution) -> None:
    """Warn of counts with an sd that are fitted at 0, which the solve has all but ignored."""
    counts = problem.column("counts")
    missed = (problem.column("sd") > 0) & (problem.agents * solution.fitted < _NOTHING * counts)
    if not missed.any():
        return
    if isinstance(solution, SteadySolution):
        untouched, path = solution.untouched, "trip"
    else:
        chain, constraints = problem.chain.changed(classes=solution.classes), problem.constraints
        untouched, path = dead_rows(chain, constraints, partition(chain, constraints, 0)), "path"

    def named(chosen: Bools) -> str:
        names = [
            f"{amount(observed.counts[i])} at {brief(observed.keys[i])} in {observed.name}"
            for observed, i in map(problem.row, np.flatnonzero(chosen).tolist())
        ]
        subject = "they are" if len(names) > 1 else "it is"
        return f"{listing(names, quote=False)}, so {subject} fitted at 0"

    if (missed & untouched).any():
        on_edges = problem.is_steady and problem.layout.on_edges
        warn(
            f"No {path} can touch {named(missed & untouched)}. Check the place and its direction, "
            "and whether a weight of 0 or an exact count cuts it off."
            + (" A trip does not pass the edge that it starts on." if on_edges else "")
        )
    if (missed & ~untouched).any():
        warn(
            f"The prior and the other counts all but rule out {named(missed & ~untouched)}. An sd "
            "competes with the prior: a smaller one gives a count more weight."
        )


def doubt_level(problem: Problem, solution: SteadySolution) -> None:
    """Warn where a fitted level rests on almost nothing."""
    level, counted = solution.level, solution.fitted.sum()
    if counted < _UNSEEN * level:
        warn(
            f"The fitted level, {level:.3g} trips, is uncertain: it rests on a share of only "
            f"{counted / level:.1g} of them that pass a counted place.",
            Advice("Count busier places, or give a Total or ", Argument("level", asked=True), "."),
        )
