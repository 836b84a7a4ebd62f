"""Assemble the rates into the arcs and weights of a chain: the paper's prior kernel A.

With `stay` s, `parking` q, `creation` c and `weight` w, the kernel on the states and one lot P is::

    A(i, j) = s_i [i = j] + (1 - s_i) (1 - q_i) w_ij / sum_j w_ij     A(i, P) = (1 - s_i) q_i
    A(P, j) = c_j                                                     A(P, P) = 1 - sum_j c_j

In the paper's augmented kernel ``[[A, b], [c', d]]``, b is A(., P), c is A(P, .) and d is A(P, P).
Unnormalised, ``A(i, j) = s_i [i = j] + w_ij exp(-cost_ij / temperature)``.
"""

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_sum, log, ratio
from .._core.chain import STEADY, Chain
from .._utils.errors import Advice, Argument, InputError, Message, brief, passing
from ._attributes import Reader
from ._graph import FROM_GATE, PARKED, Parked, Scan
from ._rates import (
    SUM_SLACK,
    PriorKeywords,
    Rates,
    add_in_place,
    log_totals,
    number_lots,
    qualifier,
)

_NO_SHORTFALL = 1e-13
"""A row this close to 1 lacks only rounding, which must not become a way into parking."""


def build_chain(rates: Rates, reader: Reader, steps: int, keywords: PriorKeywords) -> Chain:
    """Return the chain, and add its parking lots to the layout.

    Its `log_start` holds each commodity's own distribution over the states, with nobody parked.
    """
    layout, size = rates.layout, len(rates.layout.states)
    parking, dead_ends = keywords.population is not None, keywords.dead_ends
    if not parking:
        _refuse_parking(rates, dead_ends)
    log_move = rates.log_weight()
    log_total = log_totals(log_move, layout.move_src, size)
    is_dead_end = log_total == -np.inf
    if keywords.is_stochastic:
        moving = (1 - rates.stay) * (1 - rates.parking)
        if dead_ends == "raise":
            remedies = ["stay", "park"] if parking else ["stay"]
            _refuse_dead_ends(rates, reader, log_move, is_dead_end & (moving > 0), remedies)
        wait = rates.stay + moving * (is_dead_end & (dead_ends != "park"))
        park = (1 - rates.stay) * rates.parking + moving * (is_dead_end & (dead_ends == "park"))
        scale = log(moving) - np.where(is_dead_end, 0.0, log_total)
        log_move = add_in_place(log_move, scale.take(layout.move_src, axis=2))
    else:
        wait, park = rates.stay, np.zeros((1, 1, size))
        if parking:
            park = _shortfall(rates, reader, log_total)
        elif dead_ends == "raise":
            _refuse_dead_ends(rates, reader, log_move, is_dead_end & (wait == 0), [])

    states = np.arange(size)
    parts = [(layout.move_src, layout.move_dst, log_move), _nonzero_arcs(states, states, wait)]
    if parking:
        parts += _parking_arcs(rates, park)
    src, dst, weight = join_arcs(parts)

    commodities, reservoirs = len(reader.names), len(layout.reservoirs)
    start = log(rates.start)
    start_total = log_totals(start, np.zeros(size, dtype=int), 1)
    start = (start - np.where(start_total > -np.inf, start_total, 0.0))[:, 0]
    start = np.pad(start, ((0, 0), (0, reservoirs)), constant_values=-np.inf)
    weight = np.broadcast_to(weight, (commodities, *weight.shape[1:]))
    start = np.broadcast_to(start, (commodities, size + reservoirs))
    return Chain(steps, src, dst, weight, start, reservoirs)


def steady_chain(rates: Rates, reader: Reader, shares: Floats, dead_ends: str) -> Chain:
    """Return the chain of one trip, from `PARKED` back to it, and add `PARKED` to the layout.

    ``PARKED -> i`` has probability ``creation_i / sum of creation``, ``i -> PARKED`` has
    ``parking_i``, and ``i -> j`` has ``(1 - parking_i) w_ij / sum_j w_ij``.
    """
    layout, size, commodities = rates.layout, len(rates.layout.states), len(reader.names)
    log_move = rates.log_weight()
    log_total = log_totals(log_move, layout.move_src, size)
    is_dead_end = log_total == -np.inf
    if dead_ends == "raise":
        _refuse_dead_ends(rates, reader, log_move, is_dead_end & (rates.parking < 1), ["park"])
    # An agent who stays at a dead end tries to park again and again, and so parks in the end.
    park = np.where(is_dead_end & ((rates.parking > 0) | (dead_ends == "park")), 1.0, rates.parking)
    scale = log(1 - park) - np.where(is_dead_end, 0.0, log_total)
    log_move = add_in_place(log_move, scale.take(layout.move_src, axis=2))

    largest = rates.creation.max(axis=2, keepdims=True)
    cannot_start = (largest[:, 0, 0] == 0) & (shares > 0)
    if cannot_start.any():
        name = reader.names[cannot_start.argmax()]
        raise InputError(
            f"No trip{'' if name is None else f' of commodity {name!r}'} can start: creation "
            f"is 0 {'wherever an open edge leaves' if layout.on_edges else 'at every node'}.",
            Advice("Set that node attribute, or pass ", Argument("creation", 1), "."),
        )
    creation = ratio(rates.creation, largest)  # This keeps the sum from overflowing.
    creation = ratio(creation, creation.sum(axis=2, keepdims=True))

    layout.reservoirs = [PARKED]
    states, parked = np.arange(size), np.full(size, size)
    ends, starts = _nonzero_arcs(states, parked, park), _nonzero_arcs(parked, states, creation)
    src, dst, weight = join_arcs([(layout.move_src, layout.move_dst, log_move), ends, starts])
    start = np.full((commodities, size + 1), -np.inf)
    start[:, size] = 0.0
    return Chain(STEADY, src, dst, np.broadcast_to(weight, (commodities, 1, len(src))), start, 1)


