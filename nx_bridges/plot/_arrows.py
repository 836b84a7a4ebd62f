"""Draw each direction of an edge on its own side, with half an arrowhead.

Importing this module needs matplotlib.
"""

from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.collections import LineCollection, PolyCollection

from .._core.arrays import Bools, Floats
from ..roads._geometry import Lines, interpolated, unit_vectors

_SHORTEST_ARROW = 16.0
"""The length in points that an arrow needs. Where most edges are shorter, as in a whole city, the
heads of the others would look like thorns, so none is drawn until the reader zooms in."""
_MOST_PATHS = 20_000
"""Each path costs matplotlib some 15 microseconds, so more lines than this are drawn in bundles."""
_BUNDLE = 1_000
"""The most lines in one path. The time to render a path grows faster than its length."""


class Arrows(LineCollection):
    """Lines with arrowheads. Their sizes are in points, so they are shaped anew for each view.

    `side` is 1 for the right of the direction of travel and -1 for the left. `clearance` is the
    room left for the nodes at both ends of a line, and `gap` is the room between a line and the
    middle of its street, both in points.
    """

    def __init__(
        self, lines: Lines, widths: Floats, colors: Floats, side: int, clearance: float, gap: float
    ) -> None:
        super().__init__([], capstyle="round", joinstyle="round", zorder=2)
        self.set_snap(False)
        self.heads = PolyCollection([], linewidths=0, snap=False)
        self._lines = lines
        self._widths = widths
        self._side = side
        self._clearance = clearance
        self._gap = gap
        self._shaped_for = np.zeros(0)
        """Where the vertices lay on the page when the arrows were last shaped."""
        self._leads = np.ones(len(widths), dtype=bool)
        """Which lines begin a path. Among very many, neighbours of one colour share a path."""
        if len(widths) > _MOST_PATHS:
            self._leads[:] = np.diff(np.round(255 * colors), axis=0, prepend=-1).any(axis=1)
            self._leads[::_BUNDLE] = True
        self.set(linewidth=widths[self._leads], color=colors[self._leads])
        self.set_segments(self._paths_of(lines.points))

    def _paths_of(self, vertices: Floats) -> list[Floats]:
        """Cut the vertices into a path for each bundle. Within one, NaN lifts the pen."""
        first = self._lines.first
        broken = np.insert(vertices, first[~self._leads], np.nan, axis=0)
        starts = (first + np.cumsum(~self._leads))[self._leads]
        return np.split(broken, starts)[1:]

    @allow_rasterization
    def draw(self, renderer: Any) -> None:
        if not (self.get_visible() and len(self._widths)):
            return
        transform = self.get_transform()
        pixels = renderer.points_to_pixels(1.0)
        centre = transform.transform(self._lines.points) / pixels
        if not np.array_equal(centre, self._shaped_for):
            self._shaped_for = centre
            back = transform.inverted()
            lines, heads, self._headed = self._shapes(centre)
            self.set_segments(self._paths_of(back.transform(lines * pixels)))
            corners: Any = back.transform(heads.reshape(-1, 2) * pixels).reshape(-1, 3, 2)
            self.heads.set_verts(corners)
        if self._headed.any():
            colors = np.broadcast_to(np.asarray(self.get_edgecolor()), (self._leads.sum(), 4))
            self.heads.set(
                figure=self.figure,
                transform=transform,
                clip_box=self.get_clip_box(),
                clip_on=self.get_clip_on(),
                facecolor=colors[np.cumsum(self._leads)[self._headed] - 1],
            )
            self.heads.draw(renderer)
        super().draw(renderer)

    def _shapes(self, centre: Floats) -> tuple[Floats, Floats, Bools]:
        """Return the lines' vertices, the arrowheads and which lines have one, all in points."""
        widths = self._widths
        first, last = self._lines.first, self._lines.last
        owner = np.repeat(np.arange(len(widths)), self._lines.sizes)

        # Move each vertex sideways along the mitre of its two normals, cut short at sharp corners.
        step = np.diff(centre, axis=0, append=centre[-1:])
        step[last] = 0
        after = self._outward(step)
        both = after + np.roll(after, 1, axis=0)
        size = np.hypot(*both.T)[:, None]
        corner = (after.any(axis=1) & np.roll(after.any(axis=1), 1))[:, None]
        mitre = unit_vectors(both) * np.where(corner, 2 / np.maximum(size, 1.4), 1)
        line = centre + mitre * (self._gap + widths / 2)[owner, None]

        # Measure along the lines where each one starts, meets its head, and stops.
        gaps = np.hypot(*np.diff(line, axis=0, prepend=line[:1]).T)
        gaps[first] = 1.0  # This keeps the end of a line apart from the next line.
        along = np.cumsum(gaps)
        start, stop = along[first], along[last]
        trim = np.minimum(self._clearance, (stop - start) / 4)
        start = start + trim + np.minimum(trim, widths / 2)
        stop = stop - trim
        head = np.minimum(3.5 + 1.3 * widths, 0.75 * (stop - start))
        long = stop - start > (4 if self._clearance else _SHORTEST_ARROW)
        headed = (head > 0.7 * widths) & long & (long.mean() > 0.25)
        neck = stop - head * headed

        # Half a head is a triangle: one side continues the line's inner edge, and a barb juts out.
        base = interpolated(neck[headed], along, line)
        tip = interpolated(stop[headed], along, line)
        width = widths[headed, None]
        outward = self._outward(tip - base)
        inner = outward * width / 2
        barb = outward * (1.7 + 0.95 * width)
        heads = np.stack([base - inner, tip - inner, base + barb], axis=1)
        return interpolated(np.clip(along, start[owner], neck[owner]), along, line), heads, headed

    def _outward(self, direction: Floats) -> Floats:
        return unit_vectors(direction)[:, ::-1] * (self._side, -self._side)
