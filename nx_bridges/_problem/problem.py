"""Join a prior and a set of counts into the problem that the core solves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._core.chain import Chain
from .._core.constraints import Constraints, CountSet
from .._errors import InputError, brief
from .._graph.layout import PARKED, Layout, Parked
from .._observations.base import Observation, Rows, Setting
from .._observations.snapshot import Snapshot, lot_states
from .._prior.commodities import Commodities
from .._values import is_mapping, number
from .totals import settle_components, settle_total


@dataclass(eq=False)
class Problem:
    """A chain and its constraints, with the names of everything in them."""

    layout: Layout
    commodities: Commodities
    chain: Chain
    rows: list[Rows]
    agents: float
    parked: Floats
    """Each commodity's prior probability of starting parked."""

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.blocks(), self.chain)

    def blocks(self) -> list[CountSet]:
        """Return the counts per agent, without their names."""
        return [
            CountSet(
                r.source,
                r.start,
                r.stop,
                r.commodity,
                r.index,
                r.row,
                r.counts / self.agents,
                np.square(np.minimum(r.sd / np.sqrt(self.agents), 1e100)),
                r.upper,
            )
            for r in self.rows
        ]

    def row(self, number: int) -> tuple[Rows, int]:
        """Return the counts that a row of the constraints belongs to, and its position there."""
        block = int(np.searchsorted(self.constraints.offsets, number, side="right")) - 1
        return self.rows[block], number - int(self.constraints.offsets[block])


def as_keywords(item: Any, allowed: tuple[str, ...]) -> dict[str, Any] | None:
    """Return a pair (initial, final), or a dict of `allowed` keys, as keywords. Else None."""
    if isinstance(item, tuple | list) and len(item) == 2:
        return {"initial": item[0], "final": item[1]}
    return dict(item) if isinstance(item, Mapping) and set(item) <= set(allowed) else None


def named_observations(
    initial: Any, final: Any, observations: Any, steps: int
) -> list[tuple[str, Observation]]:
    """Return every observation with the name that errors and reports give it."""
    ends = (("initial", 0, initial), ("final", steps, final))
    named: list[tuple[str, Observation]] = []
    for name, t, counts in ends:
        if isinstance(counts, Observation):
            raise InputError(
                f"{name} takes plain counts. Pass {brief(counts)} in observations=[...]."
            )
        if counts is not None:
            named.append((name, Snapshot(t, counts, complete=True)))
    if isinstance(observations, Observation):
        observations = [observations]
    if observations is not None and not isinstance(observations, Iterable):
        raise InputError(f"observations must be a list, not {brief(observations)}.")
    for i, observation in enumerate(() if observations is None else observations):
        if not isinstance(observation, Observation):
            raise InputError(
                f"observations[{i}] is {brief(observation)}, not a Snapshot, Passages, "
                "Total or Capacity."
            )
        named.append((f"observations[{i}]", observation))
    return named


def bind(
    setting: Setting,
    named: list[tuple[str, Observation]],
    population: float | None,
    start_parked: Any,
) -> Problem:
    """Check the observations against the graph, and return the problem."""
    layout, commodities, observed = setting.layout, setting.commodities, []
    for source, (name, observation) in enumerate(named):
        for rows in observation._rows(setting, name):
            rows.source, rows.name, rows.kind = source, name, type(observation).__name__
            if len(commodities.names) == 1:
                rows.commodity = None
            observed.append(rows)
    chain, size = setting.chain, len(layout.states)
    can_park = population is not None and bool(((chain.src < size) != (chain.dst < size)).any())
    if not can_park:
        settle_components(observed, chain)
    agents = settle_total(observed, commodities, population, can_park)
    parked = np.zeros(len(commodities.names))
    if population is not None:
        parked = _start_parked(
            start_parked, _parked_share(observed, commodities, agents), commodities
        )
        observed += [
            _rest_parked(r, layout, agents) for r in observed if _leaves_the_rest_parked(r)
        ]
    elif start_parked is not None:
        raise InputError("start_parked needs a parking state. Pass population=.")
    nowhere = (chain.log_start == -np.inf).all(axis=1) & (parked < 1) & (commodities.shares > 0)
    for k in np.flatnonzero(nowhere):
        who = f"commodity {commodities.names[k]!r}" if commodities.named else "the agents"
        raise InputError(
            f"There is nowhere for {who} to start: every state has start weight 0 or is a "
            "banned edge."
        )
    chain = chain.started(commodities.shares, parked)
    return Problem(layout, commodities, chain, observed, agents, parked)


def _leaves_the_rest_parked(rows: Rows) -> bool:
    return rows.covers == "network" and rows.commodity is None and not rows.sd.any()


def _rest_parked(rows: Rows, layout: Layout, agents: float) -> Rows:
    index, rest = lot_states(layout, PARKED, rows.name), agents - rows.counts.sum()
    counts = np.array([rest if rest > 1e-13 * agents else 0.0])
    return replace(
        rows,
        keys=[PARKED],
        counts=counts,
        sd=np.zeros(1),
        index=index,
        row=0 * index,
        covers=None,
        implied=True,
    )


def _parked_share(observed: list[Rows], commodities: Commodities, agents: float) -> float:
    """Return the share that is observed to be parked at step 0, or else 0."""
    first = [r for r in observed if r.start == 0 and r.stop is None and not r.upper]
    first.sort(key=lambda rows: bool(rows.sd.any()), reverse=True)  # exact counts win
    moving = {r.commodity: float(r.counts.sum()) for r in first if r.covers == "network"}
    if None in moving or all(k in moving for k in np.flatnonzero(commodities.shares)):
        share = 1 - moving.get(None, sum(moving.values())) / agents
    else:
        lots = {
            (r.keys[0], r.commodity): r.counts[0]
            for r in first
            if len(r.keys) == 1 and isinstance(r.keys[0], Parked)
        }
        share = lots.get((PARKED, None), sum(lots.values())) / agents
    return min(share, 1.0) if share > 1e-13 else 0.0


def _start_parked(given: Any, share: float, commodities: Commodities) -> Floats:
    parked = np.full(len(commodities.names), share)
    if is_mapping(given):
        for name, value in given.items():
            parked[commodities.find(name, "start_parked")] = number(
                value, f"start_parked[{name!r}]", most=1
            )
    elif given is not None:
        parked[:] = number(given, "start_parked", most=1)
    return parked
