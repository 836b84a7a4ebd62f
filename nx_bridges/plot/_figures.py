"""What all pictures share: axes, colours, and text that is never read as markup."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._advice import Argument
from .._core.arrays import Floats
from .._errors import InputError, brief
from .._optional import require
from .._results.flows import Flows, contents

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


def color_of(flows: Flows, commodity: Hashable) -> str:
    """Return the colour that a commodity has in every picture."""
    k = contents(flows).commodities.select(commodity)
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
