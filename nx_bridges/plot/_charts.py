"""Charts: fitted against observed, and the share of agents that are moving."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from .._advice import Advice, Argument
from .._core.arrays import Floats, group_sum
from .._errors import InputError, brief, listing
from .._graph.layout import locate
from .._observations.sum import unpacked
from .._results.fit import geh, geh_can_fail
from .._results.flows import Flows, FlowsInTime, contents
from .._results.solved import Solved
from .._signature import plain_signature
from .._values import choice
from ._figures import INK, PALETTE, add_legend, axes_for, color_of, finish_chart
from ._overlays import UNITS, check_comparable, checked, no_steps, read_values
from ._timeline import chosen_commodities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GOOD_GEH = 5
"""The limit that traffic modellers set for a count that fits."""
_MARKERS = "osD^vPX<>"

Points = dict[str, list[tuple[float, float, float, bool]]]
"""By the legend's label: counts, their fitted values and residuals, and which are limits."""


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
    if observed is not None:
        points = _compared(result, observed, quantity, t, commodity)
    elif not isinstance(result, Solved):
        advice = Advice("Pass ", Argument("observed", asked=True), f" with {brief(result)}.")
        raise InputError("Only a Result has fitted counts.", advice)
    elif t is not None or commodity is not None:
        given = Argument("commodity" if t is None else "t")
        advice = Advice("Pass ", Argument("observed", asked=True), " too.")
        raise InputError(given, " describes counts to compare with, and there are none.", advice)
    else:
        points = _fitted(result)
    if not any(points.values()):
        raise InputError("There are no observed counts to plot.")
    counts, fitted, residuals, is_limit = np.array(
        [p for group in points.values() for p in group]
    ).T
    largest = float(max(counts.max(), fitted.max())) or 1.0
    whole_agents = geh_can_fail(counts + residuals, counts)

    # Draw the points, with a colour for each observation.
    ax = axes_for(ax, (5.5, 5.5))
    is_crowded = len(counts) > 500
    entries: list[tuple[Any, str]] = []
    for (label, group), color, marker in zip(points.items(), cycle(PALETTE), cycle(_MARKERS)):
        x, y, *_ = np.array(group).T
        look: dict[str, Any] = {"ls": "", "marker": marker, "color": color, "mew": 0}
        (dots,) = ax.plot(
            x, y, ms=3.5 if is_crowded else 6, alpha=0.5 if is_crowded else 0.75, **look
        )
        dots.set(rasterized=len(counts) > 5000, zorder=3)
        entries.append((dots, label))

    # Draw what a good fit would be.
    top = largest * (1.5 if log else 1.05)
    (equal,) = ax.plot([0, top], [0, top], color=INK, lw=0.8)
    entries.append((equal, "fitted = observed"))
    if whole_agents:
        grid = np.union1d(np.linspace(0, top, 200), np.geomspace(top * 1e-6, top, 200))
        band = ax.fill_between(grid, *_geh_band(grid), color="#e8e8e8", linewidth=0, zorder=0)
        entries.append((band, f"GEH under {_GOOD_GEH}"))
        good = np.mean(geh(counts + residuals, counts) < _GOOD_GEH)
        # The share is rounded down, so that 100% means all.
        verdict = f"{np.floor(1000 * good + 1e-9) / 1000:.1%} with GEH under {_GOOD_GEH}"
    else:
        missed, total = abs(residuals).sum(), counts[is_limit == 0].sum()
        verdict = f"relative L1 error {missed / total:.1%}" if total else f"off by {missed:.3g}"
    add_legend(ax, entries, loc="upper left")

    linear = 1.0 if whole_agents else max(counts[counts > 0].min(initial=largest), 1e-9 * largest)
    if log:
        ax.set_xscale("symlog", linthresh=linear, linscale=0.5)
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    span = (-0.1 * linear if log else -0.02 * top), top
    ax.set(xlim=span, ylim=span, xlabel="Observed", ylabel="Fitted", box_aspect=1)
    return finish_chart(ax, title, f"{len(counts):,} count{'s' * (len(counts) > 1)}, {verdict}")


def _fitted(result: Solved) -> Points:
    """Group the counts by observation, or by kind where there are too many to tell apart."""
    rows, points = list(result.fit()), defaultdict(list)
    few = len({row.observation for row in rows}) <= len(PALETTE)
    order = {counts.name: counts.source for counts in contents(result).problem.observed}
    for row in sorted(rows, key=lambda row: order[row.observation]):
        label = row.kind
        if few:
            listed = row.observation.startswith("observations")
            label = f"{row.kind}, {row.observation}" if listed else row.observation
        if row.kind == "Capacity":
            label += " (upper limits)"
        points[label].append((row.count, row.fitted, row.residual, row.kind == "Capacity"))
    return points


def _compared(result: Any, observed: Any, quantity: str, t: Any, commodity: Hashable) -> Points:
    """Pair each observed count with the result's own, or with the total of a sum's places."""
    check_comparable(result, observed, "observed", t)
    keys, values = read_values(result, quantity, t, commodity, "result")
    if not isinstance(observed, Flows):  # A mapping holds one step and commodity only.
        t = commodity = None
    counted, counts = read_values(observed, quantity, t, commodity, "observed")
    position = {key: i for i, key in enumerate(keys)}
    places, owner = unpacked(counted)
    positions = locate(places, position, "observed", "edge" if quantity == "flow" else "state")
    fitted = group_sum(values[positions], owner, len(counted))
    return {UNITS[quantity]: [(c, f, f - c, False) for c, f in zip(counts, fitted, strict=True)]}


def _geh_band(counts: Floats) -> tuple[Floats, Floats]:
    """Solve ``2 (fitted - count)^2 = GEH^2 (fitted + count)`` for the fitted value."""
    shift = _GOOD_GEH**2 / 4
    half = np.sqrt(shift**2 + 4 * shift * counts)
    return np.where(counts > 2 * shift, counts + shift - half, 0), counts + shift + half


@plain_signature
def moving_share(
    result: Flows,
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
    result = checked(result)
    if not isinstance(result, FlowsInTime):
        raise no_steps("moving_share")
    names = chosen_commodities(result, commodities, len(PALETTE))
    steps = range(result.steps + 1)
    totals = {None: sum(result.totals.values()), **result.totals}
    present = [name for name in names if totals[name] > 0]
    if not present:
        raise InputError(f"There are no agents of {listing(names)}.")
    ax = axes_for(ax, (6.5, 4.0))
    entries: list[tuple[Any, str]] = []
    for name, marker in zip(present, cycle(_MARKERS)):
        share = [100 * result.arrays.marginal(t, name).sum() / totals[name] for t in steps]
        look: dict[str, Any] = {"marker": marker if len(steps) <= 30 else "", "ms": 5, "lw": 2}
        (line,) = ax.plot(steps, share, color=color_of(result, name), **look)
        entries.append((line, "all agents" if name is None else str(name)))
    low = min(min(line.get_ydata()[: len(steps) // 2 + 1]) for line, _ in entries)
    add_legend(ax, entries, loc="lower left" if low > 10 * len(entries) + 5 else "best")
    ax.set(ylim=(-2, 102), xlabel="Step", ylabel="Not parked (%)")
    ax.locator_params(axis="x", integer=True, nbins=12)
    ax.grid(axis="y", color="#e8e8e8")
    return finish_chart(ax, title, "Share of agents that are moving")
