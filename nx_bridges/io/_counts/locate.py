"""Place each series by its ids or its coordinates, and report all that have no place at once."""

from collections import Counter, defaultdict

import numpy as np

from ..._utils.errors import (
    Advice,
    Argument,
    InputError,
    Message,
    Part,
    brief,
    listing,
    message_of,
    passing,
    warn,
)
from ..._utils.files import plain
from ...bridge._observations import places_of
from ...roads._geometry import DEGREES
from . import words
from .ids import GraphIds
from .options import as_role
from .snap import RoadIndex, Site, Snapper, TooFarError, read_site
from .table import Counts, Groups, Placement, Series, Table

_MOST_NAMED = 50
"""How many rows, or reasons, one message lists."""
_OTHER_CRS = 100_000.0
"""No misplaced counter is this many metres from the network, so one that is has another CRS."""

Failures = dict[Series, InputError]
Reasons = dict[Message, list[int]]
"""The rows of which each message is true."""


def by_ids(table: Table, counts: Counts, graph: GraphIds) -> Counts:
    """Return the counts whose ids the graph has, each with its place."""
    graph.check_edge_id()
    failures = Failures()
    for series in counts.series.items:
        try:
            series.placement = graph.place(series)
        except InputError as error:
            failures[series] = error
    counts = _placed(table, counts, failures)
    _check_two_way(table, counts)
    unknown = sorted({s.placement.doubt for s in counts.series.items if s.placement.doubt})
    if unknown and "direction" in table.roles:
        name = brief(table.names[table.roles["direction"]])
        problem = f"{listing(unknown)} in {name} is not understood. Rows count from u to v."
        table.warn(problem, as_role("heading", None, "if that is right"))
    return _without_twins(table, counts)


def by_coordinates(table: Table, counts: Counts, snapper: Snapper) -> Counts:
    """Return the counts whose points or lines fit a road, each with its place."""
    _check_codes(table)
    sites, failures = {}, Failures()
    for series in counts.series.items:
        try:
            sites[series] = read_site(series)
        except InputError as error:
            failures[series] = error
    in_plane, cause = _project(table, list(dict.fromkeys(sites.values())), snapper.index)
    labels = Counter(points for points, label in {(s.points, s.label) for s in in_plane} if label)
    for series, site in sites.items():
        try:
            placement = snapper.snap(in_plane[site], series.commodity)
            if site.label and labels[site.points] > 1:
                placement = placement._replace(label=(site.points, site.label))
            elif site.label:
                placement = _lone_direction(placement)
            series.placement = placement
        except InputError as error:
            failures[series] = error
    if table.has_lines:
        _part_carriageways(table, counts)
    _check_two_way(table, counts)
    counts = _placed(table, counts, failures, cause)
    doubts = counts.series.map(lambda series: series.placement.doubt)
    for code, doubt in enumerate(doubts.items):
        if doubt:
            table.warn(f"the count of {table.row_names(counts.row[doubts.codes == code])} ", doubt)
    return counts


