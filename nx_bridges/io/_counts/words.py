"""The words, in several languages, by which a table's column names and cells are recognised.

They only spare the user an option or a warning. A column that is not recognised stays unread, and
`columns` and `rows` name it wherever it matters.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from ..._utils.files import plain

HOUR, DAY = 3600, 86_400


class Words:
    """A set of words, given as regular expressions with spaces between them.

    ``cell in words`` says whether the whole cell is one of them, whatever its case and punctuation.
    """

    def __init__(self, alternatives: str) -> None:
        self._pattern = re.compile("|".join(alternatives.split()))

    def __contains__(self, cell: Any) -> bool:
        return bool(self._pattern.fullmatch(plain(cell)))

    def occur_in(self, text: Any) -> bool:
        """Say whether any part of a text is one of the words. An underscore counts as a space."""
        return bool(self._pattern.search(str(text).lower().replace("_", " ")))


# The names of columns

SPELLINGS = {
    "node": "node_id",
    "u": "from from_node from_node_id source tail init_node",
    "v": "to to_node to_node_id target head term_node",
    "key": "edge_key",
    "w": "next_node",
    "next_key": "",
    "edges": "",
    "lon": "longitude lng long",
    "lat": "latitude",
    "x": "easting",
    "y": "northing",
    "heading": "bearing azimuth",
    "step": "t time_step",
    "start": "start_step from_step begin",
    "stop": "end stop_step end_step to_step",
    "interval": "",
    "commodity": "commodities vehicle_type vehicle_class",
    "count": "counts vehicle_count vehicles volume",
    "sd": "std stdev std_dev sigma standard_deviation",
    "complete": "",
}
"""For each role, the other names that a column may have if none has the role's own name."""
ROLES = (*SPELLINGS, "position", "edge_id", "direction", "ab", "ba", "station", "date", "time")
IDS = ("node", "u", "v", "key", "w", "next_key")
POINTS = (("position",), ("lon", "lat"), ("x", "y"))
PLACE_ROLES = (*IDS, "edges", "edge_id", "position", "lon", "lat", "x", "y")
STEPS = ("step", "start", "stop", "interval")
TIME_ROLES = (*STEPS, "date", "time")

STATION = Words("(station|site|countpoint|counter|compteur|zählstelle)(id|no|number|nr)?")
DIRECTION = Words(r"\b(dir|sens|sentido|senso)\b directi direz richt[ui]ng ri[kc]tning")
ORIENTATION = Words(r"orientat \b(angle|course|heading|bearing|azimuth)\b")
MOVEMENT = Words("left right thru through straight uturn [nsew]b[ltru]")
_COUNTING = Words(r"\b(total|volume|count|flow|traffic)\b")
SCALED = Words(r"% percent (?<![a-zA-Z])pct thousand 1[,.\s]?000")
PER = Words(r"/ \bper\b")
TIME_UNIT = Words(r"[(\[]\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?)\s*[)\]]")
HOURS = Words("(hour|hh|hr|heure|stunde|hora|ora|uur)(s|ofday|beginning|start|end|ending)?")
MINUTES = Words("mm min minutes?")
TIME = Words(
    "(start|stop|end|from|to|date|time)?(time|hour|minute|second|period)s?(stamp|slot|start|end)? "
    "year yr month day weekday date datum fecha pvm (uhr)?zeit tijd aika klo"
)
NO_TIME = Words(r"dur[aé] dauer travel length \bid$")
END = Words("end(?!ar|er) eind stop loppu (?<![a-z])(fi[nm]|bis|tot?|hasta)(?![a-z])")
_DESCRIPTION = Words(
    "name street road route stra(ss|ß)e locati descr note comment remark cycle identifia "
    r"measured region district speed \blanes\b one.?way highway \bosm "
    r"\b(id|nom|nombre|nome|naam|nimi|zst)\b "
    "^(from|to|lon|lat|x|y|distance|source|sensor|detector)$"
)
"""The names of columns that describe a place. A name missing here only causes a warning."""
_KIND = Words(r"day time period month season \blane\b direction vehicle ^class")
"""A name with one of these does not describe a place, even if it is `lane_id` or `day_name`."""

# Cells

