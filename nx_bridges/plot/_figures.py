"""What all pictures share: axes, colours, and text that is never read as markup."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import Argument, InputError, brief, require
from ..bridge._view import View

# --------------------------------------------------------------------------------------------------
# What all pictures share: axes, colours, and text that is never read as markup.


if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL_COLOR = "#5b2a86"
PALETTE = ("#0b62a4", "#d1560a", "#0a8563", "#b8387f", "#8a6d00", "#1a9bb5", "#7a4a35", "#555555")
MORE, FEWER = "#c22a1e", "#1f63ad"
INK, FAINT = "#333333", "#d3d3d3"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""These settings print text as it is. In a user's names, "$" and "_" are no markup."""


def matplotlib(module: str) -> Any:
    """Return one of matplotlib's modules."""
    return require(f"matplotlib.{module}", "plot")


def color_of(view: View, commodity: Hashable) -> str:
    """Return the colour that a commodity has in every picture."""
    k = view.commodities.select(commodity)
    return ALL_COLOR if k is None else PALETTE[k % len(PALETTE)]


def axes_for(ax: Any, size: tuple[float, float]) -> "Axes":
    """Return the user's axes, or those of a new figure of `size` inches."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputError(Argument("ax"), f" must be matplotlib axes, not {brief(ax)}.")
    return ax


def room(owner: Any) -> Floats:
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


def finish_chart(ax: "Axes", title: str | None, default: str) -> "Axes":
    """Give a chart the user's title, or else `default`, and leave it open at the top and right."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(default if title is None else str(title), **PLAIN)
    return ax


# --------------------------------------------------------------------------------------------------
# Where to print a node's name so that it cannot be taken for another node's.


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
