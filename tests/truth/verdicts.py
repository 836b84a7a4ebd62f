"""Compare the verdict, feasible or not, with a linear program's, on many random problems.

python -m tests.truth.verdicts 10000
"""

import sys
import warnings
from collections import Counter

import numpy as np

import nx_bridges as nxb

from .cases import KINDS, ends, observe, populate, random_case
from .optimisers import is_feasible


def make(seed):
    """Return a sparse problem with few agents. About half have a count moved or changed."""
    rng = np.random.default_rng([seed, 1])
    flags = dict(
        zip(("parking", "varying", "edges", "multi", "lots"), rng.random(5) < 0.3, strict=True)
    )
    nodes = int(rng.integers(2, 13))
    case = random_case(
        seed,
        commodities=int(rng.integers(1, 3)),
        nodes=nodes,
        steps=int(rng.integers(1, 5)),
        **flags,
    )
    populate(case, seed, int(rng.choice([2, 5, 12, 40])))
    observations = ends(case)
    if rng.random() < 0.4:
        observations = observations[: rng.integers(1, 3)]
        observations += [observe(case, kind, rng) for kind in rng.choice(KINDS, rng.integers(1, 4))]
    states = case.prior.states
    for _ in range(rng.integers(4)):
        chosen = observations[rng.integers(len(observations))]
        counts = chosen.limits if isinstance(chosen, nxb.Capacity) else chosen.counts
        if counts:
            key = list(counts)[rng.integers(len(counts))]
            if getattr(chosen, "complete", False) and counts[key] >= 1:
                other = states[rng.integers(len(states))]
                counts[key] -= 1
                counts[other] = counts.get(other, 0) + 1
            elif not getattr(chosen, "complete", False):
                counts[key] = abs(counts[key] + rng.choice([-1, 1]))
    return case, observations


def solve_if_feasible(case, observations, extra=()):
    """Return the result, or None if no flow fits. The linear program must agree.

    The `extra` observations only tell the solver what the linear program knows anyway.
    """
    feasible = is_feasible(*case.system(observations), case.agents)
    try:
        result = case.solve([*observations, *extra])
    except nxb.InfeasibleError as error:
        assert not feasible, error
        assert error.observations
        return None
    assert feasible
    return result


def check(seed):
    """Return the verdict that both agree on."""
    case, observations = make(seed)
    if (result := solve_if_feasible(case, observations)) is None:
        return "infeasible"
    assert misfit(result, observations) <= 1e-9 * case.agents
    return "feasible"


def misfit(result, observations):
    """Recount the exact observations from the result's own marginals and flows."""
    total = 0.0
    for o in (o for o in observations if not getattr(o, "sd", None)):
        if isinstance(o, nxb.Total):
            total += sum(abs(result.totals[k] - count) for k, count in o.counts.items())
        elif isinstance(o, nxb.Passages):
            passed = Counter()
            for t in range(o.start, o.stop):
                passed.update(result.flow(t, o.commodity))
                passed.update(result.turns(t, o.commodity) if result.agents == "edges" else {})
            total += sum(abs(passed[key] - count) for key, count in o.counts.items())
        else:
            for t in range(result.steps + 1) if o.t is None else [o.t]:
                held = result.marginal(t, o.commodity) | {nxb.PARKED: result.parked(t, o.commodity)}
                if isinstance(o, nxb.Capacity):
                    total += sum(max(held[s] - most, 0) for s, most in o.limits.items())
                else:
                    listed = result.states if o.complete else o.counts
                    total += sum(abs(held[s] - o.counts.get(s, 0)) for s in listed)
    return total


def main(check):
    """Check the range of seeds on the command line, and print how often each outcome came."""
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", UserWarning)  # doubts about the counts, which are random
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[check(seed)] += 1
        except Exception as error:
            outcomes["wrong"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(dict(outcomes))
    sys.exit(outcomes["wrong"] > 0)


if __name__ == "__main__":
    main(check)
