"""Put a proof of infeasibility, or a stall, into words that name the states."""

from typing import Any

import numpy as np

from .._core.arrays import Bools
from .._core.feasibility.certificate import Infeasible, Shortfall
from .._core.partition import Partition
from .._errors import ConvergenceError, InfeasibleError, amount, brief, listing
from .._observations.problem import Problem
from .remedies import remedies
from .result import Result

_SD = "If the counts may be wrong, give them an sd, as in Snapshot(..., sd=...)."


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for `proof`."""
    kinds = {rows.source: (rows.name, rows.kind) for rows in problem.rows}
    involved = [kinds[source] for source in proof.sources]
    names = [name for name, _ in involved]
    labels = [f"{name} ({kind})" if name.endswith("]") else name for name, kind in involved]
    opening = f"No flow fits {listing(labels, quote=False) or 'the prior'}{' together' * (len(names) > 1)}."
    advice = (
        "Raise a limit, or allow more steps. " * any(kind == "Capacity" for _, kind in involved)
        + _SD
    )
    if proof.shortfalls:
        return _bottleneck(problem, proof.shortfalls, opening, advice, names)
    if not proof.prices.any():
        return InfeasibleError(
            f"{opening} No path of {problem.chain.steps} steps is left for any agent. "
            "Allow waiting with stay=, or use fewer steps." + f" {_SD}" * bool(names),
            observations=names,
        )
    order = np.argsort(-abs(proof.prices), kind="stable")[: np.count_nonzero(proof.prices)]
    rows = [problem.row(number) for number in order.tolist()]
    rows.sort(key=lambda found: found[0].covers is not None)
    counts = [
        f"{'at most ' * r.upper}{amount(r.counts[i])} at {brief(r.keys[i])} in {r.name}"
        + (f" at step {r.start}" if r.upper else "")
        for r, i in rows[:8]
    ] + [""] * (len(rows) - 8)
    verdict = "No allowed path can give" if len(rows) == 1 else "No allowed paths can give all of"
    keys = dict.fromkeys(r.keys[i] for r, i in rows)
    return InfeasibleError(
        f"{opening} {verdict}: {listing(counts, quote=False)}. {advice}", keys, names
    )


def _bottleneck(
    problem: Problem, shortfalls: tuple[Shortfall, ...], opening: str, advice: str, names: list[str]
) -> InfeasibleError:
    ordered = sorted(shortfalls, key=lambda s: int(s.groups.sum() + s.partners.sum()))
    main = ordered[0]
    # The other side of a bottleneck can be the whole network, which helps nobody.
    told = [s for s in ordered if s is main or not s.available or s.groups.sum() <= 8]
    blamed = [s for s in told if s is main or not s.available]
    states = dict.fromkeys(state for s in blamed for state in _states(problem, s.own, s.groups))
    cures = dict.fromkeys(cure for s in blamed for cure in remedies(problem, s))
    return InfeasibleError(
        " ".join([opening, *(_sentence(problem, s) for s in told), *cures, advice]),
        states,
        names,
        _agents(problem, main.needed),
        _agents(problem, main.available),
        _states(problem, main.other, main.partners),
    )


def _agents(problem: Problem, mass: float) -> float:
    return float(f"{mass * problem.agents:.14g}")


def _states(problem: Problem, partition: Partition, groups: Bools) -> list[Any]:
    """Name counted groups by their keys, and the uncounted rest by its states."""
    groups = groups & (partition.mass > 0)
    rows = [problem.row(number) for number in partition.rows[groups[:-1]].tolist()]
    keys = [r.keys[i] for r, i in rows if r.kind != "Total"]
    spread = groups & np.append(
        [problem.row(n)[0].kind == "Total" for n in partition.rows.tolist()]
        if len(keys) < len(rows)
        else np.zeros(len(partition.rows), dtype=bool),
        True,
    )
    states = problem.layout.all_states
    keys += [
        states[i] for i in np.flatnonzero((spread[partition.group] & partition.open).any(axis=0))
    ]
    return list(dict.fromkeys(keys))


def _sentence(problem: Problem, found: Shortfall) -> str:
    own, other = found.own, found.other
    ks = np.flatnonzero(found.groups[own.group].any(axis=1))
    who = ""
    if len(ks) < problem.chain.commodities and not found.groups[-1]:
        who = f" of commodity {listing([problem.commodities.names[k] for k in ks])}"
    where = listing(_states(problem, own, found.groups)) or "The uncounted states"
    partners = listing(_states(problem, other, found.partners))
    needed, available = (amount(_agents(problem, mass)) for mass in (found.needed, found.available))
    gap = abs(own.step - other.step)
    span = f"in exactly {gap} step{'s' * (gap != 1)}"
    if own.step > other.step:
        text = f"At step {own.step}, {where} must hold {needed} agents{who}, but "
        if not found.available:
            return f"{text}cannot be reached {span} from any agent at step {other.step}."
        return f"{text}only {available} can get there {span} (from {partners})."
    text = f"The {needed} agents{who} in {where} at step {own.step} "
    if not found.available:
        return f"{text}cannot reach any state that may hold agents at step {other.step} {span}."
    return f"{text}can reach only {partners} {span}, where {available} are counted."


def convergence_error(result: Result, tol: float, limit: int) -> ConvergenceError:
    """Return the error for an unconverged `result`."""
    problem, solution = result._problem, result._solution
    constraints = problem.constraints
    misfit = solution.fitted - constraints.target + constraints.variance * solution.potentials
    misfit[constraints.upper & (solution.potentials == 0) & (misfit < 0)] = 0.0
    worst = [problem.row(n) + (n,) for n in np.argsort(-abs(misfit))[:10].tolist() if misfit[n]]
    details = [
        f"{brief(r.keys[i])} in {r.name} (counted {amount(r.counts[i])}, fitted {amount(problem.agents * solution.fitted[n])})"
        for r, i, n in worst[:3]
    ]
    advice = (
        "Raise max_sweeps or tol"
        if result.sweeps >= limit
        else "Rounding allows no better: raise tol"
    )
    if result.method == "sinkhorn":
        advice += ', use method="auto"'
    return ConvergenceError(
        f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is {solution.error:.2g} "
        f"and tol is {tol:g}. The worst fit: {', '.join(details)}. {advice}, or give the counts an sd. "
        "The last iterate is this error's .result.",
        result,
        dict.fromkeys(r.keys[i] for r, i, _ in worst),
    )
