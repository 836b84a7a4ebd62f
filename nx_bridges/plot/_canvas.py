"""Draw a graph, and layers of numbers on it."""

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._errors import InputError, brief
from .._values import choice, number
from ._figures import FAINT, INK, PLAIN, matplotlib, room
from ._layers import Layer
from ._scale import Scale
from ._streets import Streets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OSM_CREDIT = "© OpenStreetMap contributors"
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
_MOST_LABELS = 40
_MOST_COVER = 0.1
"""The share of the square around a map that its lanes may cover."""
_STYLE = "pos, vmax, max_width, color, side, labels, title, legend and credit"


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
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise InputError(f"Unknown keyword {name!r}. A map's style is set by {_STYLE}.")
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
        self.is_large = len(self.streets.lines) >= 300

    def size(self, inches: float) -> tuple[float, float]:
        """Return a map's size with room for a title. It covers about a square of `inches`."""
        shape = np.maximum(self.streets.extent / self.streets.extent.max(), 0.3)
        width, height = inches * shape * min(shape.prod() ** -0.5, 1.3 if shape[1] < 1 else 1.1)
        return float(width), float(height) + 0.3

    def page(self) -> tuple[float, float]:
        """Return the inches of a figure with one map and its legend."""
        width, height = self.size(8.5 if self.is_large else 5.5)
        return max(width, 6.0), height + 0.5

    def fit(self, ax: "Axes", layers: list[Layer]) -> None:
        """Choose the scale for these layers, on axes of this size."""
        streets = self.streets
        points = room(ax)
        zoom = (points / streets.extent).min()
        spacing = zoom * streets.spacing
        widest = np.clip(0.14 * spacing, np.clip(points.max() / 100, 2.5, 5), 9)
        self._scale = Scale(layers, self._vmax, self._width or float(widest))
        if self._width is None:
            self._scale.widest /= max(1.0, *(self._crowding(layer, zoom) for layer in layers))
        self._street_width = float(np.clip(spacing / 12, 0.2, 0.7))
        self._sparse = len(streets.points) <= _MOST_LABELS
        self._named = self._sparse and spacing > 22 if self._labels is None else self._labels
        self._font = float(np.clip(spacing / 7, 5.5, 9))
        short = self._named and all(len(str(node)) <= 2 for node in streets.scan.nodes)
        self._ringed = short and layers[0].on_edges
        self._radius = 0.85 * self._font if self._ringed else 1.5 * self._sparse
        self._lift = np.full(len(streets.points), 0.0 if self._ringed else 0.6 * self._font + 4)
        overhang = max(self._scale.widest * (1.3 if layers[0].on_edges else 1.75), self._radius + 1)
        if not layers[0].on_edges:  # a label clears its node's largest disc
            discs = self._scale.widths(np.max([abs(x.values) for x in layers], axis=0))
            self._lift += np.maximum(discs / 2 - 3, 0)
        if self._named and not self._ringed:
            overhang = max(overhang, self._lift.max() + self._font)
        # Widths are in points, so the margin that they need depends on the size of the axes.
        inner = (np.maximum(points - 2 * overhang, points / 2) / streets.extent).min()
        self._margin = overhang / inner / np.array([1, streets.aspect])

    def _crowding(self, layer: Layer, zoom: float) -> float:
        """Return how many times too wide the layer would be drawn, at `zoom` points per unit."""
        streets, shown = self.streets, self._scale.shown(layer.values)
        widths = self._scale.widths(layer.values[shown])
        if layer.on_edges:
            cover = (widths * streets.lengths[shown]).sum() / (zoom * streets.extent.max() ** 2)
            return min(float(cover) / _MOST_COVER, 3.0)
        usual = np.sqrt((widths**2).sum() / len(streets.points))
        return float(usual / max(0.6 * zoom * streets.spacing, 2.0))

    def background(self, ax: "Axes") -> None:
        """Draw the bare network."""
        streets = self.streets
        ax.plot(*streets.outline.T, color=FAINT, lw=self._street_width, zorder=1, snap=False)
        (left, bottom), (right, top) = streets.low - self._margin, streets.high + self._margin
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=streets.aspect)
        ax.set_axis_off()
        if self._radius:
            rim = INK if self._ringed else "#999999"
            style: Any = {"c": "white", "edgecolors": rim, "linewidths": 0.6, "zorder": 3}
            ax.scatter(streets.points[:, 0], streets.points[:, 1], (2 * self._radius) ** 2, **style)
        if not self._named:
            return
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
                bbox=None if self._ringed else _BACKING,
                zorder=4,
                **PLAIN,
            )

    def draw(self, ax: "Axes", layer: Layer) -> Any:
        """Draw the values, the largest on top, and return their artist."""
        from ._lanes import Lanes

        scale, streets = self._scale, self.streets
        order = scale.shown(layer.values)
        widths = scale.widths(layer.values[order])
        colors = scale.colors(layer.values[order], self._tone(layer.color))
        if layer.on_edges:
            lines = [streets.lines[i] for i in order]
            clearance = self._radius and self._radius + 1.5
            lanes = Lanes(
                lines, widths, colors, streets.side, clearance, min(0.4, scale.widest / 16)
            )
            return ax.add_collection(lanes, autolim=False)
        x, y = streets.points[order[::-1]].T  # a large disc would hide a small one
        return ax.scatter(
            x,
            y,
            widths[::-1] ** 2,
            colors[::-1],
            edgecolors="white",
            linewidths=(widths[::-1] / 30).tolist(),
            zorder=3.5,
        )

    def legend(self, owner: Any, layer: Layer, grey: bool = False, **place: Any) -> None:
        """Explain the scale, in `grey` where it stands for several colours."""
        if self._legend:
            unit = self._legend if isinstance(self._legend, str) else layer.unit
            self._scale.legend(owner, unit, self._tone(INK if grey else layer.color), **place)

    def credit(self, ax: "Axes") -> None:
        """Say whose map it is."""
        if self._credit:
            corner: Any = {"ha": "right", "va": "bottom", "transform": ax.transAxes, "zorder": 5}
            ax.text(
                1, 0, self._credit, fontsize=7, color="#555555", bbox=_BACKING, **corner, **PLAIN
            )

    def map(self, ax: "Axes", layer: Layer) -> Any:
        """Draw a whole map on the scale that `fit` chose, and return the values' artist."""
        self.background(ax)
        self.legend(ax, layer, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=0.2)
        self.credit(ax)
        if title := layer.title if self.title is None else str(self.title):
            ax.set_title(title, **PLAIN)
        return self.draw(ax, layer)

    def _tone(self, default: str) -> Any:
        return default if self._color is None else self._color


def _positive(value: Any, place: str) -> float | None:
    if value is not None and not number(value, place):
        raise InputError(f"{place} must be above 0.")
    return None if value is None else float(value)