def join_arcs(parts: list[tuple[Ints, Ints, Floats]]) -> tuple[Ints, Ints, Floats]:
    """Concatenate (sources, targets, log weights), where only some vary by commodity or step."""
    src, dst, weights = zip(*parts, strict=True)
    shape = np.broadcast_shapes(*(w.shape[:2] for w in weights))
    weight = np.concatenate([np.broadcast_to(w, (*shape, w.shape[2])) for w in weights], axis=2)
    return np.concatenate(src), np.concatenate(dst), weight


def gate_arcs(scan: Scan, chain: Chain) -> Ints:
    """Return the arcs by which agents drive in from outside an open network. They are passages."""
    gates = [bool(data.get(FROM_GATE)) for data in scan.node_data] + [False] * chain.reservoirs
    return np.flatnonzero((chain.src >= len(scan.nodes)) & np.array(gates)[chain.dst])


def _nonzero_arcs(src: Ints, dst: Ints, weight: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the arcs that have a weight for some commodity and step, with their log weights."""
    used = np.flatnonzero(weight.any(axis=(0, 1)))
    return src[used], dst[used], log(weight.take(used, axis=2))


def _parking_arcs(rates: Rates, park: Floats) -> list[tuple[Ints, Ints, Floats]]:
    """Return the arcs into, out of and within the lots. A lot that nobody can use is dropped."""
    size = len(rates.layout.states)
    names, (exit_lot, entry_lot) = number_lots(rates.exit_lot, rates.entry_lot, size=size)
    used = np.zeros(len(names), dtype=bool)
    used[exit_lot[park.any(axis=(0, 1))]] = used[entry_lot[rates.creation.any(axis=(0, 1))]] = True
    used[0] |= not used.any()
    rates.layout.reservoirs = [Parked(names[i]) for i in np.flatnonzero(used)]
    state, states = size + np.cumsum(used) - 1, np.arange(size)
    leaving = group_sum(rates.creation, entry_lot, len(names))
    remain = np.where(1 - leaving > _NO_SHORTFALL, 1 - leaving, 0.0)
    return [
        _nonzero_arcs(states, state[exit_lot], park),  # b = 1 - A 1
        _nonzero_arcs(state[entry_lot], states, rates.creation),  # c
        (state[used], state[used], log(remain[:, :, used])),  # d = 1 - c' 1
    ]


def _shortfall(rates: Rates, reader: Reader, log_total: Floats) -> Floats:
    """Return what each row of an unnormalised kernel lacks from 1. That is its parking rate."""
    if rates.parking.any():
        state = rates.layout.states[rates.parking.any(axis=(0, 1)).argmax()]
        raise InputError(
            f"State {brief(state)} has a parking rate, but with ",
            Argument("normalize", False),
            " the parking rate is not given: it is what a state's weights lack from 1.",
            passing("parking", None),
        )
    row_sums = np.exp(np.minimum(log_total, 700)) + rates.stay
    if row_sums.max() > 1 + SUM_SLACK:
        k, t, i = np.unravel_index(row_sums.argmax(), row_sums.shape)
        raise InputError(
            f"The weights out of state {brief(rates.layout.states[i])}"
            f"{qualifier(reader, row_sums, k, t)} sum to {row_sums.max():.10g}. With ",
            Argument("normalize", False),
            " and a population they are probabilities, and may sum to at most 1.",
            Advice("To fix the number of agents without parking, use Total.", key="total"),
        )
    return np.where(1 - row_sums > _NO_SHORTFALL, 1 - row_sums, 0.0)


def _refuse_parking(rates: Rates, dead_ends: str) -> None:
    """Refuse what needs a parking state, where there is none."""
    turn_on = passing("population", purpose="with the number of all agents, the parked included")
    remedy = turn_on if rates.costs is None else " With costs there is no parking."
    if dead_ends == "park":
        raise InputError(
            Argument("dead_ends", "park"), " needs a parking state, but parking is off.", remedy
        )
    for name, values in (("parking", rates.parking), ("creation", rates.creation)):
        if values.any():
            nodes, tail, head = rates.layout.junctions
            end = head if name == "parking" else tail
            node = nodes[end[values.any(axis=(0, 1)).argmax()]]
            both_off = Argument("parking", None), " and ", Argument("creation", None)
            ignore = Advice("To ignore the rates, pass ", *both_off, ".")
            fact = f"Node {brief(node)} has a {name} rate, but parking is off."
            raise InputError(fact, remedy, ignore)


def _refuse_dead_ends(
    rates: Rates, reader: Reader, log_move: Floats, is_dead_end: Bools, cures: list[str]
) -> None:
    """Name a dead end that can hold agents. `cures` are the values of `dead_ends` that mend it."""
    layout = rates.layout
    entered = group_sum((log_move > -np.inf).astype(float), layout.move_dst, len(layout.states))
    can_hold_agents = (entered + rates.creation > 0).any(axis=1, keepdims=True)
    if reader.steps != STEADY:
        can_hold_agents = can_hold_agents | (rates.start > 0)
    is_dead_end = is_dead_end & can_hold_agents
    if is_dead_end.any():
        k, t, i = np.argwhere(is_dead_end)[0]
        remedies = [Argument("dead_ends", cure) for cure in cures] or [Argument("stay", 1)]
        options = [Message(remedy, ", or ") for remedy in remedies]
        raise InputError(
            f"State {brief(layout.states[i])} is a dead end{qualifier(reader, is_dead_end, k, t)}: "
            "it has no way out.",
            Advice("Pass ", *options, "add an edge."),
        )
