"""Give every count its place, by ids or by coordinates, and report all that have none at once."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._advice import Advice, Argument, Message, message_of
from .._core.arrays import Floats
from .._errors import InputError, brief, listing, warn
from .._files.cells import is_missing, plain
from .._observations.sum import Sum
from .columns import DIRECTION, as_role, mostly
from .options import Count, Options, passing
from .places import Places, Site, compass, read_site
from .rows import numbers_of
from .snap import DEGREES, RoadIndex, Snapped, Snapper, TooFar
from .table import Table
from .times import as_text

_MOST_NAMED = 50
"""How many rows, or reasons, one message lists."""
_OTHER_CRS = 100_000.0
"""No misplaced counter is this many metres from the network."""


class Locator:
    """Places the counts of one table. Rows with no place are an error, or are dropped."""

    def __init__(self, table: Table, options: Options) -> None:
        self._table, self._options = table, options
        self._far: dict[Message, list[int]] = defaultdict(list)
        self._lost: dict[Message, list[int]] = defaultdict(list)
        self._cause = Message()
        """What may have put all the points far from the network."""

    def by_ids(self, counts: list[Count], places: Places) -> list[Count]:
        """Return the counts whose ids the graph has."""
        table, placed, doubts = self._table, [], set()
        for count in counts:
            try:
                count.kind, count.place = places.of_row(table, count.row)
                if not places.direct(count, self._options) and "direction" in table.roles:
                    doubts.add(as_text(count.direction))
                placed.append(count)
            except InputError as error:
                self._lost[message_of(error)].append(count.row)
        self._report(placed)
        if doubts:
            name = brief(table.names[table.roles["direction"]])
            said = f"{listing(sorted(doubts))} in {name} is not understood. Rows count from u to v."
            table.warn(said, as_role("heading", None, "if that is right"))
        return placed

    def by_points(self, counts: list[Count], snapper: Snapper) -> list[Count]:
        """Return the counts on the edges that their coordinates snap to."""
        table, options = self._table, self._options
        _check_codes(table)
        numbers, sited = numbers_of(table, options), []
        for count in counts:
            try:
                sited.append((count, (read_site(count, numbers), snapper.profile(count.commodity))))
            except InputError as error:
                self._lost[message_of(error)].append(count.row)
        points = self._in_plane(list({site for _, (site, _) in sited}), snapper.index)
        found: dict[tuple[Site, object], Snapped | InputError] = {}
        for site, profile in {key for _, key in sited}:
            try:
                found[site, profile] = snapper.snap(site, points[site], profile)
            except InputError as error:
                found[site, profile] = error

        placed: list[Count] = []
        doubts, two_way = defaultdict(list), {}
        for count, key in sited:
            if isinstance(snapped := found[key], InputError):
                reasons = self._far if isinstance(snapped, TooFar) else self._lost
                reasons[message_of(snapped)].append(count.row)
                continue
            if snapped.doubt:
                doubts[snapped.doubt].append(count.row)
            if snapped.two_way:
                two_way[count.row] = snapped.edges[0]
            placed += _on_edges(count, snapped, options.two_way)
        if two_way:
            self._check_two_way(two_way)
        self._report(placed)
        for doubt, rows in doubts.items():
            table.warn(f"the count of {table.row_names(rows)} ", doubt)
        return placed

    def _in_plane(self, sites: list[Site], index: RoadIndex) -> dict[Site, Floats]:
        """Project the sites. One cell may have either axis first: the network shows which."""
        if not sites:
            return {}
        table, xy = self._table, np.array([site[:2] for site in sites])
        crs = table.crs or self._options.crs
        if "lon" in table.roles and (crs is None or np.median(abs(xy)) <= 360):
            crs = DEGREES
        points, swapped = index.project(xy, crs), index.project(xy[:, ::-1], crs)
        nearest, if_swapped = index.distances(points).min(), index.distances(swapped).min()
        if nearest > self._options.max_distance and if_swapped < min(nearest, _OTHER_CRS):
            if "position" in table.roles and table.geometry is None:
                points = swapped
            elif if_swapped <= self._options.max_distance:
                self._cause = Message(" The coordinates look swapped: x is east, and y north.")
        elif nearest > _OTHER_CRS:
            advice = Advice("Name it with ", Argument("crs", asked=True), ".")
            self._cause = Message(" The points seem to be in another CRS.", advice)
        return dict(zip(sites, points, strict=True))

    def _check_two_way(self, edges: dict[int, object]) -> None:
        """Before rows are taken for both directions, ask about a column that may give one."""
        table = self._table
        if {"heading", "direction"}.isdisjoint({*table.roles, *(self._options.columns or ())}):
            _check_for_headings(table)
        if self._options.two_way == "raise":
            first, *others = edges
            also = f", and so with {table.row_names(others, _MOST_NAMED)}" * bool(others)
            raise table.problem(
                f"the count of {table.row_name(first)} is on the two-way street "
                f"{brief(edges[first])}{also}. Give a heading if it is of one direction.",
                passing("two_way", "sum", "if it is of both together"),
                passing("two_way", "split", "only if each direction has half"),
            )

    def _report(self, placed: list[Count]) -> None:
        """Name the rows of each reason together, and give each piece of advice once."""
        table, options, parts = self._table, self._options, list[str | Argument]()
        for reason, rows in list(self._lost.items())[:_MOST_NAMED]:
            words = [part for part in reason.parts if not isinstance(part, Advice)]
            parts += [f" {table.row_names(rows, _MOST_NAMED)}: ", *words]
        if self._far:
            far = [f"{table.row_names(rows, 3)} ({why})" for why, rows in self._far.items()]
            named = listing(far, _MOST_NAMED, quote=False)
            parts += [f" No road within {options.max_distance:g} m fits {named}.", self._cause]
        if not parts:
            return
        advice = {str(one): one for reason in self._lost for one in reason.advice}
        message = Message(table.name, "," if self._lost else ":", *parts, *advice.values())
        lost = len({row for rows in (*self._far.values(), *self._lost.values()) for row in rows})
        if placed and "drop" in (options.unplaced, options.too_far):
            warn(Message(message, f" Counts left out: {lost:,}."))
            return
        if self._far and not self._cause:
            drop = Message(", or pass ", Argument("too_far", "drop")) if placed else ""
            remedy = Message("Correct the points, or raise ", Argument("max_distance"))
            if all("°" in why for why in self._far):
                nominal = Argument("max_angle", 85)
                remedy = Message("Correct the headings (", nominal, " suits those of whole routes)")
            message = Message(message, Advice(remedy, drop, "."))
        if placed and self._lost:
            advice_to_drop = passing("unplaced", "drop", f"to leave out such rows ({lost:,})")
            message = Message(message, advice_to_drop)
        raise InputError(message)


def _on_edges(count: Count, snapped: Snapped, two_way: str | None) -> Iterator[Count]:
    count.distance = snapped.distance
    if snapped.two_way and two_way == "split":
        half, sd = count.value and count.value / 2, count.sd and count.sd / math.sqrt(2)
        yield from (replace(count, place=edge, value=half, sd=sd) for edge in snapped.edges)
    else:
        count.place = Sum(*snapped.edges) if snapped.edges[1:] else snapped.edges[0]
        yield count


def _check_for_headings(table: Table) -> None:
    for i in table.unread:
        name, yes_or_no = table.names[i], {*map(str, table.values(i))} <= {"Y", "N"}
        has_points = mostly(table, i, lambda cell: compass(cell) is not None)
        if not yes_or_no and (has_points or DIRECTION.search(str(name))):
            raise table.problem(
                f"is the column {brief(name)} the direction of travel?",
                as_role("heading", name, "if so, once it holds compass points or degrees"),
                as_role("heading", None, "if each row counts both directions"),
            )


def _check_codes(table: Table) -> None:
    """Road agencies number their directions, and 1 and 2 are not degrees from north."""
    column = table.roles.get("heading", table.roles.get("direction"))
    if column is None or plain(table.names[column]) in ("heading", "bearing", "azimuth"):
        return
    cells = sorted(as_text(cell) for cell in table.values(column) if not is_missing(cell))
    if "heading" in table.roles and cells == ["0"]:  # the user has named it, and all go north
        return
    if cells and all(cell.lstrip("+-").isdecimal() and abs(int(cell)) < 10 for cell in cells):
        raise table.problem(
            f"the directions {listing(cells, quote=False)} look like codes. Give degrees or "
            "compass points in a column called heading.",
            Advice(
                "If each street has a row for each direction, ",
                Argument("columns", {"heading": None}),
                " with ",
                Argument("duplicates", "sum"),
                " reads their total.",
            ),
        )
