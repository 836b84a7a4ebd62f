"""How well the flow fits each observed count."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from .._core.arrays import Floats, ratio
from .._problem.problem import Problem

_SHOWN = 10


class Fit(NamedTuple):
    """One count. For a capacity, `count` is the limit, and only an excess is a residual."""

    observation: str
    kind: str
    key: Any
    start: int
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


class FitReport(Sequence[Fit]):
    """A sequence of `Fit` rows, by falling GEH. ``pandas.DataFrame(list(report))`` tabulates it."""

    def __init__(self, problem: Problem, fitted: Floats) -> None:
        constraints = problem.constraints
        self._problem, self._fitted = problem, problem.agents * fitted
        counts = np.concatenate([np.zeros(0), *(rows.counts for rows in problem.rows)])
        charged = np.where(constraints.upper, np.maximum(self._fitted, counts), self._fitted)
        self._residual, self._geh = charged - counts, geh(charged, counts)
        implied = np.repeat([rows.implied for rows in problem.rows], np.diff(constraints.offsets))
        order = np.argsort(-self._geh, kind="stable")
        self._order = order[implied[order] == 0]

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
        rows, i = self._problem.row(number)
        name = None if rows.commodity is None else self._problem.commodities.names[rows.commodity]
        values = (
            rows.counts[i],
            rows.sd[i],
            self._fitted[number],
            self._residual[number],
            self._geh[number],
        )
        return Fit(
            rows.name, rows.kind, rows.keys[i], rows.start, rows.stop, name, *map(float, values)
        )

    def __repr__(self) -> str:
        if not len(self):
            return "No counts were observed."
        table = [
            ("observation", "where", "step", "commodity", "count", "fitted", "residual", "GEH")
        ]
        noise = 1e-9 * self._problem.agents
        for row in self[:_SHOWN]:
            when = str(row.start) if row.stop is None else f"{row.start}-{row.stop}"
            who = "all" if row.commodity is None else str(row.commodity)
            where = str(row.key)
            if row.kind == "Total":
                where, when = "everywhere", "all"
            residual = row.residual if abs(row.residual) > noise else 0.0
            values = f"{row.count:.6g}", f"{row.fitted:.6g}", f"{residual:.3g}", f"{row.geh:.2f}"
            table.append((row.observation, where, when, who, *values))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(w) if i < 4 else cell.rjust(w)
                for i, (cell, w) in enumerate(zip(line, widths, strict=True))
            )
            for line in table
        ]
        good = np.mean(self._geh[self._order] < 5)
        counts = f"{len(self):,} count{'s' * (len(self) > 1)}"
        return "\n".join([f"{counts}, {good:.1%} with GEH under 5. The worst:", *lines])
