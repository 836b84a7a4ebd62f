"""Edges drawn beside their street, each with half an arrowhead. Importing this needs matplotlib."""

from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.collections import LineCollection, PolyCollection

from .._core.arrays import Floats, ratio

_SHORTEST_ARROW = 16.0
"""A lane of fewer points gets no arrowhead, until it is zoomed into."""


class Lanes(LineCollection):
    """Widths and offsets are in points, so the shapes are worked out again for each view.

    `side` is 1 for the right of the direction of travel and -1 for the left. `clearance` is the
    points left free at both ends, for the nodes, and `gap` those between a lane and its street.
    """

    def __init__(
        self,
        lines: list[Floats],
        widths: Floats,
        colors: Floats,
        side: int,
        clearance: float,
        gap: float,
    ) -> None:
        super().__init__(
            lines, linewidths=widths, colors=colors, capstyle="round", joinstyle="round", zorder=2
        )
        self.set_snap(False)
        self.heads = PolyCollection([], linewidths=0, snap=False)
        self._vertices = np.concatenate([np.zeros((0, 2)), *lines])
        sizes = np.array([len(line) for line in lines], dtype=int)
        self._owner = np.repeat(np.arange(len(lines)), sizes)
        self._first, self._last = np.cumsum(sizes) - sizes, np.cumsum(sizes) - 1
        self._widths, self._side, self._clearance = widths, side, clearance
        self._gap = gap
        self._view: Any = None

    @allow_rasterization
    def draw(self, renderer: Any) -> None:
        if not (self.get_visible() and len(self._widths)):
            return
        transform, pixels = self.get_transform(), renderer.points_to_pixels(1.0)
        centre = transform.transform(self._vertices) / pixels
        if not np.array_equal(centre, self._view):
            self._view, back = centre, transform.inverted()
            lanes, heads, self._headed = self._shapes(centre)
            self.set_segments(np.split(back.transform(lanes * pixels), self._first[1:]))
            corners: Any = back.transform(heads.reshape(-1, 2) * pixels).reshape(-1, 3, 2)
            self.heads.set_verts(corners)
        if self._headed.any():
            colors = np.broadcast_to(np.asarray(self.get_edgecolor()), (len(self._widths), 4))
            self.heads.set(
                figure=self.figure,
                transform=transform,
                clip_box=self.get_clip_box(),
                clip_on=self.get_clip_on(),
                facecolor=colors[self._headed],
            )
            self.heads.draw(renderer)
        super().draw(renderer)

    def _shapes(self, centre: Floats) -> tuple[Floats, Floats, Any]:
        """Return the lanes' vertices, the arrowheads and which lanes have one, all in points."""
        owner, widths = self._owner, self._widths
        step = np.diff(centre, axis=0, append=centre[-1:])
        step[self._last] = 0
        after = self._outward(step)
        both = after + np.roll(after, 1, axis=0)
        # The mitre of two unit normals, cut short at sharp corners.
        size = np.hypot(*both.T)[:, None]
        corner = (after.any(axis=1) & np.roll(after.any(axis=1), 1))[:, None]
        mitre = _unit(both) * np.where(corner, 2 / np.maximum(size, 1.4), 1)
        lane = centre + mitre * (self._gap + widths / 2)[owner, None]

        gaps = np.hypot(*np.diff(lane, axis=0, prepend=lane[:1]).T)
        gaps[self._first] = 1.0  # keeps one lane's end apart from the next one's start
        along = np.cumsum(gaps)
        start, stop = along[self._first], along[self._last]
        trim = np.minimum(self._clearance, (stop - start) / 4)
        start, stop = start + trim + np.minimum(trim, widths / 2), stop - trim
        head = np.minimum(3.5 + 1.3 * widths, 0.75 * (stop - start))
        headed = (head > 0.7 * widths) & (
            stop - start > (4 if self._clearance else _SHORTEST_ARROW)
        )
        neck = stop - head * headed

        def at(distance: Floats) -> Floats:
            return np.column_stack([np.interp(distance, along, column) for column in lane.T])

        base, tip, width = at(neck[headed]), at(stop[headed]), widths[headed, None]
        out = self._outward(tip - base)
        heads = [base - out * width / 2, tip - out * width / 2, base + out * (1.7 + 0.95 * width)]
        return at(np.clip(along, start[owner], neck[owner])), np.stack(heads, axis=1), headed

    def _outward(self, direction: Floats) -> Floats:
        return _unit(direction)[:, ::-1] * (self._side, -self._side)


def _unit(vectors: Floats) -> Floats:
    return ratio(vectors, np.hypot(*vectors.T)[:, None])
