"""Charts: fitted against observed, the share of agents that are moving, and one street's flow."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import cycle, product, repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Floats, Ints, group_sum
from .._utils.errors import InputError, arg, brief, listing, many
from .._utils.signatures import plain_signature
from .._utils.values import choice
from ..bridge._graph import locate
from ..bridge._observations import places_of
from ..bridge._result import GOOD_GEH, geh, geh_can_fail
from ..bridge._view import View, view_of
from ..io._tidy import street_labels, street_name
from ._canvas import INK, PLAIN, add_legend, axes_for
from ._overlays import (
    PALETTE,
    UNITS,
    check_comparable,
    chosen_commodities,
    color_of,
    first_names,
    no_steps,
    read_values,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX<>"
_PALE = "#e8e8e8"
_MOST_TICKS = 12
_MOST_DOTS = 200
"""With more periods than this, lines and dots are drawn finer so that they do not merge."""

_Points = dict[str, list[tuple[float, float, float, bool]]]
"""By the legend's label: counts, their fitted values and residuals, and which are limits."""


def _finished(ax: "Axes", title: str | None, default: str) -> "Axes":
    """Give a chart the user's title, or else `default`, and leave it open at the top and right."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(default if title is None else str(title), **PLAIN)
    return ax


# Fitted against observed


@plain_signature
def fit_plot(
    result: Any,
    observed: Any = None,
    *,
    quantity: str = "flow",
    t: int | None = None,
    commodity: Hashable = None,
    log: bool = False,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each count against the result's value for it, with a band that marks a good fit.

    Inside the band the GEH statistic, ``sqrt(2 (fitted - count)^2 / (fitted + count))``, is under
    5, which traffic modellers accept. Very small counts, such as probabilities, always pass that
    test. For those there is no band, and the title gives the relative L1 error instead:
    ``sum |fitted - count| / sum count``.

    Parameters
    ----------
    result : result
        What a solver returned. If you give `observed`, it may also be a Simulation, the flows of
        `prior_flows` or a mapping of estimates.
    observed : mapping, Simulation or result, optional
        Counts that the solver did not see, or the true flows. A key may be a `Sum`. By default the
        counts of ``result.fit()`` are plotted. Of those, exact counts lie on the diagonal, and
        capacities on or under it.
    log : bool
        Use logarithmic axes. They are linear from 0 to 1, or for probabilities from 0 to the
        smallest count.
    title : str, optional
        By default, the number of counts and the share of them inside the band.
    ax : matplotlib axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Other Parameters
    ----------------
    quantity : {"flow", "counts"}
        Whether `observed` holds passages along edges, or the agents in each state.
    t, commodity : optional
        Which step and commodity `observed` holds, as for `flow_map` and `count_map`.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> detector = nxb.Passages({("a", "b"): 70}, sd=5)
    >>> result = nxb.solve(G, {"a": 100}, None, 1, observations=[detector])
    >>> nxb.plot.fit_plot(result).get_title()
    '4 counts, 100.0% with GEH under 5'
    """
    choice(quantity, "quantity", tuple(UNITS))
    view = view_of(result, mapping=True)
    if observed is not None:
        truth = view_of(observed, "observed", mapping=True)
        points = _compared(view, truth, quantity, t, commodity)
    elif not view.is_fitted:
        remedy = f"Pass {arg('observed', ...)} with {brief(result)}."
        raise InputError("Only a Result has fitted counts.", remedy)
    elif t is not None or commodity is not None:
        given = arg("commodity" if t is None else "t")
        raise InputError(
            f"{given} describes counts to compare with, and there are none.",
            f"Pass {arg('observed', ...)} too.",
        )
    else:
        points = _fitted(view)
    if not any(points.values()):
        raise InputError("There are no observed counts to plot.")
    counts, fitted, residuals, is_limit = np.concatenate(list(points.values())).T
    largest = float(max(counts.max(), fitted.max())) or 1.0
    whole_agents = geh_can_fail(counts + residuals, counts)

    # Draw the points, with a colour for each observation.
    ax = axes_for(ax, (5.5, 5.5))
    is_crowded = len(counts) > 500
    entries: list[tuple[Any, str]] = []
    for (label, group), color, marker in zip(points.items(), cycle(PALETTE), cycle(_MARKERS)):
        x, y, *_ = np.array(group).T
        look: dict[str, Any] = {"ls": "", "marker": marker, "color": color, "mew": 0}
        look |= {"ms": 3.5, "alpha": 0.5} if is_crowded else {"ms": 6, "alpha": 0.75}
        (dots,) = ax.plot(x, y, **look)
        dots.set(rasterized=len(counts) > 5000, zorder=3)
        entries.append((dots, label))

    # Draw what a good fit would be.
    top = largest * (1.5 if log else 1.05)
    (equal,) = ax.plot([0, top], [0, top], color=INK, lw=0.8)
    entries.append((equal, "fitted = observed"))
    if whole_agents:
        grid = np.union1d(np.linspace(0, top, 200), np.geomspace(top * 1e-6, top, 200))
        band = ax.fill_between(grid, *_geh_band(grid), color=_PALE, linewidth=0, zorder=0)
        entries.append((band, f"GEH under {GOOD_GEH}"))
        good = np.mean(geh(counts + residuals, counts) < GOOD_GEH)
        # The share is rounded down, so that 100% means all.
        verdict = f"{np.floor(1000 * good + 1e-9) / 1000:.1%} with GEH under {GOOD_GEH}"
    else:
        missed = abs(residuals).sum()
        total = counts[is_limit == 0].sum()
        verdict = f"relative L1 error {missed / total:.1%}" if total else f"off by {missed:.3g}"
    add_legend(ax, entries, loc="upper left")

    linear = 1.0 if whole_agents else max(counts[counts > 0].min(initial=largest), 1e-9 * largest)
    if log:
        ax.set_xscale("symlog", linthresh=linear, linscale=0.5)
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    span = (-0.1 * linear if log else -0.02 * top), top
    ax.set(xlim=span, ylim=span, xlabel="Observed", ylabel="Fitted", box_aspect=1)
    return _finished(ax, title, f"{many(len(counts), 'count')}, {verdict}")


