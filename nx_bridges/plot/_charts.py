"""Charts: fitted against observed, and the share of agents that are moving."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief, listing
from .._graph.layout import locate
from .._results.fit import geh
from .._results.flows import Flows, contents
from .._results.result import Result
from .._values import choice, is_mapping
from ._figures import INK, PALETTE, PLAIN, add_legend, axes_for, color_of
from ._layers import UNITS, checked, chosen_commodities, read_flows, read_mapping

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GOOD_GEH = 5
_MARKERS = "osD^vPX<>"

Points = dict[str, list[tuple[float, float, float]]]
"""Observed value, fitted value and GEH, by the legend's label."""


def fit_plot(
    result: Flows,
    observed: Any = None,
    *,
    quantity: str = "flow",
    t: int | None = None,
    commodity: Hashable = None,
    log: bool = False,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot fitted against observed counts, with the band where GEH is under 5.

    Parameters
    ----------
    result : Result
        With `observed`, a Simulation or prior flows will also do.
    observed : mapping, Simulation or Result, optional
        Counts that the solve did not see, or the truth. By default, the rows of ``result.fit()``.
    quantity : {"flow", "counts"}
        Whether `observed` holds passages, or agents in each state.
    t, commodity : optional
        Which step and commodity `observed` holds, as for `flow_map` and `count_map`.
    log : bool
        Use logarithmic axes, which are linear from 0 to 1.
    title : str, optional
        By default, the number of counts and the share inside the band.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib.axes.Axes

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
        points = _compared(checked(result), observed, quantity, t, commodity)
    elif not isinstance(result, Result):
        raise InputError(f"Only a Result has fitted counts. Pass observed= with {brief(result)}.")
    elif t is not None or commodity is not None:
        raise InputError("t and commodity say what observed holds. Pass observed=, or neither.")
    else:
        points = _fitted(result)
    if not any(points.values()):
        raise InputError("There are no observed counts to plot.")
    ax = axes_for(ax, (5.5, 5.5))
    every = np.array([point for group in points.values() for point in group])
    top = (float(every[:, :2].max()) or 1.0) * (1.5 if log else 1.05)
    many = len(every) > 500
    entries: list[tuple[Any, str]] = []
    for (label, group), color, marker in zip(points.items(), cycle(PALETTE), cycle(_MARKERS)):
        x, y, _ = np.array(group).T
        look: dict[str, Any] = {"ls": "", "marker": marker, "color": color, "mew": 0}
        (dots,) = ax.plot(x, y, ms=3.5 if many else 6, alpha=0.5 if many else 0.75, **look)
        dots.set(rasterized=len(every) > 5000, zorder=3)
        entries.append((dots, label))
    x = np.union1d(np.linspace(0, top, 200), np.geomspace(top * 1e-6, top, 200))
    band = ax.fill_between(x, *_geh_band(x), color="#e8e8e8", linewidth=0, zorder=0)
    (equal,) = ax.plot([0, top], [0, top], color=INK, lw=0.8)
    entries += [(equal, "fitted = observed"), (band, f"GEH under {_GOOD_GEH}")]
    add_legend(ax, entries, loc="upper left")
    if log:
        ax.set_xscale("symlog", linthresh=1, linscale=0.5)
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    span = (-0.1 if log else -0.02 * top), top
    ax.set(xlim=span, ylim=span, xlabel="Observed", ylabel="Fitted", box_aspect=1)
    good = np.floor(1000 * np.sum(every[:, 2] < _GOOD_GEH) / len(every)) / 1000
    count = f"{len(every):,} count{'s' * (len(every) > 1)}"
    return _finish(ax, title, f"{count}, {good:.1%} with GEH under {_GOOD_GEH}")


def _fitted(result: Result) -> Points:
    """Group the counts by observation, or by kind where there are too many to tell apart."""
    rows, points = list(result.fit()), defaultdict(list)
    few = len({row.observation for row in rows}) <= len(PALETTE)
    order = {counts.name: counts.source for counts in contents(result).problem.rows}
    for row in sorted(rows, key=lambda row: order[row.observation]):
        label = row.kind
        if few:
            listed = row.observation.startswith("observations")
            label = f"{row.kind}, {row.observation}" if listed else row.observation
        label += " (upper limits)" * (row.kind == "Capacity")
        points[label].append((row.count, row.fitted, row.geh))
    return points


def _compared(result: Flows, observed: Any, quantity: str, t: Any, commodity: Hashable) -> Points:
    keys, fitted = read_flows(result, quantity, t, commodity)
    if isinstance(observed, Flows):
        if t is None and observed.steps != result.steps:
            raise InputError(
                f"The result has {result.steps} steps and observed {observed.steps}. Choose a t."
            )
        counted, counts = read_flows(observed, quantity, t, commodity)
    elif is_mapping(observed):
        counted, counts = read_mapping(observed, "observed")
    else:
        raise InputError(f"observed must be a mapping or a Simulation, not {brief(observed)}.")
    position = {key: i for i, key in enumerate(keys)}
    fitted = fitted[
        locate(counted, position, "observed", "edge" if quantity == "flow" else "state")
    ]
    return {UNITS[quantity]: list(zip(counts, fitted, geh(fitted, counts), strict=True))}


def _geh_band(counts: Floats) -> tuple[Floats, Floats]:
    """Solve ``2 (fitted - count)^2 = GEH^2 (fitted + count)`` for the fitted value."""
    shift = _GOOD_GEH**2 / 4
    half = np.sqrt(shift**2 + 4 * shift * counts)
    return np.where(counts > 2 * shift, counts + shift - half, 0), counts + shift + half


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
    commodities : name or list of names, optional
        None in the list stands for their sum. By default all, or their sum if there are over
        eight. One without agents has no line.
    title : str, optional
    ax : matplotlib axes, optional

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
    names = chosen_commodities(checked(result), commodities, len(PALETTE))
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
    return _finish(ax, title, "Share of agents that are moving")


def _finish(ax: "Axes", title: str | None, default: str) -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(default if title is None else str(title), **PLAIN)
    return ax
