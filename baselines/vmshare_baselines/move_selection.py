"""From the stations' scores to a move: a single one, a run of several, or the first hop of a shortest path.

No table of all moves is built, and with equal costs the work is O(K). `send` is −∞ where no VM can leave, `take`
where none can arrive, and a move over no link scores −∞ at any weight.

Revenue curves are not concave, so a run can pay although its first move does not.
"""

import math
from typing import NamedTuple

import numpy as np

from vmshare_baselines.tuner import Setting
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.rules import DISTANCE, EQUAL, MATRIX, move_cost
from vmshare_env.model.network import Costs
from vmshare_env.model.scenario import cached_by_scenario

# A factor whose log is lower counts as 0, so that a product of two never underflows.
LEAST_LOG = -320.0

_MOST_TABULATED = 512  # stations


def tabulated(costs: Costs) -> Costs:
    """The same costs, with distances as a table where that is small."""
    if costs.kind == DISTANCE and len(costs.table) <= _MOST_TABULATED:
        return Costs(MATRIX, 1.0, costs.matrix())
    return costs


class Discounts(NamedTuple):
    """`factors[which[n], destination, source]` is exp(−weight × cost) in market n, and 0 for staying or no link."""

    factors: Floats
    which: Ints

    @classmethod
    def of(cls, weight: Setting, costs: Costs) -> "Discounts":
        if costs.kind != MATRIX or len(costs.table) > _MOST_TABULATED:
            return NO_DISCOUNTS
        weights, which = np.unique(np.atleast_1d(weight), return_inverse=True)
        is_linked = np.isfinite(costs.table.T)
        logs = -weights[:, None, None] * np.where(is_linked, costs.table.T, 0)
        is_kept = (logs > LEAST_LOG) & is_linked & ~np.eye(len(costs.table), dtype=bool)
        return cls(np.exp(logs, out=np.zeros(logs.shape), where=is_kept), which)


NO_DISCOUNTS = Discounts(np.zeros((1, 0, 0)), np.zeros(1, np.int64))


EVERY_STATION = -1

# A log weight this far below the largest is lost in a float's rounding.
_NEGLIGIBLE = 40.0

# A sum of factors above this has lost nothing by the terms that counted as 0.
_ACCURATE_SUM = math.exp(LEAST_LOG + 2 * _NEGLIGIBLE)

# Replaces a weight of 0, so that a missing link's infinite cost stays infinite and does not become NaN.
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
    markets, stations = send.shape
    scores = np.empty(stations)
    for n in range(markets):
        most = take[n, _argmax(take[n])]
        best_source = _argmax(send[n])
        for turn in range(stations):
            source = _after(best_source, turn, stations)
            # No move out of `source` beats one to the best destination at the least cost.
            if send[n, source] + most - weights[n] * _least(costs) <= best[n]:
                if turn == 0:
                    break
                continue
            _scores_from(source, send[n], take[n], weights[n], costs, scores)
            if _any_above(scores, best[n]):
                destination = _argmax(scores)
                moves[n, 0] = source
                moves[n, 1] = destination
                best[n] = scores[destination]


def race(
    send: Floats,
    take: Floats,
    weight: Setting,
    costs: Costs,
    woken: Ints,
    uniforms: Floats,
    discounts: Discounts = NO_DISCOUNTS,
) -> tuple[Moves, Floats]:
    """Race exponential clocks whose log rates are the scores: all of them, or those of a `woken` station.

    Return the move whose clock rings first, and the log of the clocks' total rate. `uniforms` is uniform, (N, 2).
    The `discounts` of `weight` and `costs` only make it faster.
    """
    return _race(send, take, np.full(len(send), weight, float), costs, woken, uniforms, discounts)


