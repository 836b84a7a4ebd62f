"""The prior per state and per move, as its keywords and the graph's attributes give it.

`node_rates` and `edge_rates` read `Rates` for agents on nodes and for agents on edges.

`read_costs` adds `Costs`. A move that costs c weighs ``exp(-c / temperature)`` times its weight.
Rows are then not normalised, so a path weighs ``prod weight * exp(-total cost / temperature)``: the
Boltzmann prior. The factor is only ever formed as a logarithm, so no cost underflows into a ban.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_softmax, group_sum, log, members
from .._utils.errors import Advice, InputError, arg, brief, message_of, warn
from .._utils.values import choice, is_mapping, number, positive, unquoted
from ._attributes import Reader, Source, attribute_name, is_default, times, turn_factors
from ._graph import LINE_GRAPH, UNREADABLE, Items, Layout, Scan

ENTRY_LOT = "entry_lot"
"""On a line graph's node, the lot at the start of the edge. `lot` is the one at its end."""
SUM_SLACK = 1e-9
"""How far probabilities may sum above 1: well over the rounding of a sum, well under a mistake."""
_NEAR_UNDERFLOW = 1e-100
"""Nobody chooses a preference this small, so it is probably the exponential of a cost."""
_SAMPLE = 2000
"""How many items are searched for a misplaced attribute. All would cost a pass over the graph."""
_LARGEST = 1e15
"""Where cost / temperature is larger, a double cannot hold a log weight to within 1."""
_UNSET = -(2.0**-1000)
"""Marks a missing cost while the costs are read. It is a valid number that nobody would give."""


# The keywords


@dataclass
class PriorKeywords:
    """The keywords that describe a prior. The docstring of `solve` says what each one means."""

    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None
    agents: str = "nodes"
    population: float | None = None
    weight: Source = "weight"
    cost: Source = None
    temperature: float = 1
    start: Source = "start"
    stay: Source = "stay"
    parking: Source = "parking"
    creation: Source = "creation"
    lot: Source = "lot"
    turns: Mapping[Any, Any] | None = None
    u_turn: Any = 1.0
    normalize: bool = True
    dead_ends: str = "stay"
    start_parked: Mapping[Any, float] | float | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        choice(self.agents, "agents", ("nodes", "edges"))
        choice(self.normalize, "normalize", (True, False))
        choice(self.dead_ends, "dead_ends", ("stay", "park", "raise"))
        if self.population is not None:
            self.population = number(self.population, "population")
        self.temperature = positive(self.temperature, "temperature")

    @property
    def weight_is_cost(self) -> bool:
        """Whether the attribute "weight" is read as a cost, and so not also as a preference."""
        return is_default(self.weight, "weight") and is_default(self.cost, "weight")

    @property
    def preference(self) -> Source:
        """The source of the weights."""
        return None if self.weight_is_cost else self.weight

    @property
    def is_stochastic(self) -> bool:
        """Whether the weights out of each state are turned into probabilities."""
        return self.normalize and self.cost is None

    @property
    def most_stay(self) -> float:
        """The largest `stay`, which is a probability in a stochastic prior and else a weight."""
        return 1.0 if self.is_stochastic else math.inf


PRIOR_KEYWORDS = tuple(field.name for field in fields(PriorKeywords))
"""Their names. `solve` and `Model` list them again, so that `help` and editors show them."""


def prior_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the prior's keywords out of the ``locals()`` of a function that takes some of them."""
    return {name: arguments[name] for name in PRIOR_KEYWORDS if name in arguments}


# The rates


@dataclass(eq=False)
class Rates:
    """Arrays of shape (1 or commodities, 1 or steps, states), and likewise for the moves."""

    layout: Layout
    weight: Floats
    """Per move for agents on nodes. Per state, and multiplied by `factor`, for agents on edges."""
    factor: Floats | None
    edge_weight: Callable[[], Floats]
    """For agents on edges, reads the weight of each edge itself."""
    start: Floats
    stay: Floats
    parking: Floats
    creation: Floats
    exit_lot: list[Hashable] | None
    entry_lot: list[Hashable] | None
    costs: "Costs | None" = None
    closed: Bools | None = None
    """The moves that a commodity may not take whatever their weight: through a zone."""

    def log_weight(self) -> Floats:
        """Return the log weight of each move."""
        logs = log(self.weight)
        if self.factor is not None:
            logs = add_in_place(logs.take(self.layout.move_dst, axis=2), log(self.factor))
        if self.costs is not None:
            logs = add_in_place(logs, self.costs.log_factor(self.costs.by_move))
        return logs if self.closed is None else np.where(self.closed, -np.inf, logs)

    def log_edge_weight(self) -> Floats:
        """For agents on edges, return the log weight of entering each from off the network."""
        logs = log(self.edge_weight())
        return logs if self.costs is None else logs + self.costs.log_factor(self.costs.by_edge())


