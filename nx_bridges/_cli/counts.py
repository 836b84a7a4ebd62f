"""Count tables, whose rows are placed by ids or by coordinates."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx

from .._counts.header import Header
from .._counts.ids import Places
from .._counts.sites import PLACES, SiteHeader, sites_in
from .._counts.snap import Rules, snap_sites
from .._counts.table import Table, read_table
from .._errors import InputError
from .options import given

_SNAPPING = ("max_distance", "max_angle", "too_far", "two_way", "duplicates")


class _EitherHeader(Header):
    """Ids go before coordinates, unless --column names a coordinate."""

    def __init__(self, renamed: Mapping[str, Any]) -> None:
        super().__init__({role: name for role, name in renamed.items() if role not in PLACES})
        self._choices: list[Header] = [SiteHeader(renamed)]
        if not any(name for role, name in renamed.items() if role in PLACES):
            self._choices.insert(0, Header(self.renamed))

    def score(self, cells: Sequence[Any]) -> tuple[bool, int]:
        return max(header.score(cells) for header in self._choices)

    def positions(self, cells: Sequence[Any], place: str) -> dict[str, int]:
        usable = [header for header in self._choices if header.score(cells)[0]]
        nearest = max(self._choices, key=lambda header: header.score(cells))
        return (usable[0] if usable else nearest).positions(cells, place)


def read_tables(args: Namespace, G: nx.Graph) -> list[Table]:
    """Return the tables, with every row at an id."""
    options = given(args, *_SNAPPING)
    tables, rules = [_read(path, args, G) for path in args.counts], Rules(**options)
    if all(map(_has_ids, tables)):
        for name in options:
            raise InputError(f"{name} is for counts at coordinates, but these are placed by ids.")
    return [t if _has_ids(t) else _snapped(t, G, rules, args.decimal) for t in tables]


def _read(path: Path, args: Namespace, G: nx.Graph) -> Table:
    """Beside coordinates, "from" and "to" are often the names of cross streets, and no ids."""
    renamed = dict(args.column or ())
    table = read_table(path, _EitherHeader(renamed), args.encoding, args.sheet)
    if "u" in table.roles and SiteHeader(None).score([*table.unread, "count"])[0]:
        nodes = Places(G, "nodes", args.decimal).nodes
        if not any(nodes.matches(row["u"]) for _, row in table.rows):
            return read_table(path, SiteHeader(renamed), args.encoding, args.sheet)
    return table


def _has_ids(table: Table) -> bool:
    return table.roles.isdisjoint(PLACES)


def _snapped(table: Table, G: nx.Graph, rules: Rules, decimal: str | None) -> Table:
    sites, crs = sites_in(table, decimal)
    try:
        snapped = snap_sites(sites, G, crs, rules)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
    # As text, the ids pass the checks that a file's own cells get.
    rows = [
        (one.site.label, one.row | dict(zip(("u", "v", "key"), map(str, one.edge), strict=False)))
        for one in snapped
    ]
    return replace(table, rows=rows)
