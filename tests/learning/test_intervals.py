"""Intervals, against closed forms, enumerated paths and simulation."""

from collections import Counter
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest
from scipy.stats import norm

import nx_bridges as nxb
from nx_bridges._utils import display
from nx_bridges.learning import _fluctuations

Z = norm.ppf(0.95)
FORK = nx.DiGraph([("a", "b"), ("a", "c")])


def sd(interval):
    return (interval.high - interval.low) / (2 * Z)


@pytest.mark.parametrize("agents", [400, 1e9])
@pytest.mark.parametrize("noise", [None, 0, 1, 10])
def test_a_fork_has_the_binomial_spread_combined_with_the_detectors(agents, noise):
    seen = [] if noise is None else [nxb.Passages({("a", "b"): agents / 2}, sd=noise)]
    result = nxb.solve(FORK, {"a": agents}, None, 1, observations=seen, write=False)
    prior = agents / 4
    expected = prior if noise is None else prior * noise**2 / (prior + noise**2)
    for bounds in nxb.intervals(result, draws=3000).flow().values():
        assert sd(bounds) == pytest.approx(np.sqrt(expected), rel=0.05)


def test_a_total_known_only_from_noisy_counts_is_uncertain():
    seen = [nxb.Snapshot(0, {"a": 1000}, complete=True, sd={"a": 100, "b": 0, "c": 0})]
    bounds = nxb.intervals(nxb.solve(FORK.copy(), None, None, 1, observations=seen), draws=3000)
    assert sd(bounds.marginal(0)["a"]) == pytest.approx(100, rel=0.05)
    assert sd(bounds.flow()["a", "b"]) == pytest.approx(np.sqrt(50**2 + 250), rel=0.05)


def test_spreads_equal_those_of_enumerated_paths():
    """Condition the multinomial's covariance over all paths of two commodities."""
    rng, agents, kinds = np.random.default_rng(0), 1e6, ["car", "bus"]
    G = nx.complete_graph(3, nx.DiGraph)
    for *_, data in G.edges(data=True):
        data.update(weight_car=rng.lognormal(), weight_bus=rng.lognormal())
    seen = [
        nxb.Passages({(0, 1): 3e5}, start=1, sd=200),
        nxb.Passages({(1, 2): 2e5}, commodity="bus"),
        nxb.Snapshot(2, {0: 1.5e5}, "car", sd=100),
    ]
    ends = [5e5, 3e5, 2e5], [3e5, 3e5, 4e5]
    result = nxb.solve(G, *ends, 3, commodities=kinds, stay=0.2, observations=seen)
    paths = list(product(kinds, product(G, repeat=4)))
    policy = {k: [result.transition(t, k) for t in range(3)] for k in kinds}
    mass = np.array(
        [
            result.marginal(0, k)[p[0]] * np.prod([policy[k][t][p[t]][p[t + 1]] for t in range(3)])
            for k, p in paths
        ]
    )
    scatter = np.diag(mass) - np.outer(mass, mass) / agents

    def at(t, node, kind=None):
        return [p[t] == node and kind in (None, k) for k, p in paths]

    def along(edge, steps=slice(None), kind=None):
        return [list(pairwise(p))[steps].count(edge) * (kind in (None, k)) for k, p in paths]

    counts = [at(t, node) for t in (0, 3) for node in G]
    counts = np.array(
        [*counts, along((0, 1), slice(1, 3)), along((1, 2), kind="bus"), at(2, 0, "car")]
    )
    noise = np.diag(np.square([0] * 6 + [200, 0, 100]))
    gain = scatter @ counts.T @ np.linalg.pinv(counts @ scatter @ counts.T + noise, 1e-10)
    left = scatter - gain @ counts @ scatter
    bounds = nxb.intervals(result, draws=4000)
    for found, reading in (
        (bounds.flow(), along),
        (bounds.flow(1, "car"), lambda edge: along(edge, slice(1, 2), "car")),
        (bounds.flow(commodity="bus"), lambda edge: along(edge, kind="bus")),
        (bounds.marginal(2), lambda node: at(2, node)),
        (bounds.marginal(0, "bus"), lambda node: at(0, node, "bus")),
        (bounds.marginal(3), lambda node: at(3, node)),
        (bounds.marginal(None), lambda node: np.sum([at(t, node) for t in range(4)], axis=0)),
    ):
        for key, interval in found.items():
            f = np.array(reading(key), dtype=float)
            assert sd(interval) == pytest.approx(np.sqrt(abs(f @ left @ f)), rel=0.05, abs=0.01)


