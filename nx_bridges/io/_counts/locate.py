"""Place each series by its ids or its coordinates, and report all that have no place at once."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._utils.errors import InputError, Message, arg, brief, listing, message_of, passing, warn
from ..._utils.files import is_missing, plain
from ...bridge._observations import Sum, places_of
from ...roads._geometry import DEGREES
from . import words
from .columns import check_unread_directions
from .ids import GraphIds
from .snap import RoadIndex, Site, Snapper, TooFarError, read_site
from .table import Counts, Groups, Placement, Remedy, Series, Table, as_role

_MOST_NAMED = 50
"""How many rows, or reasons, an error lists. The user has each of them to mend."""
_FEW = 3
"""How many a warning lists, before it gives their total."""
_OTHER_CRS = 100_000.0
"""No misplaced counter is this many metres from the network, so one that is has another CRS."""

_SWAPPED = Message("The coordinates look swapped: x is east, and y north.")
_IN_OTHER_CRS = Message("The points seem to be in another CRS.", f"Name it with {arg('crs', ...)}.")
_HAS_ITS_OWN = Message("is taken for one carriageway, since the other has its own count.")
_MAY_BE_TOTAL = Message(
    "is on a road that may be divided, and with no heading is taken for one carriageway.",
    "Give its heading if that is right.",
    passing("two_way", "sum", "if it is the total of both"),
)
_SAME_ON_BOTH = Message(
    "is the same on both carriageways of a divided road, and is taken for that of each.",
    passing("two_way", "sum", "if it is the total of both"),
)

_Failures = dict[Series, InputError]
_Reasons = dict[Message, list[int]]
"""The rows of which each message is true."""


def by_ids(table: Table, counts: Counts, graph: GraphIds) -> Counts:
    """Return the counts whose ids the graph has, each with its place."""
    graph.check_edge_id()
    failures = _Failures()
    for series in counts.series.items:
        try:
            series.placement = graph.place(series)
        except InputError as error:
            failures[series] = error
    counts = _placed(table, counts, failures)
    _check_two_way(table, counts)
    unknown = sorted({s.placement.doubt for s in counts.series.items if s.placement.doubt})
    if unknown and "direction" in table.roles:
        name = brief(table.title(table.roles["direction"]))
        fact = f"{listing(unknown)} in {name} is not understood. Rows count from u to v."
        table.warn(fact, as_role("heading", None, "if that is right"))
    return _without_twins(table, counts, lambda series: series.placement.two_way)


def warn_of_carriageways(table: Table, counts: Counts, snapper: Callable[[], Snapper]) -> None:
    """Name the two-way totals whose ids put them on one side of a divided road."""

    def is_on_one_side(series: Series) -> bool:
        is_total = table.options.gives_totals and is_missing(series.direction)
        if not (is_total or words.is_both_ways(series.direction)):
            return False
        is_one_way = series.placement.kind == "edge" and not isinstance(series.place, Sum)
        return is_one_way and snapper().is_carriageway(series.place)

    counts = counts.take(counts.is_observed)
    with suppress(ImportError, InputError):  # Without a map, nothing shows a road to be divided.
        if (is_halved := counts.series.where(is_on_one_side)).any():
            table.warn(
                f"the count of {table.row_names(counts.row[is_halved])} may be on a divided road, "
                "and is taken for that of the carriageway which it names.",
                "If it is the total of both, give each carriageway a row with its share.",
            )


def by_coordinates(table: Table, counts: Counts, snapper: Snapper) -> Counts:
    """Return the counts whose points or lines fit a road, each with its place."""
    _check_codes(table)
    sites = {}
    failures = _Failures()
    for series in counts.series.items:
        try:
            sites[series] = read_site(series)
        except InputError as error:
            failures[series] = error
    in_plane, cause = _project(table, list(dict.fromkeys(sites.values())), snapper.index)
    labelled = {(site.points, site.label) for site in in_plane if site.label}
    labels_at = Counter(points for points, _ in labelled)
    for series, site in sites.items():
        try:
            placement = snapper.snap(in_plane[site], series.commodity)
            if site.label and labels_at[site.points] > 1:
                placement = placement._replace(label=(site.points, site.label))
            elif site.label:
                placement = _lone_direction(placement)
            series.placement = placement
        except InputError as error:
            failures[series] = error
    _part_carriageways(table, counts, sites)
    _check_two_way(table, counts)
    counts = _placed(table, counts, failures, cause)
    counts = _without_twins(table, counts, _is_divided_total)
    observed = counts.take(counts.is_observed)
    doubts = observed.series.map(lambda series: series.placement.doubt)
    for code, doubt in enumerate(doubts.items):
        if doubt:
            rows = table.row_names(observed.row[doubts.codes == code])
            table.warn(f"the count of {rows} {doubt.fact}", *doubt.advice)
    return counts


def _project(
    table: Table, sites: list[Site], index: RoadIndex
) -> tuple[dict[Site, Site], Message | None]:
    """Return each site in the plane of the roads, and any cause that puts them all far away.

    A point in one cell may have either axis first. The order that lies on the network is taken.
    """
    if not sites:
        return {}, None
    given = np.array([point for site in sites for point in site.points])
    crs = table.crs or table.options.crs
    if "lon" in table.roles and (crs is None or np.median(abs(given)) <= 360):
        crs = DEGREES
    points = index.project(given, crs)
    sample = slice(None, None, 1 + len(points) // 1000)
    cause = None
    if (nearest := index.distances(points[sample]).min()) > table.options.max_distance:
        swapped = index.project(given[:, ::-1], crs)
        if_swapped = index.distances(swapped[sample]).min()
        if if_swapped < min(nearest, _OTHER_CRS):
            if "position" in table.roles and table.geometry is None:
                points = swapped
            elif if_swapped <= table.options.max_distance:
                cause = _SWAPPED
        elif nearest > _OTHER_CRS:
            cause = _IN_OTHER_CRS
    moved = map(tuple, points.tolist())
    return {s: s._replace(points=tuple(islice(moved, len(s.points)))) for s in sites}, cause


# The two directions of a street


def _is_divided_total(series: Series) -> bool:
    """Say whether a series is stated to be the total of the two carriageways that it is on."""
    is_total = series.table.options.gives_totals or words.is_both_ways(series.direction)
    return is_total and series.placement.divided and not series.placement.label


def _without_twins(table: Table, counts: Counts, may_be_twin: Callable[[Series], bool]) -> Counts:
    """Settle the two-way totals that have rows both from u to v and from v to u.

    Equal counts are one total, written on both edges as a join in a GIS leaves it. Counts that
    differ cannot both be the total, so each keeps its own direction, unless they are to be merged.
    """
    if not any(map(may_be_twin, counts.series.items)):
        return counts
    # A street's first row sets which way is "ahead". A total on its other edge is "back".
    streets = Groups(counts.codes("place", "commodity"))
    first_edge = counts.series.map(lambda series: places_of(series.place)[0]).codes
    is_total = counts.series.where(may_be_twin)
    is_back = is_total & streets.unlike_first(first_edge)

    # A street's two edges disagree if they do so at any time.
    same_time = Groups(streets.group, counts.when.codes)
    has_ahead = same_time.any(counts.is_observed & ~is_back)
    has_back = same_time.any(counts.is_observed & is_back)
    value = np.nan_to_num(counts.value)
    unequal = same_time.total(value * ~is_back) != same_time.total(value * is_back)
    disagree = streets.any((has_ahead & has_back & unequal)[same_time.group])[streets.group]
    stays = counts.series.where(lambda s: s.placement.divided and words.is_both_ways(s.direction))
    if table.options.duplicates == "raise" and (apart := disagree & is_total & ~stays).any():
        for series in counts.series.take(apart).items:
            series.placement = series.placement.one_way()
        table.warn(
            f"{table.row_names(counts.row[apart])} give different counts for the two directions of "
            "a street, so each is taken as the count of its own direction, and not as the total.",
            passing("duplicates", "mean", "if each is a total of both directions"),
        )
    use_back = (~has_ahead & same_time.any(is_back))[same_time.group]
    return counts.take(disagree | (is_back == use_back))


def _lone_direction(placement: Placement) -> Placement:
    """Place a site's only labelled direction, which is possible on a one-way street alone."""
    if placement.two_way and not placement.divided:
        raise InputError(
            "only one direction of a two-way street is counted, and nothing says which.",
            "Give its heading, or a row for the other direction.",
            as_role("heading", None, "if each row counts both directions"),
        )
    return placement.one_way()


