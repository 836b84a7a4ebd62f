"""Put a proof of infeasibility, or a stall, into words that name the states."""

from typing import Any

import numpy as np

from .._core.arrays import Bools
from .._core.constraints import Partition
from .._core.feasibility.certificate import Infeasible, Shortfall
from .._errors import ConvergenceError, InfeasibleError, amount, brief, listing
from .._observations.base import Rows
from .._problem.problem import Problem
from .._results.flows import contents
from .._results.result import Result
from .remedies import blocking_zeros, bottleneck_remedies, conflict_remedies

_SD = "If the counts may be wrong, give them an sd, as in Snapshot(..., sd=...)."


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for `proof`."""
    kinds = {rows.source: (rows.name, rows.kind) for rows in problem.rows}
    counted = (problem.constraints.source[s.own.rows[s.groups[:-1]]] for s in proof.shortfalls)
    involved = [kinds[source] for source in sorted(set(proof.sources).union(*counted))]
    names = [name for name, _ in involved]
    labels = [f"{name} ({kind})" if name.endswith("]") else name for name, kind in involved]
    subject = listing(labels, quote=False) or "the prior"
    opening = f"No flow fits {subject}{' together' * (len(names) > 1)}."
    advice = _SD * any(kind in ("Snapshot", "Passages") for _, kind in involved)
    if any(kind == "Capacity" for _, kind in involved):
        advice = f"Raise a limit, or allow more steps. {advice}"
    covering = [rows for rows in problem.rows if rows.covers]
    if covering and all(rows.sd.any() for rows in covering) and not problem.layout.reservoirs:
        advice += (
            f" The number of agents, {amount(problem.agents)}, comes from counts with an sd: "
            "to set it, use Total({None: count})."
        )
    if proof.shortfalls:
        return _bottleneck(problem, proof.shortfalls, opening, advice, names)
    order = np.argsort(-abs(proof.prices), kind="stable")[: np.count_nonzero(proof.prices)]
    rows = [problem.row(number) for number in order.tolist()]
    rows = [(r, i) for r, i in rows if not (r.implied and r.kind == "TripEnds")]
    rows.sort(key=lambda found: (found[0].covers is not None, not found[0].counts[found[1]]))
    counts = listing([_count(*found) for found in rows], quote=False)
    verdict = f"No allowed paths can give all of: {counts}."
    if len(rows) == 1:
        verdict = f"No allowed path can give {counts}."
    elif not rows:
        verdict = f"No path of {problem.chain.steps} steps is left for any agent."
    detected = [proof.prices[n] > 0 for n in order.tolist() if problem.row(n)[0].stop is not None]
    if detected and all(detected):
        verdict += f" The {amount(problem.agents)} agents, or the steps, may be too few."
    message = " ".join([opening, verdict, *conflict_remedies(problem, proof), advice])
    return InfeasibleError(message.strip(), dict.fromkeys(r.keys[i] for r, i in rows), names)


def _count(rows: Rows, i: int) -> str:
    count, key = amount(rows.counts[i]), brief(rows.keys[i])
    if rows.kind == "Total":
        return f"{count} {'agents' if rows.keys[i] is None else f'of {key}'} in {rows.name}"
    if rows.upper:
        return f"at most {count} at {key} in {rows.name} at step {rows.start}"
    return f"{count} at {key} in {rows.name}"


def _bottleneck(
    problem: Problem, shortfalls: tuple[Shortfall, ...], opening: str, advice: str, names: list[str]
) -> InfeasibleError:
    ordered = sorted(shortfalls, key=lambda s: int(s.groups.sum() + s.partners.sum()))
    main = ordered[0]
    # The other side of a bottleneck can be the whole network, which helps nobody.
    told = [s for s in ordered if s is main or not s.available or s.groups.sum() <= 8]
    blamed = [s for s in told if s is main or not s.available]
    states = dict.fromkeys(state for s in blamed for state in _states(problem, s.own, s.groups))
    cures = dict.fromkeys(cure for s in blamed for cure in bottleneck_remedies(problem, s))
    facts = [_sentence(problem, s) for s in told]
    if zeros := [problem.row(number) for number in blocking_zeros(problem, main)]:
        facts.append(f"In the way: {listing([_count(*row) for row in zeros], quote=False)}.")
        states |= dict.fromkeys(rows.keys[i] for rows, i in zeros)
    return InfeasibleError(
        " ".join([opening, *facts, *cures, advice]).strip(),
        states,
        names,
        _agents(problem, main.needed),
        _agents(problem, main.available),
        _states(problem, main.other, main.partners),
    )


def _agents(problem: Problem, mass: float) -> float:
    return float(f"{mass * problem.agents:.14g}")


def _states(problem: Problem, partition: Partition, groups: Bools) -> list[Any]:
    """Name counted groups by their keys. Totals and the uncounted rest go by their states."""
    groups, keys = groups & (partition.mass > 0), []
    for group in np.flatnonzero(groups[:-1]):
        rows, i = problem.row(int(partition.rows[group]))
        if rows.kind != "Total":
            keys.append(rows.keys[i])
            groups[group] = False
    states, rest = problem.layout.all_states, (groups[partition.group] & partition.open).any(axis=0)
    return list(dict.fromkeys([*keys, *(states[i] for i in np.flatnonzero(rest))]))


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
    if own.step == 0 and not (problem.chain.log_start > -np.inf)[found.groups[own.group]].any():
        return f"At step 0, {where} must hold {needed} agents{who}, but none can start there."
    text = f"The {needed} agents{who} in {where} at step {own.step} "
    if not found.available:
        return f"{text}cannot reach any state that may hold agents at step {other.step} {span}."
    return f"{text}can reach only {partners} {span}, where {available} are counted."


def convergence_error(result: Result, tol: float, limit: int) -> ConvergenceError:
    """Return the error for an unconverged `result`."""
    problem, solution = contents(result).problem, contents(result).solution
    constraints = problem.constraints
    misfit = solution.fitted - constraints.target + constraints.variance * solution.potentials
    misfit[constraints.upper & (solution.potentials == 0) & (misfit < 0)] = 0.0
    worst = [n for n in np.argsort(-abs(misfit))[:10].tolist() if misfit[n]]
    details = ", ".join(
        f"{_count(*problem.row(n))} (fitted {amount(problem.agents * solution.fitted[n])})"
        for n in worst[:3]
    )
    advice = (
        "Raise max_sweeps or tol"
        if result.sweeps >= limit
        else "Rounding allows no better: raise tol"
    )
    if result.method == "sinkhorn":
        advice += ', use method="auto"'
    return ConvergenceError(
        f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is "
        f"{solution.error:.2g} and tol is {tol:g}. The worst fit: {details}. {advice}, or give "
        "the counts an sd. The last iterate is this error's .result.",
        result,
        dict.fromkeys(rows.keys[i] for rows, i in map(problem.row, worst)),
    )
