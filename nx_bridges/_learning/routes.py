"""Check routes and tracks against a graph, and turn them into arrays."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._graph.layout import Parked
from .._results.flows import Trajectory
from .._values import is_mapping
from .moves import Moves
from .prior import Prior
from .waiting import Gaps

Labelled = dict[Hashable, list[tuple[str, list[Any]]]]
"""By commodity, each sequence of states with its name for errors."""


def by_commodity(given: Any, name: str) -> Labelled:
    """Accept sequences of states, or ``{commodity: sequences}``."""
    if not isinstance(given, Mapping):
        return {None: list(_sequences(given, name))}
    return {k: list(_sequences(own, f"{name}[{k!r}]")) for k, own in given.items()}


def _sequences(given: Any, name: str) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of sequences of states, not {brief(given)}.")
    for label, states in given.items() if is_mapping(given) else enumerate(given):  # type: ignore[attr-defined]
        place = f"{name}[{label!r}]"
        if isinstance(states, str | Mapping | set) or not isinstance(states, Iterable):
            raise InputError(f"{place} must be a sequence of states, not {brief(states)}.")
        yield place, _states(states, place)


def _states(given: Any, place: str) -> list[Any]:
    """Arrays and JSON hold an edge as a list, and pandas holds a missed fix as NaN."""
    if isinstance(given, Trajectory):
        given = given.states
    states = given.tolist() if hasattr(given, "tolist") else list(given)
    kinds = set(map(type, states))
    if Parked in kinds:
        raise InputError(f"{place} includes parking, which is not learned. Cut it where it parks.")
    if list in kinds:
        states = [tuple(state) if isinstance(state, list) else state for state in states]
    if any(issubclass(kind, float) for kind in kinds):
        states = [None if isinstance(s, float) and math.isnan(s) else s for s in states]
    return states


@dataclass(eq=False)
class Tallies:
    """What the routes of one commodity show."""

    moves: Floats
    """How often each pair of `Moves` is taken, with a row for each of two random halves."""
    starts: Floats
    gaps: Gaps


class RouteReader:
    """Reads the routes of the commodity in row `k` of the prior."""

    def __init__(self, prior: Prior, moves: Moves, k: int, every: int, skip: bool) -> None:
        self._layout, self._every, self._skip = prior.layout, every, skip
        self._who = "" if prior.names[k] is None else f" for {prior.names[k]!r}"
        self._absorbing = prior.choices["stay"].values[k, : len(prior.layout.states)] == 1
        ends = zip(moves.src.tolist(), moves.dst.tolist(), strict=True)
        self._pairs = {pair: number for number, pair in enumerate(ends)}
        self._open = ((moves.choices.values[k] > 0) & ~self._absorbing[moves.src]).tolist()

    def read(
        self,
        routes: list[tuple[str, list[Any]]] | None,
        tracks: list[tuple[str, list[Any]]] | None,
    ) -> Tallies:
        """Count moves and starts, and cut the tracks into gaps. Without routes, tracks serve."""
        found, gaps = [], Gaps()
        for number, (place, states) in enumerate(routes or tracks or ()):
            path, moves = self._follow(place, states, is_route=routes is not None)
            if path:
                found.append((path[0], [move for move in moves if move >= 0]))
            if tracks is not None:
                self._time(*tracks[number], path, moves, gaps, own=routes is None)
        found.sort()  # so that the halves do not depend on the order of the routes
        taken, starts = np.zeros((2, len(self._open))), np.zeros((2, len(self._layout.states)))
        for half, i in enumerate(np.random.default_rng(0).permutation(len(found))):
            starts[half % 2, found[i][0]] += 1
            np.add.at(taken[half % 2], found[i][1], 1)
        return Tallies(taken, starts, gaps)

    def _follow(self, place: str, states: list[Any], is_route: bool) -> tuple[list[int], list[int]]:
        """Return the path without its waits, and each move's pair, or -1 where it is broken."""
        known = [i for i, state in enumerate(states) if is_route or state is not None]
        visited = self._layout.find_all([states[i] for i in known], place).tolist()
        path, moves = visited[:1], []
        for (position, here), (after, there) in pairwise(zip(known, visited, strict=True)):
            move = self._pairs.get((here, there), -1)
            allowed = move >= 0 and self._open[move]
            if here == there and not (is_route and allowed):
                continue
            if not allowed and not self._skip:
                why = (
                    "the graph does not join them"
                    if move < 0
                    else f"the prior forbids it{self._who} "
                    f"({'stay is 1' if self._absorbing[here] else 'the weight is 0'})"
                )
                raise InputError(
                    f"{place} goes from {brief(states[position])} (position {position}) to "
                    f"{brief(states[after])}, but {why}. Mend the route or the graph, "
                    'or pass broken="skip" to ignore such moves.'
                )
            path.append(there)
            moves.append(move if allowed else -1)
        return path, moves

    def _time(
        self, place: str, fixes: list[Any], path: list[int], moves: list[int], gaps: Gaps, own: bool
    ) -> None:
        """Add the stretch of `path` between each fix and the next. `own` if they made the path.

        A fix that comes too soon for one move a step is put off, so no time is lost or gained.
        """
        known = [i for i, fix in enumerate(fixes) if fix is not None]
        states = self._layout.find_all([fixes[i] for i in known], place).tolist()
        times = [i * self._every for i in known]
        positions: list[int] = []
        for i, state in zip(known, states, strict=True):
            try:
                positions.append(path.index(state, positions[-1] if positions else 0))
            except ValueError:
                raise InputError(
                    f"{place} is at {brief(fixes[i])} (position {i}), which its route does not "
                    "pass from the fix before it on. Each track must follow the route of the same "
                    "position."
                ) from None
        if positions and not own:
            positions = _steadiest(path, states, times, positions[0])
        clock = times[0] if times else 0
        for time, (before, here) in zip(times[1:], pairwise(positions), strict=True):
            if -1 in moves[before:here]:
                clock = time
            else:
                waits = max(time - clock - (here - before), 0)
                gaps.add(path[before : here + 1], waits)
                clock += waits + here - before


def _steadiest(path: list[int], states: list[int], times: list[int], first: int) -> list[int]:
    """Return where on `path` each fix is, which is in doubt if the path comes back to its state.

    Of the visits in reach at one move a step, take one that leaves the later fixes in reach too,
    and then the one nearest to a steady pace. Always taking the first would count moves as waits.
    """
    visits = defaultdict(list)
    for position, state in enumerate(path):
        visits[state].append(position)
    latest, needed = [len(path)] * (len(states) + 1), [0] * len(states)
    for i in reversed(range(len(states))):
        own = visits[states[i]]
        needed[i] = latest[i] = own[bisect_right(own, latest[i + 1]) - 1]
        if i + 1 < len(states):
            soonest = bisect_left(own, needed[i + 1] - (times[i + 1] - times[i]))
            needed[i] = min(own[min(soonest, len(own) - 1)], latest[i])
    positions = [first]
    for i in range(1, len(states)):
        before, steps, own = positions[-1], times[i] - times[i - 1], visits[states[i]]
        start = bisect_left(own, before)
        stop = max(bisect_right(own, min(before + steps, latest[i])), start + 1)
        steady = before + steps * (latest[-2] - before) / (times[-1] - times[i - 1])
        ranked = ((max(needed[i] - at, 0), abs(at - steady), at) for at in own[start:stop])
        positions.append(min(ranked)[2])
    return positions
