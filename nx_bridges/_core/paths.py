"""Read whole paths from a path law: draw them, find the likeliest, or sum them by their ends."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Ints, group_max, group_softmax
from .chain import Chain
from .sweep import Sweep


class ArcSampler:
    """Draws the next arc of many agents at once. Cells and arcs are numbered across commodities."""

    def __init__(self, chain: Chain) -> None:
        src = chain.ends(chain.commodities)[0]
        self._order = np.argsort(src, kind="stable")
        self._bounds = np.searchsorted(src[self._order], np.arange(chain.log_start.size + 1))

    def follow(self, policy: Floats) -> None:
        """Set the probability of each commodity's arcs, given their source."""
        self._cumulative = np.append(0.0, np.cumsum(policy.ravel()[self._order]))

    def draw(self, cells: Ints, rng: np.random.Generator) -> Ints:
        """Return an arc out of each of `cells`, as a position in the flat policy."""
        low, high = (self._cumulative[self._bounds[cells + i]] for i in (0, 1))
        level = np.minimum(low + rng.random(len(cells)) * (high - low), np.nextafter(high, 0))
        return self._order[np.searchsorted(self._cumulative, level, side="right") - 1]


@np.errstate(under="ignore")
def draw_cells(mass: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return `count` flat cell numbers, drawn in proportion to `mass`."""
    if not count:
        return np.zeros(0, dtype=int)
    return rng.choice(mass.size, count, p=mass.ravel() / mass.sum())


@np.errstate(under="ignore")
def walk(
    sweep: Sweep,
    cells: Ints,
    rng: np.random.Generator,
    policy: Callable[[int, Ints], Floats] | None = None,
) -> Ints:
    """Return the arcs, by step and agent, of agents that start in `cells` and follow the policy.

    ``policy(t, cells)`` may give another policy than the sweep's, for the agents then in `cells`.
    """
    chain = sweep.chain
    sampler, dst = ArcSampler(chain), chain.ends(chain.commodities)[1]
    # Agents draw in the order of their commodities, which fixes the paths that a seed gives.
    agents = np.argsort(cells // chain.size, kind="stable")
    cells = cells[agents]
    arcs = np.zeros((chain.steps, len(cells)), dtype=np.int32)
    for t in range(chain.steps):
        sampler.follow(sweep.policy(t) if policy is None else policy(t, cells))
        taken = sampler.draw(cells, rng)
        arcs[t, agents], cells = taken % len(chain.src), dst[taken]
    return arcs


def joined(chain: Chain, starts: Ints, flows: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Return the first cells and the arcs, by step and agent, of paths that add up to whole flows.

    The agents in a cell share out the arcs that leave it at random, as those of a Markov chain do.
    """
    src, dst = chain.ends(chain.commodities)
    by_source = np.argsort(src, kind="stable")
    first = cells = np.repeat(np.arange(len(starts)), starts)
    arcs = np.zeros((chain.steps, len(first)), dtype=np.int32)
    for t in range(chain.steps):
        agents = np.lexsort([rng.random(len(cells)), cells])
        taken = np.empty_like(agents)
        taken[agents] = np.repeat(by_source, flows[t, by_source])
        if (src[taken] != cells).any():
            raise ArithmeticError(f"The flows of step {t} do not leave from where the agents are.")
        arcs[t], cells = taken % len(chain.src), dst[taken]
    return first, arcs


@np.errstate(under="ignore")
def destinations(
    sweep: Sweep, origins: Ints, commodity: int | None, steps: range | None = None
) -> Floats:
    """Return the mass from each origin to each state, over some `steps` or else all.

    Each commodity is a Markov chain, so its coupling is ``diag(mu_s) pi_s ... pi_(t - 1)``. The
    pooled flow is not one, so the commodities are added only at the end.
    """
    chain = sweep.chain
    steps = range(chain.steps) if steps is None else steps
    start = sweep.marginal(steps.start)
    ks = range(chain.commodities) if commodity is None else [commodity]
    mass = {k: np.zeros((chain.size, len(origins))) for k in ks if start[k, origins].any()}
    for k, columns in mass.items():
        columns[origins, np.arange(len(origins))] = start[k, origins]
    for t in steps:
        policy = sweep.policy(t)
        for k in mass:
            step = sp.coo_matrix((policy[k], (chain.dst, chain.src)), shape=(chain.size,) * 2)
            mass[k] = step @ mass[k]
    return sum(mass.values(), np.zeros((chain.size, len(origins)))).T


@np.errstate(under="ignore")
def likeliest(
    sweep: Sweep, origin: int, destination: int, commodity: int | None
) -> list[int] | None:
    """Return the states of the likeliest path between two states, or None if none has mass.

    Arcs between the same two states count as one move.
    """
    chain = sweep.chain
    codes = chain.src.astype(np.int64) * chain.size + chain.dst
    pairs, pair = np.unique(codes, return_inverse=True)
    src, dst = np.divmod(pairs, chain.size)
    first = sweep.scalings.on_states(0, sweep.log_first())
    best_path, best_score = None, -np.inf
    for k in range(chain.commodities) if commodity is None else [commodity]:
        if first[k, origin] == -np.inf:
            continue
        ks = slice(k, k + 1)
        score = np.where(np.arange(chain.size) == origin, first[ks], -np.inf)
        choices = []  # Viterbi's algorithm: the best state to come from, for each step and state.
        for t in range(chain.steps):
            logs = sweep.scalings.on_arcs(t, chain.weights(t, ks), ks)[0]
            along = group_softmax(logs, pair, len(pairs))[1] + score[0, src]
            best = group_max(along, dst, chain.size)
            choice = np.zeros(chain.size, dtype=np.int32)
            winners = along == best[dst]
            choice[dst[winners]] = src[winners]
            choices.append(choice)
            score = sweep.scalings.on_states(t + 1, best[None], ks)
        if score[0, destination] > best_score:
            best_path, best_score = [destination], score[0, destination]
            for choice in reversed(choices):
                best_path.insert(0, int(choice[best_path[0]]))
    return best_path


@np.errstate(under="ignore")
def log_potentials(sweep: Sweep, t: int) -> tuple[Floats, Floats]:
    """Return the logs of the forward and backward messages, whose sum is the log marginal.

    As in the paper, what is observed at step 0 goes into the first, and all else into the second.
    """
    chain, scalings = sweep.chain, sweep.scalings
    src, dst = chain.ends(chain.commodities)

    def carry(step: int, logs: Floats, here: Ints, there: Ints) -> Floats:
        along = scalings.on_arcs(step, chain.weights(step)).ravel() + logs.take(here)
        return group_softmax(along, there, logs.size)[1].reshape(logs.shape)

    forward, backward = sweep.log_first(), np.zeros_like(chain.log_start)
    for step in range(t):
        forward = carry(step, scalings.on_states(step, forward), src, dst)
    for step in range(chain.steps, t, -1):
        backward = carry(step - 1, scalings.on_states(step, backward), dst, src)
    if t == 0:
        return scalings.on_states(0, forward), backward
    return forward, scalings.on_states(t, backward)
