"""Where things are drawn."""

import math

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx
BEND = [(0, 0), (0, 50), (100, 50), (100, 0)]


def street(kind=nx.DiGraph, **data):
    G = kind()
    G.add_nodes_from([("w", {"x": 0, "y": 0}), ("e", {"x": 100, "y": 0})])
    G.add_edge("w", "e", **data)
    return G


def in_points(ax, vertices):
    return ax.transData.transform(vertices) * 72 / ax.figure.dpi


@pytest.mark.parametrize(("side", "sign"), [("right", 1), ("left", -1)])
def test_the_directions_lie_side_by_side_at_any_zoom(lanes, side, sign):
    flow = {("w", "e"): 10, ("e", "w"): 5}
    ax = nxb.plot.flow_map(street(nx.Graph), flow, max_width=8, side=side)
    for half, dpi in ((60, 100), (1, 100), (0.01, 300)):
        ax.set(xlim=(50 - half, 50 + half), ylim=(-half, half))
        ax.figure.set_dpi(dpi)
        west, east = (in_points(ax, line)[:, 1] for line in lanes(ax).get_segments())
        centre = in_points(ax, (0, 0))[1]
        assert sign * (centre - east) == approx(4.25, abs=0.25)
        assert sign * (west - centre) == approx(2.25, abs=0.25)


def test_the_rendered_arrowhead_is_at_the_head_and_on_the_right():
    ax = nxb.plot.flow_map(street(), {("w", "e"): 1}, color="#ff0000", legend=False)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    red = (pixels[..., 0] > 200) & (pixels[..., 1] < 60)
    (left, centre), (right, _) = ax.transData.transform([(0, 0), (100, 0)])
    assert np.flatnonzero(red.any(axis=1)).max() < centre
    assert red.sum(axis=0).argmax() > left + 0.8 * (right - left)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("form", ["shapely", "wkt", "wkt z", "multi", "list", "list as text"])
def test_geometry_in_every_form_runs_from_tail_to_head(lanes, form, backwards):
    points = BEND[::-1] if backwards else BEND
    text = ", ".join(f"{x} {y}" for x, y in points)
    geometry = {
        "wkt": f"LINESTRING ({text})",
        "wkt z": f"LINESTRING Z ({text.replace(',', ' 7,')} 7)",
        "multi": f"MULTILINESTRING (({text}))",
        "list": points,
        "list as text": str(points),
    }.get(form) or pytest.importorskip("shapely").LineString(points)
    ax = nxb.plot.flow_map(street(geometry=geometry), {("w", "e"): 1}, max_width=1)
    assert lanes(ax).get_segments()[0] == approx(np.array(BEND), abs=5)


@pytest.mark.parametrize("geometry", [None, "", "nan", math.nan, "LINESTRING EMPTY"])
def test_missing_geometry_is_a_straight_line(lanes, geometry):
    ax = nxb.plot.flow_map(street(geometry=geometry), {("w", "e"): 1}, max_width=1)
    assert lanes(ax).get_segments()[0] == approx(np.array([(0, 0), (100, 0)]), abs=5)


@pytest.mark.parametrize("geometry", ["POINT (1 2)", "LINESTRING (0 0, 1", "curvy", 3, [1, 2]])
def test_bad_geometry_names_the_edge(geometry):
    with pytest.raises(nxb.InputError, match=r"geometry of edge \('w', 'e'\)"):
        nxb.plot.flow_map(street(geometry=geometry), {})


def test_pos_overrides_geometry_in_other_coordinates(lanes):
    pos = {"w": (500, 500), "e": (500, 600)}
    ax = nxb.plot.flow_map(street(geometry=BEND), {("w", "e"): 1}, pos=pos, max_width=1)
    assert lanes(ax).get_segments()[0] == approx(np.array(list(pos.values())), abs=5)