def _fitted(view: View) -> _Points:
    """Group the counts by observation, or by kind where there are too many to tell apart."""
    rows = view.fit(as_given=True)
    few = len({row.observation for row in rows}) <= len(PALETTE)
    points = defaultdict(list)
    for row in rows:
        label = row.kind
        if few:
            listed = row.observation.startswith("observations")
            label = f"{row.kind}, {row.observation}" if listed else row.observation
        if row.kind == "Capacity":
            label += " (upper limits)"
        points[label].append((row.count, row.fitted, row.residual, row.kind == "Capacity"))
    return points


def _compared(view: View, observed: View, quantity: str, t: Any, commodity: Hashable) -> _Points:
    """Pair each observed count with the result's own, or with the total of a sum's places."""
    check_comparable(view, observed, "observed", t)
    keys, values = read_values(view, quantity, t, commodity)
    if observed.is_mapping:  # It holds only the step and the commodity that were asked for.
        t = commodity = None
    counted, counts = read_values(observed, quantity, t, commodity)
    position = {key: i for i, key in enumerate(keys)}
    # Estimates in a mapping may be of a whole `Sum`, as those of a validation are.
    parts = [[key] if key in position else places_of(key) for key in counted]
    places = [place for part in parts for place in part]
    owner = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    positions = locate(places, position, "observed", "edge" if quantity == "flow" else "state")
    fitted = group_sum(values[positions], owner, len(counted))
    return {UNITS[quantity]: [(c, f, f - c, False) for c, f in zip(counts, fitted, strict=True)]}


def _geh_band(counts: Floats) -> tuple[Floats, Floats]:
    """Solve ``2 (fitted - count)^2 = GEH^2 (fitted + count)`` for the fitted value."""
    shift = GOOD_GEH**2 / 4
    half = np.sqrt(shift**2 + 4 * shift * counts)
    return np.where(counts > 2 * shift, counts + shift - half, 0), counts + shift + half


# The share that is moving


