"""Find the number of agents, and check that all counts agree on it.

Several observations may each state a total: a complete snapshot, a `Total`, the population. They
must agree. Shares that were rounded, say to single precision, never quite do, so totals that differ
by rounding alone are rescaled to be equal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._advice import Advice, Argument, Message
from .._core.arrays import group_sum, ratio
from .._core.chain import Chain
from .._errors import InputError, TotalsError, amount
from .._observations.base import Observed, sd_remedy, total_variance
from .._prior.commodities import Commodities

_SAME_TOTAL = 1.01e-6
"""Totals this close, relative to their size, count as equal. It allows for single precision."""
_SAME_WHOLE_TOTAL = 1e-14
"""Totals of whole numbers may differ only by the rounding of a sum of doubles."""
_LARGEST = 1e290
"""Any number of counts up to this size add up within a double's range."""

PARKING_ADVICE = Advice(
    "If agents can park or enter, pass population= with parking and creation rates.", key="parking"
)


@dataclass
class _Claim:
    """A statement of how many agents there are: the sum of some sets of counts, or a number."""

    text: str
    """Who states it, for a message."""
    sets: list[Observed]
    given: float = 0.0

    @property
    def total(self) -> float:
        return self.given + sum(float(observed.counts.sum()) for observed in self.sets)

    @property
    def is_whole(self) -> bool:
        return self.given % 1 == 0 and not any(
            (observed.counts % 1).any() for observed in self.sets
        )

    def near(self, other: "_Claim") -> bool:
        size = max(self.total, other.total)
        slack = _SAME_WHOLE_TOTAL if self.is_whole and other.is_whole else _SAME_TOTAL
        return abs(self.total - other.total) <= slack * size

    def rescale(self, total: float) -> None:
        """Spread the difference over the counts that can have been rounded: the fractional ones."""
        if not (change := total - self.total):
            return
        parts = [observed.counts * (observed.counts % 1 > 0) for observed in self.sets]
        if abs(change) > 10 * _SAME_TOTAL * sum(map(np.sum, parts)):
            parts = [observed.counts for observed in self.sets]
        factor = change / sum(map(np.sum, parts))
        for observed, part in zip(self.sets, parts, strict=True):
            observed.counts = observed.counts + factor * part


def is_complete(observed: Observed) -> bool:
    """Say whether these are exact counts of every agent on the network."""
    return observed.covers == "network" and observed.commodity is None and not observed.sd.any()


def settle_components(sets: Sequence[Observed], chain: Chain) -> None:
    """Remove rounding from complete snapshots in each connected piece of the graph.

    No agent can leave its piece, so each piece's total must be the same in all snapshots.
    """
    complete = [
        observed
        for observed in sets
        if is_complete(observed) and len(observed.keys) == len(observed.index)
    ]
    if len(complete) < 2 or not any((observed.counts % 1).any() for observed in complete):
        return
    arcs = sp.coo_array((np.ones(len(chain.src)), (chain.src, chain.dst)), shape=(chain.size,) * 2)
    piece_count, piece = csgraph.connected_components(arcs, directed=False)
    if piece_count > 1:
        first, *others = (
            group_sum(observed.counts[observed.row], piece[observed.index], piece_count)
            for observed in complete
        )
        for observed, totals in zip(complete[1:], others, strict=True):
            fractional = (first % 1 > 0) | (totals % 1 > 0)
            near = fractional & (abs(totals - first) <= _SAME_TOTAL * first)
            factor = np.empty(len(observed.counts))
            factor[observed.row] = np.where(near, ratio(first, totals), 1.0)[piece[observed.index]]
            observed.counts = observed.counts * factor


