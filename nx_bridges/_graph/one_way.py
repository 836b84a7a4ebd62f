"""The words by which maps and GIS layers say that a street is one-way."""

from collections.abc import Collection

YES = frozenset({"true", "yes", "y", "1", "1.0", "t", "forward"})
NO = frozenset({"false", "no", "n", "0", "0.0", "f", "both"})
BACKWARDS = frozenset({"-1", "-1.0", "reverse", "backward"})

_CODES = {"f": "yes", "ft": "yes", "t": "-1", "tf": "-1", "b": "no"}


def direction_codes(words: Collection[str], fields: Collection[str]) -> dict[str, str]:
    """Return OpenStreetMap's word for each direction code, or nothing if `words` are not codes.

    Geofabrik's shapefiles write F for "only as drawn", T for "only against the line" and B for
    both, and ArcGIS writes FT and TF. Elsewhere T and F mean true and false. The other codes tell
    the two apart, and so does Geofabrik's field ``fclass``.
    """
    return _CODES if "fclass" in fields or {"b", "ft", "tf"} & {*words} else {}
