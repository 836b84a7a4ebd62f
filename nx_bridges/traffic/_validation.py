"""The report on how well counts were estimated while they were held out."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._utils.display import as_html
from .._utils.errors import brief, listing, many
from .._utils.signatures import plain_signature

FEWEST_STATIONS = 10
"""With fewer, not even the largest error is known to bound nine in ten of the others."""
FEW_STATIONS = 30
"""With fewer, one station can sway a regression, and an error is uncertain by a fifth or more."""
_MOST_NAMED = 5
"""How many counts a list of suspects prints."""


class Suspect(NamedTuple):
    """A count that disagrees with the others, and what they lead one to expect in its place."""

    key: Any
    count: float  # type: ignore[assignment]
    expected: float

    def __str__(self) -> str:
        count, expected = _rounded(self.count), _rounded(self.expected)
        return f"{brief(self.key)}: counted {count}, expected {expected}"


@plain_signature
@dataclass(frozen=True)
class Validation:
    """How well the counts were estimated while they were held out. Print it for a summary.

    The stations are dealt into five groups, and each group is estimated from the other four. That
    is done twice. Groups that are spread over the whole network give the error near counts. Groups
    that are whole districts give the error where nothing is counted.

    A validation is false, and its errors are NaN, if there were too few stations to hold any out.

    Attributes
    ----------
    relative_l1 : float
        The error near counts, ``sum |estimated - known| / sum known``. 0 is perfect.
    district_l1 : float
        The same error when all the counts of a district are held out.
    near_share, near_distance : float
        `relative_l1` applies to the streets within `near_distance` metres of a count, which are
        `near_share` of the network's length. On the other streets, expect `district_l1`.
    percent_rmse : float
        The root mean square error near counts, in percent of the mean count.
    baseline_l1 : float
        For comparison, the `relative_l1` of simply taking the mean count on roads of the same
        class and number of lanes.
    stations : int
        How many stations there are.
    estimated, known : dict
        Each count's estimate while it was held out, and the count itself. A count of one commodity
        has the key ``(place, commodity)``. Repeated counts of a place are averaged.
    by_commodity : dict
        ``{commodity: Validation}``, where there are several commodities. That of a commodity is
        false unless it was counted, or is the rest of a total, at enough stations.
    suspects : list of (key, count, expected)
        The counts that disagree most with all the others, worst first.
    discounted : list of (key, count, expected)
        Those of the suspects that were taken for broken detectors. They were left out of the
        estimate and of the errors above.
    uncounted : list of str
        The classes of road that have no count, and so are not validated.
    cut_off : int
        How many edges are in pieces of the network that have no count. Their flows are a guess.

    Examples
    --------
    >>> G = nx.path_graph(30).to_directed()
    >>> nx.set_edge_attributes(G, 100, "length")
    >>> counts = {(i, i + 1): 500 for i in range(1, 28, 2)} | {(13, 14): 5}
    >>> validation = nxb.estimate_traffic(G, counts).validation  # warns of a broken detector
    >>> validation.stations, [suspect.key for suspect in validation.discounted]
    (14, [(13, 14)])
    """

    relative_l1: float = math.nan
    percent_rmse: float = math.nan
    baseline_l1: float = math.nan
    stations: int = 0
    estimated: dict[Any, float] = field(default_factory=dict, repr=False)
    known: dict[Any, float] = field(default_factory=dict, repr=False)
    suspects: list[Suspect] = field(default_factory=list)
    uncounted: list[str] = field(default_factory=list)
    cut_off: int = 0
    district_l1: float = math.nan
    near_share: float = math.nan
    near_distance: float = math.nan
    by_commodity: dict[Hashable, "Validation"] = field(default_factory=dict, repr=False)
    discounted: list[Suspect] = field(default_factory=list, repr=False)

    def __bool__(self) -> bool:
        return bool(self.estimated)

    def __str__(self) -> str:
        if not self:
            return too_few(self.stations)
        loses = self.baseline_l1 <= self.relative_l1
        lines = [
            f"Checked on {many(len(self.known), 'count')} at {self.stations:,} stations, by "
            "estimating each fifth of the stations from the others.",
            f"Near counts, the estimates are off by {self.relative_l1:.1%} of the traffic. That "
            f"applies to the {self.near_share:.0%} of the network that lies within "
            f"{_distance(self.near_distance)} of a count.",
            f"In a district without counts, they are off by {self.district_l1:.1%}.",
            f"For comparison, the mean count of each road class is off by {self.baseline_l1:.1%}"
            + (", so it does no worse here." if loses else "."),
        ]
        if self.stations < FEW_STATIONS:
            lines.append("With so few stations, these errors may themselves be off by a third.")
        for name, of_class in self.by_commodity.items():
            lines.append(
                f"The estimates for {brief(name)} are off by {of_class.relative_l1:.1%} near its "
                f"counts, and by {of_class.district_l1:.1%} in a district without them."
                if of_class
                else f"The estimates for {brief(name)} are not validated and have no intervals, "
                "because too few stations count it apart from the other vehicles."
            )
        if self.uncounted:
            names = listing(self.uncounted, quote=False)
            lines.append(f"Roads of class {names} have no counts, so they are not validated.")
        if self.cut_off:
            lines.append(f"Not validated: {many(self.cut_off, 'edge')} cut off from every count.")
        discounted = set(self.discounted)
        kept = [suspect for suspect in self.suspects if suspect not in discounted]
        lines += _listed(
            "These counts look like broken detectors, and were left out", self.discounted
        )
        lines += _listed("These counts disagree with the others, but were used", kept)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return validation_html("Validation", self)


def validation_html(title: str, validation: Validation) -> str:
    """Return the report under a title, for a notebook."""
    return as_html(title, [[line] for line in str(validation).splitlines()])


def too_few(stations: int) -> str:
    """Say why there is no validation. `stations` is 0 if every count is 0."""
    if not stations:
        return (
            "Too few counts to validate: all are 0, so every flow is 0 too. If the detectors were "
            "out of order, leave those counts out."
        )
    return (
        f"Too few counts to validate: it takes {FEWEST_STATIONS} stations, not {stations}. The "
        "flows rest mostly on the streets' attributes and on routing. Their error is unknown, and "
        "they have no intervals."
    )


def _listed(heading: str, suspects: list[Suspect]) -> list[str]:
    lines = [f"  {suspect}" for suspect in suspects[:_MOST_NAMED]]
    if len(suspects) > _MOST_NAMED:
        lines.append(f"  and {len(suspects) - _MOST_NAMED:,} more")
    return [f"{heading}:", *lines] if lines else []


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _distance(metres: float) -> str:
    return f"{metres / 1000:,.1f} km" if metres >= 1000 else f"{round(metres, -1):.0f} m"