def _project(table: Table, sites: list[Site], index: RoadIndex) -> tuple[dict[Site, Site], str]:
    """Return each site in the plane of the roads, and any cause that puts them all far away.

    A point in one cell may have either axis first. The order that lies on the network is taken.
    """
    if not sites:
        return {}, ""
    given = np.array([point for site in sites for point in site.points])
    crs, cause, reach = table.crs or table.options.crs, "", table.options.max_distance
    if "lon" in table.roles and (crs is None or np.median(abs(given)) <= 360):
        crs = DEGREES
    points = index.project(given, crs)
    sample = slice(None, None, 1 + len(points) // 1000)
    if (nearest := index.distances(points[sample]).min()) > reach:
        swapped = index.project(given[:, ::-1], crs)
        if_swapped = index.distances(swapped[sample]).min()
        if if_swapped < min(nearest, _OTHER_CRS):
            if "position" in table.roles and table.geometry is None:
                points = swapped
            elif if_swapped <= reach:
                cause = " The coordinates look swapped: x is east, and y north."
        elif nearest > _OTHER_CRS:
            advice = Advice("Name it with ", Argument("crs", asked=True), ".")
            cause = Message(" The points seem to be in another CRS.", advice)
    moved = map(tuple, points.tolist())
    return {s: s._replace(points=tuple(next(moved) for _ in s.points)) for s in sites}, cause


# The two directions of a street


def _without_twins(table: Table, counts: Counts) -> Counts:
    """Settle the two-way totals that have rows both from u to v and from v to u.

    Equal counts are one total, written on both edges as a join in a GIS leaves it. Counts that
    differ cannot both be the total, so each keeps its own direction, unless they are to be merged.
    """
    if not any(series.placement.two_way for series in counts.series.items):
        return counts
    streets, seen = Groups(counts.codes("place", "commodity")), ~np.isnan(counts.value)
    side = counts.series.map(lambda series: places_of(series.place)[0]).codes
    is_total = counts.series.where(lambda series: series.placement.two_way)
    is_back = is_total & (side != side[streets.first][streets.group])
    same_time, value = Groups(streets.group, counts.when.codes), np.nan_to_num(counts.value)
    has_ahead, has_back = (same_time.total(seen & rows) > 0 for rows in (~is_back, is_back))
    unequal = same_time.total(value * ~is_back) != same_time.total(value * is_back)
    disagree = streets.total((has_ahead & has_back & unequal)[same_time.group])[streets.group] > 0
    if table.options.duplicates == "raise" and (apart := disagree & is_total).any():
        for series in counts.series.take(apart).items:
            series.placement = series.placement.one_way()
        table.warn(
            f"{table.row_names(counts.row[apart])} give different counts for the two directions of "
            "a street, so each is taken as the count of its own direction, and not as the total.",
            passing("duplicates", "mean", "if each is a total of both directions"),
        )
    use_back = (~has_ahead & (same_time.total(is_back) > 0))[same_time.group]
    return counts.take(disagree | (is_back == use_back))


def _lone_direction(placement: Placement) -> Placement:
    """Place a site's only labelled direction, which is possible on a one-way street alone."""
    if placement.two_way and not placement.divided:
        raise InputError(
            "only one direction of a two-way street is counted, and nothing says which. "
            "Give its heading, or a row for the other direction.",
            as_role("heading", None, "if each row counts both directions"),
        )
    return placement.one_way()


def _part_carriageways(table: Table, counts: Counts) -> None:
    """Keep a line on its own carriageway where the other one has a line too.

    With ``two_way="sum"``, two lines that have the same count are both the road's total.
    """
    sums = np.bincount(counts.series.codes, np.nan_to_num(counts.value))
    sum_of = dict(zip(counts.series.items, sums.tolist(), strict=True))
    sum_on = {
        (places_of(place)[0], series.commodity): total
        for series, total in sum_of.items()
        for place in (series.place, *series.placement.further)
    }
    for series, total in sum_of.items():
        if series.placement.divided and not series.placement.label:
            opposite = sum_on.get((series.place.places[1], series.commodity))
            if opposite is not None and not table.options.gives_totals:
                series.placement = series.placement.one_way()
            elif opposite not in (None, total):
                doubt = Message("is taken for one carriageway, since the other has its own count.")
                series.placement = series.placement.one_way()._replace(doubt=doubt)


def _check_codes(table: Table) -> None:
    """Refuse directions that an agency has numbered, since 1 and 2 are not degrees from north."""
    column = table.roles.get("heading", table.roles.get("direction"))
    if column is None or plain(table.names[column]) in ("heading", "bearing", "azimuth"):
        return
    cells = [] if table.options.renamed.get("direction") else table.given(column)
    cells = sorted(map(words.as_text, cells))
    if "heading" in table.roles and cells == ["0"]:  # The user has named it, and all go north.
        return
    if cells and all(cell.lstrip("+-").isdecimal() and abs(int(cell)) < 10 for cell in cells):
        name = str(table.names[column])
        raise table.error(
            f"the directions {listing(cells, quote=False)} look like codes. Give degrees or "
            "compass points in a column called heading.",
            as_role("direction", name, "if each site has a row for each of its two directions"),
            as_role("heading", None, "if each row counts both directions"),
        )


def _check_two_way(table: Table, counts: Counts) -> None:
    """Before rows are taken for both directions, ask about any column that may give only one."""
    totals = counts.series.where(lambda s: s.placement.two_way and not s.placement.label)
    if not totals.any():
        return
    settled = {"heading", "direction"} & {*table.roles, *table.options.renamed}
    for i in table.unread if table.by_coordinates and not settled else ():
        name, cells = table.names[i], set(map(str, table.values(i)))
        has_points = table.mostly(i, lambda cell: words.compass(cell) is not None)
        by_name = words.DIRECTION.occur_in(name) or words.ORIENTATION.occur_in(name)
        if cells <= {"Y", "N"} or not (by_name or (has_points and not words.describes_place(name))):
            continue
        if_so = "if so, once it holds compass points or degrees"
        if_not = "if each row counts both directions"
        question = table.question(i, "heading", "direction of travel", if_so, if_not)
        # "SW" and "southbound" are directions, but "South West" is as often a district.
        if by_name or any(len(cell) <= 2 or "bound" in cell.lower() for cell in cells):
            raise question
        warn(message_of(question))
    if table.options.two_way == "raise":
        first, *others = np.unique(counts.row[totals]).tolist()
        also = f", and so with {table.row_names(others, _MOST_NAMED)}" if others else ""
        raise table.error(
            f"the count of {table.row_name(first)} is on the two-way street "
            f"{brief(counts.series[np.argmax(totals)].place.places[0])}{also}.",
            " Give a heading if it is of one direction.",
            passing("two_way", "sum", "if it is of both together"),
            passing("two_way", "split", "only if each direction has half"),
        )


def _placed(table: Table, counts: Counts, failures: Failures, cause: str = "") -> Counts:
    """Return the counts that have a place, once those that have none have been reported."""
    failed = counts.series.where(failures.__contains__)
    reported = failed
    if "ba" in table.options.renamed:  # A one-way link has a blank or a 0 for its other direction.
        reported = failed & (counts.value > 0)
    lost, far = defaultdict[Message, list[int]](list), defaultdict[Message, list[int]](list)
    wrong = counts.take(reported)
    for same in Groups(wrong.series.codes).all_rows():
        error = failures[wrong.series[same[0]]]
        reasons = far if isinstance(error, TooFarError) else lost
        reasons[message_of(error)] += wrong.row[same].tolist()
    if lost or far:
        _report(table, not failed.all(), lost, far, cause)
    return counts.take(~failed)


def _report(table: Table, any_placed: bool, lost: Reasons, far: Reasons, cause: str) -> None:
    """Name the rows of each reason together, and give each piece of advice once.

    `far` has the rows that no road fits, and `lost` those that have any other fault.
    """
    options, parts = table.options, list[Part]([table.name, "," if lost else ":"])
    for reason, rows in list(lost.items())[:_MOST_NAMED]:
        parts += [f" {table.row_names(rows, _MOST_NAMED)}: "]
        parts.append(reason.fact)
    if far:
        reasons = [f"{table.row_names(rows, 3)} ({why})" for why, rows in far.items()]
        named = listing(reasons, _MOST_NAMED, quote=False)
        parts += [f" No road within {options.max_distance:g} m fits {named}.", cause]
    parts += {str(advice): advice for reason in lost for advice in reason.advice}.values()
    left_out = len({row for rows in (*far.values(), *lost.values()) for row in rows})
    if any_placed and "drop" in (options.unplaced, options.too_far):
        warn(*parts, f" Counts left out: {left_out:,}.")
        return
    if far and not cause:
        drop = Message(", or pass ", Argument("too_far", "drop")) if any_placed else ""
        remedy = Message("Correct the coordinates, or raise ", Argument("max_distance"))
        if all("°" in why for why in far):
            nominal = Argument("max_angle", 85)
            remedy = Message("Correct the headings (", nominal, " suits those of whole routes)")
        parts.append(Advice(remedy, drop, "."))
    if any_placed and lost:
        parts.append(passing("unplaced", "drop", f"to leave out such rows ({left_out:,})"))
    raise InputError(*parts)
