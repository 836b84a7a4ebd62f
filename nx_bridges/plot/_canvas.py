"""Put ink on matplotlib's axes.

First comes what all pictures share: axes, legends, and text that is never read as markup. Then a
`Canvas` draws overlays on a graph, a `_Scale` turns their values into widths and colours, and
`_place_labels` finds room for the nodes' names. All lengths on the page are in points.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints, group_sum
from .._utils.errors import InputError, arg, brief, require
from .._utils.values import choice, number
from ..bridge._graph import Scan
from ..roads._geometry import SET_CRS
from ._overlays import ALL_COLOR, MOST_TO_TELL_APART, DrawnGraph, Overlay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#333333"
_FAINT = "#d3d3d3"
_MORE, _FEWER = "#c22a1e", "#1f63ad"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""These settings print text as it is. In a user's names, "$" and "_" are no markup."""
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
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
"""The places beside a disc, the most readable first: above, below, right, left, the corners."""
_GAP = 1.0
"""The room between a disc and its name, in points."""
_DOT = 2.0
"""The radius, in points, of a disc so small that a name may pass over it."""


# What all pictures share


def matplotlib(module: str) -> Any:
    """Return one of matplotlib's modules."""
    return require(f"matplotlib.{module}", "plot")


def axes_for(ax: Any, size: tuple[float, float]) -> "Axes":
    """Return the user's axes, or those of a new figure of `size` inches."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputError(f"{arg('ax')} must be matplotlib axes, not {brief(ax)}.")
    return ax


def _room(owner: Any) -> Floats:
    """Return the width and height, in points, that axes or a figure may take up."""
    share = owner.get_position(original=True).size if hasattr(owner, "get_position") else 1.0
    return np.multiply(share, owner.figure.bbox.size) * 72 / owner.figure.dpi


def add_legend(owner: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """Give axes or a figure a legend of ``(handle, label)``.

    The labels go in afterwards, because matplotlib drops one that starts with an underscore.
    """
    handles = [handle for handle, _ in entries]
    legend = owner.legend(handles, ["-"] * len(entries), frameon=False, fontsize=9, **options)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)
    legend.get_title().set(fontsize=9, **PLAIN)


# Maps


def credit_line(credit: bool | str) -> str:
    """Return the user's own text, OpenStreetMap's line for True, or nothing for False."""
    return credit if isinstance(credit, str) else OSM_CREDIT if credit else ""


def is_from_osm(scan: Scan) -> bool:
    """Say whether the edges have OpenStreetMap's ids, or a class of road that only it has."""
    edges = scan.edge_items()
    has_ids = not edges.names.isdisjoint(("osmid", "osm_id", "osm_way_id"))
    return has_ids or "living_street" in map(str, edges.values("highway"))


def _above_zero(value: Any, name: str) -> float | None:
    converted = None if value is None else number(value, name)
    if converted == 0:
        raise InputError(f"{arg(name)} must be above 0.")
    return converted


class _Label(NamedTuple):
    """A node, the offset in points from it to its name, and whether the name is inside its disc."""

    node: int
    offset: Floats
    inside: bool


class _Style(NamedTuple):
    """The keywords that every map takes, which `flow_map` documents."""

    pos: Any = None
    vmax: float | None = None
    max_width: float | None = None
    color: Any = None
    side: str = "right"
    labels: bool | None = None
    title: str | None = None
    legend: bool | str = True
    marks: bool = True
    scale_bar: bool | None = None
    credit: bool | str = False


