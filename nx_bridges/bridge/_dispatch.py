"""A plan for whole agents that meets a result's exact counts and capacities.

``_core/rounding.py`` finds the whole flows. This module checks that the counts allow any, joins the
flows into paths, and counts those paths again before it hands them out.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core import driver, paths
from .._core.arrays import Bools, Floats, Ints
from .._core.certificate import Infeasible
from .._core.dual import Budget, Solution
from .._core.rounding import ENTRY_BYTES, WHOLE, whole_plan
from .._core.sweep import Sweep
from .._utils.errors import InfeasibleError, InputError, Message, amount, listing, many
from .._utils.memory import check_bytes
from ._agents import Simulation, Tally, check_room
from ._contents import Contents
from ._flows import contents
from ._problem import Problem

_ROUGH_TOL, _MOST_SWEEPS = 1e-6, 2000
"""A flow that is about to be rounded needs few digits, and even an unconverged one serves."""


def within_whole_limits(content: Contents, threads: int) -> tuple[Problem, Solution] | None:
    """Solve again with the capacities rounded down, if the flow exceeds those and another fits.

    The agents that find no room then go where the prior and the costs say. The rounding alone would
    send them by the fewest changes, at any cost.
    """
    problem, solution = content.problem, content.solution
    most = np.floor(problem.column("counts") + WHOLE)
    if not (problem.agents * solution.fitted > most + 1e-3)[problem.column("upper")].any():
        return None
    observed = [
        replace(each, counts=np.floor(each.counts + WHOLE)) if each.upper else each
        for each in problem.observed
    ]
    problem = replace(problem, observed=observed)
    search: Any = {"method": "auto", "tol": _ROUGH_TOL, "guess": solution.potentials}
    budget = Budget(_MOST_SWEEPS, threads)
    try:
        return problem, driver.solve(
            problem.chain, problem.constraints, budget, agent=1 / problem.agents, **search
        )
    except Infeasible:  # The search for a plan will name the limits.
        return None


def dispatch(content: Contents, law: Sweep, rng: np.random.Generator) -> Simulation:
    """Return whole agents near to `law`, or say which count of `content` forbids them."""
    problem, chain, layout = content.problem, content.chain, content.layout
    agents = _whole_population(problem)
    check_room(agents, chain.steps, problem.memory_limit)
    entries = chain.steps * chain.commodities * (chain.size + len(chain.src))
    remedy = "Use fewer steps or commodities"
    check_bytes(ENTRY_BYTES * entries, problem.memory_limit, "A plan for whole agents", remedy)

    turns = layout.passages(chain.dst)[0] if layout.on_edges else np.zeros(0, dtype=int)
    plan = whole_plan(law, problem.constraints, agents, layout.cost, turns, rng)
    tally = Tally(chain, *paths.joined(chain, plan.starts, plan.flows, rng))
    simulation = Simulation(layout, content.commodities, tally)
    counted = np.concatenate([np.zeros(0), *map(contents(simulation).counted, problem.observed)])
    excess = counted - problem.column("counts")
    miss = np.where(problem.column("upper"), excess, abs(excess))
    missed = np.flatnonzero((miss > WHOLE) & (problem.column("sd") == 0))
    if len(missed) or len(tally.cells) != agents:
        raise _no_plan(problem, missed, plan.is_impossible)
    return simulation


def _is_broken(counts: Floats) -> Bools:
    return abs(counts - np.round(counts)) > WHOLE


def _whole_population(problem: Problem) -> int:
    """Return the number of agents, if it and all the exact counts are whole."""
    is_exact = (problem.column("sd") == 0) & ~problem.column("upper") & ~problem.column("implied")
    if len(broken := np.flatnonzero(is_exact & _is_broken(problem.column("counts")))):
        remedy = "Round the counts, and solve again."
        if problem.agents <= 1 + WHOLE:
            remedy = "Solve with numbers of agents in place of probabilities."
        raise InputError(f"Whole agents cannot meet {problem.describe(broken[:1])}.", remedy)
    agents = round(problem.agents)
    if not agents or abs(problem.agents - agents) > WHOLE:
        fact = f"The result has {many(problem.agents, 'agent')}, which is not a whole number."
        total = f"observe Total({{None: {amount(max(agents, 1))}}})"
        remedy = "give a whole population" if problem.has_population else total
        raise InputError(fact, f"Solve again, and {remedy}.")
    return agents


def _no_plan(problem: Problem, missed: Ints, is_impossible: bool) -> InfeasibleError:
    fact = "No plan for whole agents meets all the counts, though fractions of agents do."
    if not is_impossible:
        fact = "The search for a plan for whole agents gave up, though there may be one."
    remedy = "Give that count an sd, and solve again."
    if len(limits := problem.column("counts")[missed[problem.column("upper")[missed]]]):
        remedy = "Raise that limit, and solve again."
        if _is_broken(limits).any():
            remedy = "A limit allows only its whole part, so round it up, and solve again."
    rows = [problem.row(number) for number in missed.tolist()]
    names = listing([observed.describe(i) for observed, i in rows], 3, quote=False)
    names = names or f"the number of agents, {amount(problem.agents)}"
    return InfeasibleError(
        Message(f"{fact} The nearest that was found misses {names}.", remedy),
        states=dict.fromkeys(observed.keys[i] for observed, i in rows),
        observations=dict.fromkeys(observed.name for observed, _ in rows),
    )
