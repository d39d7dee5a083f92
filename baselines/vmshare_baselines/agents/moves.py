"""Choose among moves whose score is `send[source] + take[destination] − weight × cost`.

No table of all moves is built, and with equal costs the work is O(K). `send` is −∞ where no VM can leave.
"""

import math

import numpy as np

from vmshare_env.arrays import (
    Floats,
    Ints,
    Moves,
)
from vmshare_env.kernel.costs import EQUAL, move_cost
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.model.costs import Costs

EVERY_STATION = -1

# A term this far below the largest is lost in a float's rounding.
_NEGLIGIBLE = 40.0


@compiled
def best_moves(send: Floats, take: Floats, weight: float, costs: Costs) -> tuple[Moves, Floats]:
    """For each market, the best move and its score."""
    markets, stations = send.shape
    moves = np.zeros((markets, 2), np.int64)
    best = np.full(markets, -np.inf)
    scores = np.empty(stations)
    for n in range(markets):
        top = _argmax(take[n])
        eager = _argmax(send[n])
        for turn in range(stations):
            source = (eager + turn) % stations
            # No move out of `source` beats one to `top` at the least cost.
            if send[n, source] + take[n, top] - weight * _least(costs) <= best[n]:
                continue
            _scores_from(source, send[n], take[n], weight, costs, scores)
            destination = _argmax(scores)
            if scores[destination] > best[n]:
                moves[n, 0] = source
                moves[n, 1] = destination
                best[n] = scores[destination]
    return moves, best


@compiled
def race(send: Floats, take: Floats, weight: float, costs: Costs, woken: Ints, dice: Floats) -> tuple[Moves, Floats]:
    """Race exponential clocks whose log rates are the scores: all of them, or those of a `woken` station.

    Return the move whose clock rings first, and the log of the clocks' total rate. `dice` is uniform, (N, 2).
    """
    markets, stations = send.shape
    moves = np.zeros((markets, 2), np.int64)
    log_total = np.empty(markets)
    scratch = np.empty(2 * stations)
    outward = scratch[:stations]
    inward = scratch[stations:]
    for n in range(markets):
        k = woken[n]
        if k == EVERY_STATION:
            _log_rates_by_source(send[n], take[n], weight, costs, outward, inward)
            source, log_total[n] = _draw(inward, dice[n, 0])
            _scores_from(source, send[n], take[n], weight, costs, outward)
            destination, _ = _draw(outward, dice[n, 1])
        else:
            _scores_from(k, send[n], take[n], weight, costs, outward)
            for other in range(stations):
                inward[other] = _score(other, k, send[n], take[n], weight, costs)
            clock, log_total[n] = _draw(scratch, dice[n, 0])
            source, destination = (k, clock) if clock < stations else (clock - stations, k)
        if log_total[n] > -np.inf:
            moves[n, 0] = source
            moves[n, 1] = destination
    return moves, log_total


@inlined
def _score(source: int, destination: int, send: Floats, take: Floats, weight: float, costs: Costs) -> float:
    cost = move_cost(costs.kind, costs.rate, costs.table, source, destination)
    return send[source] + take[destination] - weight * cost if source != destination else -np.inf


@inlined
def _scores_from(source: int, send: Floats, take: Floats, weight: float, costs: Costs, scores: Floats) -> None:
    for destination in range(len(take)):
        scores[destination] = _score(source, destination, send, take, weight, costs)


@inlined
def _least(costs: Costs) -> float:
    return costs.rate if costs.kind == EQUAL else 0.0


@inlined
def _log_rates_by_source(
    send: Floats, take: Floats, weight: float, costs: Costs, scratch: Floats, totals: Floats
) -> None:
    top = _argmax(take)
    eager = _argmax(send)
    everywhere = _log_sum_exp(take)
    largest = -np.inf
    for turn in range(len(send)):
        source = (eager + turn) % len(send)
        ceiling = send[source] + everywhere - weight * _least(costs)
        if ceiling <= largest - _NEGLIGIBLE:
            totals[source] = -np.inf
        elif costs.kind == EQUAL and source != top:
            # Taking a station's own term out of the sum is safe for all but the largest term.
            totals[source] = ceiling + math.log1p(-math.exp(take[source] - everywhere))
        else:
            _scores_from(source, send, take, weight, costs, scratch)
            totals[source] = _log_sum_exp(scratch)
        largest = max(largest, totals[source])


@inlined
def _argmax(values: Floats) -> int:
    best = 0
    for i in range(1, len(values)):
        if values[i] > values[best]:
            best = i
    return best


@inlined
def _log_sum_exp(values: Floats) -> float:
    largest = values[_argmax(values)]
    total = 0.0
    for value in values:
        if value > largest - _NEGLIGIBLE:
            total += math.exp(value - largest)
    return largest + math.log(total) if total else largest


@inlined
def _draw(log_weights: Floats, die: float) -> tuple[int, float]:
    """An index drawn by its weight, and the log of the total weight."""
    log_total = _log_sum_exp(log_weights)
    for i in range(len(log_weights)):
        if log_weights[i] > log_total - _NEGLIGIBLE:
            die -= math.exp(log_weights[i] - log_total)
            if die < 0:
                return i, log_total
    return _argmax(log_weights), log_total