@compiled
def _race(
    send: Floats, take: Floats, weights: Floats, costs: Costs, woken: Ints, uniforms: Floats, discounts: Discounts
) -> tuple[Moves, Floats]:
    markets, stations = send.shape
    factors, which = discounts
    moves = np.empty((markets, 2), np.int64)
    log_total = np.empty(markets)
    scratch = np.empty(2 * stations)
    outward = scratch[:stations]
    inward = scratch[stations:]
    for n in range(markets):
        weight = weights[n]
        k = woken[n]
        if k == EVERY_STATION:
            _discounted_sums(take[n], factors[which[min(n, len(which) - 1)]], inward)
            _log_rates_by_source(send[n], take[n], weight, costs, outward, inward)
            source, log_total[n] = _draw(inward, uniforms[n, 0])
            _scores_from(source, send[n], take[n], weight, costs, outward)
            destination, _ = _draw(outward, uniforms[n, 1])
        else:
            _scores_from(k, send[n], take[n], weight, costs, outward)
            for other in range(stations):
                inward[other] = _score(other, k, send[n], take[n], weight, costs)
            clock, log_total[n] = _draw(scratch, uniforms[n, 0])
            source, destination = (k, clock) if clock < stations else (clock - stations, k)
        moves[n, 0], moves[n, 1] = (source, destination) if log_total[n] > -np.inf else (0, 0)
    return moves, log_total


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
    """A lower bound on the cost of any move."""
    return costs.rate if costs.kind == EQUAL else 0.0


@inlined
def _discounted_sums(take: Floats, factors: Floats, sums: Floats) -> None:
    """For each source, Σ exp(take − its maximum − weight × cost), with K exponentials in place of K². 0 if unknown."""
    most = take[_argmax(take)]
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
    top = _argmax(take)
    best_source = _argmax(send)
    everywhere = _log_sum_exp(take)
    largest = -np.inf
    for turn in range(len(send)):
        source = _after(best_source, turn, len(send))
        upper = send[source] + everywhere - weight * _least(costs)
        if upper <= largest - _NEGLIGIBLE:
            totals[source] = -np.inf
        elif totals[source] > _ACCURATE_SUM:
            totals[source] = send[source] + take[top] + math.log(totals[source])
        elif costs.kind == EQUAL and source != top:
            # Taking a station's own term out of the sum is safe for all but the largest term.
            totals[source] = upper + math.log1p(-math.exp(take[source] - everywhere))
        else:
            _scores_from(source, send, take, weight, costs, scratch)
            totals[source] = _log_sum_exp(scratch) if _any_above(scratch, largest - _NEGLIGIBLE) else -np.inf
        largest = max(largest, totals[source])


@inlined
def _after(first: int, turn: int, stations: int) -> int:
    """(first + turn) mod stations, without the division."""
    return first + turn - (stations if first + turn >= stations else 0)


@inlined
def _any_above(values: Floats, floor: float) -> bool:
    """Whether any value exceeds `floor`. Counting vectorises, where a maximum or an early exit would not."""
    count = 0
    for i in range(len(values)):
        count += values[i] > floor
    return count > 0


@inlined
def _argmax(values: Floats) -> int:
    best = 0
    largest = values[0]
    for i in range(1, len(values)):
        best = i if values[i] > largest else best
        largest = max(largest, values[i])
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
def _draw(log_weights: Floats, uniform: float) -> tuple[int, float]:
    """An index drawn by its weight, and the log of the total weight."""
    log_total = _log_sum_exp(log_weights)
    for i in range(len(log_weights)):
        if log_weights[i] > log_total - _NEGLIGIBLE:
            uniform -= math.exp(log_weights[i] - log_total)
            if uniform < 0:
                return i, log_total
    return _argmax(log_weights), log_total