@pytest.mark.parametrize(
    "attributes",
    [
        lambda x, y: {"x": str(x), "y": str(y)},
        lambda x, y: {"lon": x, "lat": y},
        lambda x, y: {"pos": np.array([x, y])},
        lambda x, y: {"pos": f"({x}, {y})"},
        lambda x, y: {"pos": f"{x},{y}!"},
        lambda x, y: {"viz": {"position": {"x": x, "y": y, "z": 0}}},
    ],
)
def test_positions_in_degrees_get_their_aspect(attributes):
    points = [[24.9, 59.99], [25.0, 60.01]]
    G = nx.path_graph(2)
    nx.set_node_attributes(G, {i: attributes(*point) for i, point in enumerate(points)})
    ax = nxb.plot.count_map(G, {0: 1, 1: 2})
    assert ax.collections[-1].get_offsets().tolist() == points
    assert ax.get_aspect() == approx(2)


@pytest.mark.parametrize(("crs", "aspect"), [("epsg:4326", 2), ("epsg:32635", 1), (None, 1)])
def test_a_wide_area_is_in_degrees_only_if_the_crs_says_so(crs, aspect):
    G = nx.Graph([(0, 1)], crs=crs)
    nx.set_node_attributes(G, {0: {"x": 0, "y": 50}, 1: {"x": 30, "y": 70}})
    assert nxb.plot.flow_map(G, {}).get_aspect() == approx(aspect)


def test_parallel_edges_and_loops_are_apart(lanes):
    G = street(nx.MultiDiGraph)
    G.add_edges_from([("w", "e"), ("w", "e"), ("e", "w"), ("e", "e"), ("e", "e")])
    ax = nxb.plot.flow_map(G, dict.fromkeys(G.edges, 1), max_width=4)
    lines = [in_points(ax, line) for line in lanes(ax).get_segments()]
    middles = np.array([(line[len(line) // 2] + line[(len(line) - 1) // 2]) / 2 for line in lines])
    gaps = np.linalg.norm(middles[:, None] - middles, axis=2)
    assert len(lines) == 6 and gaps[np.triu_indices(6, 1)].min() > 4
    assert all(np.ptp(line, axis=0).max() > 20 for line in lines)


@pytest.mark.parametrize("size", [12, 400])
def test_without_positions_the_layout_is_repeatable_and_keeps_neighbours_close(size):
    G = nx.cycle_graph(size)
    first, second = (
        np.array(nxb.plot.count_map(G, dict.fromkeys(G, 1)).collections[-1].get_offsets())
        for _ in range(2)
    )
    assert first == approx(second)
    steps = np.linalg.norm(np.diff(first, axis=0), axis=1)
    assert steps.max() < 0.4 * np.ptp(first, axis=0).max()
    assert not any(data for _, data in G.nodes(data=True))


@pytest.mark.parametrize(
    ("G", "pos"),
    [
        (nx.empty_graph(1), None),
        (nx.empty_graph(5), None),
        (nx.DiGraph([(0, 0)]), None),
        (nx.star_graph(3), None),
        (nx.path_graph(3), dict.fromkeys(range(3), (7, 7))),
    ],
)
def test_degenerate_graphs_are_drawn(lanes, G, pos):
    ax = nxb.plot.flow_map(G, dict.fromkeys(G.edges, 1), pos=pos)
    segments = lanes(ax).get_segments()
    assert len(segments) == G.number_of_edges()
    assert all(np.isfinite(line).all() for line in segments)


@pytest.mark.parametrize(
    "city", ["athens", "lisbon_campolide_utm", "new_york", "campinas_barao_geraldo"]
)
def test_real_streets_are_drawn_at_their_stated_length(data, lanes, city):
    G = nx.read_graphml(data / "osm" / f"{city}.graphml")
    metres = {edge: float(G.edges[edge]["length"]) for edge in G.edges}
    ax = nxb.plot.flow_map(G, dict.fromkeys(metres, 1), max_width=0.01)
    (x, _), (y, _), (width, height) = ax.get_xlim(), ax.get_ylim(), ax.viewLim.size
    ax.set(xlim=(x, x + width / 1e3), ylim=(y, y + height / 1e3))  # arrowheads shrink to nothing
    lines = [in_points(ax, line) for line in lanes(ax).get_segments()]
    drawn = np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines])
    scale = drawn / list(metres.values())
    assert np.mean(abs(scale / np.median(scale) - 1) < 0.02) > 0.98
