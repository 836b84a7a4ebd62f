"""Which column of a count table is which."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from .._errors import InputError, brief, listing
from .._files.cells import plain
from .._values import choice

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
    "commodity": ("commodities", "vehicle_type", "vehicle_class"),
    "count": ("counts", "vehicle_count", "vehicles", "volume"),
    "sd": ("std", "stdev", "std_dev", "sigma", "standard_deviation"),
    "complete": (),
}
"""Each column's own name, and the others that it answers to where that one is absent."""


_CLOCK = (
    r"[(\[]\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|hh:?mm)\s*[)\]]",
    "steps",
)
_RATE = r"(/|\bper\b)\s*(s|sec|second|min|minute|h|hr|hour|d|day|km|mi|mile|lane)\b|\bvp[hd]\b"
_SCALED = (rf"%|percent|thousand|1[,. ]?000|{_RATE}", "numbers of agents")
_UNITS = dict.fromkeys(("step", "start", "stop", "interval"), _CLOCK) | {
    "count": _SCALED,
    "sd": _SCALED,
}
"""The units that a column cannot be in, and the one that it must."""


class Header:
    """Finds the columns. `renamed` is ``{role: the table's name for it, or None to ignore it}``."""

    def __init__(self, renamed: Mapping[str, Any] | None) -> None:
        if not isinstance(renamed, Mapping | None):
            raise InputError(f'columns must be like {{"count": "AADT"}}, not {brief(renamed)}.')
        self.renamed = dict(renamed or {})
        for role in self.renamed:
            choice(role, "A role in columns", list(SPELLINGS))

    def _candidates(self, cells: Sequence[Any]) -> dict[str, list[int]]:
        names = [plain(cell) for cell in cells]
        found = {}
        for role, name in self.renamed.items():
            if name is not None:
                exact = [i for i, cell in enumerate(cells) if str(cell).strip() == str(name)]
                found[role] = exact or [i for i, n in enumerate(names) if n and n == plain(name)]
        taken = {i for positions in found.values() for i in positions}
        free = [(i, name) for i, name in enumerate(names) if i not in taken]
        for role, others in SPELLINGS.items():
            if role not in self.renamed:
                own, spellings = plain(role), set(map(plain, others))
                found[role] = [i for i, name in free if name == own] or [
                    i for i, name in free if name in spellings
                ]
        if not (found.get("u") and found.get("v")) and found.get("node"):
            # Beside a node, a lone "source" says where the count came from.
            found = {r: at for r, at in found.items() if r not in ("u", "v") or r in self.renamed}
        return {role: positions for role, positions in found.items() if positions}

    def score(self, cells: Sequence[Any]) -> tuple[bool, int]:
        """Return whether a row has the columns that every table needs, and how many it has."""
        found = self._candidates(cells).keys()
        return "count" in found and ("node" in found or {"u", "v"} <= found), len(found)

    def positions(self, cells: Sequence[Any], place: str) -> dict[str, int]:
        """Return the position of each column that is there."""
        found = self._candidates(cells)
        names = [cell for cell in cells if cell is not None]
        for role, name in self.renamed.items():
            if name is not None and role not in found:
                raise InputError(f"{place}: no column is called {brief(name)}: {listing(names)}.")
        if not self.score(cells)[0]:
            raise InputError(f"{place}: among the columns {listing(names)} {_lacking(found)}")
        self._check(cells, found, SPELLINGS, place)
        return {role: positions[0] for role, positions in found.items()}

    def _check(
        self, cells: Sequence[Any], found: dict[str, list[int]], roles: Iterable[str], place: str
    ) -> None:
        """Refuse two columns for one role, a column in the wrong unit, and a misspelt one."""
        for role, positions in found.items():
            if len(positions) > 1:
                twins = listing([cells[i] for i in positions])
                raise InputError(f"{place}: the columns {twins} each give the {role}. Keep one.")
            name, (wrong, unit) = cells[positions[0]], _UNITS.get(role, (None, ""))
            if wrong and role not in self.renamed and re.search(wrong, str(name).lower()):
                raise InputError(
                    f"{place}: the column {brief(name)} must hold {unit}. Convert it, or pass "
                    f'columns={{"{role}": "{name}"}} to take its numbers as they are.'
                )
        used = {positions[0] for positions in found.values()}
        absent = {plain(r): r for r in roles if r not in found and r not in self.renamed}
        for i, cell in enumerate(cells):
            if i not in used and (near := get_close_matches(plain(cell), absent, 1, 0.85)):
                role = absent[near[0]]
                raise InputError(
                    f"{place}: is the column {brief(cell)} the {role}? Pass "
                    f'columns={{"{role}": "{cell}"}} if so, and columns={{"{role}": None}} if not.'
                )


def _lacking(found: Mapping[str, Any]) -> str:
    if "count" not in found:
        return (
            'there is no count. Rename one, or say which it is with columns={"count": "NAME"}. '
            "A table has one count in each row, as in: node, step, count."
        )
    return (
        "there is no node, nor u and v for an edge's two ends. Rename them, or say which is which, "
        'as in columns={"u": "NAME"}. Counts at coordinates go through snap_counts first.'
    )
