"""Assemble the rates into the arcs and weights of a chain: the paper's prior kernel.

With `stay` s, `parking` q and `weight` w, the kernel on the states is::

    A(i, j) = s_i [i = j] + (1 - s_i) (1 - q_i) w_ij / sum_j w_ij

Unnormalised, it is ``A(i, j) = s_i [i = j] + w_ij exp(-cost_ij / temperature)``.

With a population, the paper augments A by a parking state (see `_parking_block`)::

    | A   b |     b = 1 - A 1      parking, from each state: (1 - s_i) q_i
    | c'  d |     c                `creation`, into each state
                  d = 1 - c' 1     staying parked

With several lots there is one such state for each, and d is diagonal.
"""

import numpy as np

from .._core.arrays import Bools, Floats, Ints, finite, group_sum, log, ratio
from .._core.chain import STEADY, Chain
from .._utils.errors import Advice, InputError, arg, brief
from ._attributes import Reader
from ._graph import PARKED, Parked
from ._rates import SUM_SLACK, PriorKeywords, Rates, add_in_place, group_shares, number_lots

Arcs = tuple[Ints, Ints, Floats]
"""Sources, targets, and log weights of shape (1 or commodities, 1 or steps, arcs)."""
_Rows = tuple[Floats, Floats, Floats]
"""The log weight of each move, and each state's weight of waiting and of parking."""

_NO_SHORTFALL = 1e-13
"""A row this close to 1 lacks only rounding, which must not become a way into parking."""
_SAFE_LOG = 600
"""A double ends near exp(709), so terms within exp(±600) can be summed as they are."""


def build_chain(rates: Rates, reader: Reader, steps: int, keywords: PriorKeywords) -> Chain:
    """Return the chain, and add its parking lots to the layout.

    Its `log_start` holds each commodity's own distribution over the states, with nobody parked.
    """
    has_parking = keywords.population is not None
    if not has_parking:
        _refuse_parking(rates, keywords.dead_ends)
    rows = _normalised_rows if keywords.is_stochastic else _unnormalised_rows
    log_move, wait, b = rows(rates, reader, keywords)

    layout = rates.layout
    states = np.arange(len(layout.states))
    A = [(layout.move_src, layout.move_dst, log_move), _nonzero_arcs(states, states, wait)]
    src, dst, log_weight = join_arcs(A + _parking_block(rates, b) if has_parking else A)

    commodities = len(reader.names)
    lots = len(layout.reservoirs)
    log_start = log(rates.start)
    log_total = _log_totals(log_start, np.zeros_like(states), 1)
    log_start = (log_start - finite(log_total))[:, 0]
    log_start = np.pad(log_start, ((0, 0), (0, lots)), constant_values=-np.inf)
    log_start = np.broadcast_to(log_start, (commodities, len(states) + lots))
    log_weight = np.broadcast_to(log_weight, (commodities, *log_weight.shape[1:]))
    return Chain(steps, src, dst, log_weight, log_start, lots)


def _parking_block(rates: Rates, b: Floats) -> list[Arcs]:
    """Return the arcs of b, c and d in ``[[A, b], [c', d]]``, and add the lots to the layout."""
    states = np.arange(len(rates.layout.states))
    names, (exit_lot, entry_lot) = number_lots(rates.exit_lot, rates.entry_lot, size=len(states))
    c = rates.creation
    d = _lack(group_sum(c, entry_lot, len(names)))

    # A lot that nobody can use is dropped, but at least one remains.
    used = np.zeros(len(names), dtype=bool)
    used[exit_lot[b.any(axis=(0, 1))]] = True
    used[entry_lot[c.any(axis=(0, 1))]] = True
    used[0] |= not used.any()
    rates.layout.reservoirs = [Parked(names[i]) for i in np.flatnonzero(used)]
    lot_state = len(states) + np.cumsum(used) - 1
    return [
        _nonzero_arcs(states, lot_state[exit_lot], b),
        _nonzero_arcs(lot_state[entry_lot], states, c),
        (lot_state[used], lot_state[used], log(d[:, :, used])),
    ]