def _part_carriageways(table: Table, counts: Counts, sites: dict[Series, Site]) -> None:
    """Keep a count on its own carriageway, unless its row says that it is of both.

    That is done for a line where the other carriageway has a count too, though stated totals that
    are equal are both the road's. Where the other is beyond ``max_distance``, it is done for a
    point as well, and for any count that is not stated to be a total.
    """
    observed = counts.take(counts.is_observed)
    sums = np.bincount(observed.series.codes, observed.value)
    sum_of = dict(zip(observed.series.items, sums.tolist(), strict=True))
    sum_on = {
        (places_of(place)[0], series.commodity): total
        for series, total in sum_of.items()
        if not words.is_both_ways(series.direction)
        for place in (series.place, *series.placement.further)
    }
    for series, site in sites.items():
        placement = series.placement
        if not placement.divided or placement.label or site.both_ways:
            continue
        opposite = sum_on.get((series.place.places[1], series.commodity))
        is_total = site.is_total(table.options)
        if opposite is None:
            if placement.wide and not is_total:
                series.placement = placement.one_way()._replace(doubt=_MAY_BE_TOTAL)
        elif table.has_lines or placement.wide:
            if opposite != sum_of.get(series):
                doubt = _HAS_ITS_OWN if is_total else None
                series.placement = placement.one_way()._replace(doubt=doubt)
            elif not table.options.gives_totals:
                doubt = _SAME_ON_BOTH if opposite else None
                series.placement = placement.one_way()._replace(doubt=doubt)


