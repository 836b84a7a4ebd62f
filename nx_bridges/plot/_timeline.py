"""What panels and animations run through: the steps or periods of a result, and its commodities."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._advice import Advice, Argument
from .._errors import InputError, brief
from .._export.tidy import is_periods
from .._results.flows import Flows, contents
from .._values import choice, is_mapping, whole
from ._network import DrawnGraph
from ._overlays import UNITS, Overlay, checked, no_steps, read_overlay

_MOST_PANELS, MOST_FRAMES = 200, 1000
"""The most periods that panels and an animation take. Both hold all their maps in memory."""


class Timeline:
    """A result as a sequence of *moments*: its steps, the names of its periods, or just None."""

    def __init__(self, result: Any, quantity: str | None) -> None:
        given = dict(result.items()) if is_mapping(result) and not is_periods(result) else result
        self.periods = given if is_periods(given) else {}
        self.first = checked(next(iter(self.periods.values()), result))
        self.is_steady = contents(self.first).is_steady
        usual = "flow" if self.is_steady else "counts"
        self._quantity = choice(usual if quantity is None else quantity, "quantity", tuple(UNITS))

    def moments(self, steps: Any, most: int | None = None) -> list[Any]:
        """Return every period, or the user's `steps`, or at most `most` evenly spread steps."""
        if self.periods and steps is not None:
            said = (
                " chooses among the steps of one result. To choose periods, pass a dict of those."
            )
            raise InputError(Argument("steps"), said)
        if len(self.periods) > (room := MOST_FRAMES if most is None else _MOST_PANELS):
            said = (
                f"There are {len(self.periods):,} periods, and this picture has room for {room:,}."
            )
            advice = "Pass a dict of some of them, or chart one street with profile."
            raise InputError(said, Advice(advice, key="python"))
        if self.is_steady and steps is not None:
            raise no_steps(Argument("steps"))
        if self.periods or self.is_steady:
            return list(self.periods) or [None]
        last = contents(self.first).chain.steps - (self._quantity == "flow")
        if steps is None:
            steps = np.linspace(0, last, min(most or last + 1, last + 1)).round()
        listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
        if not listed:
            said = f" must list the steps to draw, as in [0, {last}], not {brief(steps)}."
            raise InputError(Argument("steps"), said)
        return [whole(t, "Each of steps", 0, last) for t in listed]

    def overlay(self, network: DrawnGraph, moment: Any, commodity: Hashable) -> Overlay:
        """Return what is drawn of a commodity at one of the `moments`."""
        if not self.periods:
            return read_overlay(network, self.first, self._quantity, moment, commodity)
        result = checked(self.periods[moment])
        overlay = read_overlay(network, result, self._quantity, None, commodity)
        return replace(
            overlay, title=f"{moment}" if commodity is None else f"{commodity}, {moment}"
        )


def chosen_commodities(flows: Flows, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all. Over `most` become None, their sum."""
    if commodities is None:
        return list(flows.commodities) if 0 < len(flows.commodities) <= most else [None]
    is_one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if is_one or (isinstance(commodities, tuple) and commodities in flows.commodities):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        problem = " is empty. Name at least one, or pass None."
        raise InputError(Argument("commodities"), problem)
    for name in names:
        contents(flows).commodities.select(name, "commodities")
    return names