class Canvas:
    """A graph with a style. All that it draws is on one scale."""

    def __init__(self, G: Any, **keywords: Any) -> None:
        if unknown := keywords.keys() - _Style._fields:
            known = ", ".join(_Style._fields)
            raise InputError(f"Unknown keyword {min(unknown)!r}: a map's style is set by {known}.")
        self.style = style = _Style(**keywords)
        colors = matplotlib("colors")  # If the extra is missing, that is the first thing to say.
        if (color := style.color) is not None and not colors.is_color_like(color):
            raise InputError(f"{arg('color')} must be a matplotlib colour, not {brief(color)}.")
        if style.labels is not None:
            choice(style.labels, "labels", (True, False))
        choice(style.marks, "marks", (True, False))
        self._vmax = _above_zero(style.vmax, "vmax")
        self._width = _above_zero(style.max_width, "max_width")
        self.network = DrawnGraph(G, style.pos, style.side)
        if style.scale_bar and self.network.metres is None:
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
        """Choose the scale for these overlays, on axes of this size."""
        network = self.network
        on_edges = overlays[0].on_edges
        points = _room(ax)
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
        if self.style.labels is not None:
            self._name_count = len(nodes) if self.style.labels else 0
        elif len(nodes) <= _MOST_NAMES and spacing > _ROOM_FOR_NAMES:
            self._name_count = len(nodes)
        else:
            self._name_count = _HEAVIEST if are_distinct and not network.is_map else 0
        names_all = on_edges and self._name_count == len(nodes)
        self._has_rings = names_all and all(len(str(node)) <= 2 for node in nodes)
        self._radius = 0.85 * self._font if self._has_rings else 1.5 * are_distinct

        # The margin that lines, discs and names need depends on the size of the axes.
        overhang = max(scale.widest * (1.3 if on_edges else 1.75), self._radius + 1)
        if self._name_count and not self._has_rings:
            overhang += self._font
        self._zoom = (np.maximum(points - 2 * overhang, points / 2) / network.extent).min()
        self._margin = overhang / self._zoom / network.square

    def _crowding(self, overlay: Overlay, zoom: float) -> float:
        """Return how many times too wide the overlay would be drawn, at `zoom` points per unit."""
        network = self.network
        shown = self._scale.shown(overlay.values)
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
        left, bottom = network.low - self._margin
        right, top = network.high + self._margin
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=network.aspect)
        ax.set_axis_off()
        if self._radius:
            rim = INK if self._has_rings else "#999999"
            style: Any = {"c": "white", "edgecolors": rim, "linewidths": 0.6, "zorder": 3}
            ax.scatter(network.points[:, 0], network.points[:, 1], (2 * self._radius) ** 2, **style)

    def draw(self, ax: "Axes", overlay: Overlay) -> list[Any]:
        """Draw the edges, the values with the largest on top, and names. Return their artists."""
        network = self.network
        faint: Any = {"color": _FAINT, "lw": self._outline_width, "zorder": 1, "snap": False}
        (outline,) = ax.plot(*network.outline(overlay.step).T, **faint)
        order = self._scale.shown(overlay.values)
        values = overlay.values[order]
        widths = self._scale.widths(values)
        colors = self._scale.colors(values, self._tone(overlay.color))

        # A node's name goes by what the node weighs, and by the size and the colour of its disc.
        size = len(network.points)
        radii = np.full(size, self._radius)
        fills = np.ones((size, 3))
        artist: Any
        if overlay.on_edges:
            from ._arrows import Arrows

            clearance = self._radius + 1.5 if self._radius else 0.0
            gap = min(0.4, self._scale.widest / 16)
            artist = Arrows(network.lines.only(order), widths, colors, network.side, clearance, gap)
            ax.add_collection(artist, autolim=False)
            ends = np.append(network.scan.tail[order], network.scan.head[order])
            weights = group_sum(np.tile(abs(values), 2), ends, size)
        else:
            x, y = network.points[order].T
            # A white rim parts discs that overlap, but the rims of a crowd would wash it out.
            rim = widths / 30 if len(order) <= MOST_TO_TELL_APART else 0
            rims: Any = {"edgecolors": "white", "linewidths": rim}
            artist = ax.scatter(x, y, widths**2, colors, zorder=3.5, **rims)
            radii[order] = np.maximum(widths / 2, self._radius)
            fills[order] = colors
            weights = group_sum(abs(values), order, size)
        names = [
            self._name(ax, label, fills[label.node], weights[label.node] > 0)
            for label in self._placed(weights, radii)[::-1]
        ]
        looks = self._looks(overlay)
        marks = [ax.plot(*overlay.marks[kind].T, **look)[0] for kind, look in looks.items()]
        return [outline, artist, *names, *marks]

    def _looks(self, overlay: Overlay) -> dict[str, dict[str, Any]]:
        """Return each kind of mark that an overlay has, and how it is drawn."""
        looks = {}
        for kind, points in overlay.marks.items():
            if self.style.marks and len(points):
                marker, size, fill, rim = _MARKS[kind]
                size *= 0.65 if len(points) > _MANY else 1.0
                colors = {"mfc": fill, "mec": rim, "mew": size / 7}
                looks[kind] = {"ls": "", "marker": marker, "ms": size, "zorder": 4, **colors}
        return looks

    def _placed(self, weights: Floats, radii: Floats) -> list[_Label]:
        """Choose the nodes to name, the heaviest first, and the places of their names."""
        network = self.network
        everyone = self._name_count == len(weights)
        order = np.argsort(-weights, kind="stable")[: self._name_count]
        if not everyone:
            order = order[weights[order] > 0]
        if self._has_rings or len(weights) > MOST_TO_TELL_APART:  # One zooms in to read so many.
            return [_Label(node, np.zeros(2), self._has_rings) for node in order]
        halves = [_half_size(str(network.scan.nodes[node]), self._font) for node in order]
        points = network.points * network.square * self._zoom
        return list(_place_labels(points, radii, order, halves, insist=everyone))

    def _name(self, ax: "Axes", label: _Label, fill: Floats, used: bool) -> Any:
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
        if legend := self.style.legend:
            unit = legend if isinstance(legend, str) else overlay.unit
            unit += " (sums shared out)" if overlay.has_sums else ""
            line = matplotlib("lines").Line2D
            tone = self._tone(INK if grey else overlay.color)
            marks = [(line([], [], **look), kind) for kind, look in self._looks(overlay).items()]
            self._scale.legend(owner, unit, tone, marks, **place)

    def corners(self, ax: "Axes", overlay: Overlay) -> None:
        """Print the credit for the map's data in the lower right, and a scale bar in the left."""
        if credit := credit_line(self.style.credit):
            corner: Any = {"ha": "right", "va": "bottom", "transform": ax.transAxes, "zorder": 5}
            ax.text(1, 0, credit, fontsize=7, color="#555555", bbox=_BACKING, **corner, **PLAIN)
        metres = self.network.metres
        has_bar = overlay.is_traffic if self.style.scale_bar is None else self.style.scale_bar
        if not (has_bar and metres):
            return
        fifth = self.network.extent[0] * metres / 5  # The bar has a round length, up to this.
        length = max(value for value in _ladder(fifth) if value <= fifth)
        label = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
        bar = require("mpl_toolkits.axes_grid1.anchored_artists", "plot").AnchoredSizeBar
        look = {"frameon": False, "color": INK, "label_top": True, "fontproperties": {"size": 8}}
        ax.add_artist(bar(ax.transData, length / metres, label, "lower left", **look))

    def prepare(self, ax: "Axes", overlays: list[Overlay]) -> None:
        """Draw all of a single map that stays the same from one of these overlays to the next."""
        self.fit(ax, overlays)
        self.background(ax)
        self.legend(ax, overlays[0], loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=0.2)
        self.corners(ax, overlays[0])

    def _tone(self, default: str) -> Any:
        return default if self.style.color is None else self.style.color


