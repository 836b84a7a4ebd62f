"""The charts, and the prior that differences are taken from."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx


def test_fitted_against_observed(fork, legend):
    G, _ = fork
    detectors = nxb.Passages({("a", "b"): 900, ("b", "d"): 100}, sd=10)
    result = nxb.solve(G, {"a": 1000}, None, 2, observations=[detectors])
    ax = nxb.plot.fit_plot(result)
    assert list(legend(ax.get_legend()))[:2] == ["initial", "Passages, observations[0]"]
    assert np.array(sorted(ax.lines[1].get_xydata().tolist())) == approx(
        np.array([[100, 500], [900, 500]])
    )
    assert ax.get_title() == "6 counts, 66.6% with GEH under 5"


def test_the_band_ends_where_geh_is_5(fork):
    x, y = nxb.plot.fit_plot(fork[1]).collections[0].get_paths()[0].vertices.T
    x, y = x[y > 0], y[y > 0]
    assert (y < x).any() and (y > x).any()
    assert np.sqrt(2 * (y - x) ** 2 / (y + x)) == approx(5)


def test_held_out_counts_and_simulations(fork):
    G, result = fork
    ax = nxb.plot.fit_plot(result, {("c", "d"): 18}, commodity="car", log=True)
    assert ax.lines[0].get_xydata() == approx(np.array([[18, 15]]))
    truth = nxb.simulate(G, 100, 2, seed=0)
    ax = nxb.plot.fit_plot(result, truth, quantity="counts", t=1)
    assert ax.lines[0].get_xdata() == approx(list(truth.marginal(1).values()))
    assert ax.lines[0].get_ydata() == approx([0, 80, 20, 0])


def test_nothing_to_compare_is_refused(fork):
    G, result = fork
    for args, options, message in [
        ((nxb.simulate(G, 5, 2, seed=0),), {}, "Only a Result"),
        ((result, {}), {}, "no observed counts"),
        ((result, {("a", "z"): 1}), {}, "unknown edge"),
        ((result, nxb.simulate(G, 5, 1, seed=0)), {}, "Choose a t"),
        ((result,), {"t": 1}, "Pass observed="),
    ]:
        with pytest.raises(nxb.InputError, match=message):
            nxb.plot.fit_plot(*args, **options)


def test_moving_share_decays_at_the_parking_rate(legend):
    kinds, rates = {"car": 1, "bus": 1, "tram": 0}, {"car": 0.5, "bus": 0.1}
    result = nxb.solve(
        nx.cycle_graph(4), {0: 40}, None, 3, commodities=kinds, population=40, parking=rates
    )
    ax = nxb.plot.moving_share(result)
    assert list(legend(ax.get_legend())) == ["car", "bus"]
    assert ax.lines[0].get_ydata() == approx([100, 50, 25, 12.5])
    assert ax.lines[1].get_ydata() == approx([100, 90, 81, 72.9])


def test_prior_flows_are_powers_of_the_kernel_from_the_results_own_start():
    rng, G = np.random.default_rng(0), nx.complete_graph(4, nx.DiGraph)
    weights = {kind: rng.random((4, 4)) * (1 - np.eye(4)) for kind in ("car", "bus")}
    for u, v, data in G.edges(data=True):
        data["weight"] = {kind: w[u, v] for kind, w in weights.items()}
    result = nxb.solve(G, None, {0: 70, 1: 30}, 3, commodities=list(weights))
    prior = nxb.plot.prior_flows(result)
    for kind, w in weights.items():
        kernel, held = w / w.sum(axis=1, keepdims=True), result.arrays.marginal(0, kind)
        for t in range(3):
            assert prior.flow(t, kind) == approx(
                {(u, v): held[u] * kernel[u, v] for u, v in G.edges}
            )
            held = held @ kernel


@pytest.mark.parametrize(
    "options",
    [{"normalize": False, "stay": 0.5}, {"population": 50, "parking": 0.2, "creation": 0.1}],
)
def test_prior_flows_equal_a_solve_with_the_first_count_alone(options):
    G, initial = nx.path_graph(4), {0: 10, 1: 20}
    alone = nxb.solve(G, initial, None, 3, **options)
    both = nxb.solve(G, initial, {0: 20, 3: 10}, 3, **options)
    assert both.flow() != approx(alone.flow())
    assert nxb.plot.prior_flows(both).flow() == approx(alone.flow())


def test_under_the_prior_trips_still_arrive(fork):
    G, _ = fork
    G.add_edge("a", "astray")
    limit = nxb.Capacity({"b": 10})
    result = nxb.solve(
        G, None, None, 2, commodities=nxb.Trips({("a", "d"): 60}), observations=[limit]
    )
    expected = {"a": 0, "b": 30, "c": 30, "d": 0, "astray": 0}
    assert nxb.plot.prior_flows(result).marginal(1) == approx(expected)