def node_rates(scan: Scan, keywords: PriorKeywords, reader: Reader) -> Rates:
    """Read the prior of agents on nodes. Those of a line graph are another graph's edges."""
    if keywords.turns is not None or np.any(keywords.u_turn != 1):
        remedy = Advice(f"Pass them with {arg('agents', 'edges')}.")
        if scan.is_line_graph:
            remedy = Advice("Pass them to line_graph.", key="python")
        raise InputError(f"turns and {arg('u_turn')} apply to agents on edges.", remedy)
    nodes, edges = scan.node_items(), scan.edge_items()
    layout = Layout(scan.nodes, scan.is_line_graph, scan.tail, scan.head, scan.keys)
    layout.position = scan.position
    _warn_if_misplaced(keywords, ("start", "stay", "parking", "creation"), nodes, edges, reader)
    _check_line_graph(scan, reader)
    exit_lot = entry_lot = _lots(nodes, keywords.lot, reader)
    if layout.on_edges and keywords.lot is not None and ENTRY_LOT in nodes.names:
        entry_lot = _lots(nodes, ENTRY_LOT, reader)
    on_nodes = None if keywords.weight_is_cost else "weight"
    edge_weight = partial(reader.read, nodes, on_nodes, "weight", 1.0)
    start = _start(scan, nodes, keywords, reader)
    if layout.on_edges and not is_default(keywords.start, "start"):
        # Nobody starts on a banned edge. The line graph's own `start` already says so.
        start = start * edge_weight().any(axis=1, keepdims=True)
    return Rates(
        layout,
        weight=_weight(edges, keywords, reader),
        factor=None,
        edge_weight=edge_weight,
        start=start,
        stay=reader.read(nodes, keywords.stay, "stay", 0.0, keywords.most_stay),
        parking=reader.read(nodes, keywords.parking, "parking", 0.0, most=1.0),
        creation=_creation(nodes, keywords, reader, entry_lot),
        exit_lot=exit_lot,
        entry_lot=entry_lot,
    )


def edge_rates(scan: Scan, keywords: PriorKeywords, reader: Reader) -> Rates:
    """Read the prior of agents on edges. They park at an edge's head, and enter at its tail."""
    if not scan.edge_data:
        raise InputError("The graph has no edges, so no agent can be on one.")
    nodes, edges = scan.node_items(), scan.edge_items()
    layout = Layout(scan.edges, True, *members(scan.tail, len(scan.nodes), scan.head))
    layout.junctions = scan.nodes, scan.tail, scan.head
    _warn_if_misplaced(keywords, ("start", "stay"), edges, nodes, reader)
    _warn_if_misplaced(keywords, ("parking", "creation"), nodes, edges, reader)
    weight = _weight(edges, keywords, reader)
    lots = _lots(nodes, keywords.lot, reader)
    creation = _creation(nodes, keywords, reader, lots).take(scan.tail, axis=2)
    if creation.any():  # The edges that leave a node share its rate by their weights.
        creation = times(creation, group_shares(log(weight), scan.tail, len(scan.nodes))[0])
    parking = reader.read(nodes, keywords.parking, "parking", 0.0, most=1.0)
    return Rates(
        layout,
        weight=weight,
        factor=turn_factors(scan, layout, keywords.turns, keywords.u_turn, reader),
        edge_weight=lambda: weight,
        start=_start(scan, edges, keywords, reader) * weight.any(axis=1, keepdims=True),
        stay=reader.read(edges, keywords.stay, "stay", 0.0, keywords.most_stay),
        parking=parking.take(scan.head, axis=2),
        creation=creation,
        exit_lot=None if lots is None else [lots[i] for i in scan.head.tolist()],
        entry_lot=None if lots is None else [lots[i] for i in scan.tail.tolist()],
    )


