"""``nx-bridges traffic``: the traffic on every street, from hourly or daily counts."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from .._core.chain import STEADY
from .._graph.scan import Scan
from .._results.flows import contents
from .._roads.vehicles import read_vehicles
from .._traffic.estimate import estimate_traffic
from .._traffic.estimator import TrafficResult
from .._traffic.fleet import choose_commodities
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

    counted = sum(len(each.counts) for period in periods.values() for each in period.passages)
    places = common.count_places(Scan(G))
    outputs.check_contents(
        args, G, outputs.Extent(STEADY, True, names, places, counted, list(periods))
    )

    result = estimate_traffic(
        G,
        periods,
        write="summary" if any(output.kind == "graph" for output in args.output) else False,
        progress=common.shows_progress(args),
        **given(args, "commodities", "vehicles", "activity", "open_boundary", "coverage"),
    )
    outputs.write_all(args, G, result)
    if not args.quiet:
        results = result if isinstance(result, Mapping) else dict.fromkeys(periods, result)
        common.print_summary(args, G, notes, *_summary(results))


def _summary(results: Mapping[Any, TrafficResult]) -> tuple[list[str], str]:
    """Return a line for each period, and the report on the counts that were held out."""
    solved, reports = [], []
    for period, result in list(results.items())[:_PERIODS_SHOWN]:
        label = "" if period is None else f"{period}: "
        solved.append(label + contents(result).describe())
        if result.validation:
            reports.append(f"{label}{result.validation}")
    if (more := len(results) - _PERIODS_SHOWN) > 0:
        solved.append(f"and {common.many(more, 'more period')}; -o validation=FILE.csv has all")
    return solved, "\n\n".join(reports) or "Not validated: there are too few counts."
