"""Everything that a result gives, against enumerated paths and its own laws."""

import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.cases import ends, populate, random_case
from tests.truth.enumeration import tally
from tests.truth.optimisers import project


@pytest.fixture(params=range(6), scope="module")
def solved(request):
    seed = request.param
    flags = {"parking": seed % 3 > 0, "edges": seed % 2, "lots": seed > 3, "multi": seed % 4 < 2}
    case = populate(random_case(900 + seed, commodities=2, varying=True, **flags), seed)
    matrix, count, *_ = case.system(ends(case))
    return case, case.solve(ends(case)), project(case.weights, matrix, count, case.agents)


def held(result, t, k):
    return result.marginal(t, k) | {
        lot: result.parked(t, k, lot=lot) for lot in result.parking_states
    }


def test_mass_is_conserved(solved):
    _, result, _ = solved
    for k in result.commodities:
        for t in range(4):
            assert sum(result.marginal(t, k).values()) + result.parked(t, k) == pytest.approx(
                result.totals[k]
            )
        change = sum(result.parking(None, k).values()) - sum(result.creation(None, k).values())
        assert change == pytest.approx(result.parked(3, k) - result.parked(0, k), abs=1e-9)
    assert sum(result.totals.values()) == pytest.approx(1000)


def test_running_the_policy_gives_every_marginal(solved):
    _, result, _ = solved
    for k in result.commodities:
        now = held(result, 0, k)
        for t in range(3):
            after = dict.fromkeys(now, 0.0)
            for state, row in result.transition(t, k).items():
                assert sum(row.values()) == pytest.approx(1)
                for to, probability in row.items():
                    after[to] += now[state] * probability
            now = after
            assert now == pytest.approx(held(result, t + 1, k), abs=1e-9)


@pytest.mark.parametrize(("start", "stop"), [(0, None), (1, 3), (0, 2), (1, 2), (2, 2), (3, None)])
@pytest.mark.parametrize("commodity", [None, "car"])
def test_the_coupling_between_any_two_steps(solved, commodity, start, stop):
    case, result, mass = solved
    mass = mass * [commodity in (None, path.commodity) for path in case.paths]
    pairs = tally(case.paths, mass, lambda path: (path.states[start], path.states[stop or -1]))
    states = result.states + result.parking_states
    expected = np.array([[pairs[a, b] for b in states] for a in states])
    assert result.coupling(commodity, start=start, stop=stop) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("start", "stop"), [(-1, 2), (2, 1), (0, 4), (0.5, 2)])
def test_a_coupling_needs_two_steps_in_order(start, stop):
    result = nxb.solve(nx.path_graph(2), {0: 1}, None, 3)
    with pytest.raises(nxb.InputError, match=r"(start|stop) must be a whole number from"):
        result.coupling(start=start, stop=stop)


def test_parking_creation_and_waiting(solved):
    case, result, mass = solved
    mass = mass * [path.commodity == "car" for path in case.paths]
    steps = tally(case.paths, mass, lambda path: (*path.states[1:3], path.edges[1]))
    parking, creation, waiting = Counter(), Counter(), Counter()
    for (a, b, edge), count in steps.items():
        off = isinstance(a, nxb.Parked), isinstance(b, nxb.Parked)
        if edge is None and not all(off):
            (creation if off[0] else parking if off[1] else waiting)[b if off[0] else a] += count
    now, policy = held(result, 1, "car"), result.transition(1, "car")
    for state in result.states:
        assert result.waiting(1, "car")[state] == pytest.approx(waiting[state], abs=1e-5)
        assert result.parking_rate(1, "car")[state] * now[state] == pytest.approx(
            parking[state], abs=1e-5
        )
        entering = sum(policy[lot].get(state, 0) for lot in result.parking_states)
        assert result.creation_rate(1, "car")[state] == pytest.approx(entering)
    for got, true, end in ((result.parking, parking, 1), (result.creation, creation, 0)):
        for node, count in got(1, "car").items():
            at = [n for s, n in true.items() if (s[end] if result.agents == "edges" else s) == node]
            assert count == pytest.approx(sum(at), abs=1e-5)


def test_potentials_multiply_to_the_marginal_and_solve_the_system(solved):
    case, result, _ = solved
    for t in range(4):
        forward, backward = result.potentials(t, "truck")
        product = {state: np.exp(forward[state] + backward[state]) for state in forward}
        assert product == pytest.approx(held(result, t, "truck"), abs=1e-8)
    before, after = (result.potentials(t, "truck").log_backward for t in (1, 2))
    for state in result.states:
        expected = sum(
            p * np.exp(after[to]) for to, _, p in case.prior.moves(state, "truck", 1) if p
        )
        assert np.exp(before[state]) == pytest.approx(expected)


def test_origin_destination(solved):
    case, result, mass = solved
    true = tally(case.paths, mass, lambda path: (path.states[0], path.states[-1]))
    for origin, row in result.origin_destination(result.states[:3] + result.parking_states).items():
        assert row == pytest.approx({end: true[origin, end] for end in row}, abs=1e-5)


def test_the_likeliest_route(solved):
    case, result, mass = solved
    chance = tally(case.paths, mass, lambda path: (path.commodity, path.states))
    for a in result.states:
        for b in result.states:
            best = max((m for (_, s), m in chance.items() if (s[0], s[-1]) == (a, b)), default=0)
            if best:
                route = tuple(result.route(a, b))
                assert max(chance.get((k, route), 0) for k in result.commodities) == pytest.approx(
                    best
                )
            else:
                with pytest.raises(nx.NetworkXNoPath):
                    result.route(a, b)


