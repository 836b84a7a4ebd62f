"""How likely each turn is, from its angle and the road that it enters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._advice import Argument, Message
from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, ratio
from .._errors import InputError, brief
from .._prior.turns import find_turns
from .._values import is_list
from .streets import Streets

_HALVING_ANGLE = 30.0
"""A turn's weight halves with every 30 degrees, so that 80% go straight over an even crossroads."""
_U_TURN_ANGLE = 150.0
"""Going back the same way is 180 degrees. The slack is for the two halves of a divided road."""
_MID_STREET = 1e-3
"""A U-turn between two junctions is this much rarer than at one. If it were impossible, counts that
differ along one street could not be met."""
_LONGEST_LOOP = 2000.0
"""A cycle longer than this many metres is a ring road, on which trips end within a lap."""
_LAP_PAST_ONE_EXIT, _LAP_PAST_SEVERAL = 0.01, 0.1
"""The highest chance of a whole lap of a loop. To pass its only exit is as rare as a U-turn.
With four exits, the second limit still lets 56% pass each, so that most do not take the first."""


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
        """In degrees, from 0 for straight on to 180. It is 90 where a direction is unknown."""
        # Returning to the same node by another road, such as a crescent, is no U-turn.
        returns = scan.tail[self.src] == scan.head[self.dst]
        loop = scan.tail[self.src] == scan.head[self.src]
        self.is_u_turn: Bools = returns & np.where(self.known, self.angle > _U_TURN_ANGLE, ~loop)

    def weights(self, preference: Floats, allowed: Bools, u_turn: float) -> Floats:
        """Return each turn's weight. U-turns and laps are rare unless there is no other way on."""
        usable = allowed & (preference[self.dst] > 0)
        weight = preference[self.dst] * 0.5 ** (self.angle / _HALVING_ANGLE) * usable
        weight = self._with_rare_laps(weight * ~self.is_u_turn)
        onward = group_sum(weight, self.src, len(preference))[self.src]
        odds = u_turn * np.where(self._streets.mid_street, _MID_STREET, 1.0)
        odds = odds[self._streets.scan.head[self.src]]
        back = np.where(onward > 0, odds * onward, preference[self.dst]) * usable
        return np.where(self.is_u_turn, back, weight)

    def loops(self, chance: Floats) -> tuple[Ints, Ints, Floats]:
        """Find the short cycles that a driver follows by always taking the likeliest turn.

        Return the turns on those loops, a label for each turn's loop, and the chance of driving a
        whole lap of it. An edge that leads into itself is a loop, however unlikely that turn is.
        """
        src, dst, length = self.src, self.dst, self._streets.length
        size = len(length)
        rank = np.where((src == dst) & (chance > 0), 2.0, chance)
        is_likeliest = rank > (1 - 1e-9) * group_max(rank, src, size)[src]  # Ties count too.
        turns = np.flatnonzero(is_likeliest)
        ends = src[turns].astype(np.int32), dst[turns].astype(np.int32)
        graph = sparse.csr_array((chance[turns], ends), shape=(size, size))
        piece = connected_components(graph, connection="strong")[1]
        is_short = group_sum(length, piece, size) < _LONGEST_LOOP
        turns = turns[(piece[src[turns]] == piece[dst[turns]]) & is_short[piece[src[turns]]]]
        loop = piece[src[turns]]
        return turns, loop, np.exp(group_sum(np.log(chance[turns]), loop, size))[loop]

    def _with_rare_laps(self, weight: Floats) -> Floats:
        """Lower the weights of staying on roundabouts, turning circles and other loops.

        By its angle, staying on a ring is straight on and leaving it is a sharp turn, so drivers
        would go round and round. Each chance of staying is raised to the one power that brings
        their product, the chance of a lap, down to its limit.
        """
        total = group_sum(weight, self.src, len(self._streets.length))[self.src]
        chance = ratio(weight, total)
        turns, loop, lap = self.loops(chance)
        has_exit = chance[turns] < 1
        turns, loop, lap = turns[has_exit], loop[has_exit], lap[has_exit]
        limit = np.where(np.bincount(loop)[loop] > 1, _LAP_PAST_SEVERAL, _LAP_PAST_ONE_EXIT)
        staying = chance[turns] ** (np.log(limit) / np.log(np.maximum(lap, limit)))
        weight = weight.copy()
        weight[turns] = (total - weight)[turns] * staying / (1 - staying)
        return weight

    def allowed(self, banned: Any) -> Bools:
        """Return which turns are not `banned`, and do not lead through a zone that forbids it."""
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
