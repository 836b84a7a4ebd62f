"""Put a proof of infeasibility, or a stall, into words that name the states."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message, passing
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

_LARGEST_ROUNDING_ERROR = 1e-4
"""A solve that stalls with a larger error than this was not stopped by rounding alone."""
_OUTLIER = 100
"""A count this many sd from its fit pulls like an exact one that cannot be met."""


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for a proof that no flow in time fits."""
    in_bottleneck = [short.side.rows[short.groups[:-1]] for short in proof.shortfalls]
    sources = set(proof.sources).union(*(problem.constraints.source[n] for n in in_bottleneck))
    opening, names, advice = _opening(problem, sources)
    noisy = [observed.sd.any() for observed in problem.observed if observed.covers]
    if noisy and all(noisy) and not problem.layout.reservoirs:
        fact = f"The number of agents, {amount(problem.agents)}, comes from counts with an sd."
        advice += [Advice(fact), Advice("To set it, use Total({None: count}).", key="total")]
    if proof.shortfalls:
        return _bottleneck(problem, proof.shortfalls, opening, advice, names)

    # The proof prices the counts in conflict. Name the dearest first, but zeros and totals last.
    order = np.argsort(-abs(proof.prices), kind="stable")[: np.count_nonzero(proof.prices)]
    blamed = [
        (observed, i)
        for observed, i in map(problem.row, order.tolist())
        if not (observed.implied and observed.kind == "TripEnds")
    ]
    blamed.sort(key=lambda row: (row[0].covers is not None, not row[0].counts[row[1]]))
    counts = listing([_count(*row) for row in blamed], quote=False)
    verdict = f"No allowed paths can give all of: {counts}."
    if len(blamed) == 1:
        verdict = f"No allowed path can give {counts}."
    elif not blamed:
        verdict = f"No path of {problem.chain.steps} steps is left for any agent."
    too_high = [proof.prices[n] > 0 for n in order.tolist() if problem.row(n)[0].stop is not None]
    if too_high and all(too_high):
        verdict += f" The {amount(problem.agents)} agents, or the steps, may be too few."
    message = Message(f"{opening} {verdict}", *conflict_remedies(problem, proof), *advice)
    return InfeasibleError(message, _places(blamed), names)


def _places(rows: Iterable[tuple[Observed, int]]) -> list[Hashable]:
    """Return the user's keys of these counts, each once."""
    return list(dict.fromkeys(observed.keys[i] for observed, i in rows))


def _opening(problem: Problem, sources: set[int]) -> tuple[str, list[str], list[Advice]]:
    """Return the first sentence, the names of the observations, and the remedies of their kinds."""
    by_source = {observed.source: observed for observed in problem.observed}
    names, labels, remedies = [], [], {}
    for observed in (observed for source, observed in by_source.items() if source in sources):
        names.append(name := observed.name)
        labels.append(f"{name} ({observed.kind})" if name.endswith("]") else name)
        if observed.remedy is not None:
            remedies[observed.remedy.key or observed.kind] = observed.remedy
    subject = listing(labels, quote=False) or "the prior"
    return f"No flow fits {subject}{' together' * (len(names) > 1)}.", names, [*remedies.values()]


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
    blamed = [problem.row(n) for n in (*proof.cut_off.tolist(), *more.tolist(), *less.tolist())]
    opening, names, advice = _opening(problem, {observed.source for observed, _ in blamed})
    if not len(priced):
        advice = []  # With an sd, the count would merely be fitted at 0.
    message = Message(f"{opening} {verdict}", *steady_remedies(problem, proof), *advice)
    return InfeasibleError(message, _places(blamed), names)


def trap_error(problem: Problem, trap: Trap) -> InputError:
    """Return the error for a prior whose trips need not end."""
    chain, kinds = problem.chain, problem.commodities
    ks, states = np.divmod(trap.cells, chain.size)
    who = f" of {listing([kinds.names[k] for k in np.unique(ks)])}" if kinds.named else ""
    where = listing([problem.layout.states[i] for i in dict.fromkeys(states.tolist())])
    advice = [Advice("Give it ", Argument("parking"), ", or a way out.")]
    if not (chain.dst == chain.size - 1).any():
        fact = "Trips end only by parking, and no state has a parking rate."
        advice = [Advice(fact), passing("parking", 0.1, "or set that attribute")]
    if not trap.closed:
        fact = f"Trips{who} almost never end: they circle for over 1e10 moves in the trap {where}."
        return InputError(fact, *advice)
    ways_on = group_sum((chain.weights(0) > -np.inf).astype(float), chain.src, chain.size)
    if not ways_on[ks, states].all():
        advice.append(passing("dead_ends", "park", "to end trips at dead ends"))
    fact = f"Trips{who} can reach a trap that they never leave, and where they never end: {where}."
    return InputError(fact, *advice)


def _count(observed: Observed, i: int) -> str:
    """Name one count, as in "40 at 'a' in final"."""
    count, key = amount(observed.counts[i]), brief(observed.keys[i])
    if observed.kind == "Total":
        everyone = many(observed.counts[i], "agent" if observed.stop is None else "trip")
        return f"{everyone if observed.keys[i] is None else f'{count} of {key}'} in {observed.name}"
    if observed.upper:
        return f"at most {count} at {key} in {observed.name} at step {observed.start}"
    return f"{count} at {key} in {observed.name}"


