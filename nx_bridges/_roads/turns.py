"""How likely each turn is, from its angle and the road that it enters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._advice import Argument, Message
from .._core.arrays import Bools, Floats, group_sum
from .._errors import InputError, brief
from .._prior.turns import find_turns
from .._values import is_list
from .streets import Streets

_HALVING_ANGLE = 30.0
"""A turn's weight halves with each so many degrees: 80% go straight over an even crossroads."""
_U_TURN_ANGLE = 150.0
"""Going back the same way is 180 degrees. The slack is for the two halves of a divided road."""
_MID_STREET = 1e-3
"""The factor on a U-turn between junctions. Not 0, so that any counts along a street still fit."""


class Turns:
    """Every pair of consecutive edges, in the order of the line graph's edges."""

    def __init__(self, streets: Streets) -> None:
        self._streets = streets
        scan, self.src, self.dst = streets.scan, streets.layout.move_src, streets.layout.move_dst
        start, end = streets.shapes.directions()
        before, after = end[self.src], start[self.dst]
        self.known: Bools = np.logical_and(before.any(axis=1), after.any(axis=1))
        """Whether both edges have a direction."""
        self.angle: Floats = np.degrees(np.arccos((before * after).sum(axis=1).clip(-1, 1)))
        """From 0, straight on, to 180. It is 90 where a direction is unknown."""
        # Returning to the same node by another road, such as a crescent, is no U-turn.
        returns = scan.tail[self.src] == scan.head[self.dst]
        loop = scan.tail[self.src] == scan.head[self.src]
        self.is_u_turn: Bools = returns & np.where(self.known, self.angle > _U_TURN_ANGLE, ~loop)

    def weights(self, preference: Floats, allowed: Bools, u_turn: float) -> Floats:
        """Return each turn's weight. A U-turn is rare unless it is the only way on."""
        usable = allowed & (preference[self.dst] > 0)
        weight = preference[self.dst] * 0.5 ** (self.angle / _HALVING_ANGLE) * usable
        onward = group_sum(weight * ~self.is_u_turn, self.src, len(preference))[self.src]
        odds = u_turn * np.where(self._streets.mid_street, _MID_STREET, 1.0)
        odds = odds[self._streets.scan.head[self.src]]
        back = np.where(onward > 0, odds * onward, preference[self.dst]) * usable
        return np.where(self.is_u_turn, back, weight)

    def allowed(self, banned: Any) -> Bools:
        """Return which turns are left by the zones, and by bans: pairs of edges or three nodes."""
        name, usage = Argument("banned_turns"), "pairs of edges, or nodes as (from, via, to)"
        if isinstance(banned, str | Mapping) or not isinstance(banned, Iterable):
            raise InputError(Message(name, f" must be a list of {usage}, not {brief(banned)}."))
        pairs: list[Any] = []
        for ban in banned:
            if not is_list(ban) or len(ban) not in (2, 3):
                raise InputError(Message(name, f": {brief(ban)} is not a turn. Give {usage}."))
            first, second = ban if len(ban) == 2 else (ban[:2], ban[1:])
            pairs += [(a, b) for a in self._edges(first) for b in self._edges(second)]
        allowed = ~self._streets.no_through[self._streets.scan.head[self.src]]
        allowed[find_turns(self._streets.layout, pairs, "banned_turns")] = False
        return allowed

    def _edges(self, edge: Any) -> list[Any]:
        """In a multigraph, ``(u, v)`` stands for all its parallel edges."""
        if not is_list(edge):
            return [edge]
        G, edge = self._streets.scan.graph, tuple(edge)
        if G.is_multigraph() and len(edge) == 2 and edge[0] in G and edge[1] in G:
            return [(*edge, key) for key in G[edge[0]].get(edge[1], ())] or [edge]
        return [edge]