def test_samples_follow_the_path_law(solved):
    case, result, mass = solved
    true = tally(case.paths, mass / 1000, lambda path: path[:3])
    drawn = Counter((k, tuple(s), tuple(e)) for k, s, e in result.sample(20_000, seed=1))
    assert all(true.get(path, 0) > 0 for path in drawn)
    assert all(
        abs(drawn[path] - 20_000 * p) < 5 * np.sqrt(20_000 * p) + 3 for path, p in true.items()
    )
    assert result.sample(5, seed=2) == result.sample(5, seed=2) != result.sample(5, seed=3)
    assert {path.commodity for path in result.sample(50, "truck", seed=0)} == {"truck"}


def test_forbidden_edges_carry_exactly_zero(solved):
    case, result, _ = solved
    banned = [
        result.flow(t, k)[edge]
        for edge in result.edges
        for t in range(3)
        for k in result.commodities
        if case.prior.weight(edge, k, t) == 0
    ]
    assert banned and set(banned) == {0.0}


def test_relabelling_changes_nothing(solved):
    case, result, _ = solved
    names = {0: "zero", 1: (1, 1), 2: frozenset({2}), 3: 3.5}
    G = type(case.G)()
    G.add_nodes_from((names[n], d) for n, d in reversed(list(case.G.nodes(data=True))))
    G.add_edges_from(
        (names[e[0]], names[e[1]], *e[2:], case.G.edges[e]) for e in reversed(list(case.G.edges))
    )

    def rename(s):
        return (names[s[0]], names[s[1]], *s[2:]) if isinstance(s, tuple) else names[s]

    keywords = dict(case.keywords)
    if "turns" in keywords:
        keywords["turns"] = {tuple(map(rename, turn)): f for turn, f in keywords["turns"].items()}
    counts = [{rename(s): n for s, n in o.counts.items()} for o in ends(case)]
    flows = nxb.solve(G, *counts, 3, **keywords).flow()
    assert flows == pytest.approx({rename(e): n for e, n in result.flow().items()}, abs=1e-5)


def test_counts_that_the_prior_explains_have_kl_zero(solved):
    case = solved[0]
    expected = type(case)(**vars(case) | {"mass": 1000 * case.weights})
    result = expected.solve(ends(expected))
    assert result.kl == result.rate == pytest.approx(0, abs=1e-12)


def test_a_pickled_result_is_whole(solved):
    _, result, _ = solved
    again = pickle.loads(pickle.dumps(result))
    assert again.transition(1, "car") == result.transition(1, "car")
    assert repr(again) == repr(result) and "1,000 agents of car, truck" in repr(result)


def test_the_fit_report():
    G = nx.DiGraph([("a", "b"), ("a", "c")])
    seen = [nxb.Passages({("a", "b"): 90}, sd=20), nxb.Capacity({"c": 99}, t=1)]
    result = nxb.solve(G, {"a": 100}, None, 1, observations=seen)
    report, fitted = result.fit(), result.flow()["a", "b"]
    assert len(report) == 5 and [row.geh for row in report] == sorted(
        (row.geh for row in report), reverse=True
    )
    assert report[0][:8] == ("observations[0]", "Passages", ("a", "b"), 0, 1, None, 90, 20)
    expected = fitted, fitted - 90, np.sqrt(2 * (fitted - 90) ** 2 / (fitted + 90))
    assert report[0][8:] == pytest.approx(expected)
    assert all(abs(row.residual) < 1e-9 for row in report[1:])
    assert "('a', 'b')" in repr(report)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.marginal(3), "from 0 to 2"),
        (lambda r: r.marginal(-1), "from 0 to 2"),
        (lambda r: r.flow(2), "from 0 to 1"),
        (lambda r: r.flow(0, "van"), "unknown commodity 'van'"),
        (lambda r: r.transition(0), "name one of 'car', 'bus'"),
        (lambda r: r.turns(), 'agents="edges"'),
        (lambda r: r.route(0, "1"), "Did you mean 1"),
        (lambda r: r.origin_destination(0), r"pass \[0\]"),
        (lambda r: r.sample(2, seed=-1), "seed"),
    ],
)
def test_bad_questions(ask, message):
    result = nxb.solve(nx.cycle_graph(3), {0: 1}, {1: 1}, 2, commodities=["car", "bus"])
    with pytest.raises(nxb.InputError, match=message):
        ask(result)


@pytest.mark.parametrize("seed", range(3))
def test_simulated_agents_follow_the_prior(seed):
    case = random_case(seed, commodities=2, parking=seed, edges=seed == 2, multi=True, varying=True)
    keywords = case.keywords | ({"population": 50_000} if seed else {})
    truth = nxb.simulate(case.G, 35_000 if seed else 50_000, 3, seed=seed, **keywords)
    paths = case.prior.paths(0.3 if seed else 0)
    expected = tally(paths, [50_000 * p.weight for p in paths], lambda p: (p.commodity, p.edges[2]))
    for edge, count in truth.flow(2, "truck").items():
        assert abs(count - expected["truck", edge]) <= 5 * np.sqrt(expected["truck", edge])
    assert sum(truth.initial.values()) == (35_000 if seed else 50_000)
    assert (
        truth.final
        == nxb.simulate(case.G, 35_000 if seed else 50_000, 3, seed=seed, **keywords).final
    )