def _normalised_rows(rates: Rates, reader: Reader, keywords: PriorKeywords) -> _Rows:
    """Return the rows as probabilities. Whoever would leave a dead end waits or parks instead."""
    log_move, log_total = _log_moves(rates)
    moving = (1 - rates.stay) * (1 - rates.parking)
    stuck = moving * (log_total == -np.inf)
    if keywords.dead_ends == "raise":
        _refuse_dead_ends(rates, reader, keywords, log_move, stuck > 0)
    wait = rates.stay + stuck * (keywords.dead_ends != "park")
    park = (1 - rates.stay) * rates.parking + stuck * (keywords.dead_ends == "park")
    scale = log(moving) - finite(log_total)
    return add_in_place(log_move, scale.take(rates.layout.move_src, axis=2)), wait, park


def _unnormalised_rows(rates: Rates, reader: Reader, keywords: PriorKeywords) -> _Rows:
    """Return the rows with their weights as they are. What a row lacks from 1 parks."""
    log_move, log_total = _log_moves(rates)
    if keywords.population is None:
        if keywords.dead_ends == "raise":
            is_dead_end = (log_total == -np.inf) & (rates.stay == 0)
            _refuse_dead_ends(rates, reader, keywords, log_move, is_dead_end)
        return log_move, rates.stay, np.zeros(0)
    states = rates.layout.states
    if rates.parking.any():
        raise InputError(
            f"State {brief(states[rates.parking.any(axis=(0, 1)).argmax()])} has a parking rate, "
            f"but with {arg('normalize', False)} that is what a state's weights lack from 1.",
            f"Pass {arg('parking', None)}.",
        )
    row_sums = np.exp(np.minimum(log_total, 700)) + rates.stay
    if row_sums.max() > 1 + SUM_SLACK:
        k, t, i = np.unravel_index(row_sums.argmax(), row_sums.shape)
        raise InputError(
            f"The weights out of state {brief(states[i])}{reader.qualifier(row_sums, k, t)} sum "
            f"to {row_sums.max():.10g}. With {arg('normalize', False)} and a population they are "
            "probabilities, and may sum to at most 1.",
            Advice("To fix the number of agents without parking, use Total.", key="total"),
        )
    return log_move, rates.stay, _lack(row_sums)


def steady_chain(rates: Rates, reader: Reader, shares: Floats, keywords: PriorKeywords) -> Chain:
    """Return the chain of one trip, from `PARKED` back to it, and add `PARKED` to the layout.

    ``PARKED -> i`` has probability ``creation_i / sum of creation``, ``i -> PARKED`` has
    ``parking_i``, and ``i -> j`` has ``(1 - parking_i) w_ij / sum_j w_ij``.
    """
    layout = rates.layout
    log_move, wait, park = _normalised_rows(rates, reader, keywords)
    A = layout.move_src, layout.move_dst, log_move
    # An agent who waits at a dead end tries to park again and again, and so parks in the end.
    b = np.where((wait > 0) & (park > 0), 1.0, park)

    largest = rates.creation.max(axis=2, keepdims=True)
    cannot_start = (largest[:, 0, 0] == 0) & (shares > 0)
    if cannot_start.any():
        name = reader.names[cannot_start.argmax()]
        raise InputError(
            f"No trip{'' if name is None else f' of commodity {name!r}'} can start: creation "
            f"is 0 {'wherever an open edge leaves' if layout.on_edges else 'at every node'}.",
            f"Set that node attribute, or pass {arg('creation', 1)}.",
        )
    c = ratio(rates.creation, largest)  # This keeps the sum from overflowing.
    c = ratio(c, c.sum(axis=2, keepdims=True))

    layout.reservoirs = [PARKED]
    states = np.arange(len(layout.states))
    parked = np.full_like(states, len(states))
    ends, starts = _nonzero_arcs(states, parked, b), _nonzero_arcs(parked, states, c)
    src, dst, log_weight = join_arcs([A, ends, starts])
    log_weight = np.broadcast_to(log_weight, (len(shares), 1, len(src)))
    log_start = np.full((len(shares), len(states) + 1), -np.inf)
    log_start[:, -1] = 0.0
    return Chain(STEADY, src, dst, log_weight, log_start, reservoirs=1)


