"""Put a proof of infeasibility, or a stall, into words that name the states."""

from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message
from .._core.arrays import Bools, Ints, group_sum
from .._core.constraints import Partition
from .._core.feasibility.certificate import Infeasible, Shortfall
from .._core.steady.feasibility import Conflict, Trap
from .._errors import ConvergenceError, InfeasibleError, InputError, amount, brief, listing, many
from .._observations.base import Observed
from .._problem.problem import Problem
from .._results.flows import contents
from .._results.solved import Solved
from .remedies import blocking_zeros, bottleneck_remedies, conflict_remedies, steady_remedies

_ROUNDING = 1e-4
"""A larger error than this is no matter of tolerance."""
_OUTLIER = 100
"""A count this many sd from its fit pulls like an exact one that cannot be met."""


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for a proof that no flow in time fits."""
    counted = (problem.constraints.source[s.own.rows[s.groups[:-1]]] for s in proof.shortfalls)
    opening, names, advice = _opening(problem, set(proof.sources).union(*counted))
    covering = [rows for rows in problem.rows if rows.covers]
    if covering and all(rows.sd.any() for rows in covering) and not problem.layout.reservoirs:
        fact = f"The number of agents, {amount(problem.agents)}, comes from counts with an sd."
        advice += [Advice(fact), Advice("To set it, use Total({None: count}).", key="total")]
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
    message = Message(f"{opening} {verdict}", *conflict_remedies(problem, proof), *advice)
    return InfeasibleError(message, dict.fromkeys(r.keys[i] for r, i in rows), names)


def _opening(problem: Problem, sources: set[int]) -> tuple[str, list[str], list[Advice]]:
    """Return the first sentence, the names of the observations, and the remedies of their kinds."""
    involved = list({r.source: r for r in problem.rows if r.source in sources}.values())
    labels = [f"{r.name} ({r.kind})" if r.name.endswith("]") else r.name for r in involved]
    subject = listing(labels, quote=False) or "the prior"
    remedies = {r.remedy.key or r.kind: r.remedy for r in involved if r.remedy is not None}
    opening = f"No flow fits {subject}{' together' if len(involved) > 1 else ''}."
    return opening, [r.name for r in involved], list(remedies.values())


def conflict_error(problem: Problem, proof: Conflict) -> InfeasibleError:
    """Return the error for a proof that no steady flow fits."""

    def named(numbers: Ints) -> str:
        return listing([_count(*problem.row(n)) for n in numbers.tolist()], quote=False)

    prices, priced = proof.prices, np.flatnonzero(proof.prices)
    more, less = np.flatnonzero(prices > 0), np.flatnonzero(prices < 0)
    if len(proof.cut_off):
        verdict = f"No trip can give {named(proof.cut_off)}."
        if len(priced):
            verdict += f" In the way: {named(priced)}."
    elif np.allclose(abs(prices[priced]), abs(prices).max()):
        counts = problem.column("counts")
        verdict = (
            f"Every trip that adds to {named(more)} adds as much to {named(less)}, but "
            f"{amount(counts[more].sum())} is more than {amount(counts[less].sum())}."
        )
    else:
        verdict = f"No allowed trips can give all of: {named(priced)}."
    rows = [problem.row(n) for n in (*proof.cut_off.tolist(), *more.tolist(), *less.tolist())]
    opening, names, advice = _opening(problem, {r.source for r, _ in rows})
    if not len(priced):
        advice = []  # an sd would only have the count fitted at 0
    message = Message(f"{opening} {verdict}", *steady_remedies(problem, proof), *advice)
    return InfeasibleError(message, dict.fromkeys(r.keys[i] for r, i in rows), names)


def trap_error(problem: Problem, trap: Trap) -> InputError:
    """Return the error for a prior whose trips need not end."""
    chain, kinds = problem.chain, problem.commodities
    ks, states = np.divmod(trap.cells, chain.size)
    who = f" of {listing([kinds.names[k] for k in np.unique(ks)])}" if kinds.named else ""
    where = listing([problem.layout.states[i] for i in dict.fromkeys(states.tolist())])
    advice = [Advice("Give it ", Argument("parking"), ", or a way out.")]
    if not (chain.dst == chain.size - 1).any():
        advice = [
            Advice("No state has any: set the attribute, or pass ", Argument("parking", 0.1), ".")
        ]
        advice.insert(0, Advice("Trips end only by parking."))
    if not trap.closed:
        fact = f"Trips{who} almost never end: they circle for over 1e10 moves in the trap {where}."
        return InputError(fact, *advice)
    ways_on = group_sum((chain.weights(0) > -np.inf).astype(float), chain.src, chain.size)
    if not ways_on[ks, states].all():
        advice.append(
            Advice("To end trips at dead ends, pass ", Argument("dead_ends", "park"), ".")
        )
    fact = f"Trips{who} can reach a trap that they never leave, and never end in: {where}."
    return InputError(fact, *advice)


def _count(rows: Observed, i: int) -> str:
    count, key = amount(rows.counts[i]), brief(rows.keys[i])
    if rows.kind == "Total":
        everyone = many(rows.counts[i], "agent" if rows.stop is None else "trip")
        return f"{everyone if rows.keys[i] is None else f'{count} of {key}'} in {rows.name}"
    if rows.upper:
        return f"at most {count} at {key} in {rows.name} at step {rows.start}"
    return f"{count} at {key} in {rows.name}"


def _bottleneck(
    problem: Problem,
    shortfalls: tuple[Shortfall, ...],
    opening: str,
    advice: list[Advice],
    names: list[str],
) -> InfeasibleError:
    # A step at which nothing was counted demands nothing: its agents are told from the other side.
    shortfalls = tuple(s for s in shortfalls if len(s.own.rows)) or shortfalls
    ordered = sorted(shortfalls, key=lambda s: int(s.groups.sum() + s.partners.sum()))
    main = ordered[0]
    # The other side of a bottleneck can be the whole network, which helps nobody.
    told = [s for s in ordered if s is main or not s.available or s.groups.sum() <= 8]
    blamed = [s for s in told if s is main or not s.available]
    states = dict.fromkeys(state for s in blamed for state in _states(problem, s.own, s.groups))
    facts = [_sentence(problem, s) for s in told]
    if zeros := [problem.row(number) for number in blocking_zeros(problem, main)]:
        facts.append(f"In the way: {listing([_count(*row) for row in zeros], quote=False)}.")
        states |= dict.fromkeys(rows.keys[i] for rows, i in zeros)
    return InfeasibleError(
        Message(" ".join([opening, *facts]), *bottleneck_remedies(problem, blamed, told), *advice),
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
    available = amount(_agents(problem, found.available))
    agents = many(_agents(problem, found.needed), "agent")
    gap = abs(own.step - other.step)
    span = f"in exactly {gap} step{'s' * (gap != 1)}"
    if own.step > other.step:
        text = f"At step {own.step}, {where} must hold {agents}{who}, but "
        if not found.available:
            return f"{text}cannot be reached {span} from any agent at step {other.step}."
        return f"{text}only {available} can get there {span} (from {partners})."
    if own.step == 0 and not (problem.chain.log_start > -np.inf)[found.groups[own.group]].any():
        return f"At step 0, {where} must hold {agents}{who}, but none can start there."
    text = f"The {agents}{who} in {where} at step {own.step} "
    if not found.available:
        return f"{text}cannot reach any state that may hold agents at step {other.step} {span}."
    return f"{text}can reach only {partners} {span}, where {available} are counted."


def convergence_error(result: Solved, tol: float, limit: int) -> ConvergenceError:
    """Return the error for an unconverged `result`."""
    problem, solution = contents(result).problem, contents(result).solution
    if problem.is_steady:
        misfit = solution.misfit
    else:
        constraints = problem.constraints
        misfit = solution.fitted - constraints.target + constraints.variance * solution.potentials
        misfit[constraints.upper & (solution.potentials == 0) & (misfit < 0)] = 0.0
    numbers = [n for n in np.argsort(-abs(misfit))[:10].tolist() if misfit[n]]
    worst = [problem.row(n) for n in numbers]
    details = ", ".join(
        f"{_count(*row)} (fitted {amount(problem.agents * solution.fitted[n])})"
        for n, row in zip(numbers[:3], worst, strict=False)
    )
    advice = []
    if problem.is_steady and solution.circling:
        advice.append(
            Advice(
                "These counts ask for circling that almost no trip feeds: the prior hardly ever "
                "gets there, or other counts close the way in. Give ",
                Argument("creation"),
                " nearer to them, or less ",
                Argument("parking"),
                " on the way.",
            )
        )
    elif result.sweeps >= limit:
        advice.append(Advice("Raise ", Argument("max_sweeps"), " or ", Argument("tol"), "."))
    elif solution.error < _ROUNDING or not problem.is_steady:
        advice.append(Advice("Rounding allows no better: raise ", Argument("tol"), "."))
    else:
        advice.append(Advice("The counts are too far from the prior for double precision."))
    if result.method == "sinkhorn":
        advice.append(Advice("Or use ", Argument("method", "auto"), "."))
    advice += {r.kind: r.remedy for r, i in worst[:3] if r.remedy and not r.sd[i]}.values()
    fitted = problem.agents * solution.fitted
    if any(
        0 < _OUTLIER * r.sd[i] < abs(fitted[n] - r.counts[i])
        for n, (r, i) in zip(numbers, worst, strict=True)
    ):
        advice.append(Advice("The counts disagree by far more than their sd allows: raise it."))
    return ConvergenceError(
        Message(
            f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is "
            f"{solution.error:.2g} and ",
            Argument("tol"),
            f" is {tol:g}. The worst fit: {details}.",
            *advice,
            Advice("The last iterate is this error's .result.", key="python"),
        ),
        result,
        dict.fromkeys(rows.keys[i] for rows, i in worst),
    )
