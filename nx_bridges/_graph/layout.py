"""What the positions in the arrays stand for: states, edges, turns and parking lots."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._advice import Message, passing
from .._core.arrays import Floats, Ints
from .._errors import InputError, brief
from .scan import edge_keys


@dataclass(frozen=True)
class Parked:
    """The state of an agent that is off the network, parked in `lot`.

    Use it as a key in a `Snapshot` or a `Capacity`, to count the agents in one parking lot.
    ``nxb.PARKED`` is ``Parked()``. It names the default lot, and as a key it counts all lots.

    Parameters
    ----------
    lot : optional
        A value of the node attribute "lot". None is the lot of the nodes that have none.

    Examples
    --------
    >>> nxb.Parked("north"), nxb.Parked() is nxb.PARKED
    (Parked('north'), True)
    """

    lot: Hashable = None

    def __new__(cls, lot: Hashable = None) -> "Parked":
        return PARKED if lot is None and "PARKED" in globals() else super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parked, (self.lot,)

    def __repr__(self) -> str:
        return "PARKED" if self.lot is None else f"Parked({self.lot!r})"


PARKED: Parked = Parked()


@dataclass(eq=False)
class Layout:
    """The names of a chain's states and arcs.

    The chain's states are `states`, followed by the `reservoirs`, which lie off the network. Its
    first arcs are the *moves* from ``move_src[i]`` to ``move_dst[i]``. A move is an edge for agents
    on nodes, and a turn for agents on edges. The later arcs are for waiting, parking and entering.
    """

    states: list[Any]
    on_edges: bool
    move_src: Ints
    move_dst: Ints
    keys: list[Hashable] | None = None
    """For agents on the nodes of a multigraph, each move's edge key."""
    reservoirs: list[Parked] = field(default_factory=list)
    departures: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    """Arcs out of a reservoir that count as passages: a trip's first link, or a way in."""
    cost: Floats | None = None
    """The cost of each arc of the chain, with shape (1 or commodities, 1 or steps, arcs)."""

    def __getstate__(self) -> dict[str, Any]:
        derived = ("position", "moves", "move_position")
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def position(self) -> dict[Any, int]:
        return dict(zip(self.states, range(len(self.states)), strict=True))

    @cached_property
    def moves(self) -> list[Any]:
        """Edges for agents on nodes, and turns for agents on edges."""
        return edge_keys(self.states, self.move_src, self.move_dst, self.keys)

    @cached_property
    def move_position(self) -> dict[Any, int]:
        return dict(zip(self.moves, range(len(self.moves)), strict=True))

    @property
    def edges(self) -> list[Any]:
        return self.states if self.on_edges else self.moves

    @property
    def all_states(self) -> list[Any]:
        return [*self.states, *self.reservoirs]

    @cached_property
    def junctions(self) -> tuple[list[Any], Ints, Ints]:
        """The nodes, and for each state the one where it is entered and where it is left."""
        if not self.on_edges:
            return self.states, np.arange(len(self.states)), np.arange(len(self.states))
        number_of: dict[Any, int] = {}
        tail, head = (
            np.array([number_of.setdefault(edge[end], len(number_of)) for edge in self.states])
            for end in (0, 1)
        )
        return list(number_of), tail, head

    def passages(self, dst: Ints) -> tuple[Ints, Ints]:
        """Return the arcs that count as passages, and the edge of each. `dst` is the chain's."""
        arcs = np.append(np.arange(len(self.move_src)), self.departures)
        return arcs, dst[arcs] if self.on_edges else arcs

    def find(self, state: Any, place: str) -> int:
        """Return the position of a state or a reservoir."""
        if isinstance(state, Parked) and state in self.reservoirs:
            return len(self.states) + self.reservoirs.index(state)
        return int(self.find_all([state], place)[0])

    def find_all(self, states: Sequence[Any], place: str) -> Ints:
        """Return the positions of states on the network."""
        return locate(states, self.position, place, "state", self)


def locate(
    keys: Sequence[Any],
    position: dict[Any, int],
    place: str,
    kind: str,
    layout: Layout | None = None,
) -> Ints:
    """Return the positions of `keys`, or name the first unknown one with a hint."""
    try:
        return np.fromiter(map(position.__getitem__, keys), dtype=np.intp, count=len(keys))
    except (KeyError, TypeError):
        key = next(key for key in keys if not _known(key, position))
        hint = spelling_hint(key, position) or (_state_hint(key, layout) if layout else "")
        raise InputError(place, f": unknown {kind} {brief(key)}.", hint) from None


def _known(key: Any, position: dict[Any, int]) -> bool:
    try:
        return key in position
    except TypeError:
        return False


def _loosely(key: Any) -> Any:
    """Return a form of `key` that ignores types, spaces and a trailing ".0"."""
    if isinstance(key, str) and key.startswith("(") and key.endswith(")"):
        key = tuple(part.strip(" '\"") for part in key[1:-1].split(","))
    if isinstance(key, tuple | list):
        return tuple(map(_loosely, key))
    return str(key).strip().removesuffix(".0")


def spelling_hint(key: Any, position: dict[Any, int]) -> str:
    """Return a sentence that names the known key which was probably meant, or nothing."""
    loose = _loosely(key)
    known = {_loosely(candidate): candidate for candidate in position}
    if loose in known:
        return f" Did you mean {brief(known[loose])}? The types must match the graph's."
    if isinstance(loose, tuple):
        for form, candidate in known.items():
            if isinstance(form, tuple) and len(form) == 3 and form[:2] == loose:
                return f" A multigraph's edges are (u, v, key): did you mean {brief(candidate)}?"
        if len(loose) == 3 and loose[:2] in known:
            return f" This graph's edges have no key: did you mean {brief(known[loose[:2]])}?"
        if (back := (*loose[1::-1], *loose[2:])) in known:
            return f" The graph has only the other direction, {brief(known[back])}."
    return ""


def _state_hint(key: Any, layout: Layout) -> str:
    """Return a sentence that says why `key` is no state, or nothing."""
    if isinstance(key, Parked):
        if layout.reservoirs:
            return f" The parking states are {brief(layout.reservoirs)}."
        return Message(" Parking is off.", passing("population", purpose="to turn it on"))
    if layout.on_edges and any(key == node for node in layout.junctions[0]):
        return " That is a node, but the agents are on edges."
    if not layout.on_edges and isinstance(key, tuple) and key[:2] in {e[:2] for e in layout.moves}:
        return Message(" That is an edge.", passing("agents", "edges"))
    return ""
