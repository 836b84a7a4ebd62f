"""The counts as they pass from stage to stage: arrays of numbers, each with a series and a time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._advice import Message, Part
from .._core.arrays import Bools, Floats, Ints
from .._errors import InputError, listing
from .._observations.sum import places_of
from .coded import Coded, Groups
from .table import Table


class Placement(NamedTuple):
    """Where on the graph a count belongs."""

    place: Any
    """The key of an observation: a node, an edge, a turn, or a `Sum` of edges."""
    kind: str = "edge"
    """The kind of place: "node", "edge" (a `Sum` too), "turn" or "parked"."""
    two_way: bool = False
    """Whether `place` is a `Sum` of the two directions of a street, with the nearer one first."""
    divided: bool = False
    """Whether those two directions are separate carriageways."""
    further: tuple[Any, ...] = ()
    """The other stretches of the street, which the same line follows or the same id marks."""
    distance: float = 0.0
    """The metres from the count's coordinates to its edge."""
    label: tuple[Hashable, str] | None = None
    """For one of a site's two directions, where nothing says which: the site and the label."""
    doubt: Message | None = None
    """What the user should be warned of."""

    def one_way(self) -> "Placement":
        """Return the placement on the first direction alone."""
        place, *further = (places_of(key)[0] for key in (self.place, *self.further))
        return Placement(place, further=tuple(further), distance=self.distance)


@dataclass(slots=True, eq=False)
class Series:
    """What the counts of one site, direction and commodity share. They differ in time or lane."""

    table: Table
    row: int
    """The first of its rows."""
    commodity: Hashable
    direction: Any
    """Its heading or direction, as the table gives it."""
    unit: float | None
    """For a rate, the seconds that it is per: 3,600 for vehicles an hour."""
    complete: bool | None
    station: Any
    placement: Placement = Placement(None)  # noqa: RUF009

    @property
    def place(self) -> Any:
        """The key under which it is observed, or None if it has not been placed."""
        return self.placement.place

    def moved(self, **changes: Any) -> "Series":
        """Return a copy with these changes to its placement."""
        return replace(self, placement=self.placement._replace(**changes))

    def error(self, *parts: Part) -> InputError:
        return self.table.row_error(self.row, *parts)


@dataclass(eq=False)
class Counts:
    """Columns with one entry for each count."""

    series: Coded[Series]
    when: Coded[Any]
    """A count's `Steps` or its `Clock`, or None if its row gives no time."""
    row: Ints
    """The position of its row in its series' table."""
    value: Floats
    """NaN means that nothing was observed."""
    sd: Floats
    """NaN means that it has none."""

    @staticmethod
    def end_to_end(parts: "list[Counts]") -> "Counts":
        if len(parts) == 1:
            return parts[0]
        series, when, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        coded = Coded.end_to_end(list(series)), Coded.end_to_end(list(when))
        return Counts(*coded, *map(np.concatenate, arrays))

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Ints | Bools) -> "Counts":
        """Return some of the counts, by their positions or by a mask."""
        if which.dtype == bool and which.all():
            return self
        arrays = self.row[which], self.value[which], self.sd[which]
        return Counts(self.series.take(which), self.when.take(which), *arrays)

    def codes(self, *fields: str) -> Ints:
        """Number the counts so that those whose series agree in these fields have one number."""
        return self.series.map(lambda series: tuple(getattr(series, f) for f in fields)).codes

    def added_up(self, groups: Groups, weights: Any = 1.0, divisor: Any = 1.0) -> "Counts":
        """Return the first count of each group, with the weighted sum of the group's values.

        Values that were not observed are skipped. Errors are taken to be independent.
        """
        seen = ~np.isnan(self.value)
        has_sd, sums = seen & ~np.isnan(self.sd), self.take(groups.first)
        variance = groups.total(np.where(has_sd, weights * self.sd, 0) ** 2)
        sums.value = groups.total(np.where(seen, weights * self.value, 0)) / divisor
        sums.sd = np.where(groups.total(has_sd) > 0, np.sqrt(variance) / divisor, np.nan)
        return sums

    def row_names(self, which: Any) -> str:
        """List the rows of the counts at these positions."""
        names = [self.series[i].table.row_name(self.row[i]) for i in which]
        return listing(list(dict.fromkeys(names)), quote=False)

    def error(self, i: Any, *parts: Part) -> InputError:
        """Return an error about the row of the count at position `i`."""
        return self.series[i].table.row_error(self.row[i], *parts)
