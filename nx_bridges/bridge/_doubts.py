"""Warn where a problem is valid, but its answer is unlikely to be what the user is after.

`doubt_input` looks at the counts before the solve, `doubt_solution` at how they were fitted, and
`doubt_rare_moves` at the flow itself.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, ive

from .._core.arrays import Bools, Floats, dot, group_softmax, group_sum, ratio
from .._core.certificate import dead_rows
from .._core.constraints import partition
from .._core.dual import Solution
from .._core.steady_newton import SteadySolution
from .._core.sweep import Sweep
from .._utils.errors import Advice, amount, arg, warn
from ._contents import Contents, quietly
from ._observations import total_variance
from ._problem import Problem

INPUT_CHECKS: list[Callable[[Problem], None]] = []
"""Checks that need to know what the agents are. A later part of the package adds its own here."""


# Before the solve

_FAR = 1.5
"""A population off by this factor already adds a third or more to the error on uncounted edges."""
_SCATTER = 0.35
"""One detector's count is taken to scatter about the prior's by at least this, in logarithms."""
_RARE = 10
"""Fewer passages than this in all are too few for a normal error."""


def doubt_input(problem: Problem, threads: int) -> None:
    """Warn of doubtful input before the solve, since it may be the reason why the solve fails."""
    for check in INPUT_CHECKS:
        check(problem)
    if problem.has_population:
        _doubt_population(problem, threads)


def _doubt_population(problem: Problem, threads: int) -> None:
    """Warn if the detectors imply a population far from the one given.

    The prior's passages grow in proportion to the agents that no count at step 0 fixes. The implied
    population is the one at which they add up to the counts. It takes a sweep or two.
    """
    detectors = problem.column("kind") == "Passages"
    if not detectors.any():
        return
    constraints, chain = problem.constraints, problem.chain
    groups = partition(chain, constraints, 0)
    scalings = constraints.scalings(zeros=False)

    def expected(mass: Floats) -> Floats:
        """Return the prior's passages at the detectors, if each group starts with this mass."""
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
    if 1 / _FAR < implied / problem.agents < _FAR:
        return
    start_is_counted = any(each.covers and not each.start for each in problem.observed)
    other_cause = f"Or the share that starts parked is wrong: see {arg('start_parked')}."
    warn(
        f"{arg('population')} is {amount(problem.agents)}, but the detectors imply about "
        f"{amount(float(f'{implied:.3g}'))}: they count {counts.sum():.6g} passages where "
        f"the prior expects {predicted.sum():.6g}. Flows on uncounted edges follow the "
        "population, so they will be off too.",
        other_cause if chain.reservoirs and not start_is_counted else "",
        Advice("For hourly or daily counts, solve_steady needs no population.", key="steady"),
    )


def _is_far(counts: Floats, sd: Floats, predicted: Floats) -> bool:
    """Say whether the totals differ by `_FAR`, and by more than two standard errors.

    The standard error is the largest of three estimates. The first is the Poisson error of the
    total, together with the counts' sd. The second is that of a ratio estimator, from how the
    detectors scatter about the prior. The third uses `_SCATTER`, in case the detectors are too few
    to show their own scatter.
    """
    seen = float(counts.sum())
    expected = float(predicted.sum())
    larger = max(seen, expected)
    if not seen or not expected or (larger < _RARE and not (counts % 1).any()):
        return False
    detectors = int((predicted > 0).sum())
    share_misfit = counts / seen - predicted / expected
    poisson_error = float(np.sqrt(larger + total_variance(sd))) / larger
    ratio_error = np.sqrt(dot(share_misfit, share_misfit) * detectors / max(detectors - 1, 1))
    error = max(poisson_error, ratio_error, _SCATTER / np.sqrt(detectors))
    return bool(abs(np.log(seen / expected)) > max(np.log(_FAR), 2 * error))


# After the solve

_NOTHING = 1e-6
"""A fit below this share of its count reads as 0."""
_UNSEEN = 1e-6
"""Even a single detector in a whole country sees a larger share of all trips than this."""
_OVERRULED = 2.0
"""A fit's mean squared distance from noisy counts is under 1 in units of their sd, unless the prior
pulls it away. This much is worth a warning."""
START_ADVICE = (
    f"Pass {arg('start', ...)} with where agents usually begin, such as the mean of all snapshots "
    "if they show no trend."
)