class _Scale:
    """The widths and colours of values. The value `top` is drawn `widest` points wide.

    The overlays are all on edges, or all on nodes. With `ramp`, the sum of all commodities changes
    its hue as well as its strength.
    """

    def __init__(
        self, overlays: list[Overlay], top: float | None, widest: float, ramp: bool
    ) -> None:
        self._on_edges = overlays[0].on_edges
        self._signed = overlays[0].signed
        self._ramp = ramp
        self.widest = widest
        self.top = top or max(map(_usual_top, overlays)) or 1.0
        self._clipped = max(overlay.largest for overlay in overlays) > self.top * (1 + 1e-6)
        if self._clipped and top is None:  # The legend prints this value, so it is rounded.
            self.top = float(f"{self.top:.2g}")

    def shown(self, values: Floats) -> Ints:
        """Return the positions of the values that are worth drawing, from small to large.

        Among values that look equal, those of one sign come together, to be drawn as one bundle.
        """
        look = np.round(200 * np.sqrt(self._shares(values)))
        order = np.lexsort((abs(values), values > 0, look))
        return order[abs(values[order]) >= min(0.5, _FAINTEST * self.top)]

    def widths(self, values: Floats) -> Floats:
        """Return a line's width or a disc's diameter, in points."""
        if self._on_edges:
            return np.maximum(self.widest * self._shares(values), min(_HAIRLINE, self.widest / 12))
        return np.maximum(_DISC * self.widest * np.sqrt(self._shares(values)), 0.8)

    def colors(self, values: Floats, color: Any) -> Floats:
        """Return paler tints of `color` for smaller values. Differences have their own two."""
        rgb = matplotlib("colors").to_rgb
        level = np.sqrt(self._shares(values))
        if self._ramp and not self._signed and color is ALL_COLOR:
            stops = np.linspace(0, 1, len(RAMP))
            channels = np.transpose(list(map(rgb, RAMP)))
            return np.column_stack([np.interp(level, stops, channel) for channel in channels])
        is_more = values[:, None] > 0
        full = np.where(is_more, rgb(_MORE), rgb(_FEWER)) if self._signed else rgb(color)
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
        line = matplotlib("lines").Line2D
        widths = self.widths(values)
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
        if needed <= 1.25 * _room(owner)[0]:  # One row may reach into the gaps beside the axes.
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


