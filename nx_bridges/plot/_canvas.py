"""Draw numbers on a graph: values become widths and colours, which a legend explains."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Floats, Ints, group_sum
from .._utils.errors import Argument, InputError, brief, require
from .._utils.values import choice, number
from ..bridge._graph import Scan
from ..roads._geometry import SET_CRS
from ._figures import (
    ALL_COLOR,
    FAINT,
    FEWER,
    INK,
    MORE,
    PLAIN,
    Label,
    add_legend,
    half_size,
    matplotlib,
    place_labels,
    room,
)
from ._network import MOST_TO_TELL_APART, DrawnGraph
from ._overlays import Overlay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OSM_CREDIT = "© OpenStreetMap contributors"
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
_MOST_NAMES = 40
"""In a graph with up to this many nodes, all are named. In a larger one, only the heaviest are."""
_HEAVIEST = 12
_ROOM_FOR_NAMES = 22
"""The length in points that the usual edge needs to have a name at each end and still be seen."""
_LARGE = 300
"""From this many edges on, a picture needs a larger page."""
_MOST_COVER = 0.1
"""The share of the square around a map that its lines may cover. More would be a blot."""
_STYLE = "pos, vmax, max_width, color, side, labels, title, legend, marks, scale_bar and credit"
_HAIRLINE = 0.35
"""The thinnest line, in points, that a screen still shows."""
_DISC = 3.5
"""The largest disc's diameter, in widths of the widest line. The two then look equally heavy."""
_FAINTEST = 0.005
"""A value under this share of the top is left out, unless it rounds to at least one agent."""
_MANY = 300
"""From this many values on, the top hundredth is a few outliers and not a single value."""
RAMP = "#f2cf8d", "#ee8f5e", "#c9457a", "#7b2583", "#35145c"
"""The colours from small values to large ones. The eye tells thin lines apart by hue, not width."""
_MARKS = {
    "counter": ("o", 4.5, "white", "black"),
    "suspect count": ("^", 8.0, "#e3170a", "white"),
    "selected place": ("o", 9.0, "#00a5c8", "white"),
}
"""Each kind of mark has a shape, a size in points, a fill and a rim."""


def credit_line(credit: bool | str) -> str:
    """Return the user's own text, OpenStreetMap's line for True, or nothing for False."""
    return credit if isinstance(credit, str) else OSM_CREDIT if credit else ""


def is_from_osm(scan: Scan) -> bool:
    """Say whether the edges have OpenStreetMap's ids, or a class of road that only it has."""
    edges = scan.edge_items()
    has_ids = not edges.names.isdisjoint(("osmid", "osm_id", "osm_way_id"))
    return has_ids or "living_street" in map(str, edges.values("highway"))


