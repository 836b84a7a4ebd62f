"""Graphs that are not streets: names, layouts, embeddings, great size and changing edges."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx


def pixel(ax, point):
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(point).round().astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][y, x, :3].tolist()


def names(ax, G):
    """Return ``{name: the node nearest to where it is printed}``."""
    ax.figure.draw_without_rendering()
    nodes = ax.transData.transform(ax.collections[0].get_offsets())
    centres = {t.get_text(): t.get_window_extent().get_points().mean(axis=0) for t in ax.texts}
    return {text: str(list(G)[np.hypot(*(nodes - at).T).argmin()]) for text, at in centres.items()}


@pytest.mark.parametrize("order", [1, -1])
def test_the_heavy_state_is_on_top_and_alone_is_named(order):
    G = nx.path_graph(["heavy", "light", "far"][::order])
    pos = {"heavy": (0, 0), "light": (0.001, 0), "far": (1, 1)}
    style = {"pos": pos, "color": "#ff0000"}
    counts = {"heavy": 100, "light": 10}
    assert pixel(nxb.plot.count_map(G, counts, labels=False, **style), (0, 0)) == [255, 0, 0]
    assert {t.get_text() for t in nxb.plot.count_map(G, counts, **style).texts} == {"heavy", "far"}


def test_in_the_karate_club_every_name_is_at_its_own_node():
    G = nx.karate_club_graph()
    result = nxb.solve(G, {0: 1}, {33: 1}, 4)
    axes = nxb.plot.panels(G, result, steps=[1, 4])
    for ax in (*axes.flat, nxb.plot.flow_map(G, result), nxb.plot.count_map(G, result, t=2)):
        assert names(ax, G) == {str(node): str(node) for node in G}
    last = axes[0, -1]
    discs = last.collections[-1]
    (x, y), radius = (
        last.transData.transform(discs.get_offsets()[0]),
        discs.get_sizes()[0] ** 0.5 / 2,
    )
    on_the_disc = last.bbox.frozen().from_bounds(x - radius, y - radius, 2 * radius, 2 * radius)
    assert [t.get_text() for t in last.texts if t.get_window_extent().overlaps(on_the_disc)] == [
        "33"
    ]


@pytest.mark.parametrize("draw", ["count_map", "flow_map"])
def test_in_les_miserables_the_heaviest_are_named_without_overlap(draw):
    G = nx.les_miserables_graph()
    result = nxb.solve(G, {"Myriel": 1}, {"Gavroche": 1}, 5)
    ax = getattr(nxb.plot, draw)(G, result)
    found = names(ax, G)
    assert {"Myriel", "Valjean", "Gavroche"} <= set(found) and len(found) <= 12
    assert list(found) == list(found.values())
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert not getattr(nxb.plot, draw)(G, result, labels=False).texts


def test_the_junctions_of_a_town_are_named_only_on_request():
    G = nx.grid_2d_graph(20, 20)
    nx.set_node_attributes(G, {(x, y): {"x": x, "y": y} for x, y in G})
    small = G.subgraph(list(G)[:100])
    assert not nxb.plot.count_map(small, {(0, 0): 1}).texts
    assert len(nxb.plot.count_map(G, {(0, 0): 1}, labels=True).texts) == 400


@pytest.mark.parametrize(
    ("nodes", "row"), [([2, 0, 1], 2), (["c", "a", "b"], 0), ([3, 1, 2], 0)], ids=str
)
@pytest.mark.parametrize("form", [np.array, list])
def test_pos_as_an_array(nodes, row, form):
    points = [[0.0, 0.0, 9.0], [5.0, 1.0, 9.0], [2.0, 7.0, 9.0]]
    ax = nxb.plot.count_map(nx.path_graph(nodes), {nodes[0]: 1}, pos=form(points))
    assert ax.collections[-1].get_offsets().tolist() == [points[row][:2]]


def test_pos_as_a_data_frame_goes_by_its_index():
    frame = pytest.importorskip("pandas").DataFrame([[0, 0], [5, 1]], index=["b", "a"])
    ax = nxb.plot.count_map(nx.path_graph("ab"), {"a": 1}, pos=frame)
    assert ax.collections[-1].get_offsets().tolist() == [[5, 1]]


@pytest.mark.parametrize(
    ("pos", "message"),
    [
        (np.zeros((2, 3)), "pos has 2 rows, but the graph has 3 nodes"),
        (np.zeros((3, 1)), "Node 0 has no usable position"),
        (np.array([[0, 0], [np.nan, 1], [1, 1]]), "Node 1 has no usable position"),
        (np.zeros(3), "pos must be"),
    ],
)
def test_bad_arrays_are_named(pos, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.plot.count_map(nx.path_graph(3), {}, pos=pos)


def test_an_embedding_is_not_taken_for_degrees():
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    town = square / 100 + (25, 59.995)

    def aspect(pos, own=None, **graph):
        G = nx.cycle_graph(4)
        G.graph.update(graph)
        for name, values in (own or {}).items():
            nx.set_node_attributes(G, dict(enumerate(values)), name)
        return nxb.plot.count_map(G, {0: 1}, pos=pos).get_aspect()

    lonlat = {"x": town[:, 0], "y": town[:, 1]}
    assert aspect(town) == aspect(dict(enumerate(square + 70.5))) == 1
    assert aspect(None, {"pos": square + 70.5}) == aspect(None, {"pos": square / 2}) == 1
    assert aspect(square + 70.5, lonlat, crs="epsg:4326") == 1
    assert aspect(town, lonlat) == aspect(town, crs="epsg:4326") == approx(2)


def test_bundled_edges_keep_their_places_and_widths(lanes):
    G = nx.grid_2d_graph(80, 80).to_directed()
    flow = {(u, v): 10.0 if u[0] < 40 else 2.0 for u, v in G.edges}
    drawn = lanes(nxb.plot.flow_map(G, flow, pos=np.array(G), max_width=1))
    paths = [path.vertices for path in drawn.get_paths()]
    assert len(paths) < 50
    assert sum(np.isfinite(path[:, 0]).sum() for path in paths) == 2 * G.size()
    for path, width in zip(paths, drawn.get_linewidths(), strict=True):
        tails = path[::3].round()
        assert np.where(tails[:, 0] < 40, 1, 0.2) == approx(width)
        assert abs(path[1::3].round() - tails).sum(axis=1) == approx(1)


def test_a_city_has_arrowheads_only_when_zoomed_into(lanes):
    G = nx.path_graph(400, nx.DiGraph)
    pos = np.column_stack([[*range(399), 600], np.zeros(400)])
    ax = nxb.plot.flow_map(G, dict.fromkeys(G.edges, 1), pos=pos)
    assert not lanes(ax).heads.get_paths()
    ax.set_xlim(0, 5)
    ax.set_ylim(-2, 2)
    assert len(lanes(ax).heads.get_paths()) == 399


def test_a_temporal_network_shows_the_edges_of_each_step(tmp_path):
    graphs = [nx.Graph([("a", "b")]), nx.Graph([("b", "c")])]
    pos = {"a": (0, 0), "b": (1, 1), "c": (2, 0)}
    result = nxb.solve(graphs, {"a": 10}, {"c": 10}, 2)

    def reach(ax):
        x = ax.lines[0].get_xdata()
        return np.nanmin(x), np.nanmax(x)

    assert reach(nxb.plot.flow_map(graphs, result, pos=pos)) == (0, 2)
    assert list(map(reach, nxb.plot.panels(graphs, result, pos=pos).flat)) == [
        (0, 1),
        (1, 2),
        (1, 2),
    ]
    assert nxb.plot.animate(graphs, result, tmp_path / "out.gif", dpi=20).exists()
    with pytest.raises(nxb.InputError, match="2 steps, but the list has 4 graphs"):
        nxb.plot.flow_map(graphs * 2, result)


def test_bundling_many_edges_hardly_changes_the_picture(lanes, plt, monkeypatch):
    rng = np.random.default_rng(0)
    G, pos = nx.gnm_random_graph(2000, 12_000, seed=0), rng.normal(size=(2000, 2))
    flow = {edge: rng.uniform(1, 2) for edge in G.to_directed().edges}

    def picture():
        ax = nxb.plot.flow_map(G, flow, pos=pos, ax=plt.subplots(figsize=(2, 2))[1])
        ax.figure.canvas.draw()
        return np.asarray(ax.figure.canvas.buffer_rgba()).astype(float), len(lanes(ax).get_paths())

    bundled, few = picture()
    monkeypatch.setattr("nx_bridges.plot._arrows._MOST_PATHS", np.inf)
    whole, every = picture()
    assert few < every / 2 and every == len(flow)
    assert abs(bundled - whole).mean() < 1
