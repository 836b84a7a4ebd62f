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
"""Up to this many may pass in a burst, at any rate."""
_NOTHING = 1e-6
"""A fit below this share of its count reads as 0."""
_UNSEEN = 1e-6
"""Even one detector in a country sees a larger share of its trips."""


def doubt_rates(problem: Problem, seconds: float) -> None:
    """Warn of passages that no road could carry, where a step is known to take so many seconds."""
    found = []
    for rows in problem.rows:
        if rows.stop is not None:
            period = seconds * (rows.stop - rows.start)
            for i in np.flatnonzero(rows.counts > max(_MOST_PER_SECOND * period, _FEW)).tolist():
                if rows.counts[i] > _MOST_PER_SECOND * period * len(places_of(rows.keys[i])):
                    found.append(
                        f"{amount(rows.counts[i])} at {brief(rows.keys[i])} in {period:g} s"
                    )
    if found:
        warn(
            f"No road carries {listing(found, 3, quote=False)}. These look like hourly or "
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

    prior = expected(groups.mass)
    counts, sd = (problem.column(name)[detectors] * (prior > 0) for name in ("counts", "sd"))
    if not _is_far(counts, sd, prior):
        return
    free = groups.mass * np.append(problem.column("implied")[groups.rows], True)
    from_free = prior.sum() if free.sum() == groups.mass.sum() else expected(free).sum()
    if not from_free > 1e-3 * prior.sum():  # the snapshots decide, whatever the population
        return
    change = max((counts.sum() - prior.sum()) / from_free, -1.0)
    implied = problem.agents * (1 + change * free.sum())
    others = []
    if chain.reservoirs and not any(rows.covers and not rows.start for rows in problem.rows):
        others = [
            Advice("Or the share that starts parked is off: see ", Argument("start_parked"), ".")
        ]
    if not 1 / _FAR < implied / problem.agents < _FAR:
        warn(
            Argument("population"),
            f" is {amount(problem.agents)}, but the detectors imply about "
            f"{amount(float(f'{implied:.3g}'))}: they count {counts.sum():.6g} passages where "
            f"the prior expects {prior.sum():.6g}. Flows on uncounted edges follow the "
            "population, so they will be off too.",
            *others,
            Advice(
                "For counts of an hour or a day, solve_steady needs no population.",
                key="steady",
            ),
        )


def _is_far(counts: Floats, sd: Floats, prior: Floats) -> bool:
    """Say whether the totals differ by `_FAR`, and by more than two standard errors.

    The error is the largest of three: Poisson's with the counts' own, that of a ratio estimator
    over the detectors, and `_SCATTER` for when they are too few to show their own.
    """
    seen, expected, size = float(counts.sum()), float(prior.sum()), int((prior > 0).sum())
    if not seen or not expected or (max(seen, expected) < _RARE and not (counts % 1).any()):
        return False
    left = counts / seen - prior / expected
    error = max(
        np.sqrt(max(seen, expected) + total_variance(sd)) / max(seen, expected),
        np.sqrt(dot(left, left) * size / max(size - 1, 1)),
        _SCATTER / np.sqrt(size),
    )
    return bool(abs(np.log(seen / expected)) > max(np.log(_FAR), 2 * error))


def doubt_missed(problem: Problem, solution: Solution | SteadySolution) -> None:
    """Name the counts with an sd that are fitted at 0, which costs the solve next to nothing."""
    counts = problem.column("counts")
    missed = (problem.column("sd") > 0) & (problem.agents * solution.fitted < _NOTHING * counts)
    if not missed.any():
        return
    if isinstance(solution, SteadySolution):
        untouched, path = solution.untouched, "trip"
    else:
        chain, constraints = problem.chain.changed(classes=solution.classes), problem.constraints
        untouched, path = dead_rows(chain, constraints, partition(chain, constraints, 0)), "path"

    def named(rows: Bools) -> str:
        found = [
            f"{amount(own.counts[i])} at {brief(own.keys[i])} in {own.name}"
            for own, i in map(problem.row, np.flatnonzero(rows).tolist())
        ]
        return (
            f"{listing(found, quote=False)}, so {'they are' if found[1:] else 'it is'} fitted at 0"
        )

    if (missed & untouched).any():
        on_edges = problem.is_steady and problem.layout.on_edges
        warn(
            f"No {path} can touch {named(missed & untouched)}. Check the place and its direction, "
            "and the bans or exact counts that cut it off."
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
        fact = f"The fitted level, {level:.3g} trips, rests on a share of {counted / level:.1g}."
        advice = Advice(
            "Count busier places, or give a Total or ", Argument("level", asked=True), "."
        )
        warn(fact, advice)
