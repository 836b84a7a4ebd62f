"""Warn where moves are so rare that the most likely flow is far from the mean flow.

The bridge treats agents as a fluid, which is right when many take each way. Between two exact
snapshots, let `a` agents arrive in a state and `b` leave it, in the bridge. The true numbers are
whole, and about Poisson. Given their difference ``d = |a - b|``, which the snapshots fix, the
smaller of the two has a Bessel distribution, with the mean::

    z I_{d+1}(2 z) / I_d(2 z),    z = sqrt(a b)

The bridge has ``min(a, b)`` in its place. That is more by about 1/4, which is nothing among many
moves. But where z is small the mean is only about ``z^2``: if a count did not change, almost surely
nobody moved, and yet the bridge keeps the prior's flow. The differences add up to an estimate of
the moves that the bridge has in excess. Against simulated agents it is a little low: it reads 2.0,
1.6 and 1.3 times the mean where the truth is 2.2, 1.8 and 1.4.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from scipy.special import ive

from .._core.arrays import Floats, group_softmax, group_sum, ratio
from .._errors import warn
from .._problem.problem import Problem
from .contents import Contents, quietly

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
    """Warn if the bridge has far more moves between whole-number snapshots than the mean flow."""
    for commodity, snapshots in _whole_snapshots(content.problem).items():
        if not _may_be_rare(content.problem, commodity, snapshots):
            continue
        by_interval = [
            _excess_and_moves(content, commodity, start, stop)
            for start, stop in pairwise(sorted(snapshots))
        ]
        excess, moves = np.sum(by_interval, axis=0)
        if excess >= max(_FEWEST, _EXCESS_SHARE * moves):
            per_state = moves / len(by_interval) / len(content.layout.states)
            warn(
                f"Moves are rare here: about {per_state:.1g} for each state from one snapshot to "
                "the next. The most likely flow then overstates them, and has roughly "
                f"{moves / (moves - excess):.1f} times as many as the mean flow that fits the same "
                "counts. Do not read it as the expected number of moves. Merge states, or use "
                "snapshots that are further apart."
            )
            return


def _whole_snapshots(problem: Problem) -> dict[int | None, dict[int, Floats]]:
    """Return the exact whole-number counts of every state, by commodity and then by step."""
    series: dict[int | None, dict[int, Floats]] = defaultdict(dict)
    for observed in problem.observed:
        by_state = observed.covers == "network" and len(observed.keys) == len(observed.index)
        if by_state and not observed.sd.any() and not (observed.counts % 1).any():
            counts = group_sum(observed.counts[observed.row], observed.index, len(observed.index))
            series[observed.commodity][observed.start] = counts
    return {commodity: by_step for commodity, by_step in series.items() if len(by_step) > 1}


def _may_be_rare(problem: Problem, commodity: int | None, snapshots: dict[int, Floats]) -> bool:
    """Rule most problems out from the counts and the prior alone, which takes no sweep."""
    chain, steps = problem.chain, sorted(snapshots)
    counts = np.array([snapshots[t] for t in steps])
    occupied = np.minimum(counts[:-1], counts[1:]) > 0
    fewest_moves = abs(np.diff(counts, axis=0)).sum() / 2
    needed = max(_FEWEST, fewest_moves * _EXCESS_SHARE / (1 - _EXCESS_SHARE))
    if _MOST_PER_STATE * occupied.sum() < needed:
        return False
    k = int(problem.commodities.shares.argmax()) if commodity is None else commodity
    kernel, _ = group_softmax(chain.weights(steps[0], slice(k, k + 1))[0], chain.src, chain.size)
    stay = group_sum(kernel * (chain.src == chain.dst), chain.src, chain.size)[: counts.shape[1]]
    settled = stay ** np.diff(steps)[:, None] >= _SETTLED
    return bool(_MOST_PER_STATE * (occupied & settled).sum() >= needed)


def _excess_and_moves(
    content: Contents, commodity: int | None, start: int, stop: int
) -> tuple[float, float]:
    """Return the bridge's excess of moves between two snapshots, and all its moves there."""
    chain, law, size = content.chain, content.law, len(content.layout.states)
    chosen = slice(None) if commodity is None else slice(commodity, commodity + 1)
    loops = np.flatnonzero(chain.src == chain.dst)
    first = present = staying = content.unit * law.marginal(start)[chosen]
    moves = 0.0
    for t in range(start, stop):
        flows = content.unit * law.flows(t)[chosen]
        waiting = group_sum(flows[:, loops], chain.src[loops], chain.size)
        staying = staying * ratio(waiting, present)
        present = group_sum(flows, chain.dst, chain.size)
        moves += flows.sum() - waiting.sum()
    before, after, stayed = (agents.sum(axis=0)[:size] for agents in (first, present, staying))
    fewer, change = np.minimum(before, after), np.round(abs(after - before))
    smaller = np.maximum(fewer - stayed, 0.0)
    z = np.sqrt(smaller * (smaller + change))
    upper, lower = ive(change + 1, 2 * z), ive(change, 2 * z)
    # The Bessel functions fail only for very large numbers, among which the excess is nothing.
    excess = np.where(upper > 0, smaller - z * ratio(upper, lower), 0.0)
    # Those who leave a state are binomial, and as variable as Poisson only if most stay.
    return float((excess * ratio(stayed, fewer)).sum()), moves