# Where to print a node's name so that it cannot be taken for another node's


def _half_size(text: str, font: float) -> Floats:
    """Return half the width and height, in points, of plain text."""
    measure: Any = matplotlib("textpath").text_to_path.get_text_width_height_descent
    properties = matplotlib("font_manager").FontProperties(size=font)
    lines = text.split("\n")
    width = max(measure(line, properties, False)[0] for line in lines)
    return np.array([width + 1, font * len(lines)]) / 2


def _place_labels(
    points: Floats, radii: Floats, order: Ints, halves: list[Floats], insist: bool
) -> Iterator[_Label]:
    """Name the nodes in `order`, the heaviest first, so that these get the best places.

    `halves` has the `_half_size` of each name. A name goes inside its disc if it fits. Else it goes
    beside the disc, where no other node is nearer and it touches no other name, and no other disc
    or at least only small ones. Failing that it is centred on its node, but only with `insist` if
    it would touch another name. A node that a larger disc covers is not named.
    """
    taken = np.zeros((0, 2, 2))  # This holds the centre and half size of each name so far.
    for node, half in zip(order.tolist(), halves, strict=True):
        point, radius = points[node], radii[node]
        others = np.arange(len(points)) != node
        covering = others & (radii > radius) & (np.hypot(*(points - point).T) < radii)
        inside = np.hypot(*half) <= radius
        beside = _SIDES * ((radius + _GAP) / np.hypot(*_SIDES.T)[:, None] + half)
        offsets = np.vstack([np.zeros(2), beside])

        # Test each place: the node itself, then the sides.
        centres = (point + offsets)[:, None]
        to_others = abs(centres - points[others])
        touches = np.linalg.norm(np.maximum(to_others - half, 0), axis=2) <= radii[others]
        nearest = np.linalg.norm(to_others, axis=2).min(axis=1, initial=np.inf)
        is_clear = np.hypot(*offsets.T) < 0.85 * nearest  # The margin allows for shrinking axes.
        free = (abs(centres - taken[:, 0]) > half + taken[:, 1]).any(axis=2).all(axis=1)
        good = is_clear & free & ~(touches & (radii[others] > max(radius / 2, _DOT))).any(axis=1)
        good[0] = inside and free[0] and not covering.any()

        if good.any() or ((insist or free[0]) and not covering.any()):
            clean = good & ~touches.any(axis=1)
            offset = offsets[(clean if clean.any() and not good[0] else good).argmax()]
            taken = np.append(taken, [[point + offset, half]], axis=0)
            yield _Label(node, offset, bool(good[0]))
