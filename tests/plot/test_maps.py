"""What the maps show is what the numbers say."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx


def test_importing_does_not_import_matplotlib():
    code = "import sys, nx_bridges.plot, nx_bridges._cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_without_matplotlib_the_error_names_the_extra(fork, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.colors", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        nxb.plot.flow_map(*fork)


def test_width_is_proportional_to_flow_and_the_legend_agrees(fork, widths, legend, plt):
    G, result = fork
    ax = plt.subplots()[1]
    assert nxb.plot.flow_map(G, result, ax=ax, max_width=8) is ax
    expected = {("a", "b"): 8, ("b", "d"): 8, ("a", "c"): 2, ("c", "d"): 2}
    assert widths(ax, G) == approx(expected)
    key = legend(ax.get_legend())
    assert [key[label].get_linewidth() for label in ("5", "20", "50")] == approx([0.5, 2, 5])


def test_one_step_of_one_commodity(fork, widths):
    G, result = fork
    ax = nxb.plot.flow_map(G, result, t=1, commodity="car", vmax=100, max_width=10)
    assert widths(ax, G) == approx({("b", "d"): 6, ("c", "d"): 1.5})
    assert ax.get_title() == "car, step 1 to 2"


def test_values_over_vmax_are_declared(fork, widths, legend):
    ax = nxb.plot.flow_map(*fork, vmax=40, max_width=8)
    assert widths(ax, fork[0])["a", "b"] == approx(8)
    assert legend(ax.get_legend())["40 or more"].get_linewidth() == approx(8)


def test_one_outlier_does_not_flatten_a_large_map(lanes, legend):
    G = nx.grid_2d_graph(12, 12).to_directed()
    flow = dict.fromkeys(G.edges, 10.0) | {((0, 0), (0, 1)): 900.0}
    ax = nxb.plot.flow_map(G, flow, pos={n: n for n in G}, max_width=4)
    assert np.array(lanes(ax).get_linewidths()) == approx(4)
    assert "10 or more" in legend(ax.get_legend())


def test_a_single_agent_shows_beside_many(fork, widths):
    G, _ = fork
    ax = nxb.plot.flow_map(G, {("a", "b"): 1e6, ("a", "c"): 1, ("c", "d"): 1e-9})
    drawn = widths(ax, G)
    assert set(drawn) == {("a", "b"), ("a", "c")} and drawn["a", "c"] > 0.2


def test_line_graph_results_and_simulations_go_on_the_street_graph(fork, widths):
    G, _ = fork
    L, start = nxb.line_graph(G), {("a", "b"): 30, ("a", "c"): 10}
    ax = nxb.plot.flow_map(G, nxb.solve(L, start, None, 1), max_width=6)
    assert widths(ax, G) == approx({("b", "d"): 6, ("c", "d"): 2})
    run = nxb.simulate(L, 200, 1, seed=0)
    ax = nxb.plot.count_map(G, run, t=0, vmax=100, max_width=10)
    assert widths(ax, G) == approx({edge: n / 10 for edge, n in run.initial.items()})


def test_agents_on_nodes_are_discs_by_area(fork):
    G, result = fork
    for ax in (
        nxb.plot.count_map(G, result, t=1),
        nxb.plot.count_map(G, {"b": 80, "c": 20, nxb.PARKED: 500}),
    ):
        discs = ax.collections[-1]
        assert discs.get_offsets().tolist() == [[10, -10], [10, 10]]
        assert discs.get_sizes()[1] / discs.get_sizes()[0] == approx(4)


def test_counts_without_a_step_are_the_mean(fork, widths):
    G, _ = fork
    result = nxb.solve(G, {("a", "b"): 30}, None, 2, agents="edges")
    ax = nxb.plot.count_map(G, result, vmax=30, max_width=3)
    assert widths(ax, G) == approx({("a", "b"): 1, ("b", "d"): 2})


def test_posterior_minus_prior(fork, widths, lanes):
    G, result = fork
    ax = nxb.plot.difference_map(G, result, t=0, vmax=60, max_width=6)
    assert widths(ax, G) == approx({("a", "b"): 3, ("a", "c"): 3})
    for line, (red, _, blue, _) in zip(
        lanes(ax).get_segments(), lanes(ax).get_colors(), strict=True
    ):
        assert (red > blue) == (line[-1, 1] > 0)


def test_difference_from_a_mapping(fork, widths):
    G, result = fork
    ax = nxb.plot.difference_map(G, result, {("a", "b"): 80}, t=0, vmax=20, max_width=5)
    assert widths(ax, G) == approx({("a", "c"): 5})


def test_counts_that_the_prior_explains_leave_the_difference_blank(fork, widths):
    G, _ = fork
    result = nxb.solve(G, {"a": 100}, None, 2, observations=[nxb.Passages({("a", "b"): 50})])
    assert widths(nxb.plot.difference_map(G, result), G) == {}


@pytest.mark.parametrize("name", ["$x_", "_car", r"$\bad$", "$x_$", "a & <b> 5%"])
def test_names_stay_text(name, legend, plt, tmp_path):
    G = nx.cycle_graph([name, "b", "c"])
    result = nxb.solve(G, {"b": 5}, None, 2, commodities=[name, "other"])
    with plt.rc_context({"svg.fonttype": "none"}):
        flow = nxb.plot.flow_map(G, result, commodity=name, legend=name, credit=name)
        grid = nxb.plot.panels(G, result, steps=[0], title=name, legend=name)
        share = nxb.plot.moving_share(result, title=name)
        fit = nxb.plot.fit_plot(result, title=name)
        for ax, times in ((flow, 4), (grid[0, 0], 5), (share, 2), (fit, 1)):
            ax.figure.savefig(tmp_path / "out.svg")
            assert _svg_text(tmp_path / "out.svg").count(name) == times
    assert name in legend(share.get_legend())


def _svg_text(path):
    from xml.etree import ElementTree

    texts = ElementTree.parse(path).iterfind(".//{*}text")
    return "\n".join(text.text or "" for text in texts)


def test_credit(fork):
    def credited(**style):
        return any(
            "© OpenStreetMap" in t.get_text() for t in nxb.plot.flow_map(*fork, **style).texts
        )

    assert credited(credit=True) and not credited()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": 2}, "t must be a whole number from 0 to 1"),
        ({"commodity": "van"}, "unknown commodity 'van'"),
        ({"vmax": 0}, "vmax must be above 0"),
        ({"max_width": np.nan}, "max_width is NaN"),
        ({"side": "up"}, "side must be one of"),
        ({"color": "blurple"}, "color must be"),
        ({"colour": "red"}, "Unknown keyword 'colour'"),
        ({"ax": "left"}, "ax must be matplotlib axes"),
        ({"pos": {"a": (0, 0)}}, "Node 'b' has no usable position"),
        ({"pos": "where"}, "no usable position in 'where'"),
        ({"result": [1, 2]}, "result must be a Result"),
        ({"result": {("b", "a"): 1}}, "only the other direction"),
        ({"result": {("a", "b"): -1}}, r"count of \('a', 'b'\) is negative"),
        ({"result": {("a", "b"): 1}, "t": 0}, "plain mapping"),
        ({"G": nx.path_graph(3)}, "does not fit this graph"),
        ({"G": nxb.line_graph(nx.path_graph(3))}, "Pass the street graph"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(fork, plt, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.plot.flow_map(**{"G": fork[0], "result": fork[1], **options})
    assert not plt.get_fignums()


def test_differences_that_mean_nothing_are_refused(fork):
    G, result = fork
    with pytest.raises(nxb.InputError, match="Pass a baseline"):
        nxb.plot.difference_map(G, result.flow())
    with pytest.raises(nxb.InputError, match="2 steps and the baseline 1"):
        nxb.plot.difference_map(G, result, nxb.simulate(G, 5, 1, seed=0))
    with pytest.raises(nxb.InputError, match="on nodes, the other on edges"):
        nxb.plot.difference_map(G, result, {("a", "b"): 1}, quantity="counts")


def test_a_new_kind_of_result_is_exported_and_drawn_by_its_view(fork, legend):
    class Plan(nxb.Simulation):
        def _view(self):
            view = super()._view()
            view.unit = "lorries"
            return view

    G = fork[0]
    plan = nxb.simulate(G, 50, 2, seed=0)
    expected = nxb.to_frame(plan)
    plan.__class__ = Plan
    assert nxb.to_frame(plan).equals(expected)
    assert "lorries" in legend(nxb.plot.flow_map(G, plan).get_legend())
    assert nxb.plot.profile({"early": plan, "late": plan}, ("a", "b")).get_ylabel() == "Lorries"
