"""How well the flow fits each observed count."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from .._core.arrays import Floats, ratio
from .._errors import many
from .._problem.problem import Problem
from .contents import quietly
from .display import as_html, as_text

_SHOWN = 10
"""The rows that a report prints. Indexing gives them all."""
_MET = 1e-9
"""A residual within the default `tol` prints as 0."""
_GOOD_GEH = 5
"""Traffic modellers' usual mark of a good fit to an hourly count."""


class Fit(NamedTuple):
    """One observed count, beside the value that the flow gives it.

    For a capacity, `count` is the limit, and only an excess over it is a residual. `start` is the
    step of a snapshot, and passages are counted from `start` to `stop`. A steady flow has neither.
    """

    observation: str
    kind: str
    key: Any
    start: int | None
    stop: int | None
    commodity: Hashable
    count: float  # type: ignore[assignment]
    sd: float
    fitted: float
    residual: float
    geh: float


def geh(fitted: Floats, counts: Floats) -> Floats:
    """Return the GEH statistic, ``sqrt(2 (fitted - count)^2 / (fitted + count))``."""
    return ratio(abs(fitted - counts), np.sqrt((fitted + counts) / 2))


def geh_can_fail(fitted: Floats, counts: Floats) -> bool:
    """Say whether any value is large enough to miss a GEH of 5. No probability is."""
    return bool(2 * np.maximum(fitted, counts).max(initial=0.0) > _GOOD_GEH**2)


class FitReport(Sequence[Fit]):
    """What ``result.fit()`` returns: a sequence with a row for each count, worst fit first.

    Each row has the fields `observation`, `kind`, `key`, `start`, `stop`, `commodity`, `count`,
    `sd`, `fitted`, `residual` and `geh`. ``pandas.DataFrame(list(report))`` makes a table of them.

    The rows are ordered by GEH, ``sqrt(2 (fitted - count)^2 / (fitted + count))``, by which traffic
    modellers judge hourly counts: under 5 is good. The printed report leaves GEH out where the
    counts are too small for it, as probabilities are. Its heading gives the relative L1 error,
    ``sum |residual| / sum count``.
    """

    @quietly
    def __init__(self, problem: Problem, fitted: Floats) -> None:
        self._problem, self._fitted = problem, problem.agents * fitted
        self._counts, self._sd = problem.column("counts"), problem.column("sd")
        upper, shown = problem.column("upper"), ~problem.column("implied")
        charged = np.where(upper, np.maximum(self._fitted, self._counts), self._fitted)
        self._residual, self._geh = charged - self._counts, geh(charged, self._counts)
        order = np.argsort(-self._geh, kind="stable")
        self._order, self._measured = order[shown[order]], shown & ~upper
        self._with_geh = geh_can_fail(charged[shown], self._counts[shown])

    def __len__(self) -> int:
        return len(self._order)

    @overload
    def __getitem__(self, position: int) -> Fit: ...
    @overload
    def __getitem__(self, position: slice) -> list[Fit]: ...
    def __getitem__(self, position: int | slice) -> Fit | list[Fit]:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        number = int(self._order[position])
        observed, i = self._problem.row(number)
        k = observed.commodity
        name = None if k is None else self._problem.commodities.names[k]
        start, stop = (None, None) if self._problem.is_steady else (observed.start, observed.stop)
        columns = self._counts, self._sd, self._fitted, self._residual, self._geh
        values = (float(column[number]) for column in columns)
        return Fit(observed.name, observed.kind, observed.keys[i], start, stop, name, *values)

    def __repr__(self) -> str:
        if not len(self):
            return "No counts were observed."
        return f"{self._heading()}\n{as_text(*self._table())}"

    def _repr_html_(self) -> str:
        if not len(self):
            return as_html(repr(self), [])
        return as_html(self._heading(), *self._table(), header=True)

    def _heading(self) -> str:
        parts = [many(len(self), "count")]
        if self._with_geh:
            parts.append(f"{np.mean(self._geh[self._order] < _GOOD_GEH):.1%} with GEH under 5")
        if total := self._counts[self._measured].sum():
            misfit = abs(self._residual[self._measured]).sum()
            parts.append(f"relative L1 error {misfit / total:.2g}")
        return f"{', '.join(parts)}. The worst:"

    def _table(self) -> tuple[list[list[str]], int]:
        """Return the worst rows under a header, and the first column of numbers."""
        rows, problem = self[:_SHOWN], self._problem
        noise = _MET * (self._counts.max() if problem.is_steady else problem.agents)
        columns = {
            "observation": [row.observation for row in rows],
            "where": ["everywhere" if row.kind == "Total" else str(row.key) for row in rows],
            "step": [] if problem.is_steady else [_when(row) for row in rows],
            "commodity": ["all" if row.commodity is None else str(row.commodity) for row in rows],
            "count": [f"{row.count:.6g}" for row in rows],
            "sd": [f"{row.sd:.3g}" for row in rows] if self._sd.any() else [],
            "fitted": [f"{row.fitted:.6g}" for row in rows],
            "residual": [
                f"{row.residual if abs(row.residual) > noise else 0.0:.3g}" for row in rows
            ],
            "GEH": [f"{row.geh:.2f}" for row in rows] if self._with_geh else [],
        }
        names = [name for name, cells in columns.items() if cells]
        lines = map(list, zip(*(columns[name] for name in names), strict=True))
        return [names, *lines], names.index("count")


def _when(row: Fit) -> str:
    if row.kind == "Total":
        return "all"
    return str(row.start) if row.stop is None else f"{row.start}-{row.stop}"


@quietly
def noisy_fit(problem: Problem, fitted: Floats) -> str:
    """Say how well the counts with an sd fit, or nothing if there are none."""
    sd = problem.column("sd")
    if not (noisy := sd > 0).any():
        return ""
    counts = problem.column("counts")[noisy]
    misfit = abs(problem.agents * fitted[noisy] - counts)
    share = f"{misfit.sum() / counts.sum():.1%}" if counts.any() else f"{misfit.sum():.3g} in all"
    with np.errstate(over="ignore"):
        worst = (misfit / sd[noisy]).max()
    return f"{many(len(counts), 'count')} with an sd off by {share} (at worst {worst:.3g} sd)"