@pytest.mark.parametrize("noise", [0, 15])
def test_ninety_percent_intervals_cover_about_ninety_percent(noise):
    rng = np.random.default_rng(0)
    G = nx.grid_2d_graph(4, 4).to_directed()
    nx.set_edge_attributes(G, {edge: rng.lognormal(0, 0.5) for edge in G.edges}, "weight")
    prior = {"agents": "edges", "stay": 0.3, "parking": 0.1, "creation": 0.02, "population": 4000}
    detectors, hits = list(G.edges)[::4], []
    for _ in range(15):
        truth = nxb.simulate(G, 3000, 6, seed=rng, **prior)
        counts = {edge: truth.flow()[edge] + rng.normal(0, noise) for edge in detectors}
        seen = [nxb.Passages(counts, sd=noise)]
        result = nxb.solve(
            G, truth.initial, truth.final, 6, observations=seen, write=False, **prior
        )
        bounds = nxb.intervals(result, seed=rng)
        flow, turns, true, turned = bounds.flow(), bounds.turns(), truth.flow(), truth.turns()
        assert all((flow[edge].low == flow[edge].high) == (not noise) for edge in detectors)
        hits += [low <= true[e] <= high for e, (low, high) in flow.items() if high > low]
        hits += [low <= turned[e] <= high for e, (low, high) in turns.items() if high > 30]
    assert 0.87 < np.mean(hits) < 0.93


def test_a_capacity_that_binds_has_no_spread_and_a_slack_one_no_effect():
    G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    result = nxb.solve(G, {"a": 500}, None, 1, observations=[nxb.Capacity({"b": 100, "c": 400})])
    bounds = nxb.intervals(result, draws=3000).marginal(1)
    assert [sd(bounds[node]) for node in "bcd"] == pytest.approx([0, 10, 10], rel=0.05)


def test_the_seed_fixes_the_intervals_and_the_level_scales_them():
    result = nxb.solve(FORK.copy(), {"a": 400}, None, 1)
    wide, again, narrow = (
        nxb.intervals(result, level).flow()["a", "b"] for level in (0.9, 0.9, 0.5)
    )
    assert wide == again
    assert sd(narrow) / sd(wide) == pytest.approx(norm.ppf(0.75) / Z)
    few = nxb.intervals(nxb.solve(FORK.copy(), {"a": 1}, None, 1))
    assert few.flow()["a", "b"] == (0, 1)


def test_bad_input_is_named():
    result = nxb.solve(FORK.copy(), {"a": 4}, None, 1)
    for call, message in (
        (lambda: nxb.intervals(result, 90), "such as 0.9"),
        (lambda: nxb.intervals(FORK), "what solve returns"),
        (lambda: nxb.intervals(result).marginal(2), "from 0 to 1"),
        (lambda: nxb.intervals(result).flow(commodity="bus"), "unknown commodity"),
    ):
        with pytest.raises(nxb.InputError, match=message):
            call()


# A series of snapshots


WAITING = {"slow": 0.8, "fast": 0.4}
SERIES = {
    "exact": {},
    "noisy": {"sd": 2},
    "partial": {"every_node": 2},
    "gaps": {"every_step": 2, "sd": 2},
    "commodities": {"commodities": list(WAITING), "stay": WAITING},
    "parking": {"population": 900, "parking": 0.05, "creation": 0.01},
}


def solved_series(side, steps, sd=None, every_node=1, every_step=1, **prior):
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    prior = {"stay": 0.7} | prior
    run = nxb.simulate(G, 40 * len(G), steps, seed=0, **prior)
    seen = [nxb.Snapshot(0, run.marginal(0), complete=True)]
    for t in range(every_step, steps + 1, every_step):
        counts = dict(list(run.marginal(t).items())[::every_node])
        seen.append(nxb.Snapshot(t, counts, complete=every_node == 1, sd=sd))
    return nxb.solve(G, None, None, steps, observations=seen, **prior)


@pytest.fixture(params=["exact filter", "local filter"])
def either_filter(request, monkeypatch):
    rounds = np.inf if request.param == "exact filter" else 0
    monkeypatch.setattr(_fluctuations, "_FILTER_ROUNDS", rounds)


