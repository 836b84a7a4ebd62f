"""Which column of a count table is which."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from .._errors import InputError, brief, listing
from .._problem.values import choice

SPELLINGS = {
    "node": ("node_id",),
    "u": ("from", "from_node", "source", "tail", "init_node"),
    "v": ("to", "to_node", "target", "head", "term_node"),
    "key": ("edge_key",),
    "w": ("next_node",),
    "next_key": (),
    "step": ("t", "time_step"),
    "start": ("start_step", "from_step"),
    "stop": ("end", "stop_step", "end_step", "to_step"),
    "interval": (),
    "commodity": ("commodities",),
    "count": ("counts",),
    "sd": ("std", "stdev", "std_dev", "sigma", "standard_deviation"),
    "complete": (),
}
"""Each column's own name, and the others that it answers to where that one is absent."""


def _plain(cell: Any) -> str:
    """Ignore case, spaces, punctuation and a unit in brackets."""
    text = "" if cell is None else re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\])\s*$", "", str(cell))
    return re.sub(r"[\W_]+", "", text.casefold())


class Header:
    """Finds the columns. `renamed` is ``{role: the table's name for it, or None to ignore it}``."""

    def __init__(self, renamed: Mapping[str, Any] | None) -> None:
        if not isinstance(renamed, Mapping | None):
            raise InputError(f'columns must be like {{"count": "AADT"}}, not {brief(renamed)}.')
        self._renamed = dict(renamed or {})
        for role in self._renamed:
            choice(role, "A role in columns", list(SPELLINGS))

    def _candidates(self, cells: Sequence[Any]) -> dict[str, list[int]]:
        names = [_plain(cell) for cell in cells]
        found = {}
        for role, name in self._renamed.items():
            if name is not None:
                exact = [i for i, cell in enumerate(cells) if str(cell).strip() == str(name)]
                found[role] = exact or [i for i, n in enumerate(names) if n and n == _plain(name)]
        taken = {i for positions in found.values() for i in positions}
        free = [(i, name) for i, name in enumerate(names) if i not in taken]
        for role, others in SPELLINGS.items():
            if role not in self._renamed:
                own, spellings = _plain(role), set(map(_plain, others))
                found[role] = [i for i, name in free if name == own] or [
                    i for i, name in free if name in spellings
                ]
        if not (found.get("u") and found.get("v")) and found.get("node"):
            # Beside a node, a lone "source" says where the count came from.
            found = {r: at for r, at in found.items() if r not in ("u", "v") or r in self._renamed}
        return {role: positions for role, positions in found.items() if positions}

    def score(self, cells: Sequence[Any]) -> tuple[bool, int]:
        """Return whether a row has the columns that every table needs, and how many it has."""
        found = self._candidates(cells).keys()
        return "count" in found and ("node" in found or {"u", "v"} <= found), len(found)

    def positions(self, cells: Sequence[Any], place: str) -> dict[str, int]:
        """Return the position of each column that is there."""
        found = self._candidates(cells)
        names = [cell for cell in cells if cell is not None]
        for role, name in self._renamed.items():
            if name is not None and role not in found:
                raise InputError(f"{place}: no column is called {brief(name)}: {listing(names)}.")
        if not self.score(cells)[0]:
            role = "count" if "count" not in found else "node"
            lacking = "count" if role == "count" else "node, nor u and v"
            raise InputError(
                f"{place}: among the columns {listing(names)} there is no {lacking}. "
                f'Rename one, or say which it is with columns={{"{role}": "NAME"}}.'
            )
        for role, positions in found.items():
            if len(positions) > 1:
                twins = listing([cells[i] for i in positions])
                raise InputError(f"{place}: the columns {twins} each give the {role}. Keep one.")
        used = {positions[0] for positions in found.values()}
        absent = {_plain(r): r for r in SPELLINGS if r not in found and r not in self._renamed}
        for i, cell in enumerate(cells):
            if i not in used and (near := get_close_matches(_plain(cell), absent, 1, 0.85)):
                role = absent[near[0]]
                raise InputError(
                    f"{place}: is the column {brief(cell)} the {role}? Pass "
                    f'columns={{"{role}": "{cell}"}} if so, and columns={{"{role}": None}} if not.'
                )
        return {role: positions[0] for role, positions in found.items()}