class Canvas:
    """A graph with the style that `flow_map` documents. All that it draws is on one scale."""

    def __init__(
        self,
        G: Any,
        *,
        pos: Any = None,
        vmax: float | None = None,
        max_width: float | None = None,
        color: Any = None,
        side: str = "right",
        labels: bool | None = None,
        title: str | None = None,
        legend: bool | str = True,
        marks: bool = True,
        scale_bar: bool | None = None,
        credit: bool | str = False,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise InputError(f"Unknown keyword {min(unknown)!r}. A map's style is set by {_STYLE}.")
        colors = matplotlib("colors")
        if color is not None and not colors.is_color_like(color):
            problem = f" must be a matplotlib colour, not {brief(color)}."
            raise InputError(Argument("color"), problem)
        if labels is not None:
            choice(labels, "labels", (True, False))
        self._vmax = None if vmax is None else number(vmax, "vmax")
        self._width = None if max_width is None else number(max_width, "max_width")
        if 0 in (self._vmax, self._width):
            name = "vmax" if self._vmax == 0 else "max_width"
            raise InputError(Argument(name), " must be above 0.")
        self._color, self._labels = color, labels
        self.title, self._legend = title, legend
        self._credit = credit_line(credit)
        self.network = DrawnGraph(G, pos, side)
        self._marks, self._scale_bar = choice(marks, "marks", (True, False)), scale_bar
        if scale_bar and self.network.metres is None:
            raise InputError("A scale bar needs coordinates in a known unit.", SET_CRS)
        self.is_large = len(self.network.sizes) >= _LARGE

    def size(self, inches: float) -> tuple[float, float]:
        """Return a map's size with room for a title. It covers about a square of `inches`."""
        shape = np.maximum(self.network.extent / self.network.extent.max(), 0.3)
        width, height = inches * shape * min(shape.prod() ** -0.5, 1.3 if shape[1] < 1 else 1.1)
        return float(width), float(height) + 0.3

    def page(self) -> tuple[float, float]:
        """Return the inches of a figure with one map and its legend."""
        width, height = self.size(8.5 if self.is_large else 5.5)
        return max(width, 6.0), height + 0.5

    def fit(self, ax: "Axes", overlays: list[Overlay]) -> None:
        """Choose the scale for these overlays, on axes of this size. Lengths are in points."""
        network, on_edges, points = self.network, overlays[0].on_edges, room(ax)
        zoom = (points / network.extent).min()
        spacing = zoom * network.spacing

        # The widest line is a seventh of the usual edge's length, within what suits such axes.
        widest = np.clip(0.14 * spacing, np.clip(points.max() / 100, 2.5, 5), 9)
        ramp = overlays[0].is_traffic or len(network.points) > MOST_TO_TELL_APART
        self._scale = scale = _Scale(overlays, self._vmax, self._width or float(widest), ramp)
        if self._width is None:
            scale.widest /= max(1.0, *(self._crowding(overlay, zoom) for overlay in overlays))
        self._outline_width = float(np.clip(spacing / 12, 0.3, 0.8))

        # Nodes are rings around short names, or else dots. The junctions of a town are neither.
        nodes = network.scan.nodes
        are_distinct = len(nodes) <= (_MOST_NAMES if network.is_map else MOST_TO_TELL_APART)
        self._font = float(np.clip(spacing / 7, 5.5, 9))
        if self._labels is not None:
            self._name_count = len(nodes) if self._labels else 0
        elif len(nodes) <= _MOST_NAMES and spacing > _ROOM_FOR_NAMES:
            self._name_count = len(nodes)
        else:
            self._name_count = _HEAVIEST if are_distinct and not network.is_map else 0
        self._has_rings = (
            on_edges
            and self._name_count == len(nodes)
            and all(len(str(node)) <= 2 for node in nodes)
        )
        self._radius = 0.85 * self._font if self._has_rings else 1.5 * are_distinct

        # The margin that lines, discs and names need depends on the size of the axes.
        overhang = max(scale.widest * (1.3 if on_edges else 1.75), self._radius + 1)
        if self._name_count and not self._has_rings:
            overhang += self._font
        self._zoom = (np.maximum(points - 2 * overhang, points / 2) / network.extent).min()
        self._margin = overhang / self._zoom / network.square

    def _crowding(self, overlay: Overlay, zoom: float) -> float:
        """Return how many times too wide the overlay would be drawn, at `zoom` points per unit."""
        network, shown = self.network, self._scale.shown(overlay.values)
        widths = self._scale.widths(overlay.values[shown])
        if overlay.on_edges:
            cover = (widths * network.lengths[shown]).sum() / (zoom * network.extent.max() ** 2)
            return min(float(cover) / _MOST_COVER, 3.0)
        usual = np.sqrt((widths**2).sum() / len(network.points))
        # In an embedding, a node has others much nearer than its neighbours in the graph.
        apart = min(network.spacing, 1.5 * network.extent.max() / np.sqrt(len(network.points)))
        return float(usual / max(0.6 * zoom * apart, 2.0))

    def background(self, ax: "Axes") -> None:
        """Set up the axes, and draw the nodes."""
        network = self.network
        (left, bottom), (right, top) = network.low - self._margin, network.high + self._margin
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=network.aspect)
        ax.set_axis_off()
        if self._radius:
            rim = INK if self._has_rings else "#999999"
            style: Any = {"c": "white", "edgecolors": rim, "linewidths": 0.6, "zorder": 3}
            ax.scatter(network.points[:, 0], network.points[:, 1], (2 * self._radius) ** 2, **style)

    def draw(self, ax: "Axes", overlay: Overlay) -> list[Any]:
        """Draw the edges, the values with the largest on top, and names. Return their artists."""
        from ._arrows import Arrows

        scale, network = self._scale, self.network
        faint: Any = {"color": FAINT, "lw": self._outline_width, "zorder": 1, "snap": False}
        (outline,) = ax.plot(*network.outline(overlay.step).T, **faint)
        order = scale.shown(overlay.values)
        widths = scale.widths(overlay.values[order])
        colors = scale.colors(overlay.values[order], self._tone(overlay.color))
        size = len(network.points)
        radii, fills = np.full(size, self._radius), np.ones((size, 3))
        artist: Any
        if overlay.on_edges:
            clearance = self._radius and self._radius + 1.5
            gap = min(0.4, scale.widest / 16)
            artist = Arrows(network.lines.only(order), widths, colors, network.side, clearance, gap)
            ax.add_collection(artist, autolim=False)
            ends = np.append(network.scan.tail[order], network.scan.head[order])
            weights = group_sum(np.tile(abs(overlay.values[order]), 2), ends, size)
        else:
            x, y = network.points[order].T
            # A white rim parts discs that overlap, but the rims of a crowd would wash it out.
            rim = widths / 30 if len(order) <= MOST_TO_TELL_APART else 0
            rims: Any = {"edgecolors": "white", "linewidths": rim}
            artist = ax.scatter(x, y, widths**2, colors, zorder=3.5, **rims)
            radii[order], fills[order] = np.maximum(widths / 2, self._radius), colors
            weights = group_sum(abs(overlay.values[order]), order, size)
        names = [
            self._name(ax, label, fills[label.node], weights[label.node] > 0)
            for label in self._placed(weights, radii)[::-1]
        ]
        marks = [ax.plot(*overlay.marks[kind].T, **look)[0] for kind, look in self._looks(overlay)]
        return [outline, artist, *names, *marks]

    def _looks(self, overlay: Overlay) -> list[tuple[str, dict[str, Any]]]:
        """Return each kind of mark that an overlay has, and how it is drawn."""
        looks = []
        for kind, points in overlay.marks.items():
            if self._marks and len(points):
                marker, size, fill, rim = _MARKS[kind]
                size *= 0.65 if len(points) > _MANY else 1.0
                colors = {"mfc": fill, "mec": rim, "mew": size / 7}
                looks.append(
                    (kind, {"ls": "", "marker": marker, "ms": size, "zorder": 4, **colors})
                )
        return looks

    def _placed(self, weights: Floats, radii: Floats) -> list[Label]:
        """Choose the nodes to name, the heaviest first, and the places of their names."""
        network, everyone = self.network, self._name_count == len(weights)
        order = np.argsort(-weights, kind="stable")[: self._name_count]
        if not everyone:
            order = order[weights[order] > 0]
        if self._has_rings or len(weights) > MOST_TO_TELL_APART:  # One zooms in to read so many.
            return [Label(node, np.zeros(2), self._has_rings) for node in order]
        halves = [half_size(str(network.scan.nodes[node]), self._font) for node in order]
        points = network.points * network.square * self._zoom
        return list(place_labels(points, radii, order, halves, insist=everyone))

    def _name(self, ax: "Axes", label: Label, fill: Floats, used: bool) -> Any:
        """Print a name: white on a dark disc, and grey where the node holds nothing."""
        ink = INK if used or self._has_rings else "#888888"
        return ax.annotate(
            str(self.network.scan.nodes[label.node]),
            self.network.points[label.node],
            tuple(label.offset),
            textcoords="offset points",
            ha="center",
            va="center_baseline",
            color="white" if label.inside and fill.mean() < 0.62 else ink,
            fontsize=self._font,
            bbox=None if label.inside else _BACKING,
            zorder=4,
            **PLAIN,
        )

    def legend(self, owner: Any, overlay: Overlay, grey: bool = False, **place: Any) -> None:
        """Explain the scale, in `grey` where it stands for several colours."""
        if self._legend:
            unit = self._legend if isinstance(self._legend, str) else overlay.unit
            unit += " (sums shared out)" if overlay.has_sums else ""
            line, tone = matplotlib("lines").Line2D, self._tone(INK if grey else overlay.color)
            marks = [(line([], [], **look), kind) for kind, look in self._looks(overlay)]
            self._scale.legend(owner, unit, tone, marks, **place)

    def scale_bar(self, ax: "Axes", overlay: Overlay) -> None:
        """Draw a bar of a round length, up to a fifth of the map's width, in the lower left."""
        metres = self.network.metres
        if not (overlay.is_traffic if self._scale_bar is None else self._scale_bar) or not metres:
            return
        fifth = self.network.extent[0] * metres / 5
        length = max(value for value in _ladder(fifth) if value <= fifth)
        label = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
        bar = require("mpl_toolkits.axes_grid1.anchored_artists", "plot").AnchoredSizeBar
        style = {"frameon": False, "color": INK, "label_top": True, "fontproperties": {"size": 8}}
        ax.add_artist(bar(ax.transData, length / metres, label, "lower left", **style))

    def credit(self, ax: "Axes") -> None:
        """Print the credit for the map's data in the lower right corner."""
        if self._credit:
            corner: Any = {"ha": "right", "va": "bottom", "transform": ax.transAxes, "zorder": 5}
            ax.text(
                1, 0, self._credit, fontsize=7, color="#555555", bbox=_BACKING, **corner, **PLAIN
            )

    def map(self, ax: "Axes", overlay: Overlay) -> list[Any]:
        """Draw a whole map on the scale that `fit` chose, and return what `draw` does."""
        self.background(ax)
        self.legend(ax, overlay, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=0.2)
        self.credit(ax)
        self.scale_bar(ax, overlay)
        if title := overlay.title if self.title is None else str(self.title):
            ax.set_title(title, **PLAIN)
        return self.draw(ax, overlay)

    def _tone(self, default: str) -> Any:
        return default if self._color is None else self._color


