"""One street's flow over the periods of a day or a year, or over the steps of a flow in time."""

from collections.abc import Hashable
from itertools import product, repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Ints
from .._errors import InputError, brief, listing
from .._export.streets import interval, measured, street_labels, street_name
from .._export.tidy import is_periods
from .._graph.layout import locate
from .._observations.sum import places_of
from .._results.flows import Flows, FlowsInTime, contents
from .._results.through import edge_positions
from .._signature import plain_signature
from ._figures import INK, PLAIN, add_legend, axes_for, color_of, finish_chart
from ._overlays import checked, is_traffic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12
_MOST_DOTS = 200
"""With more periods than this, lines and dots are drawn finer so that they do not merge."""


@plain_signature
def profile(
    result: Any,
    edge: Any,
    *,
    commodity: Hashable = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one street's flow over the periods, with its interval and its counts.

    Parameters
    ----------
    result : ``{period: result}``, Result or Simulation
        What `estimate_traffic` returns for counts of several periods. A flow in time is plotted
        over its steps.
    edge : edge or Sum
        One direction of a street, or a `Sum` of edges such as its two directions. The interval of
        a sum adds up those of its edges, and so errs on the wide side.
    commodity : name, optional
        Plot only this commodity.
    title : str, optional
        By default, the street's name.
    ax : matplotlib axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    A count that also covers other edges, as a two-way count does, is shared among its edges in
    proportion to their flows. The legend then says so.

    Examples
    --------
    >>> G = nx.DiGraph(["ab", "bc"])
    >>> ax = nxb.plot.profile(nxb.solve(G, {"a": 5}, None, 2), ("b", "c"))
    >>> ax.lines[0].get_ydata().tolist()
    [0.0, 5.0]
    """
    if is_periods(result):
        names, first = list(result), next(iter(result.values()))
        points = np.array([_point(checked(result[name]), edge, None, commodity) for name in names])
    elif isinstance(result, FlowsInTime):
        names, first = list(range(result.steps)), result
        points = np.array([_point(result, edge, t, commodity) for t in names])
    else:
        raise InputError(
            f"A profile needs a result with several periods or steps, not {brief(result)}."
        )
    flow, low, high, count, is_shared = points.T
    ax, x, color = axes_for(ax, (8.0, 4.2)), np.arange(len(names)), color_of(first, commodity)
    is_dense = len(names) > _MOST_DOTS
    (line,) = ax.plot(x, flow, color=color, lw=0.6 if is_dense else 2)
    entries: list[tuple[Any, str]] = [(line, "estimate")]
    if not np.isnan(low).all():
        entries.append((ax.fill_between(x, low, high, color=color, alpha=0.2, lw=0), "interval"))
    if not np.isnan(count).all():
        (dots,) = ax.plot(x, count, "o", color=INK, ms=1 if is_dense else 4)
        entries.append((dots, "its share of a count" if is_shared.any() else "count"))
    add_legend(ax, entries, loc="upper left", ncols=len(entries))
    ticks = x[:: -(-len(names) // _MOST_TICKS)]
    slant: Any = {"rotation": 30, "ha": "right"} if is_periods(result) else {}
    ax.set_xticks(ticks, [str(names[i]) for i in ticks], **slant, **PLAIN)
    ax.set_xlabel("Period" if is_periods(result) else "Step")
    ax.set_ylabel("Vehicles" if is_traffic(result) else "Passages")
    ax.set_ylim(0, 1.15 * np.nanmax(points[:, :4]) or 1)
    ax.grid(axis="y", color="#e8e8e8")

    labels = street_labels(first.street_tags) if is_traffic(first) else {}
    called = map(street_name, repeat(labels), _positions(first, edge), places_of(edge))
    who = "" if commodity is None else f": {commodity}"
    return finish_chart(ax, title, listing(list(dict.fromkeys(called)), 2, quote=False) + who)


def _positions(result: Flows, edge: Any) -> Ints:
    return locate(places_of(edge), edge_positions(contents(result)), "edge", "edge")


def _point(result: Flows, edge: Any, t: int | None, commodity: Hashable) -> list[float]:
    """Return the flow, its low and high end, the count, and whether that count had to be shared."""
    edges, flows = _positions(result, edge), result.arrays.flow(t, commodity)
    bounds = interval(result, commodity)
    low, high = (np.nan, np.nan) if bounds is None else (end[edges].sum() for end in bounds)
    steps = contents(result).chain.steps
    span = (t, t + 1) if t is not None else (0, steps) if steps else (None, None)
    wanted, shares, is_shared = set(edges.tolist()), {}, False
    for count in measured(result):
        if count.steps == span and not count.is_turn and not wanted.isdisjoint(count.edges):
            weights = flows[list(count.edges)] + 1e-300  # Edges with no flow share equally.
            for position, weight in zip(count.edges, weights / weights.sum(), strict=True):
                shares[position, count.commodity] = count.value * weight
            is_shared |= not wanted.issuperset(count.edges)
    # Either the commodity itself was counted, or all traffic was counted one commodity at a time.
    choices = [[commodity], result.commodities] if commodity is None else [[commodity]]
    totals = [
        sum(shares.get(key, np.nan) for key in product(wanted, who)) for who in choices if who
    ]
    counted = next((total for total in totals if not np.isnan(total)), np.nan)
    return [flows[edges].sum(), low, high, counted, is_shared]
