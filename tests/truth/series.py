"""Compare random series of snapshots with the enumerated paths: the verdict, and the answer.

python -m tests.truth.series 1000
"""

import numpy as np

import nx_bridges as nxb

from .cases import largest_gap, observe, populate, random_case
from .optimisers import project
from .verdicts import main, solve_if_feasible


def make(seed):
    """Return a series with gaps, and with complete, partial, noisy and per-commodity snapshots."""
    rng = np.random.default_rng([seed, 2])
    flags = dict(zip(("parking", "varying", "multi", "lots"), rng.random(4) < 0.3, strict=True))
    commodities = int(rng.integers(1, 3))
    case = random_case(seed, commodities=commodities, nodes=3 + seed % 2, steps=4, **flags)
    populate(case, seed, rng.choice([None, 6, 40]))
    observations = []
    exact_only = rng.random() < 0.6
    for t in np.sort(rng.permutation(5)[: rng.integers(3, 6)]).tolist():
        kind = rng.choice(["complete", "complete", "partial", "by commodity", "noisy"])
        counts = case.snapshot(t)
        if kind == "partial":
            observations.append(nxb.Snapshot(t, dict(list(counts.items())[:2] or [(0, 0)])))
        elif kind == "noisy" and not exact_only:
            noisy = {state: count * rng.uniform(0.7, 1.3) for state, count in counts.items()}
            observations.append(nxb.Snapshot(t, noisy, complete=True, sd=case.agents / 50))
        else:
            names = case.keywords.get("commodities", [None]) if kind == "by commodity" else [None]
            observations += [nxb.Snapshot(t, case.snapshot(t, k), k, complete=True) for k in names]
    if rng.random() < 0.3:
        observations.append(observe(case, "total", rng))
    if rng.random() < 0.4:  # Moving an agent may leave no flow that fits.
        counts = observations[rng.integers(3)].counts
        if len(counts) > 1:
            first, second = list(counts)[:2]
            counts[second] += (moved := min(counts[first], 1))
            counts[first] -= moved
    return case, observations


def check(seed):
    """Return the solver that found the true answer, or "infeasible" where that is true."""
    case, observations = make(seed)
    result = solve_if_feasible(case, observations, [nxb.Total({None: case.agents})])
    if result is None:
        return "infeasible"
    matrix, count, sd, _ = case.system(observations)
    assert largest_gap(result, case, project(case.weights, matrix, count, case.agents, sd)) < 1e-7
    return result.method


if __name__ == "__main__":
    main(check)