def _weight(edges: Items, keywords: PriorKeywords, reader: Reader) -> Floats:
    """Read the edges' preferences, and point to `cost` where they look like costs."""
    try:
        weight = reader.read(edges, keywords.preference, "weight", 1.0)
    except InputError as error:
        attribute = edges.values("weight") if is_default(keywords.preference, "weight") else []
        if not any(isinstance(value, Real) and value < 0 for value in attribute):
            raise
        instead = arg("cost", "weight") if keywords.cost is None else arg("weight", None)
        remedy = f"It is read as a preference. If it is a cost, pass {instead}."
        raise InputError(message_of(error), remedy) from None
    has_computed_zeros = callable(keywords.weight) and not weight.all()
    if has_computed_zeros and (least := weight[weight > 0].min(initial=1.0)) < _NEAR_UNDERFLOW:
        warn(
            f"The function given as weight returns values as small as {least:.0e}, and also "
            "0, which forbids an edge. If it is exp(-cost / T), those zeros may be underflow.",
            f"Pass {arg('cost', ...)} and {arg('temperature', ...)}, which cannot underflow.",
        )
    return weight


def _start(scan: Scan, states: Items, keywords: PriorKeywords, reader: Reader) -> Floats:
    """Read the weights of starting in each state.

    In a dynamic GEXF file, `start` and `end` are instead the times between which an item exists.
    """
    source = keywords.start
    is_dynamic = scan.graph.graph.get("mode") == "dynamic" and "start" in states.names
    if is_dynamic and is_default(source, "start"):
        # NetworkX calls every graph with a `start` dynamic, so only an `end` settles the matter.
        source = None if "end" in states.names else source
        treatment = "is ignored" if source is None else "is read as the weight of starting there"
        warn(
            f"The graph is marked dynamic, so its 'start' may be a time. It {treatment}.",
            f"Pass {arg('start', None)} if it is a time, or else rename it.",
        )
    return reader.read(states, source, "start", 1.0)


def _lots(nodes: Items, source: Any, reader: Reader) -> list[Hashable] | None:
    """Return each node's parking lot, or None if no node has one."""
    lots = Reader.column(nodes, reader.interpret(nodes, source, "lot"), "lot")
    for i, lot in enumerate(lots or ()):
        if not isinstance(lot, Hashable) or lot != lot:  # Only NaN differs from itself.
            fact = f"The lot of {nodes.place(i)} is {brief(lot)}."
            raise InputError(fact, "Give a name or a number.")
    return lots and [None if lot == "" else lot for lot in lots]


def _creation(
    nodes: Items, keywords: PriorKeywords, reader: Reader, lots: list[Hashable] | None
) -> Floats:
    """Read the rates of leaving parking, and check that they sum to at most 1 in each lot."""
    if not reader.steps:  # A steady flow needs only proportions, and a line graph may be for one.
        return reader.read(nodes, keywords.creation, "creation", 0.0)
    creation = reader.read(nodes, keywords.creation, "creation", 0.0, most=1.0)
    names, (lot,) = number_lots(lots, size=len(nodes.data))
    totals = group_sum(creation, lot, len(names))
    if totals.max() > 1 + SUM_SLACK:
        k, t, worst = np.unravel_index(totals.argmax(), totals.shape)
        largest = int((creation[k, t] * (lot == worst)).argmax())
        raise InputError(
            f"The creation rates{'' if names[worst] is None else f' of lot {names[worst]!r}'}"
            f"{reader.qualifier(totals, k, t)} sum to {totals.max():.10g}, but may sum to at "
            "most 1: each is the chance that one parked agent enters there. "
            f"The largest is at {nodes.place(largest)}."
        )
    return creation


def _check_line_graph(scan: Scan, reader: Reader) -> None:
    """Raise what `line_graph` put off, and warn if a file has turned its nodes into text."""
    errors = unquoted(scan.graph.graph.get(UNREADABLE, {}))
    for name in map(str, reader.names):
        if name in errors:
            raise InputError(f"In the graph that this line graph came from, {errors[name]}")
    as_text = not scan.is_line_graph and all(str(node)[:1] == "(" for node in scan.nodes[:9])
    if as_text and scan.graph.graph.get(LINE_GRAPH):
        warn(
            "This is a line graph whose nodes have become text, so it is solved as an ordinary "
            "graph, and its flows are those of turns.",
            Advice("Restore it with nx.relabel_nodes(L, ast.literal_eval).", key="python"),
        )