def best_runs(
    window: Floats, seen: Observation, threshold: Setting, cost_weight: Setting, costs: Costs
) -> tuple[Moves, Floats]:
    """In each market, the first move of the run with the best mean gain per VM, and that gain.

    `window` holds the values of the VMs below and above each holding, (N, K, 2 × the longest run). Gains are net of
    `cost_weight` × the cost. Where none is above `threshold`, the move is to stay, and its gain is the threshold.
    """
    markets = len(window)
    held = seen.held
    movable = seen.movable
    cost_weights = np.full(markets, cost_weight, float)
    moves = np.zeros((markets, 2), np.int64)
    best = np.full(markets, threshold, float)
    for run in range(1, window.shape[2] // 2 + 1):
        send, take = seen.scenario.network.restrict(held, *mean_changes(window, run), vms=run, movable=movable)
        improve(moves, best, send, take, cost_weights, costs)
    return moves, best


@compiled
def mean_changes(window: Floats, run: int) -> tuple[Floats, Floats]:
    """Each station's change in value per VM if it sends `run` VMs, and if it takes them."""
    markets, stations, width = window.shape
    reach = width // 2
    send = np.empty((markets, stations))
    take = np.empty((markets, stations))
    for n in range(markets):
        for k in range(stations):
            loss = gain = 0.0
            for m in range(run):
                loss += window[n, k, reach - 1 - m]
                gain += window[n, k, reach + m]
            send[n, k] = -loss / run
            take[n, k] = gain / run
    return send, take


_MOST_ROUTED = 1024  # stations; the search may take K³
_DELAY = 0.01  # times `bid_scale`: the charge for each further move, so that free routes are short too
_TRANSIT_CHARGE = 0.5  # added to it for each auction that the VM misses
_BUDGET_CHARGE = 1.0  # added to it where moves are rationed


class Routes:
    """An agent picks two stations by `costs`, which are those of whole routes, and makes the `first_moves`.

    Where no link is missing, or in a huge network, every route is a single move.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.costs = tabulated(scenario.network.costs)
        self._network = scenario.network
        self._next: Ints | None = None  # [goal, station]
        if scenario.network.lacks_links and scenario.stations <= _MOST_ROUTED:
            can_hold = scenario.network.most_held(scenario.vms) > 0
            links = np.where(can_hold, scenario.network.costs.table, np.inf)
            charge = _DELAY + _TRANSIT_CHARGE * scenario.migration_time
            if scenario.move_budget is not None:
                charge += _BUDGET_CHARGE
            table, self._next = _cheapest_routes(links, charge * scenario.bid_scale)
            self.costs = Costs(MATRIX, 1.0, table)

    def first_moves(self, seen: Observation, journeys: Moves) -> Moves:
        """A legal move along each journey's route. A full station on the way first passes on a VM of its own.

        It is a stay if none of that station's VMs has landed, or if the budget would run out on the way.
        """
        if self._next is None:
            return journeys
        markets = np.arange(len(seen))
        is_full = ~self._network.can_take(seen.held)
        source, goal = journeys.T
        ahead = self._next[goal, source]
        while (is_blocked := is_full[markets, ahead] & (ahead != goal)).any():
            source = np.where(is_blocked, ahead, source)
            ahead = self._next[goal, source]
        can_go = self._network.can_send(seen.movable[markets, source])
        if seen.scenario.move_budget is not None:
            can_go &= _lengths(self._next, journeys) <= seen.budget_left
        return np.stack([source, np.where(can_go, ahead, source)], axis=1)


def _lengths(next_station: Ints, journeys: Moves) -> Ints:
    """The number of moves on each journey's route."""
    station, goal = journeys.T
    lengths = np.zeros(len(journeys), np.int64)
    while ((ahead := next_station[goal, station]) != station).any():
        lengths += ahead != station
        station = ahead
    return lengths


@cached_by_scenario(4)
def routes_of(scenario: Scenario) -> Routes:
    """The scenario's `Routes`, cached so that all trials of a search share them."""
    return Routes(scenario)


def _cheapest_routes(links: Floats, delay: float) -> tuple[Floats, Ints]:
    """The costs by [source, goal], and the next station by [goal, station], which is itself where there is none."""
    from scipy.sparse import csgraph, csr_matrix  # slow to import

    # Searched backwards from each goal, so that a station's predecessor is its next stop.
    backwards = csr_matrix(np.where(np.isfinite(links), links + delay, 0).T)
    costs, ahead = csgraph.shortest_path(backwards, "D", return_predecessors=True)
    table = np.ascontiguousarray(np.maximum(costs.T - delay, 0))
    return table, np.where(ahead < 0, np.arange(len(links)), ahead)
