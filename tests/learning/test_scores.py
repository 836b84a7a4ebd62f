"""Scores against known flows, and cross-validation."""

import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb


def test_scores_are_as_worked_by_hand():
    estimated, known = {"a": 150, "b": 200, "c": 30}, {"a": 50, "b": 250}
    found = nxb.score(pd.Series(estimated), known)
    assert (found.relative_l1, found.r2, found.geh_under_5) == pytest.approx((0.5, 0.375, 0.5))
    assert found.geh == pytest.approx({"a": 10, "b": 10 / 3})
    everywhere = nxb.score(estimated, known, complete=True)
    assert (everywhere.relative_l1, everywhere.r2) == pytest.approx((0.6, 1 - 13_400 / 35_000))
    assert math.isnan(nxb.score(estimated, {"a": 1, "b": 1}).r2)


def test_a_result_and_a_simulation_stand_for_their_flows():
    G = nx.cycle_graph(5)
    truth = nxb.simulate(G, 100, 3, seed=0)
    result = nxb.solve(G, truth.initial, truth.final, 3)
    assert nxb.score(result, truth) == nxb.score(result.flow(), truth.flow())


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"1": 5}, "unknown key '1'. Did you mean 1"),
        ({1: math.nan}, r"known\[1\] is NaN"),
        ({1: 0}, "No known count"),
        (pd.Series([1, 2], index=[1, 1]), "listed twice"),
        ([1], "must be a mapping"),
    ],
)
def test_bad_known_flows_are_named(known, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.score({1: 3.0}, known)


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(0)
    G = nx.grid_2d_graph(4, 4).to_directed()
    nx.set_edge_attributes(G, {edge: rng.lognormal(0, 1) for edge in G.edges}, "weight_car")
    return G, nxb.simulate(G, 3000, 6, commodities=["car", "bus"], agents="edges", seed=rng)


def test_all_counts_of_a_detector_are_held_out_together(town):
    G, truth = town
    edges, prior = list(G.edges)[::12], {"commodities": ["car", "bus"], "agents": "edges"}

    def counted(edges):
        early = {e: sum(truth.flow(t)[e] for t in range(3)) for e in edges}
        return [
            nxb.Passages(early, stop=3, sd=dict.fromkeys(edges, 2)),
            nxb.Passages({e: truth.flow(commodity="car")[e] for e in edges}, commodity="car"),
            nxb.Snapshot(4, {e: truth.marginal(4)[e] for e in edges}),
        ]

    found = nxb.cross_validate(G, truth.initial, None, 6, observations=counted(edges), **prior)
    for edge in edges:
        rest = counted([e for e in edges if e != edge])
        result = nxb.solve(G, truth.initial, None, 6, observations=rest, write=False, **prior)
        expected = [
            sum(result.flow(t)[edge] for t in range(3)),
            result.flow(commodity="car")[edge],
            result.marginal(4)[edge],
        ]
        predicted = [found.estimated[f"observations[{i}]", edge] for i in range(3)]
        assert predicted == pytest.approx(expected, rel=1e-4)


def test_the_true_prior_scores_best(town):
    G, truth = town
    seen = [nxb.Passages(dict(list(truth.flow().items())[::3]), sd=5)]
    right, wrong = (
        nxb.cross_validate(
            G, truth.initial, truth.final, 6, observations=seen, agents="edges", commodities=names
        )
        for names in (["car", "bus"], None)
    )
    assert right.relative_l1 < 0.5 * wrong.relative_l1


def test_a_site_is_held_out_whole():
    G = nx.DiGraph([("a", "b"), ("b", "c"), ("a", "x"), ("a", "y")])
    seen = [nxb.Passages({("a", "b"): 10, ("b", "c"): 10, ("a", "x"): 30})]
    key = "observations[0]", ("a", "b")
    apart = nxb.cross_validate(G, {"a": 100}, None, 2, observations=seen)
    groups = {("a", "b"): "bridge", ("b", "c"): "bridge"}
    whole = nxb.cross_validate(G, {"a": 100}, None, 2, observations=seen, groups=groups)
    assert (apart.estimated[key], whole.estimated[key]) == pytest.approx((10, 35), abs=1e-3)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({(0, 1): 1}, {}, "at least 2 detectors"),
        ({(0, 1): 1, (0, 2): 1}, {"folds": 1}, "folds must be"),
        ({(0, 1): 1, (0, 2): 1}, {"groups": {(0, 3): "x"}}, "unknown detector"),
    ],
)
def test_bad_cross_validation_is_named(counts, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.cross_validate(
            nx.star_graph(3), {0: 9}, None, 1, observations=[nxb.Passages(counts)], **options
        )
