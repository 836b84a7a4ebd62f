"""Draw a graph, and layers of numbers on it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._problem.values import choice, number
from ._figures import FAINT, FEWER, INK, MORE, PLAIN, add_legend, matplotlib
from ._layers import Layer
from ._streets import Streets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OSM_CREDIT = "© OpenStreetMap contributors"
_MOST_LABELS = 40
_HAIRLINE = 0.35
_DISC = 3.5
"""The largest disc's diameter, in widths of the widest lane."""


class Canvas:
    """A graph and a style, which `flow_map` documents. All that it draws is on one scale."""

    def __init__(
        self,
        G: nx.Graph,
        *,
        pos: Any = None,
        vmax: float | None = None,
        max_width: float | None = None,
        color: Any = None,
        side: str = "right",
        labels: bool | None = None,
        title: str | None = None,
        legend: bool | str = True,
        credit: bool | str = False,
    ) -> None:
        colors = matplotlib("colors")
        if color is not None and not colors.is_color_like(color):
            raise InputError(f"color must be a matplotlib colour, not {brief(color)}.")
        if labels is not None:
            choice(labels, "labels", (True, False))
        self._vmax, self._width = _positive(vmax, "vmax"), _positive(max_width, "max_width")
        self._color, self._labels = color, labels
        self.title, self._legend = title, legend
        self._credit = credit if isinstance(credit, str) else OSM_CREDIT * bool(credit)
        keeps_right = choice(side, "side", ("right", "left")) == "right"
        self.streets = Streets(G, pos, 1 if keeps_right else -1)

    def size(self, longest: float) -> tuple[float, float]:
        """Return the inches that suit the map, with room for a title."""
        width, height = np.maximum(self.streets.extent / self.streets.extent.max(), 0.3) * longest
        return float(width), float(height) + 0.3

    def page(self) -> tuple[float, float]:
        """Return the inches of a figure with one map and its legend."""
        width, height = self.size(6.5 if len(self.streets.lines) < 300 else 9.0)
        return max(width, 5.5), height + 0.5

    def fit(self, ax: "Axes", layers: list[Layer]) -> None:
        """Choose the scale for these layers, on axes of this size."""
        streets = self.streets
        largest = max(layer.largest for layer in layers)
        self._top = self._vmax or largest or 1.0
        self._clipped = largest > self._top
        box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        points = box.size * 72 / ax.figure.dpi
        spacing = streets.spacing * (points / streets.extent).min()
        thinnest = np.clip(points.max() / 130, 2, 4.5)
        self._widest = self._width or float(np.clip(0.14 * spacing, thinnest, 9))
        self._sparse = len(streets.points) <= _MOST_LABELS
        self._named = self._sparse and spacing > 22 if self._labels is None else self._labels
        self._font = float(np.clip(spacing / 7, 5.5, 9))
        short = self._named and all(len(str(node)) <= 2 for node in streets.scan.nodes)
        self._ringed = short and layers[0].on_edges
        self._radius = 0.85 * self._font if self._ringed else 2.0 * self._sparse
        self._lift = np.full(len(streets.points), 0.0 if self._ringed else 0.6 * self._font + 4)
        if not layers[0].on_edges:  # a label clears its node's largest disc
            discs = self._widths(layers[0], np.max([abs(x.values) for x in layers], axis=0))
            self._lift += np.maximum(discs / 2 - 3, 0)

    def background(self, ax: "Axes") -> None:
        """Draw the bare network."""
        streets, crowded = self.streets, len(self.streets.lines) > 3000
        ax.plot(*streets.outline.T, color=FAINT, lw=0.4 if crowded else 0.7, zorder=1, snap=False)
        ax.update_datalim([streets.low, streets.high])
        (left, bottom), (right, top) = streets.low, streets.high
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=streets.aspect)
        ax.set_axis_off()
        if self._radius:
            face = "white" if self._ringed else INK
            style = {"c": face, "edgecolors": INK, "linewidths": 0.6, "zorder": 3}
            ax.scatter(*streets.points.T, s=(2 * self._radius) ** 2, **style)
        if not self._named:
            return
        halo = [matplotlib("patheffects").withStroke(linewidth=2, foreground="white")]
        for node, point, lift in zip(streets.scan.nodes, streets.points, self._lift, strict=True):
            ax.annotate(
                str(node),
                point,
                (0, lift),
                textcoords="offset points",
                ha="center",
                va="center_baseline",
                color=INK,
                fontsize=self._font,
                path_effects=None if self._ringed else halo,
                zorder=4,
                **PLAIN,
            )

    def draw(self, ax: "Axes", layer: Layer) -> Any:
        """Draw the values, the largest on top, and return their artist."""
        from ._lanes import Lanes

        sizes = abs(layer.values)
        order = np.argsort(sizes, kind="stable")
        order = order[sizes[order] >= min(0.5, 0.005 * self._top)]
        values, streets = layer.values[order], self.streets
        colors, widths = self._colors(layer, values), self._widths(layer, values)
        if layer.on_edges:
            lines = [streets.lines[i] for i in order]
            clearance = self._radius and self._radius + 1.5
            lanes = Lanes(lines, widths, colors, streets.side, clearance)
            return ax.add_collection(lanes, autolim=False)
        x, y = streets.points[order[::-1]].T  # a large disc would hide a small one
        return ax.scatter(
            x, y, widths[::-1] ** 2, colors[::-1], edgecolors="white", linewidths=0.4, zorder=3.5
        )

    def legend(self, owner: Any, layer: Layer, grey: bool = False, **place: Any) -> None:
        """Show a few round values as they are drawn, or in `grey` to stand for several colours."""
        if not self._legend:
            return
        layer = replace(layer, color=INK) if grey else layer
        values = _round_values(self._top) if not self._clipped else self._top * np.array([0.2, 1])
        if layer.signed:
            values = np.concatenate([-values[:-3:-1], values[-2:]])
        line, entries = matplotlib("lines").Line2D, []
        widths = self._widths(layer, values)
        for value, width, color in zip(values, widths, self._colors(layer, values), strict=True):
            lane = {"lw": width, "solid_capstyle": "butt"}
            disc = {"ls": "", "marker": "o", "ms": width, "mew": 0}
            label = f"{value:{'+' * layer.signed},.12g}".replace("-", "−", int(value < 0))
            if self._clipped and abs(value) == self._top:
                label += " or beyond" if layer.signed else " or more"
            entries.append((line([], [], color=color, **(lane if layer.on_edges else disc)), label))
        unit = self._legend if isinstance(self._legend, str) else layer.unit
        entries.insert(0, (line([], [], ls=""), unit))
        tall = 0.0 if layer.on_edges else widths.max() / 18
        options = {"columnspacing": 1.2, "handletextpad": 0.5, "borderpad": max(0.4, tall)}
        length = max(2.0, 2 * tall)
        add_legend(owner, entries, ncols=len(entries), handlelength=length, **options, **place)

    def credit(self, ax: "Axes") -> None:
        """Say whose map it is."""
        if self._credit:
            box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            corner = {"ha": "right", "va": "bottom", "transform": ax.transAxes, "zorder": 5}
            ax.text(1, 0, self._credit, fontsize=7, color="#555555", bbox=box, **corner, **PLAIN)

    def map(self, ax: "Axes", layer: Layer) -> Any:
        """Draw a whole map on the scale that `fit` chose, and return the values' artist."""
        self.background(ax)
        self.legend(ax, layer, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=0.2)
        self.credit(ax)
        if title := layer.title if self.title is None else str(self.title):
            ax.set_title(title, **PLAIN)
        return self.draw(ax, layer)

    def _shares(self, values: Floats) -> Floats:
        return np.minimum(abs(values), self._top) / self._top

    def _widths(self, layer: Layer, values: Floats) -> Floats:
        """Return a lane's width or a disc's diameter, in points."""
        if layer.on_edges:
            return np.maximum(self._widest * self._shares(values), min(_HAIRLINE, self._widest))
        return np.maximum(_DISC * self._widest * np.sqrt(self._shares(values)), 1.0)

    def _colors(self, layer: Layer, values: Floats) -> Floats:
        """Return paler tints for smaller values."""
        rgb = matplotlib("colors").to_rgb
        full = np.array(rgb(layer.color if self._color is None else self._color))
        if layer.signed:
            full = np.where(values[:, None] > 0, rgb(MORE), rgb(FEWER))
        strength = 0.35 + 0.65 * np.sqrt(self._shares(values))[:, None]
        return np.clip(1 - strength * (1 - full), 0, 1)


def _positive(value: Any, place: str) -> float | None:
    if value is not None and not number(value, place):
        raise InputError(f"{place} must be above 0.")
    return None if value is None else float(value)


def _round_values(top: float) -> Floats:
    """Return three rising values of the form 1, 2 or 5 times a power of ten, up to `top`."""
    power = math.floor(math.log10(top))
    ladder = [float(f"{m}e{e}") for e in range(power - 2, power + 2) for m in (1, 2, 5)]
    below = [value for value in ladder if value <= top * (1 + 1e-6)]
    return np.array([below[-4], below[-2], below[-1]])