VEHICLE = Words("(car|truck|van|[hl]gv|taxi|bike|(bi|motor)cycle)s? bus(es)? lorr(y|ies)")
UNMOTORISED = Words("bicycle pedal ^bike pedestrian")
TOTAL = Words(
    "(all|total)(motor(i[sz]ed)?)?(vehicles?|traffic|classes|lanes)? "
    "sum summe gesamt alle tous(v[ée]hicules)? todos totale totaal"
)
TIME_LABEL = re.compile(
    r"[ap]m( peak)?|(mon|tues|wednes|thurs|fri|satur|sun|week)day|weekend|morning|evening|night|"
    r"(mon|diens|donners|frei|sams|sonn)tag|mittwoch|(lun|mar|mercre|jeu|vendre|same)di|dimanche|"
    r"(maan|dins|woens|donder|vrij|zater|zon)dag|lunes|martes|miércoles|jueves|viernes|sábado|"
    r"domingo|(19[7-9]|20[0-3])\d(-?[01]\d(-?[0-3]\d)?)?",
    re.IGNORECASE,
)
"""Cells that tell times apart without being a time of day, such as AM, Monday or 2023."""
WHOLE_DAY = re.compile(
    r"\b(daily|(all|whole|full) ?day|day total|aa?w?dt|aawt|aadf|dtv[a-z]?|t?mj[ao]|etmaal|"
    r"24 ?(h|hrs?|hours?))\b"
)
PART_OF_DAY = re.compile(
    r"\b([ap]m|morning|(mid|after)?noon|mid ?day|evening|(over)?night(time)?|day(time)?(?! \d)|"
    r"((off|inter) ?)?peak( hour)?|ip|op|md|nt|ev)\b"
)
"""These two are searched for in a period's name, in lower case and without punctuation."""
WIDE_PARTS = (
    (Words("day(time)?"), Words("evening (over)?night(time)?")),
    (Words("peak(hour)?"), Words("(off|inter)peak ip op midday evening (over)?night(time)?")),
)
"""Parts of a day that may hold other parts, each with those that it surely does not hold."""
SUMMARY = Words(r"(week|month|year)(ly)? annual average mean \d+(h|hrs?|hours?)")
"""The names of periods that may hold any others."""
_WEEKDAYS = "mon(day)? tue(s|sday)? wed(nesday)? thu(rs?|rsday)? fri(day)? sat(urday)? sun(day)?"
YES, NO = {"yes", "y", "true", "x", "1", "1.0"}, {"no", "n", "false", "0", "0.0"}
BACKWARDS = re.compile(r"b\W*a|t\W*f|-1?|rev(ersed?)?|back(wards?)?|opposite")
FORWARDS = re.compile(r"a\W*b|f\W*t|\+|f|fwd|forwards?")
_BOTH_WAYS = Words(
    "both(ways|directions)? (two|2)way bidirectional combined total all c "
    r"beide\w* querschnitt (les)?deuxsens doublesens ambos\w* entramb\w* "
    "(north|nb)(bound)?and(south|sb)(bound)? (east|eb)(bound)?and(west|wb)(bound)?"
)
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw".split()  # noqa: SIM905
_QUARTERS = {
    "W": "west(?:en)?|ouest|oeste|ovest",
    "N": "north|nord(?:en)?|norte|noord",
    "S": "south|s[uü]d(?:en)?|sur|sul|zuid",
    "E": "east|este?|leste|oo?st(?:en)?",
}
_SECONDS = {
    1: "s|sec|second",
    60: "min|minute",
    HOUR: "h|hr|hour|heure|std|stunde|hora|ora|uur",
    DAY: "d|(?:week|work|working )?day|j|jour|tag|d[ií]a|giorno|dag|etmaal",
    7 * DAY: "week",
    365 * DAY: "y|yr|year|an|jahr|año",
}
_RATES = {
    HOUR: Words(r"\b(hourly|vph)\b"),
    DAY: Words(r"\b(daily|vpd|aa?w?dt|aawt|aadf|dtv[a-z]?|t?mj[ao]|imd|tgm|tmda|vdm|ådt|24\s?h)\b"),
}


def is_both_ways(cell: Any) -> bool:
    """Say whether a direction's cell means both directions, as "two-way" or "NB & SB" does."""
    return isinstance(cell, str) and re.sub("[&+]", "and", cell) in _BOTH_WAYS


@lru_cache(maxsize=1000)
def compass(cell: Any) -> float | None:
    """Return the degrees of a compass point such as "NE", "Nord" or "southbound", or None."""
    word = re.sub(r"bound|b$", "", plain(cell))
    for letter, names in _QUARTERS.items():
        word = re.sub(names, letter, word)
    return 22.5 * _COMPASS.index(word.lower()) if word.lower() in _COMPASS else None


@lru_cache(maxsize=1000)
def rate(text: Any) -> float | None:
    """Return the seconds in the unit of a rate, such as 3,600 for "veh/h", or None for no rate."""
    lowered = str(text).lower().replace("_", " ")
    for seconds, names in _SECONDS.items():
        per_unit = rf"(?:/|\b(?:per|par|pro|por)\b)\s*(\d*)[\s-]*({names})s?\b"
        if match := re.search(per_unit, lowered):
            per_lane = re.match(r"\s*(/|per\b)", lowered[match.end() :])
            return None if per_lane else seconds * int(match[1] or 1) or None
    return next((seconds for seconds, names in _RATES.items() if names.occur_in(lowered)), None)


def what_is_counted(unit: str | None) -> str:
    """Return "cyclists" for "cyclists per hour" or the like, and "" for "veh/h" or "AADT"."""
    noun = re.sub(r"(?i)^(hourly|daily) |(/|\b(per|par|pro|por)\b).*", "", unit or "").strip()
    return "" if rate(noun) or noun.lower() in ("v", "veh", "vehs", "count") else noun


def weekday(text: str) -> int | None:
    """Return 0 for "monday" or "mon" and so on, or None for another text."""
    return next((i for i, day in enumerate(_WEEKDAYS.split()) if re.fullmatch(day, text)), None)


def whole_days_among(cells: Iterable[Any]) -> set[Any]:
    """Return the names of periods that mean a whole day. Beside "23h", "24h" is only an hour."""
    texts = {cell: cell.strip().lower() for cell in cells if isinstance(cell, str)}
    hours = {cell for cell, text in texts.items() if re.fullmatch(r"\d\d? ?h", text)}
    whole = {cell for cell, text in texts.items() if WHOLE_DAY.fullmatch(text)}
    return whole - hours if hours - whole else whole


def is_measure(name: Any) -> bool:
    """Say whether a column's name means an amount of traffic, as `count_date` does not."""
    return bool(rate(name)) or _COUNTING.occur_in(str(name).replace("_", ""))


def describes_place(name: Any) -> bool:
    """Say whether a column's name means a description of the place, such as the road's name."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=I[Dd]$)", " ", str(name)).lower()
    return _DESCRIPTION.occur_in(spaced) and not _KIND.occur_in(spaced)


def folded(name: Any) -> str:
    """Return what two spellings of one name have in common."""
    text = unicodedata.normalize("NFKC", as_text(name)).casefold()
    return " ".join(text.split()).rstrip(".,;:")


def as_text(cell: Any) -> str:
    """Return a cell as it was typed: a whole number has no decimals."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", str(cell))
