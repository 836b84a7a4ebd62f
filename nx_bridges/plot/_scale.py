"""How a value becomes a width and a colour, and the legend that says so."""

import math
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from ._figures import ALL_COLOR, FEWER, MORE, add_legend, matplotlib, room
from ._layers import Layer

_HAIRLINE = 0.35
"""The thinnest line, in points, that a screen still shows."""
_DISC = 3.5
"""The largest disc's diameter, in widths of the widest line. The two then look equally heavy."""
_FAINTEST = 0.005
"""A value under this share of the top is left out, unless it rounds to at least one agent."""
_MANY = 300
"""From this many values on, the top hundredth is a few outliers and not a single value."""
_RAMP = "#f2cf8d", "#ee8f5e", "#c9457a", "#7b2583", "#35145c"
"""From little to much, ever darker. Thin lines differ more to the eye by hue than by width."""


class Scale:
    """`top` is drawn `widest` points wide. The layers are all on edges, or all on nodes.

    With `ramp`, the sum of all commodities changes its hue as well as its strength.
    """

    def __init__(self, layers: list[Layer], top: float | None, widest: float, ramp: bool) -> None:
        self._on_edges, self._signed, self._ramp = layers[0].on_edges, layers[0].signed, ramp
        self.top, self.widest = top or max(map(_usual_top, layers)) or 1.0, widest
        self._clipped = max(layer.largest for layer in layers) > self.top * (1 + 1e-6)
        if self._clipped and top is None:  # the legend names it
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
            stops, channels = np.linspace(0, 1, len(_RAMP)), np.transpose(list(map(rgb, _RAMP)))
            return np.column_stack([np.interp(level, stops, channel) for channel in channels])
        full = np.where(values[:, None] > 0, rgb(MORE), rgb(FEWER)) if self._signed else rgb(color)
        strength = 0.35 + 0.65 * level[:, None]
        return np.clip(1 - strength * (1 - np.array(full)), 0, 1)

    def legend(self, owner: Any, unit: str, color: Any, **place: Any) -> None:
        """Show a few round values as they are drawn."""
        below = [value for value in _ladder(self.top) if value <= self.top * (1 + 1e-6)]
        values = np.array([below[-4], below[-2], self.top if self._clipped else below[-1]])
        if self._ramp and self.top > 1.5 * values[-1] and not self._signed:  # the darkest hue too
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
        radius = 0.0 if self._on_edges else widths.max() / 18  # in heights of the legend's font
        pads = {"borderpad": max(0.4, radius), "handlelength": max(2.0, 2 * radius)}
        gaps = {"columnspacing": 1.2, "handletextpad": 0.5}
        needed = sum(5 * len(label) + 9 * (pads["handlelength"] + 1.7) for _, label in entries)
        if needed <= 1.25 * room(owner)[0]:  # it may reach into the gaps beside the axes
            add_legend(owner, entries, ncols=len(entries), **pads, **gaps, **place)
        else:
            columns = 2 if self._signed else 3
            add_legend(owner, entries[1:], title=unit, ncols=columns, **pads, **gaps, **place)

    def _label(self, value: float) -> str:
        size = abs(value)
        sign = ("+" if value > 0 else "−") * self._signed
        more = " or beyond" if self._signed else " or more"
        text = f"{size:,.0f}" if 1000 <= size < 1e12 else f"{size:.4g}"
        return sign + text + more * bool(self._clipped and size == self.top)

    def _shares(self, values: Floats) -> Floats:
        return np.minimum(abs(values), self.top) / self.top


def _usual_top(layer: Layer) -> float:
    """Return the largest value, unless a few outliers would turn all others into hairlines.

    A dead end that collects traffic is such an outlier.
    """
    sizes = abs(layer.values)
    sizes = sizes[sizes > 1e-3 * layer.largest]
    if len(sizes) < _MANY:
        return layer.largest
    most = float(np.quantile(sizes, 0.99))
    cap = min(value for value in _ladder(most) if value >= most)
    return cap if layer.largest > 1.5 * cap else layer.largest


def _ladder(near: float) -> list[float]:
    """Return 1, 2 and 5 times the powers of ten around `near`."""
    power = math.floor(math.log10(near))
    return [float(f"{m}e{e}") for e in range(power - 2, power + 2) for m in (1, 2, 5)]
