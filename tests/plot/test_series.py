"""Panels and animations."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

approx = pytest.approx


def test_panels_share_one_scale(fork, widths):
    G, result = fork
    axes = nxb.plot.panels(G, result, quantity="flow", max_width=12)
    assert axes.shape == (2, 2) and len(axes[0, 0].figure.legends) == 1
    assert widths(axes[0, 0], G) == approx({("a", "b"): 12, ("a", "c"): 3})
    assert widths(axes[1, 1], G) == approx({("b", "d"): 4, ("c", "d"): 1})
    assert axes[1, 1].get_title() == "bus, step 1 to 2"


def test_too_many_periods_for_panels_are_refused(fork):
    G, result = fork
    with pytest.raises(nxb.InputError, match="201 periods, and this picture has room for 200"):
        nxb.plot.panels(G, dict.fromkeys(range(201), result))


def test_one_commodity_wraps_into_rows(fork):
    axes = nxb.plot.panels(*fork, commodities="car", columns=2)
    cells = [ax.get_subplotspec() for ax in axes.flat]
    assert [(c.rowspan.start, c.colspan.start) for c in cells] == [(0, 0), (0, 1), (1, 0)]


def test_panels_on_part_of_a_figure_keep_to_it(fork, plt):
    figure, given = plt.subplots(2, 2)
    axes = nxb.plot.panels(*fork, commodities=[None], steps=[0, 2], axes=given[0])
    assert list(axes.flat) == list(given[0]) and given[0, 1].get_title() == "Step 2"
    assert given[0, 1].get_legend() and not figure.legends


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2}, "steps must list"),
        ({"steps": [3]}, "from 0 to 2"),
        ({"commodities": []}, "commodities is empty"),
        ({"commodities": ["van"]}, "unknown commodity"),
        ({"quantity": "speed"}, "quantity must be one of"),
        ({"columns": 0}, "columns must be"),
        ({"axes": []}, "0 axes, but there are 6 maps"),
    ],
)
def test_bad_panels(fork, plt, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.plot.panels(*fork, **options)
    assert not plt.get_fignums()


def test_the_gif_follows_the_agents(fork, tmp_path, plt):
    from PIL import Image, ImageSequence

    path = tmp_path / "out.gif"
    assert nxb.plot.animate(*fork, path, fps=4, dpi=50, color="#ff0000", legend=False) == path
    with Image.open(path) as gif:
        assert (gif.info["duration"], gif.info["loop"]) == (250, 0)
        frames = [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    red = [(frame[..., 0] > 200) & (frame[..., 1] < 170) for frame in frames]
    across = [np.nonzero(mask)[1].mean() / mask.shape[1] for mask in red]
    assert len(across) == 3 and across[0] < 0.2 and across[1] == approx(0.5, abs=0.05)
    assert across[2] > 0.8
    assert list(tmp_path.iterdir()) == [path] and not plt.get_fignums()


def test_an_interrupted_animation_leaves_the_old_file(fork, tmp_path, monkeypatch):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    draw, calls = FigureCanvasAgg.draw, []

    def draw_once(canvas):
        if calls:
            raise KeyboardInterrupt
        calls.append(draw(canvas))

    monkeypatch.setattr(FigureCanvasAgg, "draw", draw_once)
    path = tmp_path / "out.gif"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        nxb.plot.animate(*fork, path, dpi=20)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.mp4", {}, "ends in .gif"),
        ("nowhere/out.gif", {}, "nowhere"),
        ("out.gif", {"fps": 0}, "fps must be from"),
        ("out.gif", {"dpi": 1e6}, "dpi must be from"),
    ],
)
def test_bad_animations_write_nothing(fork, tmp_path, name, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.plot.animate(*fork, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [(2, 7), (4, 3), (8, 2)])
@pytest.mark.parametrize("draw", ["difference_map", "count_map", "panels"])
def test_titles_legends_and_discs_stay_in_view(shape, draw):
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(*shape), label_attribute="pos")
    result = nxb.solve(G, {0: 600}, {0: 500, 1: 100}, 3, commodities=["car", "bus"], stay=0.5)
    ax = np.ravel(getattr(nxb.plot, draw)(G, result))[0]
    figure = ax.figure
    figure.draw_without_rendering()
    inked, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(*inked.min) and page.contains(*inked.max)
    if draw != "difference_map":
        discs = ax.collections[-1]
        radius = np.sqrt(discs.get_sizes()[-1]) / 2 * figure.dpi / 72
        assert ax.bbox.contains(*(ax.transData.transform(discs.get_offsets()[-1]) - radius))
