"""Give every count its place, by ids or by coordinates, and report all that have none at once."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._advice import Advice, Argument, Message, message_of
from .._errors import InputError, brief, listing, warn
from .._files.cells import plain
from .._observations.sum import Sum
from . import words
from .options import Part, as_role, passing, problem
from .places import Places, Site, read_site
from .snap import DEGREES, RoadIndex, Snapped, Snapper, TooFar
from .table import Count, Table

_MOST_NAMED = 50
"""How many rows, or reasons, one message lists."""
_OTHER_CRS = 100_000.0
"""No misplaced counter is this many metres from the network."""

Reasons = dict[Message, list[int]]
"""The rows of which each message is true."""


def by_ids(table: Table, counts: list[Count], places: Places) -> list[Count]:
    """Return the counts whose ids the graph has."""
    placed, doubts, lost = [], set(), defaultdict(list)
    for count in counts:
        try:
            count.kind, count.place = places.of_row(table, count.row)
            if not places.direct(count) and "direction" in table.roles:
                doubts.add(words.as_text(count.direction))
            placed.append(count)
        except InputError as error:
            lost[message_of(error)].append(count.row)
    _report(table, bool(placed), lost, {}, "")
    if doubts:
        name = brief(table.names[table.roles["direction"]])
        said = f"{listing(sorted(doubts))} in {name} is not understood. Rows count from u to v."
        table.warn(said, as_role("heading", None, "if that is right"))
    return placed


def by_points(table: Table, counts: list[Count], snapper: Snapper) -> list[Count]:
    """Return the counts on the edges that their coordinates snap to."""
    _check_codes(table)
    sited, lost, doubts = [], defaultdict(list), defaultdict(list)
    far: Reasons = defaultdict(list)
    for count in counts:
        try:
            sited.append((count, (read_site(count), snapper.profile(count.commodity))))
        except InputError as error:
            lost[message_of(error)].append(count.row)
    in_plane, cause = _project(table, list({site for _, (site, _) in sited}), snapper.index)
    found: dict[tuple[Site, object], Snapped | InputError] = {}
    for site, profile in {key for _, key in sited}:
        try:
            found[site, profile] = snapper.snap(in_plane[site], profile)
        except InputError as error:
            found[site, profile] = error

    placed, two_way = [], {}
    for count, key in sited:
        if isinstance(snapped := found[key], InputError):
            (far if isinstance(snapped, TooFar) else lost)[message_of(snapped)].append(count.row)
            continue
        edges, count.distance = snapped.edges, snapped.distance
        if snapped.doubt:
            doubts[snapped.doubt].append(count.row)
        if snapped.two_way:
            two_way[count.row] = edges[0]
        if snapped.two_way and table.options.two_way == "split":
            half, sd = count.value and count.value / 2, count.sd and count.sd / math.sqrt(2)
            placed += [replace(count, place=edge, value=half, sd=sd) for edge in edges]
        else:
            count.place = Sum(*edges) if edges[1:] else edges[0]
            placed.append(count)
    if two_way:
        _check_two_way(table, two_way)
    _report(table, bool(placed), lost, far, cause)
    for doubt, rows in doubts.items():
        table.warn(f"the count of {table.row_names(rows)} ", doubt)
    return placed


def _project(table: Table, sites: list[Site], index: RoadIndex) -> tuple[dict[Site, Site], str]:
    """Return the sites in the plane, and what may have put them all far from the network.

    One cell may have either axis first: the network shows which.
    """
    if not sites:
        return {}, ""
    xy, crs, cause = np.array([site[:2] for site in sites]), table.crs or table.options.crs, ""
    if "lon" in table.roles and (crs is None or np.median(abs(xy)) <= 360):
        crs = DEGREES
    points, swapped = index.project(xy, crs), index.project(xy[:, ::-1], crs)
    nearest, if_swapped = index.distances(points).min(), index.distances(swapped).min()
    if nearest > table.options.max_distance and if_swapped < min(nearest, _OTHER_CRS):
        if "position" in table.roles and table.geometry is None:
            points = swapped
        elif if_swapped <= table.options.max_distance:
            cause = " The coordinates look swapped: x is east, and y north."
    elif nearest > _OTHER_CRS:
        advice = Advice("Name it with ", Argument("crs", asked=True), ".")
        cause = Message(" The points seem to be in another CRS.", advice)
    return {s: s._replace(x=x, y=y) for s, (x, y) in zip(sites, points, strict=True)}, cause


def _check_codes(table: Table) -> None:
    """Road agencies number their directions, and 1 and 2 are not degrees from north."""
    column = table.roles.get("heading", table.roles.get("direction"))
    if column is None or plain(table.names[column]) in ("heading", "bearing", "azimuth"):
        return
    cells = sorted(map(words.as_text, table.given(column)))
    if "heading" in table.roles and cells == ["0"]:  # the user has named it, and all go north
        return
    if cells and all(cell.lstrip("+-").isdecimal() and abs(int(cell)) < 10 for cell in cells):
        without, summed = Argument("columns", {"heading": None}), Argument("duplicates", "sum")
        total = Message(without, " with ", summed, " reads their total.")
        raise table.problem(
            f"the directions {listing(cells, quote=False)} look like codes. Give degrees or "
            "compass points in a column called heading.",
            Advice("If each street has a row for each direction, ", total),
        )


def _check_two_way(table: Table, edges: dict[int, object]) -> None:
    """Before rows are taken for both directions, ask about a column that may give one."""
    settled = {"heading", "direction"} & {*table.roles, *table.options.renamed}
    for i in [] if settled else table.unread:
        yes_or_no = {*map(str, table.values(i))} <= {"Y", "N"}
        has_points = table.mostly(i, lambda cell: words.compass(cell) is not None)
        if not yes_or_no and (has_points or words.DIRECTION.occur_in(table.names[i])):
            if_so = "if so, once it holds compass points or degrees"
            if_not = "if each row counts both directions"
            raise table.question(i, "heading", "direction of travel", if_so, if_not)
    if table.options.two_way == "raise":
        first, *others = edges
        also = f", and so with {table.row_names(others, _MOST_NAMED)}" if others else ""
        raise table.problem(
            f"the count of {table.row_name(first)} is on the two-way street "
            f"{brief(edges[first])}{also}. Give a heading if it is of one direction.",
            passing("two_way", "sum", "if it is of both together"),
            passing("two_way", "split", "only if each direction has half"),
        )


def _report(table: Table, any_placed: bool, lost: Reasons, far: Reasons, cause: str) -> None:
    """Name the rows of each reason together, and give each piece of advice once."""
    if not lost and not far:
        return
    options, parts = table.options, list[Part]([table.name, "," if lost else ":"])
    for reason, rows in list(lost.items())[:_MOST_NAMED]:
        parts += [f" {table.row_names(rows, _MOST_NAMED)}: "]
        parts += [part for part in reason.parts if not isinstance(part, Advice)]
    if far:
        each = [f"{table.row_names(rows, 3)} ({why})" for why, rows in far.items()]
        named = listing(each, _MOST_NAMED, quote=False)
        parts += [f" No road within {options.max_distance:g} m fits {named}.", cause]
    parts += {str(advice): advice for reason in lost for advice in reason.advice}.values()
    left_out = len({row for rows in (*far.values(), *lost.values()) for row in rows})
    if any_placed and "drop" in (options.unplaced, options.too_far):
        warn(Message(*parts, f" Counts left out: {left_out:,}."))
        return
    if far and not cause:
        drop = Message(", or pass ", Argument("too_far", "drop")) if any_placed else ""
        remedy = Message("Correct the points, or raise ", Argument("max_distance"))
        if all("°" in why for why in far):
            nominal = Argument("max_angle", 85)
            remedy = Message("Correct the headings (", nominal, " suits those of whole routes)")
        parts.append(Advice(remedy, drop, "."))
    if any_placed and lost:
        parts.append(passing("unplaced", "drop", f"to leave out such rows ({left_out:,})"))
    raise problem(*parts)
