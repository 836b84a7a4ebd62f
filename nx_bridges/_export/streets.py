"""What tables and maps show beside a street's flow: its name, class, interval and counts."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from .._core.arrays import Floats
from .._graph.scan import Scan
from .._observations.sum import places_of
from .._results.flows import Flows, contents
from .._results.solved import Solved
from .._results.through import edge_positions
from .._traffic.result import TrafficResult
from .._traffic.validation import Validation
from .._values import is_list, unquoted

_TAGS = {"street_name": ("name", "ref"), "road_class": ("highway",)}
"""Each label, and the edge attributes that give it. A motorway often has a number but no name."""
_NO_TEXT = {"", "nan", "None", "<NA>"}
"""What pandas and GraphML leave in place of a missing value."""
NOT_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
"""The characters that XML, and so a workbook, cannot hold. A label gets a stand-in for each."""

Labels = dict[str, list[str | None]]
"""The "street_name" and the "road_class" of each edge. A label that no edge has is left out."""


class Measurement(NamedTuple):
    """A measured number of passages, and what the validation made of it."""

    place: Any
    edges: tuple[int, ...]
    """The positions in ``result.edges`` of the edges counted together, or that a turn leaves."""
    is_turn: bool
    commodity: Hashable
    steps: tuple[int | None, int | None]
    """The first step and the step after the last. A steady count has neither."""
    value: float
    held_out: float | None
    """The estimate made without this count's station."""
    is_suspect: bool
    is_discounted: bool
    """Whether this suspect was taken for a broken detector, and left out of the estimate."""


def graph_labels(scan: Scan) -> Labels:
    """Return the labels of a graph's edges, in the order of the scan."""
    edges = scan.edge_items()
    wanted = {tag for tags in _TAGS.values() for tag in tags} & edges.names
    return street_labels({tag: edges.values(tag) for tag in wanted})


def street_labels(attributes: Mapping[str, Sequence[Any]]) -> Labels:
    """Return the labels, given ``{attribute: its value on each edge}``."""
    labels = {}
    for label, tags in _TAGS.items():
        columns = [map(_text, attributes[tag]) for tag in tags if tag in attributes]
        texts = [next(filter(None, choices), None) for choices in zip(*columns, strict=True)]
        if any(texts):
            labels[label] = texts
    return labels


def street_name(labels: Labels, position: int, edge: Any) -> str:
    """Return the name of the edge at a position, or its two ends if it has no name."""
    return ("street_name" in labels and labels["street_name"][position]) or f"{edge[0]} → {edge[1]}"


def _text(value: Any) -> str | None:
    """Return an attribute as text. An edge merged from several ways has a list of values."""
    parsed = unquoted(value)
    if is_list(parsed) or isinstance(parsed, set | frozenset):
        return " / ".join(sorted(set(filter(None, map(_text, parsed))))) or None
    return None if str(value) in _NO_TEXT else NOT_XML.sub("\ufffd", str(value))


def measured(result: Any, *, validated: bool = False) -> list[Measurement]:
    """Return the counts of passages that a result was fitted to. A simulation has none.

    Validating a traffic estimate takes time, so its verdicts are added only if `validated`.
    """
    if not isinstance(result, Solved):
        return []
    position, counts = edge_positions(contents(result)), []
    validation = Validation()
    if validated and isinstance(result, TrafficResult):
        validation = result.validation
    suspects = {suspect[:2] for suspect in validation.suspects}
    discounted = {suspect[:2] for suspect in validation.discounted}
    for row in result.fit():
        if row.kind != "Passages":
            continue
        place, parts = row.key, places_of(row.key)
        is_turn = not all(part in position for part in parts)
        edges = tuple(position[part if part in position else part[0]] for part in parts)
        key = place if row.commodity is None else (place, row.commodity)
        held_out, steps = validation.estimated.get(key), (row.start, row.stop)
        verdict = held_out, (key, row.count) in suspects, (key, row.count) in discounted
        counts.append(Measurement(place, edges, is_turn, row.commodity, steps, row.count, *verdict))
    return counts


def interval(result: Flows, commodity: Hashable) -> tuple[Floats, Floats] | None:
    """Return the low and the high flow on each edge, or None if the result has no intervals."""
    extra = contents(result).extra
    stem = "flow" if commodity is None or len(result.commodities) == 1 else f"flow_{commodity}"
    # The values are computed on demand, so only the names are searched.
    return (extra[f"{stem}_low"], extra[f"{stem}_high"]) if f"{stem}_low" in list(extra) else None