class _Scale:
    """The widths and colours of values. The value `top` is drawn `widest` points wide.

    The overlays are all on edges, or all on nodes. With `ramp`, the sum of all commodities changes
    its hue as well as its strength.
    """

    def __init__(
        self, overlays: list[Overlay], top: float | None, widest: float, ramp: bool
    ) -> None:
        self._on_edges, self._signed, self._ramp = overlays[0].on_edges, overlays[0].signed, ramp
        self.top, self.widest = top or max(map(_usual_top, overlays)) or 1.0, widest
        self._clipped = max(overlay.largest for overlay in overlays) > self.top * (1 + 1e-6)
        if self._clipped and top is None:  # The legend prints this value, so it is rounded.
            self.top = float(f"{self.top:.2g}")

    def shown(self, values: Floats) -> Ints:
        """Return the positions of the values that are worth drawing, from small to large.

        Among values that look equal, those of one sign come together, to be drawn as one bundle.
        """
        order = np.lexsort((abs(values), values > 0, np.round(200 * np.sqrt(self._shares(values)))))
        return order[abs(values[order]) >= min(0.5, _FAINTEST * self.top)]

    def widths(self, values: Floats) -> Floats:
        """Return a line's width or a disc's diameter, in points."""
        if self._on_edges:
            return np.maximum(self.widest * self._shares(values), min(_HAIRLINE, self.widest / 12))
        return np.maximum(_DISC * self.widest * np.sqrt(self._shares(values)), 0.8)

    def colors(self, values: Floats, color: Any) -> Floats:
        """Return paler tints of `color` for smaller values. Differences have their own two."""
        rgb, level = matplotlib("colors").to_rgb, np.sqrt(self._shares(values))
        if self._ramp and not self._signed and color is ALL_COLOR:
            stops, channels = np.linspace(0, 1, len(RAMP)), np.transpose(list(map(rgb, RAMP)))
            return np.column_stack([np.interp(level, stops, channel) for channel in channels])
        full = np.where(values[:, None] > 0, rgb(MORE), rgb(FEWER)) if self._signed else rgb(color)
        strength = 0.35 + 0.65 * level[:, None]
        return np.clip(1 - strength * (1 - np.array(full)), 0, 1)

    def legend(self, owner: Any, unit: str, color: Any, marks: list[Any], **place: Any) -> None:
        """Show a few round values as they are drawn, and then the entries `marks`."""
        below = [value for value in _ladder(self.top) if value <= self.top * (1 + 1e-6)]
        values = np.array([below[-4], below[-2], self.top if self._clipped else below[-1]])
        if self._ramp and self.top > 1.5 * values[-1] and not self._signed:
            values = np.append(values, below[-1] * math.floor(2 * self.top / below[-1]) / 2)
        if self._signed:
            values = np.concatenate([-values[:0:-1], values[1:]])
        line, widths = matplotlib("lines").Line2D, self.widths(values)
        entries = [(line([], [], ls=""), unit)]
        for value, width, tint in zip(values, widths, self.colors(values, color), strict=True):
            stroke = {"lw": width, "solid_capstyle": "butt", "snap": False}
            disc = {"ls": "", "marker": "o", "ms": width, "mew": 0}
            handle = line([], [], color=tint, **(stroke if self._on_edges else disc))
            entries.append((handle, self._label(value)))
        entries += marks
        radius = 0.0 if self._on_edges else widths.max() / 18  # The unit is the font's height.
        pads = {"borderpad": max(0.4, radius), "handlelength": max(2.0, 2 * radius)}
        gaps = {"columnspacing": 1.2, "handletextpad": 0.5}
        needed = sum(5 * len(label) + 9 * (pads["handlelength"] + 1.7) for _, label in entries)
        if needed <= 1.25 * room(owner)[0]:  # One row may reach into the gaps beside the axes.
            add_legend(owner, entries, ncols=len(entries), **pads, **gaps, **place)
        else:
            columns = 2 if self._signed else 3
            add_legend(owner, entries[1:], title=unit, ncols=columns, **pads, **gaps, **place)

    def _label(self, value: float) -> str:
        size = abs(value)
        sign = ("+" if value > 0 else "−") * self._signed
        more = " or beyond" if self._signed else " or more"
        text = f"{size:,.0f}" if 1000 <= size < 1e12 else f"{size:.4g}"
        return sign + text + (more if self._clipped and size == self.top else "")

    def _shares(self, values: Floats) -> Floats:
        return np.minimum(abs(values), self.top) / self.top


def _usual_top(overlay: Overlay) -> float:
    """Return the largest value, unless a few outliers would turn all others into hairlines.

    A dead end that collects traffic is such an outlier, but a selected place is not.
    """
    sizes = abs(overlay.values)
    sizes = sizes[sizes > 1e-3 * overlay.largest]
    if len(sizes) < _MANY or "selected place" in overlay.marks:
        return overlay.largest
    most = float(np.quantile(sizes, 0.99))
    cap = min(value for value in _ladder(most) if value >= most)
    return cap if overlay.largest > 1.5 * cap else overlay.largest


def _ladder(near: float) -> list[float]:
    """Return 1, 2 and 5 times the powers of ten around `near`."""
    power = math.floor(math.log10(near))
    return [float(f"{m}e{e}") for e in range(power - 2, power + 2) for m in (1, 2, 5)]
