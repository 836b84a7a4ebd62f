"""Where to print a node's name so that it cannot be taken for another node's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from ._figures import matplotlib

_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
"""The places beside a disc, the most readable first: above, below, right, left, the corners."""
_GAP = 1.0
"""The room between a disc and its name, in points."""
_DOT = 2.0
"""The radius, in points, of a disc so small that a name may pass over it."""


class Label(NamedTuple):
    """A node, the offset in points from it to its name, and whether the name is inside its disc."""

    node: int
    offset: Floats
    inside: bool


def half_size(text: str, font: float) -> Floats:
    """Return half the width and height, in points, of plain text."""
    measure: Any = matplotlib("textpath").text_to_path.get_text_width_height_descent
    properties = matplotlib("font_manager").FontProperties(size=font)
    lines = text.split("\n")
    width = max(measure(line, properties, False)[0] for line in lines)
    return np.array([width + 1, font * len(lines)]) / 2


def place_labels(
    points: Floats, radii: Floats, order: Ints, halves: list[Floats], insist: bool
) -> Iterator[Label]:
    """Name the nodes in `order`, the heaviest first, so that these get the best places.

    All lengths are in points, and `halves` has the `half_size` of each name. A name goes inside its
    disc if it fits. Else it goes beside the disc, where no other node is nearer and it touches no
    other name, and no other disc or at least only small ones. Failing that it is centred on its
    node, but only with `insist` if it would touch another name. A node that a larger disc covers is
    not named.
    """
    taken = np.zeros((0, 2, 2))  # This holds the centre and half size of each name so far.
    for node, half in zip(order.tolist(), halves, strict=True):
        point, radius, others = points[node], radii[node], np.arange(len(points)) != node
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
            yield Label(node, offset, bool(good[0]))