def _warn_if_misplaced(
    keywords: PriorKeywords, roles: tuple[str, ...], right: Items, wrong: Items, reader: Reader
) -> None:
    """Warn where numbers for a role are only on the wrong kind of item, judging by some of them."""
    sampled = set().union(*wrong.data[:_SAMPLE])
    for role in roles:
        names = _attribute_names(role, reader)
        if not is_default(getattr(keywords, role), role) or not names.isdisjoint(right.names):
            continue
        for name in sorted(names & sampled):
            if any(isinstance(value, float | int) for value in wrong.values(name)):
                warn(
                    f"The {wrong.kind}s have the attribute {name!r}, but it is read from "
                    f"{right.kind}s, so it is ignored.",
                    f"Move it, or pass {arg(role, None)}.",
                )


def _attribute_names(source: str, reader: Reader) -> set[str]:
    """Return the name of the common attribute, and those of the commodities' own."""
    return {attribute_name(source, k) for k in (None, *reader.names)}


# The costs


@dataclass(frozen=True)
class Costs:
    """Arrays of shape (1 or commodities, 1 or steps, moves or edges)."""

    by_move: Floats
    by_edge: Callable[[], Floats]
    """For agents on edges, reads the cost of entering each. A trip pays it on its first edge."""
    temperature: float

    def log_factor(self, cost: Floats) -> Floats:
        """Return ``-cost / temperature``."""
        largest = float(max(cost.max(initial=0.0), cost.min(initial=0.0), key=abs))
        if abs(largest) > _LARGEST * self.temperature:
            raise InputError(
                f"A cost of {largest:g} at {arg('temperature', self.temperature)} is beyond the "
                "precision of floating point.",
                f"Raise {arg('temperature')}. To close an edge, remove it from the graph.",
            )
        return cost / -self.temperature

    def by_arc(self, layout: Layout, dst: Ints) -> Floats:
        """Return the cost of each arc of a chain. Only passages cost anything."""
        parts = [(np.arange(len(layout.move_src)), self.by_move)]
        if len(layout.departures):
            parts.append((layout.departures, self.by_edge().take(dst[layout.departures], axis=2)))
        cost = np.zeros((*np.broadcast_shapes(*(part.shape[:2] for _, part in parts)), len(dst)))
        for arcs, part in parts:
            cost[:, :, arcs] = part
        return cost


def read_costs(scan: Scan, layout: Layout, keywords: PriorKeywords, reader: Reader) -> Costs:
    """Read what each move costs. An agent on edges pays for an edge as it turns into it."""
    if scan.is_line_graph:
        return _line_graph_costs(scan, keywords.cost, keywords.temperature, reader)
    by_edge = edge_costs(scan.edge_items(), keywords.cost, reader)
    by_move = by_edge.take(layout.move_dst, axis=2) if layout.on_edges else by_edge
    return Costs(by_move, lambda: by_edge, keywords.temperature)


def edge_costs(items: Items, cost: Source, reader: Reader) -> Floats:
    """Read costs. An edge without one is free, but a missing "weight" is 1, as in NetworkX."""
    if isinstance(cost, bool | np.bool_):
        raise InputError(
            f"{arg('cost')} says where the costs are, and is no switch, so it cannot be {cost}.",
            f"Name their attribute, as in {arg('cost', 'weight')}.",
        )
    default = 1.0 if is_default(cost, "weight") else 0.0
    if default and _attribute_names("weight", reader).isdisjoint(items.names):
        warn(
            f"No {items.kind} has a 'weight', so with {arg('cost', 'weight')} each costs 1.",
            f"Name the attribute that holds the costs, or pass {arg('cost', 1)} if that is meant.",
        )
        return reader.read(items, None, "cost", default)
    costs = reader.read(items, cost, "cost", _UNSET)
    if (unset := costs == _UNSET).any():
        _warn_of_unset(items, cost, unset, default, reader)
        costs = np.where(unset, default, costs)
    return costs


def _warn_of_unset(
    items: Items, cost: Source, unset: Bools, default: float, reader: Reader
) -> None:
    """Name an edge whose cost is absent or None. It would otherwise draw the flow unnoticed."""
    names = reader.names
    if len(unset) > 1 and names[0] is None:  # This is `line_graph`'s stand-in for all the others.
        names, unset = names[1:], unset[1:]
    if items.by_step:
        unset = unset & np.array([step.present for step in items.by_step])
    if unset.any():
        k, t, first = np.argwhere(unset)[0]
        what = repr(cost) if isinstance(cost, str) else "cost"
        whose = "" if unset[:, t, first].all() else f" for {names[k]!r}"
        place = (items.by_step[t] if items.by_step else items).place(first)
        warn(
            f"{unset[k, t].sum():,} of {len(items.data):,} {items.kind}s have no {what}{whose}, "
            f"and are taken to cost {default:g}. The first is {place}."
        )