def _check_codes(table: Table) -> None:
    """Refuse directions that an agency has numbered, since 1 and 2 are not degrees from north."""
    column = table.roles.get(table.direction_role)
    if column is None or plain(table.names[column]) in ("heading", "bearing", "azimuth"):
        return
    cells = [] if table.options.renamed.get("direction") else table.given(column)
    cells = sorted(map(words.as_text, cells))
    if "heading" in table.roles and cells == ["0"]:  # The user has named it, and all go north.
        return
    if cells and all(cell.lstrip("+-").isdecimal() and abs(int(cell)) < 10 for cell in cells):
        name = table.title(column)
        raise table.error(
            f"the directions {listing(cells, quote=False)} look like codes.",
            "Give degrees or compass points in a column called heading.",
            as_role("direction", name, "if each site has a row for each of its two directions"),
            as_role("heading", None, "if each row counts both directions"),
        )


def _check_two_way(table: Table, counts: Counts) -> None:
    """Refuse to take rows for both directions if the user or an unread column says otherwise."""
    totals = counts.series.where(lambda s: s.placement.two_way and not s.placement.label)
    totals &= counts.is_observed
    if not totals.any():
        return
    check_unread_directions(table)
    if table.options.two_way == "raise":
        first, *others = np.unique(counts.row[totals]).tolist()
        street = brief(counts.series[np.argmax(totals)].place.places[0])
        also = f", and so with {table.row_names(others, _MOST_NAMED)}" if others else ""
        raise table.error(
            f"the count of {table.row_name(first)} is on the two-way street {street}{also}.",
            "Give a heading if it is of one direction.",
            passing("two_way", "sum", "if it is of both together"),
            passing("two_way", "split", "only if each direction has half"),
        )


# The rows that have no place


def _placed(
    table: Table, counts: Counts, failures: _Failures, cause: Message | None = None
) -> Counts:
    """Return the counts that have a place. The others are refused, or dropped with a warning.

    A row with no count needs no place, unless it keeps a complete snapshot from taking one for
    empty.
    """
    failed = counts.series.where(failures.__contains__)
    if table.may_be_complete and (is_blank := failed & ~counts.is_observed).any():
        rows = table.row_names(counts.row[is_blank], _FEW)
        table.warn(f"{rows} has neither a count nor a place on the graph, and is left out.")
    # With a column for each direction, a one-way link has a blank or a 0 for its other one.
    needs_place = counts.value > 0 if "ba" in table.options.renamed else counts.is_observed
    wrong = counts.take(failed & needs_place)
    if not len(wrong):
        return counts.take(~failed)
    far, faulty = _Reasons(), _Reasons()
    for same in Groups(wrong.series.codes).all_rows():
        error = failures[wrong.series[same[0]]]
        reasons = far if isinstance(error, TooFarError) else faulty
        reasons.setdefault(message_of(error), []).extend(wrong.row[same].tolist())
    left_out = len(np.unique(wrong.row))
    may_drop = (counts.is_observed & ~failed).any()
    if may_drop and "drop" in (table.options.unplaced, table.options.too_far):
        report = _report(table, faulty, far, cause, _FEW)
        warn(f"{report.fact} Counts left out: {left_out:,}.", *report.advice)
        return counts.take(~failed)
    remedies: list[Remedy] = []
    if far and not cause:
        remedy = f"Correct the coordinates, or raise {arg('max_distance')}"
        if all("°" in why for why in far):
            remedy = f"Correct the headings ({arg('max_angle', 85)} suits those of whole routes)"
        or_drop = f", or pass {arg('too_far', 'drop')}" if may_drop else ""
        remedies.append(f"{remedy}{or_drop}.")
    if faulty and may_drop:
        remedies.append(passing("unplaced", "drop", f"to leave out such rows ({left_out:,})"))
    raise InputError(_report(table, faulty, far, cause, _MOST_NAMED), *remedies)


def _report(
    table: Table, faulty: _Reasons, far: _Reasons, cause: Message | None, most: int
) -> Message:
    """Name the rows of each reason together, up to the `most` of either, and each remedy once.

    `far` has the rows that no road fits, perhaps for one `cause`, and `faulty` has the others.
    """
    facts = [
        f"{table.row_names(rows, most)}: {reason.fact}"
        for reason, rows in islice(faulty.items(), most)
    ]
    remedies = {advice.text: advice for reason in islice(faulty, most) for advice in reason.advice}
    if far:
        reasons = [f"{table.row_names(rows, 3)} ({why.fact})" for why, rows in far.items()]
        named = listing(reasons, most, quote=False)
        facts.append(f"No road within {table.options.max_distance:g} m fits {named}.")
    if far and cause:
        facts.append(cause.fact)
        remedies = {advice.text: advice for advice in cause.advice} | remedies
    return Message(f"{table.name}{',' if faulty else ':'} {' '.join(facts)}", *remedies.values())