def doubt_solution(problem: Problem, solution: Solution | SteadySolution) -> None:
    """Warn of counts that the solve has all but ignored, and of a level that rests on too few."""
    is_lost = problem.agents * solution.fitted < _NOTHING * problem.column("counts")
    missed = is_lost & (problem.column("sd") > 0)
    if missed.any():
        _warn_of_missed(problem, solution, missed)
    if isinstance(solution, Solution):
        _doubt_start(problem, solution)
    elif problem.level is None:
        counted = solution.fitted.sum()
        if counted < _UNSEEN * solution.level:
            warn(
                f"The fitted level, {solution.level:.3g} trips, is uncertain: it rests on a share "
                f"of only {counted / solution.level:.1g} of them that pass a counted place.",
                f"Count busier places, or give a Total or {arg('level', ...)}.",
            )


def _doubt_start(problem: Problem, solution: Solution) -> None:
    """Warn if the prior's start pulls a series away from its first counts, which are noisy."""
    noisy = [each for each in problem.observed if each.is_snapshot and not each.is_exact]
    steps = {each.start for each in noisy}
    if len(steps) < 3:
        return
    sd, step = problem.column("sd"), problem.column("start")
    misfit = ratio(problem.agents * solution.fitted - problem.column("counts"), sd) ** 2
    is_noisy = problem.column("is_snapshot") & (sd > 0)
    first, last = (misfit[is_noisy & (step == t)] for t in (min(steps), max(steps)))
    is_first_seen = min(steps) == min(
        each.start for each in problem.observed if each.covers != "all"
    )
    # A wrong rate or too small an sd would spoil the fit of the last counts as much.
    is_far = first.mean() > _OVERRULED * max(last.mean(), 1)
    if is_first_seen and is_far and chdtrc(len(first), first.sum()) < 1e-4:
        warn(
            f"The prior's start pulls the fit about {first.mean() ** 0.5:,.1f} sd away from the "
            f"counts of step {min(steps)}, so the flows of the first steps make up for that.",
            START_ADVICE,
        )


def _warn_of_missed(problem: Problem, solution: Solution | SteadySolution, missed: Bools) -> None:
    """Say why these counts with an sd are fitted at 0: they are impossible, or only unlikely."""
    if isinstance(solution, SteadySolution):
        untouched = solution.untouched
    else:
        chain = problem.chain.changed(classes=solution.classes)
        untouched = dead_rows(chain, problem.constraints, partition(chain, problem.constraints, 0))

    def named(chosen: Bools) -> str:
        rows = np.flatnonzero(chosen).tolist()
        return f"{problem.describe(rows)}, so {'they are' if rows[1:] else 'it is'} fitted at 0"

    if (missed & untouched).any():
        trips_on_edges = problem.is_steady and problem.layout.on_edges
        warn(
            f"No {'trip' if problem.is_steady else 'path'} can touch {named(missed & untouched)}.",
            "Check the place and its direction, and whether a weight of 0 or an exact count cuts "
            "it off.",
            "A trip does not pass the edge that it starts on." if trips_on_edges else "",
        )
    if (missed & ~untouched).any():
        warn(
            f"The prior and the other counts all but rule out {named(missed & ~untouched)}.",
            "An sd competes with the prior: a smaller one gives a count more weight.",
        )


# Rare moves

_EXCESS_SHARE = 0.2
"""Warn if this share of the moves is in excess, which is a quarter more than the mean has."""
_FEWEST = 10
"""An excess of fewer moves than this is lost in chance, and is typical of small examples."""
_MOST_PER_STATE = 1 / 3
"""No state's excess is larger. It peaks at 0.30, near z = 0.8 with d = 0."""
_SETTLED = 0.25
"""Moves are not rare where the prior keeps a smaller share in place from snapshot to snapshot."""