def _line_graph_costs(scan: Scan, cost: Any, temperature: float, reader: Reader) -> Costs:
    """Read costs on a line graph. A turn without its own cost pays for the edge that it enters."""
    edges, turns = scan.node_items(), scan.edge_items()
    if is_default(cost, "weight"):
        _refuse_mixed_weights(scan, reader)
    has_turns_as_keys = is_mapping(cost) and not set(turns.keys()).isdisjoint(cost.keys())
    is_by_turn = callable(cost) or has_turns_as_keys

    def by_edge() -> Floats:
        if is_by_turn:
            fact = "On a line graph this cost is by turn, so a trip's first edge has none."
            raise InputError(fact, "Put the costs in an attribute of the line graph's nodes.")
        return edge_costs(edges, cost, reader)

    # Every turn has a "weight", but only the edges can tell whether the first graph had any.
    if isinstance(cost, str) and cost != "weight" and _attribute_names(cost, reader) & turns.names:
        by_move = edge_costs(_with_entered_cost(turns, edges, scan.head, cost), cost, reader)
    elif is_by_turn:
        by_move = edge_costs(turns, cost, reader)
    else:
        by_move = by_edge().take(scan.head, axis=2)
    return Costs(by_move, by_edge, temperature)


def _with_entered_cost(turns: Items, edges: Items, entered: Ints, cost: str) -> Items:
    """Return the turns, where one without the attribute `cost` also has its second edge's."""
    data = list(turns.data)
    for i, edge in enumerate(edges.data[j] for j in entered.tolist()):
        if data[i].get(cost) is None:
            data[i] = edge | data[i] | {cost: edge.get(cost)}
    steps = zip(turns.by_step, edges.by_step, strict=True)
    by_step = [_with_entered_cost(*step, entered, cost) for step in steps]
    items = replace(turns, data=data, by_step=by_step)
    items.names = turns.names | edges.names
    return items


def _refuse_mixed_weights(scan: Scan, reader: Reader) -> None:
    """Refuse to read a line graph's weights as costs, unless each turn has just its edge's weight.

    A turn weighs its edge's weight times a factor, and that factor is a preference or a ban.
    """
    edges = scan.node_items()
    edge_weight = reader.read(edges, "weight", "weight", 1.0)
    turn_weight = reader.read(scan.edge_items(), "weight", "weight", 1.0)
    # `line_graph(G, cost="weight")` leaves each edge's cost on its node, under the name "cost".
    cost_was_moved = "cost" in edges.names and "weight" not in edges.names
    entered_weight = edge_weight.take(scan.head, axis=2)
    if cost_was_moved or not edge_weight.all() or (turn_weight != entered_weight).any():
        remedy = 'Build it with line_graph(G, cost="weight"), and solve with cost="cost".'
        raise InputError(
            "The weights of this line graph are preferences and bans, so they cannot be costs.",
            Advice(remedy, key="python"),
        )


# Arrays by commodity and step


def add_in_place(values: Floats, other: Floats) -> Floats:
    """Add in place where the shapes allow: on a large graph, fresh memory costs more than sums."""
    fits = values.shape == np.broadcast_shapes(values.shape, other.shape)
    return np.add(values, other, out=values if fits else None)


def group_shares(logs: Floats, group: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each weight's share of its group and the groups' log totals, by commodity and step."""
    shares = np.empty(logs.shape)
    totals = np.empty((*logs.shape[:2], size))
    for at in np.ndindex(logs.shape[:2]):
        shares[at], totals[at] = group_softmax(logs[at], group, size)
    return shares, totals


def number_lots(*columns: list[Hashable] | None, size: int) -> tuple[list[Hashable], list[Ints]]:
    """Return the lots' names, and each column as positions among them. None is the default lot."""
    number_of: dict[Hashable, int] = {None: 0}
    numbered = [
        np.zeros(size, dtype=int)
        if lots is None
        else np.array([number_of.setdefault(lot, len(number_of)) for lot in lots])
        for lots in columns
    ]
    return list(number_of), numbered