@plain_signature
def moving_share(
    result: Any,
    *,
    commodities: Iterable[Hashable] | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the percentage of each commodity that is not parked, step by step.

    Parameters
    ----------
    result : Result or Simulation
        A steady result has no steps, and is refused.
    commodities : name or list of names, optional
        The commodities to draw, where None stands for all together. By default each has a line, but
        more than eight are drawn together. A commodity that has no agents has no line.
    title : str, optional
        The chart's title.
    ax : matplotlib axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> G = nx.cycle_graph(4)
    >>> result = nxb.solve(G, {0: 80}, {0: 10, 2: 10}, 2, population=100, parking=0.3)
    >>> nxb.plot.moving_share(result).lines[0].get_ydata()[[0, 2]].round().tolist()
    [80.0, 20.0]
    """
    view = view_of(result)
    if view.steps is None:
        raise no_steps("moving_share")
    names = chosen_commodities(view, commodities, len(PALETTE))
    steps = range(view.steps + 1)
    totals = {name: view.population(name) for name in names}
    present = [name for name in names if totals[name] > 0]
    if not present:
        raise InputError(f"There are no agents of {listing(names)}.")
    ax = axes_for(ax, (6.5, 4.0))
    entries: list[tuple[Any, str]] = []
    for name, marker in zip(present, cycle(_MARKERS)):
        share = [100 * view.values("marginal", t, name).sum() / totals[name] for t in steps]
        look: dict[str, Any] = {"marker": marker if len(steps) <= 30 else "", "ms": 5, "lw": 2}
        (line,) = ax.plot(steps, share, color=color_of(view, name), **look)
        entries.append((line, "all agents" if name is None else str(name)))
    # The lower left corner is free for the legend if no line comes down in the first half.
    low = min(min(line.get_ydata()[: len(steps) // 2 + 1]) for line, _ in entries)
    add_legend(ax, entries, loc="lower left" if low > 10 * len(entries) + 5 else "best")
    ax.set(ylim=(-2, 102), xlabel="Step", ylabel="Not parked (%)")
    ax.locator_params(axis="x", integer=True, nbins=12)
    ax.grid(axis="y", color=_PALE)
    return _finished(ax, title, "Share of agents that are moving")


# One street over time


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
    view = view_of(result, periods=True, mapping=True)
    names = list(view.periods or range(view.steps or 0))
    if not names:
        raise InputError(
            f"A profile needs a result with several periods or steps, not {brief(result)}."
        )
    if view.periods:
        points = [_point(view.period(name), edge, None, commodity) for name in names]
    else:
        points = [_point(view, edge, t, commodity) for t in names]
    flow, low, high, count, is_shared = np.transpose(points)

    ax = axes_for(ax, (8.0, 4.2))
    x = np.arange(len(names))
    color = color_of(view, commodity)
    is_dense = len(names) > _MOST_DOTS
    (line,) = ax.plot(x, flow, color=color, lw=0.6 if is_dense else 2)
    entries: list[tuple[Any, str]] = [(line, "passages" if view.trajectories else "estimate")]
    if not np.isnan(low).all():
        entries.append((ax.fill_between(x, low, high, color=color, alpha=0.2, lw=0), "interval"))
    if not np.isnan(count).all():
        (dots,) = ax.plot(x, count, "o", color=INK, ms=1 if is_dense else 4)
        entries.append((dots, "its share of a count" if is_shared.any() else "count"))
    add_legend(ax, entries, loc="upper left", ncols=len(entries))
    ticks = x[:: math.ceil(len(names) / _MOST_TICKS)]
    slant: Any = {"rotation": 30, "ha": "right"} if view.periods else {}
    ax.set_xticks(ticks, [str(names[i]) for i in ticks], **slant, **PLAIN)
    ax.set_xlabel("Period" if view.periods else "Step")
    units = {view.period(name).unit for name in view.periods} or {view.unit}
    ax.set_ylabel((" or ".join(sorted(units)) or "passages").capitalize())
    ax.set_ylim(0, 1.15 * np.nanmax([flow, high, count]) or 1)
    ax.grid(axis="y", color=_PALE)

    labels = street_labels(view.edge_attributes)
    called = map(street_name, repeat(labels), _positions(view, edge), places_of(edge))
    who = "" if commodity is None else f": {commodity}"
    return _finished(ax, title, first_names(called) + who)


def _positions(view: View, edge: Any) -> Ints:
    return locate(places_of(edge), view.edge_position, "edge", "edge")


def _point(view: View, edge: Any, t: int | None, commodity: Hashable) -> list[float]:
    """Return a moment's flow, interval and count, and whether other edges share in that count.

    What is not known is NaN.
    """
    edges = _positions(view, edge)
    flows = view.values("flow", t, commodity)
    bounds = view.interval(commodity)
    low, high = (np.nan, np.nan) if bounds is None else (end[edges].sum() for end in bounds)

    wanted = set(edges.tolist())
    counts = [
        count
        for count in view.counts
        if count.steps == view.span(t) and not count.is_turn and not wanted.isdisjoint(count.edges)
    ]
    shares = {}
    for count in counts:
        weights = flows[list(count.edges)] + 1e-300  # Edges with no flow share equally.
        for position, weight in zip(count.edges, weights / weights.sum(), strict=True):
            shares[position, count.commodity] = count.value * weight

    def total(commodities: Iterable[Hashable]) -> float:
        return sum(shares.get(key, np.nan) for key in product(wanted, commodities))

    counted = total([commodity])
    if commodity is None and np.isnan(counted):  # All may have been counted one kind at a time.
        counted = total(view.commodities.names)
    is_shared = not all(wanted.issuperset(count.edges) for count in counts)
    return [flows[edges].sum(), low, high, counted, is_shared]
