"""Find the number of agents, and check that all counts agree on it."""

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

_ROUNDING = 1.01e-6
"""Totals this close, relative to their size, are taken to be equal. Single precision passes."""
_EQUAL = 1e-14
"""Totals of whole numbers may differ only by the rounding of a sum of doubles."""
_LARGEST = 1e290
"""Any number of counts up to this size add up within a double's range."""

PARKING_ADVICE = Advice(
    "If agents can park or enter, pass population= with parking and creation rates.", key="parking"
)


@dataclass
class _Claim:
    """Some rows, and the total that they state."""

    text: str
    rows: list[Observed]
    given: float = 0.0

    @property
    def total(self) -> float:
        return self.given + sum(float(rows.counts.sum()) for rows in self.rows)

    @property
    def is_whole(self) -> bool:
        return self.given % 1 == 0 and not any((rows.counts % 1).any() for rows in self.rows)

    def near(self, other: "_Claim") -> bool:
        size = max(self.total, other.total)
        slack = _EQUAL if self.is_whole and other.is_whole else _ROUNDING
        return abs(self.total - other.total) <= slack * size

    def rescale(self, total: float) -> None:
        """Spread the difference over the counts that can have been rounded: the fractional ones."""
        if not (change := total - self.total):
            return
        parts = [rows.counts * (rows.counts % 1 > 0) for rows in self.rows]
        if abs(change) > 10 * _ROUNDING * sum(map(np.sum, parts)):
            parts = [rows.counts for rows in self.rows]
        factor = change / sum(map(np.sum, parts))
        for rows, part in zip(self.rows, parts, strict=True):
            rows.counts = rows.counts + factor * part


def is_complete(rows: Observed) -> bool:
    """Say whether these are exact counts of every agent on the network."""
    return rows.covers == "network" and rows.commodity is None and not rows.sd.any()


def settle_components(observed: Sequence[Observed], chain: Chain) -> None:
    """Where the graph is in pieces, each conserves its agents: remove rounding piece by piece."""
    complete = [r for r in observed if is_complete(r) and len(r.keys) == len(r.index)]
    if len(complete) < 2 or not any((rows.counts % 1).any() for rows in complete):
        return
    arcs = sp.coo_array((np.ones(len(chain.src)), (chain.src, chain.dst)), shape=(chain.size,) * 2)
    count, piece = csgraph.connected_components(arcs, directed=False)
    if count > 1:
        first, *others = (
            group_sum(rows.counts[rows.row], piece[rows.index], count) for rows in complete
        )
        for rows, totals in zip(complete[1:], others, strict=True):
            fractional = (first % 1 > 0) | (totals % 1 > 0)
            near = fractional & (abs(totals - first) <= _ROUNDING * first)
            factor = np.empty(len(rows.counts))
            factor[rows.row] = np.where(near, ratio(first, totals), 1.0)[piece[rows.index]]
            rows.counts = rows.counts * factor


def settle_total(
    observed: Sequence[Observed], commodities: Commodities, population: float | None, can_park: bool
) -> float:
    """Return the number of agents. Totals that differ by rounding are rescaled to agree.

    Where agents `can_park` or enter, a total just under the population is taken at its word.
    """
    covering = [rows for rows in observed if rows.covers]
    for rows in covering:
        if rows.counts.max(initial=0.0) > _LARGEST:
            raise InputError(
                f"The counts of {rows.name} are too large to add up. Use a larger unit."
            )
    exact = [rows for rows in covering if not rows.sd.any()]
    whole = [rows for rows in exact if rows.covers == "all" or population is None]

    by_commodity: dict[int | None, list[_Claim]] = {}
    for rows in whole:
        of = "" if rows.commodity is None else f" of {commodities.names[rows.commodity]!r}"
        by_commodity.setdefault(rows.commodity, []).append(_Claim(f"{rows.name}{of}", [rows]))
    claims = by_commodity.pop(None, [])
    for own in by_commodity.values():
        _agree(own, population)
    named = sorted({own[0].rows[0].name for own in by_commodity.values()})
    parts = _Claim(
        f"the commodities in {', '.join(named)}", [own[0].rows[0] for own in by_commodity.values()]
    )
    if all(k in by_commodity for k in np.flatnonzero(commodities.shares)):
        claims.append(parts)
    if population is not None:
        claims.insert(0, _Claim(Message(Argument("population")), [], population))
    if claims:
        _agree(claims, population)
        for first, *others in by_commodity.values():
            for claim in others:
                claim.rescale(first.total)
        total = claims[0].total
    else:
        seen = [r.counts[r.sd == 0].sum() for r in observed if r.stop is None and not r.upper]
        total = float(max(_noisy_total(covering, commodities), parts.total, *seen))
    if total == 0:
        where = claims[0].text if claims else covering[0].name
        raise InputError(f"There are zero agents: the total of {where} is 0.")
    limit = claims[0] if claims else _Claim("the noisy counts", [], total)
    for claim in (parts, *(_Claim(rows.name, [rows]) for rows in exact)):
        partial = can_park or claim is parts or claim.rows[0].commodity is not None
        if claim.rows and claim.near(limit) and (claim.total > total or not partial):
            claim.rescale(total)
        elif claim.total > total:
            raise _unequal(claim, limit, " It cannot be more than all the agents.")
    return total


def _agree(claims: list[_Claim], population: float | None) -> None:
    """Bring the claims to one total, and put first the one that is least likely to be rounded."""
    for claim in claims[1:]:
        if not claim.near(claims[0]):
            # Parking and noise can explain snapshots. They cannot explain two stated totals.
            noisy = any(r.covers == "network" for r in (*claims[0].rows, *claim.rows))
            advice = [sd_remedy("Snapshot")]
            if population is None:
                advice.insert(0, PARKING_ADVICE)
            raise _unequal(claims[0], claim, "", *(advice if noisy else ()))
    claims.sort(key=lambda claim: (bool(claim.rows), not claim.is_whole))
    for claim in claims[1:]:
        claim.rescale(claims[0].total)


def _unequal(a: _Claim, b: _Claim, remark: str, *advice: Advice) -> TotalsError:
    names = dict.fromkeys(rows.name for rows in (*a.rows, *b.rows))
    return TotalsError(
        Message(
            "The total of ",
            a.text,
            f" is {amount(a.total)}, but that of ",
            b.text,
            f" is {amount(b.total)}.{remark}",
            *advice,
        ),
        observations=names,
    )


def _noisy_total(covering: list[Observed], commodities: Commodities) -> float:
    """Return the mean of the totals of complete snapshots, weighted by their precision."""
    estimates: dict[int | None, list[tuple[float, float]]] = {}
    for rows in covering:
        variance = max(total_variance(rows.sd), 1e-200)  # so that its inverse is finite
        estimates.setdefault(rows.commodity, []).append((float(rows.counts.sum()), variance))

    def pool(pairs: list[tuple[float, float]]) -> tuple[float, float]:
        totals, variances = np.array(pairs).T
        weights = variances.min() / variances
        return float(np.average(totals, weights=weights)), float(variances.min() / weights.sum())

    overall = estimates.pop(None, [])
    if all(k in estimates for k in np.flatnonzero(commodities.shares)):
        total, variance = np.sum([pool(pairs) for pairs in estimates.values()], axis=0)
        overall.append((total, variance))
    if not overall:
        raise InputError(
            "Nothing fixes the number of agents.",
            Advice(
                "Give initial or final, a Total such as Total({None: count}), or population=.",
                key="agents",
            ),
        )
    return pool(overall)[0]
