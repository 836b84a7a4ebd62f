"""Waiting rates learned from timed tracks."""

from itertools import product

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.learning._from_routes import _Gaps

STAY = [0.05, 0.8, 0.3, 0.6, 0.0, 0.9, 0.5, 0.2]


def ring(stay=None):
    G = nx.cycle_graph(8 if stay is None else len(stay), nx.DiGraph)
    if stay is not None:
        nx.set_node_attributes(G, dict(enumerate(stay)), "stay")
    return G


def tracks_on(G, count, steps, seed=0):
    return [agent.states for agent in nxb.simulate(G, count, steps, seed=seed).trajectories()]


def stays(G, name="stay"):
    return np.array([stay for _, stay in G.nodes(data=name)])


def test_waits_between_two_fixes_are_shared_as_enumeration_says():
    stay, gaps = np.array([0.2, 0.7, 0.5]), _Gaps()
    gaps.add([0, 1, 2], 4)
    ways = np.array([way for way in product(range(5), repeat=3) if sum(way) == 4])
    expected = np.average(ways, axis=0, weights=(stay**ways).prod(axis=1))
    assert gaps.expected(stay) == pytest.approx([*expected, 1, 1, 0])


def test_tracks_too_short_to_see_a_stay_end_are_not_biased():
    learned = nxb.fit_prior(ring(), tracks=tracks_on(ring(STAY), 10_000, 2))
    assert stays(learned) == pytest.approx(STAY, abs=0.03)


def test_a_fix_every_few_steps_is_enough():
    routes = tracks_on(ring(STAY), 4000, 12)
    learned = nxb.fit_prior(ring(), routes, tracks=[route[::4] for route in routes], every=4)
    assert stays(learned) == pytest.approx(STAY, abs=0.04)


def test_coming_back_between_two_fixes_is_not_taken_for_waiting():
    truth = nx.grid_2d_graph(4, 4)
    stay = np.random.default_rng(0).uniform(0.05, 0.8, len(truth))
    guess = truth.copy()
    nx.set_node_attributes(truth, dict(zip(truth, stay, strict=True)), "stay")
    routes = tracks_on(truth, 2000, 12)
    learned = nxb.fit_prior(guess, routes, tracks=[route[::3] for route in routes], every=3)
    assert abs(stays(learned) - stay).mean() < 0.03


def test_a_route_that_never_waits_may_pass_a_fix_twice():
    routes, tracks = [[0, 1, 0, 1, 0]] * 50, [[0, 0, 0]] * 50
    assert stays(nxb.fit_prior(nx.path_graph(2), routes, tracks=tracks, every=2)).max() < 0.01


def test_missed_fixes_are_longer_gaps():
    routes = tracks_on(ring(STAY), 100, 6)
    holes = [[s if t % 3 == 0 else None for t, s in enumerate(route)] for route in routes]
    sparse = nxb.fit_prior(ring(), routes, tracks=[route[::3] for route in routes], every=3)
    assert stays(nxb.fit_prior(ring(), routes, tracks=holes)) == pytest.approx(stays(sparse))
    none, nan = (nxb.fit_prior(ring(), tracks=[[0, 0, gap, 1, 1]]) for gap in (None, np.nan))
    assert stays(none) == pytest.approx(stays(nan))


def test_a_fix_that_comes_too_soon_is_paid_back():
    """Eight steps hold four moves, however the fixes fall."""
    G = nx.cycle_graph(4, nx.DiGraph)
    routes, tracks = [[0, 1, 2, 3, 0]] * 500, [[0, 3, 3, 3, 0]] * 500
    stay = stays(nxb.fit_prior(G, routes, tracks=tracks, every=2))
    assert (1 / (1 - stay)).sum() == pytest.approx(8, abs=0.05)


def test_states_never_seen_learn_the_general_pace():
    odds = np.random.default_rng(0).uniform(0.5, 3, 60)
    truth = ring(2 * odds / (1 + 2 * odds))
    nx.set_node_attributes(truth, {node: float(node < 30) for node in truth}, "start")
    learned = stays(nxb.fit_prior(ring(odds / (1 + odds)), tracks=tracks_on(truth, 1000, 10)))
    assert (learned / (1 - learned))[45:] == pytest.approx(2 * odds[45:], rel=0.2)


def test_a_slow_commodity_is_slow_where_it_was_never_seen():
    slow = ring([0.8] * 40)
    nx.set_node_attributes(slow, {node: float(node < 10) for node in slow}, "start")
    tracks = {"car": tracks_on(ring([0.5] * 40), 1000, 10), "cart": tracks_on(slow, 100, 10)}
    learned = nxb.fit_prior(nx.cycle_graph(40, nx.DiGraph), tracks=tracks)
    assert stays(learned, "stay_car").mean() == pytest.approx(0.5, abs=0.02)
    assert stays(learned, "stay_cart")[25:].mean() == pytest.approx(0.8, abs=0.05)


def test_waiting_at_a_dead_end_says_nothing_about_other_states():
    G = nx.path_graph(4, nx.DiGraph)
    G.add_edge("unseen", 0)
    learned = nxb.fit_prior(G, tracks=[[0, 1, 2] + [3] * 50] * 40)
    assert learned.nodes["unseen"]["stay"] < 0.05
    assert learned.nodes[3]["stay"] == 0
