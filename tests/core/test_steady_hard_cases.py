"""A steady solve is right, or says why it cannot be."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.core.test_m_matrix import always_iterate
from tests.truth.steady import random_case

pytestmark = pytest.mark.filterwarnings("error")


def line(size=4):
    """Trips start at 0 and end at the last node."""
    G = nx.path_graph(size, nx.DiGraph)
    G.nodes[0]["creation"] = G.nodes[size - 1]["parking"] = 1
    return G


def test_contradictory_counts_are_named_alone():
    G = line(6)
    G.add_edge(3, "side")
    G.nodes["side"]["parking"] = 1
    seen = [nxb.Passages({(0, 1): 10, (4, 5): 2}), nxb.Passages({(1, 2): 12})]
    with pytest.raises(nxb.InfeasibleError, match=r"12 is more than 10.*Passages\(\.\.\., sd") as e:
        nxb.solve_steady(G, seen)
    assert set(e.value.states) == {(0, 1), (1, 2)}
    assert e.value.observations == ["observations[0]", "observations[1]"]
    assert "Snapshot" not in str(e.value)
    assert "bridge_flow" not in G.edges[0, 1]


def test_contradictory_counts_with_a_small_sd_meet_in_the_middle():
    seen = nxb.Passages({(0, 1): 1000, (2, 3): 3000}, sd=0.01)
    result = nxb.solve_steady(line(), [seen])
    assert list(result.flow().values()) == pytest.approx([2000] * 3)
    assert "2 counts with an sd off by 50.0%" in repr(result)


def test_a_count_that_no_trip_reaches():
    G = line()
    G.add_edges_from([("x", "y"), ("y", "x"), ("y", 1)])
    counts = {("x", "y"): 715, (0, 1): 5}
    with pytest.raises(nxb.InfeasibleError, match=r"715 at \('x', 'y'\).*creation") as error:
        nxb.solve_steady(G, [nxb.Passages(counts)])
    assert error.value.states == [("x", "y")]
    with pytest.warns(UserWarning, match=r"715 at \('x', 'y'\) in observations\[0\]") as caught:
        result = nxb.solve_steady(G, [nxb.Passages(counts, sd=1)])
    assert caught[0].filename == __file__
    assert result.flow()[0, 1] == pytest.approx(5)


def test_the_ban_or_the_zero_that_cuts_a_count_off_is_named():
    G = line()
    G.add_edge(0, 3)
    with pytest.raises(nxb.InfeasibleError, match=r"In the way: 0 at \(0, 1\)") as error:
        nxb.solve_steady(G, [nxb.Passages({(0, 1): 0, (2, 3): 4})])
    assert set(error.value.states) == {(0, 1), (2, 3)}
    G.edges[0, 1]["weight"] = 0
    with pytest.raises(nxb.InfeasibleError, match=r"ban.*\(0, 1\)"):
        nxb.solve_steady(G, [nxb.Passages({(2, 3): 4})])


def test_counts_cannot_be_met_by_circling_that_no_trip_joins():
    G = line()
    G.add_edges_from([(1, "a"), ("a", "b"), ("b", "a"), ("b", 3)])
    with pytest.raises(nxb.InfeasibleError, match=r"5 at \('a', 'b'\)"):
        nxb.solve_steady(G, [nxb.Passages({(0, 1): 10, (1, 2): 10, ("a", "b"): 5})])


def test_traps_are_named():
    G = line()
    G.add_edges_from([(1, "in"), ("in", "a"), ("a", "b"), ("b", "a"), ("c", "d"), ("d", "c")])
    with pytest.raises(nxb.InputError, match=r"trap.*: 'a', 'b'\. Give"):
        nxb.solve_steady(G, [], level=1)
    G.nodes["a"]["parking"] = 1e-14
    with pytest.raises(nxb.InputError, match=r"almost never end.*'a'"):
        nxb.solve_steady(G, [], level=1)
    G.nodes["a"]["parking"] = 0.5  # the trap that no trip reaches does no harm
    assert nxb.solve_steady(G, [], level=8).flow()["a", "b"] == pytest.approx(4)
    G.add_edge(2, "end")
    with pytest.raises(nxb.InputError, match=r"'end'.*dead_ends=\"park\""):
        nxb.solve_steady(G, [], level=1)


def pocket(way_in, way_out, size=3):
    """Return an expander with a pocket that trips seldom enter or leave, and its keywords."""
    G = nx.random_regular_graph(4, 2000, seed=1).to_directed()
    rates = {"creation": {5: 1}, "parking": dict.fromkeys(G, 0.2), "level": 1}
    inside = nx.cycle_graph(3, nx.DiGraph) if size == 3 else nx.random_regular_graph(4, size, 0)
    G.update(nx.convert_node_labels_to_integers(inside, 2000).to_directed())
    G.add_weighted_edges_from([(0, 2000, way_in), (2001, 1, way_out)])
    return G, rates


@pytest.mark.parametrize("way_in", [1e-3, 1e-9])
@pytest.mark.parametrize(("way_out", "size"), [(1e-4, 3), (1e-6, 3), (1e-9, 3), (1e-5, 200)])
def test_what_enters_a_pocket_leaves_it(way_in, way_out, size):
    G, rates = pocket(way_in, way_out, size)
    close = {"rel": 2e-15 * G.out_degree(2000) * size / way_out, "abs": 0}
    flow = nxb.solve_steady(G, [], **rates).flow()
    assert flow[2001, 1] == pytest.approx(flow[0, 2000], **close)
    counts = {edge: 1.5 * flow[edge] for edge in G.edges(5)}
    flow = nxb.solve_steady(G, counts, **rates).flow()
    assert flow[2001, 1] == pytest.approx(flow[0, 2000], **close)


@pytest.mark.parametrize("is_iterated", [True, False])
@pytest.mark.parametrize("way_in", [1, 1e-6])
@pytest.mark.parametrize("way_out", [1e-11, 1e-15, 1e-17])
def test_a_pocket_beyond_double_precision_is_named(way_in, way_out, is_iterated, monkeypatch):
    G, rates = pocket(way_in, way_out if is_iterated else way_out / 1000)
    if is_iterated:
        always_iterate(monkeypatch)
        monkeypatch.delattr("nx_bridges._core.m_matrix.Plan.factored")
    else:
        G.remove_nodes_from(range(6, 2000))
        nx.add_path(G, [5, 0, 1])
        rates["parking"] = dict.fromkeys(range(6), 0.2)
    with pytest.raises(nxb.InputError, match=r"almost never end.*trap 200\d, 200\d, 200\d\. "):
        nxb.solve_steady(G, [], **rates, dead_ends="park")


def test_factors_still_solve_a_pocket_that_hardly_any_trip_enters():
    G = nx.DiGraph([("a", "b"), (0, 1), (1, 0)])
    G.add_weighted_edges_from([("a", 0, 1e-11), (1, "b", 1e-11)])
    flow = nxb.solve_steady(G, [], level=1, creation={"a": 1}, parking={"b": 1}).flow()
    assert flow[0, 1] == pytest.approx(1, rel=1e-4)


def test_a_few_questions_about_a_small_world_need_no_factors(monkeypatch):
    monkeypatch.delattr("nx_bridges._core.m_matrix.Plan.factored")
    G = nx.random_regular_graph(4, 2000, seed=1)
    result = nxb.solve_steady(G, [], level=2000, creation=1, parking=0.002)
    edge = next(iter(G.edges))
    assert result.through(edge)[edge] == pytest.approx(result.flow()[edge])
    assert sum(result.origin_destination([0])[0].values()) == pytest.approx(1)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_counts_far_from_the_prior(factor):
    """On a loop of weight q, L trips pass L (1 - q) r / (1 - r)^2 times, where r = q exp(x)."""
    G = nx.DiGraph([(0, 0)])
    result = nxb.solve_steady(G, [nxb.Passages({(0, 0): factor})], level=1, parking=0.5, creation=1)
    r = min(np.roots([factor, -2 * factor - 0.5, factor]))
    assert result.flow()[0, 0] == pytest.approx(factor, rel=1e-8)
    assert result.trips == pytest.approx(0.5 / (1 - r), rel=1e-6)

    G, rates = nx.grid_2d_graph(6, 6), {"parking": 0.1, "creation": 1, "level": 100}
    prior = list(nxb.solve_steady(G, [], **rates).flow().items())
    counts = {edge: factor * flow for edge, flow in prior[::7]}
    flow = nxb.solve_steady(G, [nxb.Passages(counts)], **rates).flow()
    assert {edge: flow[edge] for edge in counts} == pytest.approx(counts, rel=1e-7)


def test_a_prior_below_the_range_of_a_double():
    G = nx.path_graph(1500, nx.DiGraph)
    seen = nxb.Passages({(1498, 1499): 5})
    result = nxb.solve_steady(G, [seen], level=10, parking=0.5, creation={0: 1})
    assert [result.flow()[0, 1], result.flow()[700, 701]] == pytest.approx([10, 5])


def test_zeros():
    G = nx.DiGraph([(0, 1), (0, 2), (0, 3)])
    rates = {"creation": {0: 1}, "dead_ends": "park"}
    result = nxb.solve_steady(G, [nxb.Passages({(0, 1): 0})], level=9, **rates)
    assert list(result.flow().values()) == pytest.approx([0, 3, 3])
    for sd in (None, 1):
        nobody = nxb.solve_steady(G, [nxb.Passages({(0, 1): 0}, sd=sd)], **rates)
        assert nobody.trips == nobody.level == 0
    assert nxb.solve_steady(G, [nxb.Total({None: 0})], level=9, **rates).trips == 0
    vague = [nxb.Passages({(0, 1): 0}), nxb.Passages({(0, 2): 1}, sd=100)]
    with pytest.warns(UserWarning, match="fitted at 0"):
        assert nxb.solve_steady(G, vague, **rates).trips == 0


def test_an_uncounted_piece_follows_the_level():
    G = nx.union(line(2), line(2), rename=("a", "b"))
    result = nxb.solve_steady(G, [nxb.Passages({("a0", "a1"): 30})])
    assert result.flow()["b0", "b1"] == pytest.approx(30)


def test_a_level_that_rests_on_almost_nothing_is_doubted():
    G = nx.path_graph(40, nx.DiGraph)
    with pytest.warns(UserWarning, match="fitted level"):
        nxb.solve_steady(G, [nxb.Passages({(38, 39): 5})], parking=0.5, creation={0: 1})


def test_a_small_world_is_iterated_to_the_same_answer(monkeypatch):
    G = nx.random_regular_graph(6, 200, seed=0)
    seen = [nxb.Passages(dict.fromkeys(list(G.edges)[::20], 50) | {next(iter(G.edges)): 90})]
    factored = nxb.solve_steady(G, seen, parking=0.1, creation=1).arrays.flow()
    always_iterate(monkeypatch)
    assert nxb.solve_steady(G, seen, parking=0.1, creation=1).arrays.flow() == pytest.approx(
        factored
    )


@pytest.mark.parametrize("seed", range(12))
def test_old_factors_and_threads_give_the_same_answer(seed, monkeypatch):
    """Both are meant for large networks, so the sizes from which they are used are lowered."""
    case = random_case(seed, cyclic=True)
    expected = case.solve().arrays.flow()
    monkeypatch.setattr("nx_bridges._core.steady_law._DEAR", 1)
    refined = case.solve().arrays.flow()
    assert refined == pytest.approx(expected, abs=1e-6)
    monkeypatch.setattr("nx_bridges._core.m_matrix._THREADED", 1)
    assert (case.solve().arrays.flow() == refined).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_factored_newton_system_gives_the_same_answer(seed, monkeypatch):
    case = random_case(seed, cyclic=True)
    expected = case.solve().arrays.flow()
    monkeypatch.setattr("nx_bridges._core.steady_curvature._ROUNDS", 1)
    assert case.solve().arrays.flow() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("observations", "keywords", "message"),
    [
        ([], {}, "Nothing fixes the number of trips"),
        ([nxb.Snapshot(0, {0: 1})], {}, r"observations\[0\] is a Snapshot"),
        ([nxb.Capacity(3)], {}, "is a Capacity"),
        ([nxb.Passages({(0, 1): 1}, stop=3)], {}, "start or a stop"),
        ([], {"level": 0}, "level must be above 0"),
        ([], {"level": 1, "max_memory": 1000}, "needs about"),
    ],
)
def test_bad_input(observations, keywords, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.solve_steady(line(), observations, **keywords)


def test_running_out_of_sweeps():
    G, seen = nx.cycle_graph(5), [nxb.Passages({(0, 1): 5, (2, 3): 50})]
    with pytest.raises(nxb.ConvergenceError, match="max_sweeps") as error:
        nxb.solve_steady(G, seen, parking=0.2, creation=1, max_sweeps=2)
    assert not error.value.result.converged
    assert error.value.states


def test_what_double_precision_cannot_hold_is_no_answer():
    rates = {"creation": {0: 1}, "parking": 0.5}
    for size in (400, 3000):
        G, last = nx.path_graph(size, nx.DiGraph), (size - 2, size - 1)
        with pytest.raises(nxb.ConvergenceError, match=r"no level can be fitted.*Give a Total"):
            nxb.solve_steady(G, [nxb.Passages({last: 5})], **rates)
        result = nxb.solve_steady(G, [nxb.Passages({last: 5}), nxb.Total({None: 9})], **rates)
        assert [result.flow()[0, 1], result.flow()[200, 201]] == pytest.approx([7, 5])
    with pytest.raises(nxb.ConvergenceError, match="circling") as error:
        nxb.solve_steady(nx.path_graph(60), [nxb.Passages({(0, 1): 10, (58, 59): 5})], **rates)
    assert "raise tol" not in str(error.value)


def test_a_small_world_with_a_long_tail_needs_no_room_for_factors():
    G = nx.barabasi_albert_graph(1500, 4, seed=0).to_directed()
    nx.add_path(G, [0, *range(1500, 2500), 1])
    seen, rates = [nxb.Passages({(0, 1500): 5})], {"parking": dict.fromkeys(range(1500), 0.1)}
    for limit in ({}, {"max_memory": 11e6}):
        result = nxb.solve_steady(G, seen, creation={1: 1}, **rates, **limit)
        assert result.flow()[2499, 1] == pytest.approx(5)


def test_factors_that_are_needed_and_do_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("nx_bridges._core.m_matrix._MOST", 5)
    G, rates = nx.random_regular_graph(8, 1500, seed=0), {"creation": {0: 1}, "parking": {1: 1}}
    assert nxb.solve_steady(G, [], level=1, **rates).trips == pytest.approx(1)
    with pytest.raises(nxb.InputError, match="shortcuts needs about"):
        nxb.solve_steady(G, [], level=1, max_memory=8e6, **rates)


@pytest.mark.parametrize("seed", range(12))
def test_iteration_gives_the_same_answer_and_the_same_trips(seed, monkeypatch):
    case = random_case(seed, cyclic=True)

    def answers():
        result = case.solve()
        busiest = max(result.flow(), key=result.flow().get)
        return np.append(result.arrays.flow(), list(result.through(busiest).values()))

    expected = answers()
    always_iterate(monkeypatch)
    assert answers() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("commodity", "keywords", "cause"),
    [
        (None, {"agents": "edges"}, "does not pass its first edge"),
        ("bus", {"commodities": {"car": 1, "bus": 0}}, "'bus' has share 0"),
    ],
)
def test_the_true_cause_of_an_unreachable_count(commodity, keywords, cause):
    with pytest.raises(nxb.InfeasibleError, match=cause):
        nxb.solve_steady(line(), [nxb.Passages({(0, 1): 10}, commodity=commodity)], **keywords)


def test_a_count_at_the_level_of_rounding_blocks_nothing():
    G = line()
    G.add_edge(1, "side")
    seen = nxb.Passages({(0, 1): 562, (1, 2): 562, (1, "side"): 1e-17})
    assert nxb.solve_steady(G, [seen], dead_ends="park").flow()[2, 3] == pytest.approx(562)
