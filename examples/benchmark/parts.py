"""The benchmark's parts. Each yields rows of (what was run, what was measured)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import process_time

import networkx as nx
import numpy as np

import nx_bridges as nxb
from nx_bridges._cli.demo import paper_example

from . import rivals, workloads
from .measure import alone, bandwidth, one_sweep, timed
from .release import in_both, speed_up
from .workloads import AGENTS, Workload

Table = Iterator[tuple[str, str]]


@dataclass
class Networks:
    """Reads a TNTP network of `folder` by its name."""

    folder: Path

    def __call__(self, name: str) -> nx.DiGraph:
        return nxb.read_tntp(self.folder / f"{name}_net.tntp")


def _standard(roads: Networks, name: str) -> Workload:
    return workloads.standard(roads(name), AGENTS[name])


def _gap(result: nxb.Result, halfway: np.ndarray) -> str:
    gap = abs(result.arrays.marginal(result.steps // 2) / result.population - halfway).sum()
    return f"answers {gap:.0e} apart"


def against_textbook(name: str, workload: Workload) -> Table:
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


def textbook(roads: Networks) -> Table:
    for name in ("ChicagoRegional", "Sydney"):
        yield from against_textbook(name, _standard(roads, name))


def seeds(roads: Networks) -> Table:
    """The textbook's sweeps depend on the random counts, so repeat it with other seeds.

    Both get one thread, and are timed by the processor.
    """
    chicago, gains = roads("ChicagoRegional"), []
    for seed in range(5):
        workload = workloads.standard(chicago, AGENTS["ChicagoRegional"], seed=seed)
        seconds, result = timed(partial(workload.solve, threads=1), 3, process_time)
        slow, (_, sweeps) = timed(
            partial(rivals.textbook, rivals.Matrices(workload)), 1, process_time
        )
        gains.append(slow / seconds)
        yield (
            f"ChicagoRegional, seed {seed}",
            f"{seconds:.3g} s, {result.sweeps} sweeps; textbook: {slow:.3g} s, {sweeps:,} sweeps, "
            f"{gains[-1]:.0f}x",
        )
    yield "all seeds", f"**{min(gains):.0f}x to {max(gains):.0f}x**, median {np.median(gains):.0f}x"


def libraries(roads: Networks) -> Table:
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


def methods(roads: Networks) -> Table:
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


def grids(roads: Networks) -> Table:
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


def growth(roads: Networks) -> Table:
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


def trips(roads: Networks) -> Table:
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


def hard(roads: Networks) -> Table:
    for steps, agents in ((5, 5_000), (3, 20_000)):
        seconds, result = timed(workloads.standard(roads("ChicagoRegional"), agents, steps).solve)
        yield (
            f"ChicagoRegional, {steps} steps, {agents:,} agents",
            f"{seconds:.3g} s, {result.sweeps} sweeps",
        )


def _detector_cases(roads: Networks) -> tuple[dict[str, tuple[Workload, list]], np.ndarray]:
    """Return each state of knowledge, and which links are counted."""
    workload = workloads.standard(roads("ChicagoRegional"), 100_000, 40)
    seen, counted = workloads.detectors(workload)
    blind, total = replace(workload, initial=None, final=None), [nxb.Total({None: 100_000})]
    return {
        "the prior alone": (blind, total),
        "detectors": (blind, total + seen),
        "two snapshots": (workload, []),
        "two snapshots and detectors": (workload, seen),
    }, counted


def detectors(roads: Networks) -> Table:
    cases, counted = _detector_cases(roads)
    for name, (problem, observations) in cases.items():
        assert problem.truth is not None
        true = problem.truth.arrays.flow()[~counted]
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


def batches(roads: Networks) -> Table:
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


def cold(roads: Networks) -> Table:
    sketch, patience = roads("ChicagoSketch"), 20
    for temperature in (0.3, 0.1, 0.03):
        workload, name = (
            workloads.cold_roads(sketch, temperature),
            f"ChicagoSketch at {temperature}",
        )
        seconds, result = timed(workload.solve, 5)
        yield f"{name}, `solve`", f"{seconds:.3g} s, {result.sweeps} sweeps"
        dense = rivals.Transport(workload)
        building, kernel = timed(dense.kernel)
        if (best := dense.fastest_in_pot(kernel, patience)) is None:
            yield f"{name}, POT", f"{building:.3g} s for the kernel, and no answer in {patience} s"
            continue
        method, scaling, plan = best
        yield (
            f"{name}, POT's `{method}`",
            f"{building:.3g} s for the kernel + {scaling:.3g} s, "
            f"**{(building + scaling) / seconds:.1f}x**, "
            f"plans {abs(plan - result.coupling()).sum():.0e} apart",
        )
    workload = workloads.cold_roads(sketch, 0.001)
    seconds, result = timed(workload.solve, 3)
    excess = result.cost / rivals.Transport(workload).least_cost() - 1
    yield (
        "ChicagoSketch at 0.001, `solve`",
        f"{seconds:.3g} s, {result.sweeps} sweeps, cost **{excess:.4%}** above the least",
    )


def _first_call(workload: Workload, observations: list) -> tuple[float, int, float]:
    seconds, result = timed(partial(workload.solve, observations=observations))
    return seconds, result.sweeps, result.kl


def _beside_release(workload: Workload, observations: Sequence = (), repeats: int = 3) -> str:
    """Describe the median first call of a new process, in this version and in the release."""
    runs = in_both(_first_call, replace(workload, truth=None), observations, repeats=repeats)
    (seconds, sweeps, kl), (old_seconds, old_sweeps, old_kl) = np.median(runs, axis=1)
    return (
        f"{speed_up(seconds, old_seconds)}; {sweeps:.0f} sweeps against {old_sweeps:.0f}, "
        f"KL {abs(kl - old_kl):.0e} apart"
    )


def far(roads: Networks) -> Table:
    for temperature in (0.1, 0.03):
        yield f"grid at {temperature}", _beside_release(workloads.cold_grid(temperature))
    yield "300 agents on a chain", _beside_release(workloads.chain())


def first_calls(roads: Networks) -> Table:
    yield "ChicagoRegional", _beside_release(_standard(roads, "ChicagoRegional"), repeats=5)
    for name, (problem, observations) in _detector_cases(roads)[0].items():
        if "detectors" in name:
            yield f"ChicagoRegional, {name}", _beside_release(problem, observations)


PARTS = {
    part.__name__: part
    for part in (
        *(textbook, seeds, libraries, methods, grids, growth, trips, hard, detectors, batches),
        *(cold, far, first_calls),
    )
}