@pytest.mark.parametrize("noise", [0, 3])
def test_a_series_has_the_spread_of_a_conditioned_gaussian(either_filter, noise, monkeypatch):
    """The covariance of the marginals of a Markov chain is ``diag(mu_s) P_s ... P_t``."""
    monkeypatch.setattr(_fluctuations, "_WIDEST", 20)  # So few counts would need no filter.
    steps, size = 24, 9
    result = solved_series(3, steps, sd=noise or None, every_node=2)
    policies = [result.arrays.transition(t).toarray() for t in range(steps)]
    blocks = np.zeros((steps + 1, size, steps + 1, size))
    for s in range(steps + 1):
        carried = np.diag(result.arrays.marginal(s))
        for t in range(s, steps + 1):
            blocks[s, :, t], blocks[t, :, s] = carried, carried.T
            carried = carried @ policies[min(t, steps - 1)]
    scatter = blocks.reshape(-1, (steps + 1) * size)
    step, node = np.divmod(np.arange(len(scatter)), size)
    seen = (step == 0) | (node % 2 == 0)
    counted = scatter[seen][:, seen] + np.diag(noise**2 * (step[seen] > 0))
    left = scatter - scatter[:, seen] @ np.linalg.pinv(counted, 1e-10) @ scatter[seen]
    bounds = nxb.intervals(result, draws=2000)
    found = [sd(each) for t in range(steps + 1) for each in bounds.marginal(t).values()]
    assert found == pytest.approx(np.sqrt(abs(left.diagonal())), rel=0.07, abs=0.01)


@pytest.mark.parametrize("kind", SERIES)
def test_a_longer_series_takes_hardly_more_rounds(either_filter, kind, monkeypatch):
    worst, rounds = _fluctuations._worst, []
    monkeypatch.setattr(_fluctuations, "_worst", lambda r: rounds.append(len(r)) or worst(r))
    for steps in (20, 120):
        nxb.intervals(solved_series(4, steps, **SERIES[kind]), draws=20)
    short, long = Counter(rounds).values()
    assert long <= min(short + 6, 20)


@pytest.mark.parametrize("kind", SERIES)
def test_a_filter_does_not_change_the_intervals(either_filter, kind, monkeypatch):
    result = solved_series(4, 20, **SERIES[kind])
    filtered = list(nxb.intervals(result, draws=20).flow().values())
    monkeypatch.setattr(_fluctuations.Fluctuations, "_filter", lambda *_: (None, 20))
    plain = list(nxb.intervals(result, draws=20).flow().values())
    assert np.array(filtered) == pytest.approx(np.array(plain), abs=0.1)


def test_every_step_is_read_in_a_few_passes_and_as_if_alone(monkeypatch):
    result = solved_series(3, 12, **SERIES["commodities"])
    alone = nxb.intervals(result, draws=20).flow(9, "slow")
    bounds, passes = nxb.intervals(result, draws=20), []
    forward = _fluctuations.Fluctuations._forward
    monkeypatch.setattr(
        _fluctuations.Fluctuations, "_forward", lambda *a: passes.append(1) or forward(*a)
    )
    every = [bounds.flow(t, "slow") for t in range(12)]
    assert len(passes) == 3
    assert np.array(list(every[9].values())) == pytest.approx(np.array(list(alone.values())))
    assert bounds.flow(9, "fast") != every[9]


def test_only_long_work_shows_a_progress_bar(monkeypatch, capsys):
    result = solved_series(3, 12)
    nxb.intervals(result).flow()
    assert not capsys.readouterr().err
    monkeypatch.setattr(display, "_LONG", 0)
    nxb.intervals(result).flow()
    shown = capsys.readouterr().err
    assert "Drawing intervals" in shown and "Reading intervals" in shown


def test_the_memory_of_a_series_and_of_its_draws_is_checked():
    G = nx.cycle_graph(100)
    seen = [nxb.Snapshot(t, [10] * 100, complete=True) for t in range(41)]
    # Anderson's history takes 1 MB, and the Kalman filter 6.7 MB. L-BFGS has neither.
    with pytest.raises(nxb.InputError, match=r"40 steps, 100 states.*max_memory"):
        nxb.solve(G, None, None, 40, observations=seen, max_memory=9e6)
    nxb.solve(G, None, None, 40, observations=seen[::40], max_memory=1e6)
    result = nxb.solve(G, None, None, 40, observations=seen, max_memory=2e7)
    with pytest.raises(nxb.InputError, match=r"200 draws of 4,000 counts.*fewer draws"):
        nxb.intervals(result)
    assert nxb.intervals(result, draws=20).flow()