# Arcs and their weights


def join_arcs(parts: list[Arcs]) -> Arcs:
    """Concatenate arcs, of which only some vary by commodity or step."""
    src, dst, weights = zip(*parts, strict=True)
    shape = np.broadcast_shapes(*(w.shape[:2] for w in weights))
    weight = np.concatenate([np.broadcast_to(w, (*shape, w.shape[2])) for w in weights], axis=2)
    return np.concatenate(src), np.concatenate(dst), weight


def _nonzero_arcs(src: Ints, dst: Ints, weight: Floats) -> Arcs:
    """Return the arcs that have a weight for some commodity and step."""
    used = np.flatnonzero(weight.any(axis=(0, 1)))
    return src[used], dst[used], log(weight.take(used, axis=2))


def _log_moves(rates: Rates) -> tuple[Floats, Floats]:
    """Return the log weight of each move, and the log of each state's total: -inf at a dead end."""
    log_move = rates.log_weight()
    return log_move, _log_totals(log_move, rates.layout.move_src, len(rates.layout.states))


def _log_totals(logs: Floats, group: Ints, size: int) -> Floats:
    """Return the log of each group's total weight. It avoids the slower softmax where it can."""
    lowest = logs.min(initial=0.0, where=logs > -np.inf)
    if lowest < -_SAFE_LOG or logs.max(initial=0.0) > _SAFE_LOG:
        return group_shares(logs, group, size)[1]
    totals = np.empty((*logs.shape[:2], size))
    weights = np.empty(logs.shape[2])
    for at in np.ndindex(logs.shape[:2]):
        totals[at] = group_sum(np.exp(logs[at], out=weights), group, size)
    return log(totals)


def _lack(row_sums: Floats) -> Floats:
    """Return what each row lacks from 1."""
    return np.where(1 - row_sums > _NO_SHORTFALL, 1 - row_sums, 0.0)


# Refusals


def _refuse_parking(rates: Rates, dead_ends: str) -> None:
    """Refuse what needs a parking state, where there is none."""
    remedy = f"Pass {arg('population', ...)} with the number of all agents, the parked included."
    if rates.costs is not None:
        remedy = "With costs there is no parking."
    if dead_ends == "park":
        fact = f"{arg('dead_ends', 'park')} needs a parking state, but parking is off."
        raise InputError(fact, remedy)
    for name, values in (("parking", rates.parking), ("creation", rates.creation)):
        if values.any():
            nodes, tail, head = rates.layout.junctions
            state = values.any(axis=(0, 1)).argmax()
            node = nodes[head[state] if name == "parking" else tail[state]]
            raise InputError(
                f"Node {brief(node)} has a {name} rate, but parking is off.",
                remedy,
                f"To ignore the rates, pass {arg('parking', None)} and {arg('creation', None)}.",
            )


def _refuse_dead_ends(
    rates: Rates, reader: Reader, keywords: PriorKeywords, log_move: Floats, is_dead_end: Bools
) -> None:
    """Name a dead end that can hold agents."""
    layout = rates.layout
    entered = group_sum((log_move > -np.inf).astype(float), layout.move_dst, len(layout.states))
    can_hold_agents = (entered + rates.creation > 0).any(axis=1, keepdims=True)
    if reader.steps != STEADY:
        can_hold_agents = can_hold_agents | (rates.start > 0)
    is_dead_end = is_dead_end & can_hold_agents
    if is_dead_end.any():
        k, t, i = np.argwhere(is_dead_end)[0]
        options = arg("dead_ends", "stay") if keywords.is_stochastic else arg("stay", 1)
        if reader.steps == STEADY:
            options = arg("dead_ends", "park")
        elif keywords.population is not None:
            options += f" or {arg('dead_ends', 'park')}"
        raise InputError(
            f"State {brief(layout.states[i])} is a dead end{reader.qualifier(is_dead_end, k, t)}: "
            "it has no way out.",
            f"Pass {options}, or add an edge.",
        )