@quietly
def doubt_rare_moves(content: Contents) -> None:
    """Warn if the bridge has far more moves between whole-number snapshots than the mean flow.

    The bridge treats agents as a fluid, which is right when many take each way. Between two exact
    snapshots, let `a` agents arrive in a state and `b` leave it, in the bridge. The true numbers
    are whole, and about Poisson. Given their difference ``d = |a - b|``, which the snapshots fix,
    the smaller of the two has a Bessel distribution, with the mean::

        z I_{d+1}(2 z) / I_d(2 z),    z = sqrt(a b)

    The bridge has ``min(a, b)`` in its place. That is more by about 1/4, which is nothing among
    many moves. But where z is small the mean is only about ``z^2``: if a count did not change,
    almost surely nobody moved, and yet the bridge keeps the prior's flow. The differences add up to
    an estimate of the moves that the bridge has in excess. Against simulated agents it is a little
    low: it reads 2.0, 1.6 and 1.3 times the mean where the truth is 2.2, 1.8 and 1.4.
    """
    for commodity, snapshots in _whole_snapshots(content.problem).items():
        if len(snapshots) < 2 or not _may_be_rare(content.problem, commodity, snapshots):
            continue
        spans = list(pairwise(sorted(snapshots)))
        excess, moves = np.sum([_excess_and_moves(content, commodity, *s) for s in spans], axis=0)
        if excess >= max(_FEWEST, _EXCESS_SHARE * moves):
            per_state = moves / len(spans) / len(content.layout.states)
            warn(
                f"Moves are rare here: about {per_state:.1g} for each state from one snapshot to "
                "the next. The most likely flow then overstates them, and has roughly "
                f"{moves / (moves - excess):.1f} times as many as the mean flow that fits the same "
                "counts. Do not read it as the expected number of moves.",
                "Merge states, or use snapshots that are further apart.",
            )
            return


def _whole_snapshots(problem: Problem) -> dict[int | None, dict[int, Floats]]:
    """Return the exact whole-number counts of every state, by commodity and then by step."""
    series: dict[int | None, dict[int, Floats]] = defaultdict(dict)
    for observed in problem.observed:
        if observed.counts_each_state and observed.is_exact and observed.is_whole:
            counts = group_sum(observed.counts[observed.row], observed.index, len(observed.index))
            series[observed.commodity][observed.start] = counts
    return series


def _may_be_rare(problem: Problem, commodity: int | None, snapshots: dict[int, Floats]) -> bool:
    """Rule most problems out from the counts and the prior alone, which takes no sweep."""
    steps = sorted(snapshots)
    counts = np.array([snapshots[t] for t in steps])
    occupied = np.minimum(counts[:-1], counts[1:]) > 0
    fewest_moves = abs(np.diff(counts, axis=0)).sum() / 2
    needed = max(_FEWEST, fewest_moves * _EXCESS_SHARE / (1 - _EXCESS_SHARE))
    if _MOST_PER_STATE * occupied.sum() < needed:
        return False
    chain = problem.chain
    k = int(problem.commodities.shares.argmax()) if commodity is None else commodity
    kernel, _ = group_softmax(chain.weights(steps[0], slice(k, k + 1))[0], chain.src, chain.size)
    stay = group_sum(kernel * (chain.src == chain.dst), chain.src, chain.size)[: counts.shape[1]]
    settled = stay ** np.diff(steps)[:, None] >= _SETTLED
    return bool(_MOST_PER_STATE * (occupied & settled).sum() >= needed)


def _excess_and_moves(
    content: Contents, commodity: int | None, start: int, stop: int
) -> tuple[float, float]:
    """Return the bridge's excess of moves between two snapshots, and all its moves there."""
    chain, law = content.chain, content.law
    chosen = slice(None) if commodity is None else slice(commodity, commodity + 1)
    loops = np.flatnonzero(chain.src == chain.dst)

    # Follow who is present in each state, and who has never left it.
    first = present = staying = content.unit * law.marginal(start)[chosen]
    moves = 0.0
    for t in range(start, stop):
        flows = content.unit * law.flows(t)[chosen]
        waiting = group_sum(flows[:, loops], chain.src[loops], chain.size)
        staying = staying * ratio(waiting, present)
        present = group_sum(flows, chain.dst, chain.size)
        moves += flows.sum() - waiting.sum()
    size = len(content.layout.states)
    before, after, stayed = (agents.sum(axis=0)[:size] for agents in (first, present, staying))

    fewer = np.minimum(before, after)
    smaller = np.maximum(fewer - stayed, 0.0)  # min(a, b)
    d = np.round(abs(after - before))
    z = np.sqrt(smaller * (smaller + d))
    upper, lower = ive(d + 1, 2 * z), ive(d, 2 * z)
    # The Bessel functions fail only for very large numbers, among which the excess is nothing.
    excess = np.where(upper > 0, smaller - z * ratio(upper, lower), 0.0)
    # Those who leave a state are binomial, and as variable as Poisson only if most stay.
    return float((excess * ratio(stayed, fewer)).sum()), moves