def settle_total(
    sets: Sequence[Observed], commodities: Commodities, population: float | None, can_park: bool
) -> float:
    """Return the number of agents. Totals that differ by rounding are rescaled to agree.

    Where agents `can_park` or enter, a total just under the population is taken at its word.
    """
    covering = [observed for observed in sets if observed.covers]
    for observed in covering:
        if observed.counts.max(initial=0.0) > _LARGEST:
            raise InputError(
                f"The counts of {observed.name} are too large to add up. Use a larger unit."
            )
    exact = [observed for observed in covering if not observed.sd.any()]
    stating_a_total = [
        observed for observed in exact if observed.covers == "all" or population is None
    ]

    by_commodity: dict[int | None, list[_Claim]] = {}
    for observed in stating_a_total:
        whose = (
            "" if observed.commodity is None else f" of {commodities.names[observed.commodity]!r}"
        )
        by_commodity.setdefault(observed.commodity, []).append(
            _Claim(f"{observed.name}{whose}", [observed])
        )
    claims = by_commodity.pop(None, [])
    for same_commodity in by_commodity.values():
        _agree(same_commodity, population)
    one_for_each = [same_commodity[0].sets[0] for same_commodity in by_commodity.values()]
    names = ", ".join(sorted({observed.name for observed in one_for_each}))
    commodity_sum = _Claim(f"the commodities in {names}", one_for_each)
    if all(k in by_commodity for k in np.flatnonzero(commodities.shares)):
        claims.append(commodity_sum)
    if population is not None:
        claims.insert(0, _Claim(Message(Argument("population")), [], population))
    if claims:
        _agree(claims, population)
        for first, *others in by_commodity.values():
            for claim in others:
                claim.rescale(first.total)
        total = claims[0].total
    else:
        snapshots = [observed for observed in sets if observed.stop is None and not observed.upper]
        seen = [observed.counts[observed.sd == 0].sum() for observed in snapshots]
        total = float(max(_noisy_total(covering, commodities), commodity_sum.total, *seen))
    if total == 0:
        where = claims[0].text if claims else covering[0].name
        raise InputError(f"There are zero agents: the total of {where} is 0.")
    # No exact count of a part of the agents may exceed the total.
    limit = claims[0] if claims else _Claim("the noisy counts", [], total)
    for claim in (commodity_sum, *(_Claim(observed.name, [observed]) for observed in exact)):
        partial = can_park or claim is commodity_sum or claim.sets[0].commodity is not None
        if claim.sets and claim.near(limit) and (claim.total > total or not partial):
            claim.rescale(total)
        elif claim.total > total:
            raise _unequal(claim, limit, " It cannot be more than all the agents.")
    return total


def _agree(claims: list[_Claim], population: float | None) -> None:
    """Bring the claims to one total, and put first the one that is least likely to be rounded."""
    for claim in claims[1:]:
        if not claim.near(claims[0]):
            # Parking and noise can explain snapshots. They cannot explain two stated totals.
            noisy = any(observed.covers == "network" for observed in (*claims[0].sets, *claim.sets))
            advice = [sd_remedy("Snapshot")]
            if population is None:
                advice.insert(0, PARKING_ADVICE)
            raise _unequal(claims[0], claim, "", *(advice if noisy else ()))
    claims.sort(key=lambda claim: (bool(claim.sets), not claim.is_whole))
    for claim in claims[1:]:
        claim.rescale(claims[0].total)


def _unequal(a: _Claim, b: _Claim, remark: str, *advice: Advice) -> TotalsError:
    names = dict.fromkeys(observed.name for observed in (*a.sets, *b.sets))
    first = Message("The total of ", a.text, f" is {amount(a.total)}, ")
    second = Message("but that of ", b.text, f" is {amount(b.total)}.")
    return TotalsError(Message(first, second, remark, *advice), observations=names)


def _noisy_total(covering: list[Observed], commodities: Commodities) -> float:
    """Return the mean of the totals of complete snapshots, weighted by their precision."""
    estimates: dict[int | None, list[tuple[float, float]]] = {}
    for observed in covering:
        variance = max(total_variance(observed.sd), 1e-200)  # Its inverse must be finite.
        estimates.setdefault(observed.commodity, []).append(
            (float(observed.counts.sum()), variance)
        )

    def pool(pairs: list[tuple[float, float]]) -> tuple[float, float]:
        totals, variances = np.array(pairs).T
        weights = variances.min() / variances
        return float(np.average(totals, weights=weights)), float(variances.min() / weights.sum())

    overall = estimates.pop(None, [])
    if all(k in estimates for k in np.flatnonzero(commodities.shares)):
        total, variance = np.sum([pool(pairs) for pairs in estimates.values()], axis=0)
        overall.append((total, variance))
    if not overall:
        remedy = "Give initial or final, a Total such as Total({None: count}), or population=."
        raise InputError("Nothing fixes the number of agents.", Advice(remedy, key="agents"))
    return pool(overall)[0]
