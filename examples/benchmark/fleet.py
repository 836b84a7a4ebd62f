"""Move a fleet across ChicagoSketch within its capacities, beside two exact minimum-cost flows.

Both rivals get the network expanded in time, with a node for each junction and step. It is built
before their clocks start. All times are the processor's.
"""

from functools import partial
from pathlib import Path
from time import process_time

import networkx as nx
import numpy as np
from scipy.optimize import linprog

import nx_bridges as nxb

from .measure import timed
from .parts import Networks, Table

STEPS, VEHICLES = 30, 5000
TEMPERATURES = 100, 30, 10, 3
"""The warmest that comes within 1% of the least cost is shown. Their unit is that of the costs,
which is a hundredth of a minute, because NetworkX needs whole numbers."""
LOOSE = 1e-3
"""At this tolerance, all counts and limits together are missed by at most 5 vehicles."""
CASES = {"scattered": (0, 400), "west to east": (0.6, 200), "west to east, tight": (0.6, 400)}
"""The share of the junctions, from the far side on, where no vehicle starts or ends. Then the
number by which a link's hourly capacity is divided, to give its capacity in one step."""


def problem(roads: nx.DiGraph, empty_share: float, divisor: float) -> nx.DiGraph:
    """Return the links with a cost and a capacity, and the junctions with a supply and a demand."""
    G = nx.DiGraph()
    x = np.array([x for _, x in roads.nodes(data="x")])
    rng = np.random.default_rng(0)
    ends = []
    for side in (x <= np.quantile(x, 1 - empty_share), x >= np.quantile(x, empty_share)):
        weights = side * rng.exponential(size=len(x))
        ends.append(rng.multinomial(VEHICLES, weights / weights.sum()).tolist())
    for node, supply, demand in zip(roads, *ends, strict=True):
        G.add_node(node, supply=supply, demand=demand)
    for u, v, link in roads.edges(data=True):
        capacity = int(np.ceil(link["capacity"] / divisor))
        G.add_edge(u, v, weight=round(100 * link["free_flow_time"]), capacity=capacity)
    return G


def expanded(G: nx.DiGraph) -> nx.DiGraph:
    """Return the network expanded in time, on which waiting is free."""
    X = nx.DiGraph()
    for t in range(STEPS):
        X.add_edges_from(((t, node), (t + 1, node), {"weight": 0}) for node in G)
        X.add_edges_from(((t, u), (t + 1, v), data) for u, v, data in G.edges(data=True))
    for node, data in G.nodes(data=True):
        X.nodes[0, node]["demand"] = -data["supply"]
        X.nodes[STEPS, node]["demand"] = data["demand"]
    return X


def highs(X: nx.DiGraph) -> partial:
    """Return a call that solves the same linear program by SciPy's HiGHS.

    Its presolve is turned off, because it takes minutes here.
    """
    return partial(
        linprog,
        [cost for *_, cost in X.edges(data="weight")],
        A_eq=nx.incidence_matrix(X, oriented=True),
        b_eq=[demand for _, demand in X.nodes(data="demand", default=0)],
        bounds=[(0, capacity) for *_, capacity in X.edges(data="capacity")],
        options={"presolve": False},
    )


def fleet(folder: Path) -> Table:
    roads = Networks(folder)("ChicagoSketch")
    clocked = partial(timed, clock=process_time)
    for name, case in CASES.items():
        G = problem(roads, *case)
        X = expanded(G)
        slow, flow = clocked(partial(nx.min_cost_flow, X))
        least = nx.cost_of_flow(X, flow)
        yield f"{name}, `nx.min_cost_flow`", f"{slow:.3g} s"

        def row(seconds: float, cost: float, slow: float = slow, least: float = least) -> str:
            excess = cost / least - 1
            return f"{seconds:.3g} s, **{slow / seconds:.1f}x**, cost {excess:+.2%}"

        for method in "highs-ds", "highs-ipm":
            seconds, answer = clocked(partial(highs(X), method=method))
            yield f"{name}, `linprog` with {method}", row(seconds, answer.fun)
        rules = {"cost": "weight", "stay": 1, "observations": [nxb.Capacity("capacity")]}
        solve = partial(nxb.solve, G, "supply", "demand", STEPS, write=False, **rules)
        warmest = next(
            T for T in TEMPERATURES if solve(temperature=T, tol=LOOSE).cost < 1.01 * least
        )
        for tol in 1e-9, LOOSE:
            seconds, result = clocked(partial(solve, temperature=warmest, tol=tol), 3)
            yield f"{name}, `solve` at temperature {warmest}, tol {tol}", row(seconds, result.cost)
            seconds, plan = clocked(partial(result.dispatch, seed=0))
            yield "`dispatch` after that", f"{seconds:.3g} s, cost {plan.cost / least - 1:+.2%}"
