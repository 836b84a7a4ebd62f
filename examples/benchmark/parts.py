"""The benchmark's parts. Each yields rows of (what was run, what was measured)."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import networkx as nx
import numpy as np

import nx_bridges as nxb
from nx_bridges._demo import paper_example

from . import rivals, workloads
from .measure import alone, bandwidth, one_sweep, timed
from .workloads import AGENTS, Workload

Rows = Iterator[tuple[str, str]]
Networks = Callable[[str], nx.DiGraph]


def _standard(roads: Networks, name: str) -> Workload:
    return workloads.standard(roads(name), AGENTS[name])


def _gap(result: nxb.Result, halfway: np.ndarray) -> str:
    gap = abs(result.arrays.marginal(result.steps // 2) / result.population - halfway).sum()
    return f"answers {gap:.0e} apart"


def against_textbook(name: str, workload: Workload) -> Rows:
    """Compare the whole call with the textbook iteration, whose matrices are built for free."""
    seconds, result = timed(workload.solve, 5)
    slow, (halfway, sweeps) = timed(partial(rivals.textbook, rivals.Matrices(workload)))
    yield f"{name}, textbook", f"{slow:.3g} s, {sweeps:,} sweeps"
    yield (
        f"{name}, `solve`",
        f"{seconds:.3g} s, {result.sweeps} sweeps, **{slow / seconds:.0f}x**, "
        f"{alone(workload).process_gb:.2f} GB, {_gap(result, halfway)}",
    )
    writing, _ = timed(partial(workload.solve, write="summary"), 5)
    yield f"{name}, with write-back", f"{writing:.3g} s, {writing / seconds:.2f}x as long"


def textbook(roads: Networks) -> Rows:
    for name in ("ChicagoRegional", "Sydney"):
        yield from against_textbook(name, _standard(roads, name))


def libraries(roads: Networks) -> Rows:
    workload = _standard(roads, "ChicagoSketch")
    seconds, result = timed(workload.solve, 9)
    yield "ChicagoSketch, `solve`", f"{seconds:.3g} s, {result.sweeps} sweeps"
    for name, module, rival in (("POT", "ot", rivals.pot), ("OTT-JAX", "ott", rivals.ott)):
        if find_spec(module) is None:
            yield f"ChicagoSketch, {name}", "not installed"
            continue
        slow, halfway = timed(partial(rival, rivals.Matrices(workload)), 3)
        yield (
            f"ChicagoSketch, {name}",
            f"{slow:.3g} s, **{slow / seconds:.0f}x**, {_gap(result, halfway)}",
        )


def methods(roads: Networks) -> Rows:
    size, chicago = 20_000, roads("ChicagoRegional")
    graphs = {
        "scale-free": nx.barabasi_albert_graph(size, 3, seed=1).to_directed(),
        "small-world": nx.watts_strogatz_graph(size, 6, 0.05, seed=1).to_directed(),
        "random": nx.fast_gnp_random_graph(size, 5 / size, seed=1, directed=True),
    }
    cases = {"the demo": paper_example().solve}
    cases |= {name: workloads.on_nodes(G, 100_000).solve for name, G in graphs.items()}
    for rate in (0.02, 0.3):
        cases[f"ChicagoRegional, parking {rate}"] = workloads.standard(
            chicago, 100_000, parking=rate
        ).solve
    for name, solve in cases.items():
        names = ["auto", "lbfgs", "sinkhorn"] + ["newton"] * (name == "the demo")
        runs = [
            [timed(partial(solve, method=m))[0] for m in names]
            for _ in range(51 if name == "the demo" else 5)
        ]
        seconds = np.median(runs, axis=0)
        times = ", ".join(f"{m} {s:.3g} s" for m, s in zip(names, seconds, strict=True))
        yield name, f"{times}: **{seconds[0] / seconds[1:].min():.2f}x** the best other"


def grids(roads: Networks) -> Rows:
    runs = []
    for edges, repeats in ((100_000, 5), (1_000_000, 3)):
        workload = workloads.grid(edges)
        runs.append(run := alone(workload, repeats))
        yield (
            f"grid of {workload.graph.number_of_edges():,} edges",
            f"{run.seconds:.3g} s, {run.sweeps} sweeps, {run.process_gb:.2f} GB "
            f"({run.call_gb:.2f} in the call)",
        )
    small, large = runs
    yield (
        "the larger over the smaller",
        f"{large.seconds / small.seconds:.1f}x the time, "
        f"{large.call_gb / small.call_gb:.1f}x the call's memory",
    )
    (seconds, moved), limit = one_sweep(workload.solve()), bandwidth()
    yield (
        "one sweep of the larger",
        f"{seconds:.3g} s, {moved / seconds / limit:.0%} of the "
        f"{limit / 1e9:.0f} GB/s that memory gave",
    )


def growth(roads: Networks) -> Rows:
    chicago, many = roads("ChicagoRegional"), tuple(f"kind{k}" for k in range(20))
    base = None
    for name, more in (
        ("20 steps, 2 commodities", {}),
        ("200 steps", {"steps": 200}),
        ("20 commodities", {"commodities": many}),
    ):
        workload = workloads.standard(chicago, 100_000, **more)
        seconds, memory = one_sweep(workload.solve())[0], alone(workload, write="summary").call_gb
        base = base or (seconds, memory)
        yield (
            f"ChicagoRegional, {name}",
            f"{1000 * seconds:.0f} ms a sweep ({seconds / base[0]:.1f}x), "
            f"{memory:.2f} GB in the call ({memory / base[1]:.1f}x)",
        )
    run = alone(workloads.standard(chicago, 100_000, 1000), write="summary")
    yield (
        "ChicagoRegional, 1,000 steps, with write-back",
        f"{run.seconds:.3g} s, {run.sweeps} sweeps, {run.process_gb:.2f} GB",
    )


def trips(roads: Networks) -> Rows:
    workload, name = (
        workloads.trips(roads("ChicagoSketch"), 387, 200, 60),
        "ChicagoSketch, 200 trip commodities, 60 steps",
    )
    for agents in ("edges", "nodes"):
        seconds, result = timed(partial(workload.solve, agents=agents))
        yield f"{name}, on {agents}", f"{seconds:.3g} s, {result.sweeps} sweeps"
    peak = np.max([result.arrays.marginal(t) for t in range(61)], axis=0)
    limits = {
        node: max(0.7 * most, 150)
        for node, most in zip(result.states, peak, strict=True)
        if node > 387
    }
    seconds, result = timed(partial(workload.solve, observations=[nxb.Capacity(limits)]))
    yield (
        "the same, junctions limited to 70% of their peak (at least 150)",
        f"{seconds:.3g} s, {result.sweeps} sweeps",
    )


def hard(roads: Networks) -> Rows:
    for steps, agents in ((5, 5_000), (3, 20_000)):
        seconds, result = timed(workloads.standard(roads("ChicagoRegional"), agents, steps).solve)
        yield (
            f"ChicagoRegional, {steps} steps, {agents:,} agents",
            f"{seconds:.3g} s, {result.sweeps} sweeps",
        )


def detectors(roads: Networks) -> Rows:
    workload = workloads.standard(roads("ChicagoRegional"), 100_000, 40)
    seen, counted = workloads.detectors(workload)
    assert workload.truth is not None
    true, total = workload.truth.arrays.flow()[~counted], [nxb.Total({None: 100_000})]
    blind = Workload(workload.graph, None, None, 40, workload.keywords)
    for name, problem, observations in (
        ("the prior alone", blind, total),
        ("detectors", blind, total + seen),
        ("two snapshots", workload, []),
        ("two snapshots and detectors", workload, seen),
    ):
        run = alone(problem, observations=observations)
        error = (
            abs(problem.solve(observations=observations).arrays.flow()[~counted] - true).sum()
            / true.sum()
        )
        yield (
            name,
            f"error {error:.3f} on links without a detector, "
            f"{run.seconds:.3g} s, {run.sweeps} sweeps, {run.process_gb:.2f} GB",
        )


def batches(roads: Networks) -> Rows:
    workload = _standard(roads, "ChicagoRegional")
    model = nxb.Model(workload.graph, 20, **workload.keywords)
    runs = [
        nxb.simulate(workload.graph, 100_000, 20, seed=seed, **workload.keywords)
        for seed in range(8)
    ]
    items = [(run.arrays.marginal(0), run.arrays.marginal(20)) for run in runs]
    for name, call in (
        (
            "`solve` for each",
            lambda: [
                nxb.solve(workload.graph, *item, 20, write=False, **workload.keywords)
                for item in items
            ],
        ),
        ("`Model.solve` for each", lambda: [model.solve(*item) for item in items]),
        ("`solve_many`", lambda: nxb.solve_many(model, items)),
    ):
        yield f"8 sets of counts on ChicagoRegional, {name}", f"{timed(call, 3)[0]:.3g} s"


PARTS = {
    part.__name__: part
    for part in (textbook, libraries, methods, grids, growth, trips, hard, detectors, batches)
}
