"""Turns: pairs of consecutive edges."""

from typing import Any

import numpy as np

from .._advice import Argument, Message
from .._core.arrays import Floats, Ints
from .._errors import InputError, brief
from .._graph.layout import Layout, locate
from .._graph.scan import Scan
from .._values import is_mapping
from .attributes import Reader, times


def count_turns(scan: Scan) -> int:
    """Return how many pairs of consecutive edges there are."""
    return int(np.bincount(scan.tail, minlength=len(scan.nodes))[scan.head].sum())


def turn_factors(scan: Scan, layout: Layout, turns: Any, u_turn: Any, reader: Reader) -> Floats:
    """Return the factor on each turn's weight."""
    src, dst = layout.move_src, layout.move_dst
    if is_mapping(u_turn):
        u_turn = reader.by_commodity(u_turn, "u_turn")
    u_turn = reader.resolve(
        [u_turn], 1, lambda _: Message(Argument("u_turn")), 1.0, {}, steps=reader.steps
    )
    # A turn is a U-turn if it leads back to where its first edge began. A self-loop has no back.
    back = np.where(scan.tail == scan.head, -1, scan.tail).astype(np.int32)
    reverses = back[src] == scan.head.astype(np.int32)[dst]
    factor = np.where(reverses, u_turn, 1.0)
    if turns is None:
        return factor
    if not is_mapping(turns):
        raise InputError(f"turns must be {{(edge, edge): factor}}, not {brief(turns)}.")
    entries = list(turns.items())
    keys = [key for key, _ in entries]
    given = reader.resolve(
        [value for _, value in entries],
        len(keys),
        lambda i: f"turns[{brief(keys[i])}]",
        1.0,
        {},
        steps=reader.steps,
    )
    everywhere = np.ones((*given.shape[:2], len(src)))
    everywhere[:, :, find_turns(layout, keys, "turns")] = given
    return times(factor, everywhere)


def find_turns(layout: Layout, keys: list[Any], place: str) -> Ints:
    """Return the moves that these pairs of edges stand for."""
    for key in keys:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"{place}: {brief(key)} is not a pair of edges.")
    first, second = (
        locate([key[i] for key in keys], layout.position, place, "edge") for i in (0, 1)
    )
    size = len(layout.states)
    turn_codes, wanted_codes = layout.move_src * size + layout.move_dst, first * size + second
    order = np.argsort(turn_codes, kind="stable")
    at = np.searchsorted(turn_codes[order], wanted_codes)
    unknown = np.append(turn_codes[order], -1)[at] != wanted_codes
    if unknown.any():
        raise InputError(
            f"{place}: {brief(keys[unknown.argmax()])} is not a turn: the second edge does not "
            "follow the first."
        )
    return order[at]
