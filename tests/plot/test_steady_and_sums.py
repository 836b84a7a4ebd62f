"""Results without time, several periods, and counts of several places together."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx
AB, AC, BD, CD = ("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")


@pytest.fixture
def steady(fork):
    """Return a function that solves for trips from a to d, four fifths of them by b."""

    def solve(trips=100):
        seen = [nxb.Passages({AB: 0.8 * trips, AC: 0.2 * trips})]
        ends = {"creation": lambda node, _: node == "a", "parking": lambda node, _: node == "d"}
        return nxb.solve_steady(fork[0], seen, commodities={"car": 3, "bus": 1}, **ends)

    return solve


def test_steady_maps(fork, steady, widths):
    G, result = fork[0], steady()
    ax = nxb.plot.flow_map(G, result, commodity="bus", vmax=20, max_width=4)
    assert widths(ax, G) == approx({AB: 4, BD: 4, AC: 1, CD: 1})
    assert ax.get_title() == "bus, steady flow"
    ax = nxb.plot.difference_map(G, result, vmax=60, max_width=6)
    assert widths(ax, G) == approx(dict.fromkeys(G.edges, 3))
    axes = nxb.plot.panels(G, result, max_width=6)
    assert axes.shape == (2, 1)
    assert [widths(ax, G)[AB] for ax in axes.flat] == approx([6, 2])


def test_steady_fit(steady):
    assert nxb.plot.fit_plot(steady()).get_title() == "2 counts, 100.0% with GEH under 5"
    ax = nxb.plot.fit_plot(steady(), {CD: 25})
    assert ax.lines[0].get_xydata() == approx(np.array([[25, 20]]))


def test_what_needs_time_refuses_a_steady_result(fork, steady, plt, tmp_path):
    (G, in_time), result, plot = fork, steady(), nxb.plot
    for draw in (
        lambda: plot.flow_map(G, result, t=0),
        lambda: plot.count_map(G, result),
        lambda: plot.difference_map(G, result, quantity="counts"),
        lambda: plot.difference_map(G, result, in_time),
        lambda: plot.panels(G, result, steps=[0]),
        lambda: plot.panels(G, result, quantity="counts"),
        lambda: plot.animate(G, result, tmp_path / "out.gif"),
        lambda: plot.moving_share(result),
        lambda: plot.fit_plot(in_time, result),
    ):
        with pytest.raises(nxb.InputError, match="steady"):
            draw()
    assert not plt.get_fignums() and not list(tmp_path.iterdir())


def test_periods_take_the_place_of_steps(fork, steady, widths, tmp_path):
    from PIL import Image

    G, day = fork[0], {"07:00": steady(100), "08:00": steady(300)}
    axes = nxb.plot.panels(G, day, commodities=[None], max_width=6)
    assert {ax.get_title(): widths(ax, G)[AB] for ax in axes.flat} == approx(
        {"07:00": 2, "08:00": 6}
    )
    with Image.open(nxb.plot.animate(G, day, tmp_path / "day.gif", dpi=30)) as gif:
        assert gif.n_frames == 2
    with pytest.raises(nxb.InputError, match="steps of one result"):
        nxb.plot.panels(G, day, steps=[0])


def test_the_places_of_a_sum_share_what_their_own_counts_leave(fork, widths, legend):
    G, _ = fork
    counts = {nxb.Sum(AB, AC): 8, nxb.Sum(BD, CD): 8, CD: 3}
    ax = nxb.plot.flow_map(G, counts, vmax=8, max_width=8)
    assert widths(ax, G) == approx({AB: 4, AC: 4, BD: 5, CD: 3})
    assert "passages (sums shared out)" in legend(ax.get_legend())
    assert widths(nxb.plot.count_map(G, counts, vmax=8, max_width=8), G)[BD] == approx(5)
    sizes = nxb.plot.count_map(G, {nxb.Sum("a", "b"): 2, "d": 3}).collections[-1].get_sizes()
    assert sizes / sizes[0] == approx([1, 1, 3])
    with pytest.raises(nxb.InputError, match="unknown node 'z'"):
        nxb.plot.count_map(G, {nxb.Sum("a", "z"): 2})


def test_a_sum_is_compared_as_a_whole(fork, widths):
    G, result = fork
    counts = {nxb.Sum(AB, AC): 100, nxb.Sum(BD, CD): 50}
    for pair in ((result, counts), (counts, result)):
        ax = nxb.plot.difference_map(G, *pair, vmax=50, max_width=5)
        assert widths(ax, G) == approx({BD: 4, CD: 1})
    for estimate in (result, result.flow()):
        points = nxb.plot.fit_plot(estimate, counts).lines[0].get_xydata()
        assert points == approx(np.array([[100, 100], [50, 100]]))


def test_fitted_sums_are_charted(fork):
    seen = [nxb.Passages({nxb.Sum(AB, BD): 140})]
    ax = nxb.plot.fit_plot(nxb.solve(fork[0], {"a": 100}, None, 2, observations=seen))
    assert ax.lines[1].get_xydata() == approx(np.array([[140, 140]]))


def test_probabilities_get_a_relative_error_and_no_geh():
    result = nxb.solve(nx.DiGraph([AB, AC]), {"a": 1}, None, 1)
    ax = nxb.plot.fit_plot(result, {AB: 0.9, AC: 0.1}, log=True)
    assert ax.get_title() == "2 counts, relative L1 error 80.0%" and not ax.collections
    assert ax.yaxis.get_transform().linthresh == approx(0.1)
    assert nxb.plot.fit_plot(result).get_title() == "3 counts, relative L1 error 0.0%"