def _bottleneck(
    problem: Problem,
    shortfalls: tuple[Shortfall, ...],
    opening: str,
    advice: list[Advice],
    names: list[str],
) -> InfeasibleError:
    # A step at which nothing was counted demands nothing, so describe it from the other step.
    """Return the error for states that need more agents than can reach them."""
    shortfalls = tuple(short for short in shortfalls if len(short.side.rows)) or shortfalls
    ordered = sorted(shortfalls, key=lambda short: int(short.groups.sum() + short.partners.sum()))
    main = ordered[0]
    # The other side of a bottleneck can be the whole network, which helps nobody.
    described = [
        short
        for short in ordered
        if short is main or not short.available or short.groups.sum() <= 8
    ]
    blamed = [short for short in described if short is main or not short.available]
    states = dict.fromkeys(
        state for short in blamed for state in _states(problem, short.side, short.groups)
    )
    facts = [_sentence(problem, short) for short in described]
    if zeros := [problem.row(number) for number in blocking_zeros(problem, main)]:
        facts.append(f"In the way: {listing([_count(*row) for row in zeros], quote=False)}.")
        states |= dict.fromkeys(_places(zeros))
    return InfeasibleError(
        Message(
            " ".join([opening, *facts]), *bottleneck_remedies(problem, blamed, described), *advice
        ),
        states,
        names,
        _agents(problem, main.needed),
        _agents(problem, main.available),
        _states(problem, main.opposite, main.partners),
    )


def _agents(problem: Problem, mass: float) -> float:
    """Return a mass as a number of agents, without the last digits' rounding."""
    return float(f"{mass * problem.agents:.14g}")


def _states(problem: Problem, partition: Partition, groups: Bools) -> list[Any]:
    """Name counted groups by their keys. Totals and the uncounted rest go by their states."""
    groups, keys = groups & (partition.mass > 0), []
    for group in np.flatnonzero(groups[:-1]):
        observed, i = problem.row(int(partition.rows[group]))
        if observed.kind != "Total":
            keys.append(observed.keys[i])
            groups[group] = False
    states, rest = problem.layout.all_states, (groups[partition.group] & partition.open).any(axis=0)
    return list(dict.fromkeys([*keys, *(states[i] for i in np.flatnonzero(rest))]))


def _sentence(problem: Problem, short: Shortfall) -> str:
    """Describe one bottleneck: who is counted at one step, and who can connect with them."""
    here, there = short.side, short.opposite
    ks = np.flatnonzero(short.groups[here.group].any(axis=1))
    who = ""
    if len(ks) < problem.chain.commodities and not short.groups[-1]:
        who = f" of commodity {listing([problem.commodities.names[k] for k in ks])}"
    where = listing(_states(problem, here, short.groups)) or "The uncounted states"
    partners = listing(_states(problem, there, short.partners))
    available = amount(_agents(problem, short.available))
    agents = many(_agents(problem, short.needed), "agent")
    gap = abs(here.step - there.step)
    span = f"in exactly {gap} step{'s' * (gap != 1)}"
    if here.step > there.step:
        text = f"At step {here.step}, {where} must hold {agents}{who}, but "
        if not short.available:
            return f"{text}cannot be reached {span} from any agent at step {there.step}."
        return f"{text}only {available} can get there {span} (from {partners})."
    if here.step == 0 and not (problem.chain.log_start > -np.inf)[short.groups[here.group]].any():
        return f"At step 0, {where} must hold {agents}{who}, but none can start there."
    text = f"The {agents}{who} in {where} at step {here.step} "
    if not short.available:
        return f"{text}cannot reach any state that may hold agents at step {there.step} {span}."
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
        cause = (
            "These counts can be met only by circling: a few trips would have to go round a loop "
            "very many times, because the prior or other counts let almost no trip reach it."
        )
        nearer = Argument("creation"), " nearer to them, or less ", Argument("parking")
        advice.append(Advice(f"{cause} Give ", *nearer, " on the way."))
    elif result.sweeps >= limit:
        advice.append(Advice("Raise ", Argument("max_sweeps"), " or ", Argument("tol"), "."))
    elif solution.error < _LARGEST_ROUNDING_ERROR or not problem.is_steady:
        advice.append(Advice("Rounding allows no better: raise ", Argument("tol"), "."))
    else:
        advice.append(Advice("The counts are too far from the prior for double precision."))
    if result.method == "sinkhorn":
        advice.append(Advice("Or use ", Argument("method", "auto"), "."))
    exact = [observed for observed, i in worst[:3] if not observed.sd[i]]
    advice += {observed.kind: observed.remedy for observed in exact if observed.remedy}.values()
    sd, counts = (problem.column(name)[numbers] for name in ("sd", "counts"))
    if ((sd > 0) & (abs(problem.agents * solution.fitted[numbers] - counts) > _OUTLIER * sd)).any():
        advice.append(Advice("The counts disagree by far more than their sd allows: raise it."))
    message = Message(
        f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is "
        f"{solution.error:.2g} and ",
        Argument("tol"),
        f" is {tol:g}. The worst fit: {details}.",
        *advice,
        Advice("The flow that the solver had reached is this error's .result.", key="python"),
    )
    return ConvergenceError(message, result, _places(worst))
