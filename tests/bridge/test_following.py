"""Agents that follow a result's policy, against enumerated paths."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.cases import ends, populate, random_case
from tests.truth.enumeration import tally
from tests.truth.optimisers import project

pytestmark = pytest.mark.filterwarnings("error")


def solved(seed, **flags):
    case = populate(random_case(900 + seed, commodities=2, varying=True, **flags), seed)
    matrix, count, *_ = case.system(ends(case))
    return case, case.solve(ends(case)), project(case.weights, matrix, count, case.agents)


def assert_drawn_from(runs, case, expected):
    """No path is taken more or less often than five standard deviations allow."""
    agents = [agent for run in runs for agent in run.trajectories()]
    seen = Counter((agent.commodity, tuple(agent.states), tuple(agent.edges)) for agent in agents)
    means = tally(case.paths, len(runs) * expected, lambda path: path[:3])
    assert seen.keys() <= {path for path, mean in means.items() if mean > 1e-6}
    for path, mean in means.items():
        assert abs(seen[path] - mean) <= 5 * np.sqrt(mean) + 2, path


@pytest.mark.parametrize("seed", range(4))
def test_from_its_own_start_the_paths_have_the_results_law(seed):
    case, result, mass = solved(seed, parking=seed > 1, edges=seed % 2, lots=seed == 3, multi=True)
    runs = [result.simulate(seed=n) for n in range(20)]
    assert {run.population for run in runs} == {case.agents}
    assert_drawn_from(runs, case, mass)


@pytest.mark.parametrize("seed", range(3))
def test_from_another_start_the_paths_have_the_results_law_given_their_first_state(seed):
    case, result, mass = solved(seed, edges=seed % 2)
    own = tally(case.paths, mass, lambda path: path.states[0])
    other = {state: 3000 * n for n, state in enumerate(own, 1) if own[state] > 1e-3}
    run = result.simulate(other, seed=seed)
    assert run.initial == dict.fromkeys(result.states, 0) | other
    first = [path.states[0] for path in case.paths]
    assert_drawn_from([run], case, mass * [other.get(s, 0) / max(own[s], 1e-3) for s in first])


def test_whole_counts_at_the_start_are_kept_and_a_seed_repeats():
    start = dict(enumerate([1, 1, 3, 0, 1, 1]))
    result = nxb.solve(nx.cycle_graph(6), start, None, 3, commodities=["car", "bus"])
    runs = [result.simulate(seed=seed) for seed in range(30)]
    assert all(run.initial == start for run in runs)
    assert {run.totals["bus"] for run in runs} == {3, 4}
    assert result.simulate(seed=4).trajectories() == runs[4].trajectories()


def test_the_totals_of_the_commodities_are_kept():
    start, totals = dict.fromkeys(range(7), 1), {"car": 4, "bus": 2, "van": 1}
    seen = [nxb.Total(totals)]
    result = nxb.solve(nx.cycle_graph(7), start, None, 2, commodities=[*totals], observations=seen)
    for seed in range(20):
        run = result.simulate(seed=seed)
        assert (run.initial, run.totals) == (start, totals)


def test_probabilities_give_one_agent_and_a_hint():
    result = nxb.solve(nx.path_graph(3), {0: 0.4, 1: 0.6}, None, 2)
    with pytest.warns(UserWarning, match="only 1 agent, as with probabilities") as caught:
        assert result.simulate().population == 1
    assert caught[0].filename == __file__
    assert result.simulate({0: 40, 1: 60}).population == 100
    assert nxb.solve(nx.path_graph(3), {0: 1}, None, 2).simulate().population == 1


def test_agents_follow_and_are_dispatched_on_a_road_prior():
    prior = nxb.road_prior(nxb.example_town()[0], step=10)
    truth = nxb.simulate(prior, 60, 8, population=100, seed=0)
    result = nxb.solve(prior, truth.initial, truth.final, 8, population=100, write=False)
    run = result.simulate(seed=0)
    assert run.initial == truth.initial
    assert all(result.flow()[edge] > 0 for edge, flow in run.flow().items() if flow)
    assert result.dispatch(0).final == truth.final


def test_a_state_that_the_result_left_empty_has_a_policy_too():
    G = nx.DiGraph(["sa", "sb", "ra", "rb", "at", "bu"])
    G.edges["r", "a"]["weight_bus"] = 0
    result = nxb.solve(G, {"s": 10}, {"t": 10}, 2, commodities=["car", "bus"])
    run = result.simulate({"r": 50}, seed=0)
    assert (run.final["t"], run.totals) == (50, {"car": 50, "bus": 0})


def test_agents_that_cannot_meet_the_counts_follow_the_prior_with_a_warning():
    result = nxb.solve(nx.DiGraph(["st", "ru"]), {"s": 10}, {"t": 10}, 1)
    with pytest.warns(UserWarning, match="No path from 'r' fits.* 4 agents") as caught:
        run = result.simulate({"s": 1, "r": 4})
    assert caught[0].filename == __file__
    assert (run.final["t"], run.final["u"]) == (1, 4)


def test_the_rest_of_the_population_starts_parked():
    rates = {"population": 20, "parking": 0.2, "creation": 0.1}
    result = nxb.solve(nx.path_graph(3), {0: 8}, None, 2, **rates)
    assert result.simulate({1: 5}).parked(0) == 15
    assert result.simulate({1: 5, nxb.PARKED: 2}).population == 7
    with pytest.raises(nxb.InputError, match="population is only 20"):
        result.simulate({1: 21})
    with pytest.warns(UserWarning, match="43 agents, but the population is only 20"):
        assert result.simulate({1: 40, nxb.PARKED: 3}).population == 43


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ({0: 1.5}, "count of 0 is 1.5"),
        ({0: -1}, "negative"),
        ({7: 1}, "7"),
        ({0: 1, nxb.Sum(0, 1): 2}, "counts 0 twice"),
        ([1, 2], "each of 3 states"),
        ("supply", "must be a mapping"),
    ],
)
def test_a_bad_start_is_named(initial, words):
    with pytest.raises(nxb.InputError, match=words):
        nxb.solve(nx.path_graph(3), {0: 8}, None, 2).simulate(initial)


def test_an_agent_that_can_neither_move_nor_wait_is_named():
    result = nxb.solve(nx.DiGraph(["st", "ru"]), {"s": 1}, {"t": 1}, 1, cost=1)
    refusal = pytest.raises(nxb.InputError, match="gets to 'u' at step 0")
    with pytest.warns(UserWarning, match="No path from 'u'"), refusal:
        result.simulate({"u": 2})


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "newton"])
def test_a_target_is_reached_from_a_state_whose_arcs_the_solver_closed(method):
    result = nxb.solve(nx.path_graph(10), {0: 5, 4: 5}, {3: 5, 6: 5}, 4, stay=0.3, method=method)
    final = result.simulate({1: 1000}, seed=0).final
    assert final[3] + final[6] == 1000
    agents = np.eye(10)[1]
    for t in range(4):
        agents = agents @ result.arrays.transition(t)
    assert agents[3] + agents[6] == pytest.approx(1)


def test_no_agent_starts_as_a_commodity_that_is_banned_there():
    G = nx.DiGraph(["ab", "bc", "bd", "ca", "da"])
    G.edges["b", "c"]["weight_bus"] = 0
    result = nxb.solve(G, {("a", "b"): 10}, None, 2, agents="edges", commodities=["car", "bus"])
    assert result.simulate({("b", "c"): 100}, seed=0).totals == {"car": 100, "bus": 0}


def test_the_count_of_a_sum_is_kept():
    result = nxb.solve(nx.cycle_graph(4), dict.fromkeys(range(4), 10), None, 2)
    for seed in range(6):
        first = result.simulate({nxb.Sum(0, 2): 1, nxb.Sum(1, 3): 1}, seed).initial
        assert first[0] + first[2] == first[1] + first[3] == 1
