"""Choose among moves whose score is `send[source] + take[destination] − weight × cost`.

No table of all moves is built, and with equal costs the work is O(K). `send` is −∞ where no VM can leave, `take`
where none can arrive, and a move over no link scores −∞ at any weight.
"""

import math

import numpy as np

from vmshare_baselines.moves.cost_tables import LEAST_LOG, NO_DISCOUNTS, Discounts
from vmshare_baselines.moves.scores import NEGLIGIBLE, any_above, argmax, draw, log_sum_exp
from vmshare_baselines.tuning.batching import Setting
from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.costs import EQUAL, MATRIX, move_cost
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.model.costs import Costs

EVERY_STATION = -1

# A sum of factors above this has lost nothing by the terms that counted as 0.
_SOUND_SUM = math.exp(LEAST_LOG + 2 * NEGLIGIBLE)

# It stands for 0, but keeps a missing link's cost infinite, and with no test of each cost.
_NO_WEIGHT = 1e-250


def best_moves(send: Floats, take: Floats, weight: Setting, costs: Costs) -> tuple[Moves, Floats]:
    """For each market, the best move and its score."""
    markets = len(send)
    moves = np.zeros((markets, 2), np.int64)
    best = np.full(markets, -np.inf)
    improve(moves, best, send, take, np.full(markets, weight, float), costs)
    return moves, best


@compiled
def improve(moves: Moves, best: Floats, send: Floats, take: Floats, weights: Floats, costs: Costs) -> None:
    """Where a market's best move scores more than `best`, put it in `moves` and its score in `best`."""
    _improve(moves, best, send, take, weights, costs, np.empty(send.shape[1]))


def race(
    send: Floats,
    take: Floats,
    weight: Setting,
    costs: Costs,
    woken: Ints,
    dice: Floats,
    discounts: Discounts = NO_DISCOUNTS,
) -> tuple[Moves, Floats]:
    """Race exponential clocks whose log rates are the scores: all of them, or those of a `woken` station.

    Return the move whose clock rings first, and the log of the clocks' total rate. `dice` is uniform, (N, 2).
    The `discounts` of `weight` and `costs` only make it faster.
    """
    markets, stations = send.shape
    moves = np.zeros((markets, 2), np.int64)
    log_total = np.empty(markets)
    weights = np.full(markets, weight, float)
    _race(moves, log_total, send, take, weights, costs, woken, dice, *discounts, np.empty(2 * stations))
    return moves, log_total


@inlined
def _improve(
    moves: Moves, best: Floats, send: Floats, take: Floats, weights: Floats, costs: Costs, scores: Floats
) -> None:
    markets, stations = send.shape
    for n in range(markets):
        most = take[n, argmax(take[n])]
        eager = argmax(send[n])
        for turn in range(stations):
            source = _after(eager, turn, stations)
            # No move out of `source` beats one to the best taker at the least cost.
            if send[n, source] + most - weights[n] * _least(costs) <= best[n]:
                if turn == 0:
                    break
                continue
            _scores_from(source, send[n], take[n], weights[n], costs, scores)
            if any_above(scores, best[n]):
                destination = argmax(scores)
                moves[n, 0] = source
                moves[n, 1] = destination
                best[n] = scores[destination]


@compiled
def _race(
    moves: Moves,
    log_total: Floats,
    send: Floats,
    take: Floats,
    weights: Floats,
    costs: Costs,
    woken: Ints,
    dice: Floats,
    factors: Floats,
    which: Ints,
    scratch: Floats,
) -> None:
    markets, stations = send.shape
    outward = scratch[:stations]
    inward = scratch[stations:]
    for n in range(markets):
        weight = weights[n]
        k = woken[n]
        if k == EVERY_STATION:
            _discounted_sums(take[n], factors[which[min(n, len(which) - 1)]], inward)
            _log_rates_by_source(send[n], take[n], weight, costs, outward, inward)
            source, log_total[n] = draw(inward, dice[n, 0])
            _scores_from(source, send[n], take[n], weight, costs, outward)
            destination, _ = draw(outward, dice[n, 1])
        else:
            _scores_from(k, send[n], take[n], weight, costs, outward)
            for other in range(stations):
                inward[other] = _score(other, k, send[n], take[n], weight, costs)
            clock, log_total[n] = draw(scratch, dice[n, 0])
            source, destination = (k, clock) if clock < stations else (clock - stations, k)
        if log_total[n] > -np.inf:
            moves[n, 0] = source
            moves[n, 1] = destination


@inlined
def _charge(weight: float, cost: float) -> float:
    return (weight if weight != 0 else _NO_WEIGHT) * cost


@inlined
def _score(source: int, destination: int, send: Floats, take: Floats, weight: float, costs: Costs) -> float:
    cost = move_cost(costs.kind, costs.rate, costs.table, source, destination)
    return send[source] + take[destination] - _charge(weight, cost) if source != destination else -np.inf


@inlined
def _scores_from(source: int, send: Floats, take: Floats, weight: float, costs: Costs, scores: Floats) -> None:
    if costs.kind == MATRIX:
        # `_score` along a row of the table, in a loop plain enough to vectorise.
        sent = send[source]
        row = costs.table[source]
        for destination in range(len(take)):
            scores[destination] = sent + take[destination] - _charge(weight, row[destination])
        scores[source] = -np.inf
    else:
        for destination in range(len(take)):
            scores[destination] = _score(source, destination, send, take, weight, costs)


@inlined
def _least(costs: Costs) -> float:
    return costs.rate if costs.kind == EQUAL else 0.0


@inlined
def _discounted_sums(take: Floats, factors: Floats, sums: Floats) -> None:
    """For each source, Σ exp(take − its maximum − weight × cost), with K exponentials in place of K². 0 if unknown."""
    most = take[argmax(take)]
    for source in range(len(sums)):
        sums[source] = 0.0
    for destination in range(len(factors)):
        if take[destination] - most > LEAST_LOG:
            share = math.exp(take[destination] - most)
            row = factors[destination]
            for source in range(len(sums)):
                sums[source] += share * row[source]


@inlined
def _log_rates_by_source(
    send: Floats, take: Floats, weight: float, costs: Costs, scratch: Floats, totals: Floats
) -> None:
    """Turn `totals` from the `_discounted_sums` into the log of the total rate of the moves out of each station."""
    top = argmax(take)
    eager = argmax(send)
    everywhere = log_sum_exp(take)
    largest = -np.inf
    for turn in range(len(send)):
        source = _after(eager, turn, len(send))
        ceiling = send[source] + everywhere - weight * _least(costs)
        if ceiling <= largest - NEGLIGIBLE:
            totals[source] = -np.inf
        elif totals[source] > _SOUND_SUM:
            totals[source] = send[source] + take[top] + math.log(totals[source])
        elif costs.kind == EQUAL and source != top:
            # Taking a station's own term out of the sum is safe for all but the largest term.
            totals[source] = ceiling + math.log1p(-math.exp(take[source] - everywhere))
        else:
            _scores_from(source, send, take, weight, costs, scratch)
            totals[source] = log_sum_exp(scratch) if any_above(scratch, largest - NEGLIGIBLE) else -np.inf
        largest = max(largest, totals[source])


@inlined
def _after(first: int, turn: int, stations: int) -> int:
    """(first + turn) mod stations, without the division."""
    return first + turn - (stations if first + turn >= stations else 0)
