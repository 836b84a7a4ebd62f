"""``nx-bridges traffic``: the traffic on every street, from hourly or daily counts."""

from argparse import Namespace
from collections.abc import Mapping
from itertools import islice
from typing import Any

from .._core.chain import STEADY
from .._errors import many
from .._graph.scan import Scan
from .._results.flows import contents
from .._roads.vehicles import read_vehicles
from .._traffic.estimate import estimate_traffic
from .._traffic.fleet import choose_commodities
from .._traffic.result import TrafficResult
from . import common, counts, outputs
from .options import given

_PERIODS_SHOWN = 24
"""A day of hours. The summary leaves more periods than these to the tables."""


def traffic(args: Namespace) -> None:
    """Read, check, estimate, write and report. All checks come before the long work starts."""
    (G,) = common.read_networks(args, [args.network])
    vehicles = {} if args.vehicles is None else read_vehicles(args.vehicles)
    periods, notes = counts.read_steady(args, G, commodities=args.commodities)
    names = choose_commodities(args.commodities, vehicles, periods.values()).named

    counted = sum(
        len(passages.counts) for period in periods.values() for passages in period.passages
    )
    places = common.count_places(Scan(G))
    outputs.check_contents(
        args, G, outputs.Extent(STEADY, True, names, places, counted, list(periods))
    )

    result = estimate_traffic(
        G,
        periods,
        write="all" if any(output.kind == "graph" for output in args.output) else False,
        progress=common.shows_progress(args),
        **given(args, "commodities", "vehicles", "activity", "open_boundary", "coverage", "robust"),
    )
    results = result if isinstance(result, Mapping) else dict.fromkeys(periods, result)
    del periods  # A year of them is large, and the outputs need the room.
    outputs.write_all(args, G, result)
    if not args.quiet:
        report = str(result.validation or "Not validated: there are too few counts.")
        common.print_summary(args, G, notes, _describe(results), report)


def _describe(results: Mapping[Any, TrafficResult]) -> list[str]:
    """Return a line for each period. Among several, it has the period's own error."""
    lines = []
    for period, result in islice(results.items(), _PERIODS_SHOWN):
        line = ("" if period is None else f"{period}: ") + contents(result).describe()
        if len(results) > 1 and result.validation:
            line += f", held-out error {result.validation.relative_l1:.1%}"
        lines.append(line)
    if (more := len(results) - _PERIODS_SHOWN) > 0:
        lines.append(f"and {many(more, 'more period')}; -o validation=FILE.csv has all")
    return lines
