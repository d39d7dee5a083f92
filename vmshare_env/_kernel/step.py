"""One step of N markets: move, auction, then the next bids."""

from vmshare_env._checks import Array
from vmshare_env._kernel.books import open_books, turn_books
from vmshare_env._kernel.costs import move_cost
from vmshare_env._kernel.curves import fill_curve
from vmshare_env._kernel.jit import inlined, lean
from vmshare_env._kernel.state import GAINS, HELD, OBSERVATION_BOUND, PRICE, REQUESTED, REVENUE, State


@lean
def begin(state: State, markets: Array, rows: Array, bounds: Array, placements: Array) -> None:
    """Start market `markets[i]` from `placements[i]`, with the table `rows[bounds[i] : bounds[i + 1]]`."""
    for i, n in enumerate(markets):
        open_books(state, n, rows[bounds[i] : bounds[i + 1]], 0)
        for k in range(state.stations.shape[1]):
            _place(state, n, k, placements[i, k])
            state.prices[n, k] = 0.0
            for column in REQUESTED, REVENUE, PRICE:
                state.observation[n, k, column] = 0.0
        _reprice_changed(state, n)
        _show_clock(state, n)
        state.money[0, n] = state.money[1, n] = state.money[2, n] = 0.0
        state.moved[n] = False


@lean
def step(state: State, moves: Array) -> None:
    """Play the move `moves[n]`, a source and a destination, in each market that has not ended."""
    rules = state.rules[0]
    for n in range(len(moves)):
        if state.steps[n] == rules.last_step:
            continue
        source, destination = moves[n, 0], moves[n, 1]
        moved = source != destination and state.placement[n, source] > 0
        cost = 0.0
        if moved:
            cost = move_cost(rules.cost_kind, rules.cost_rate, state.cost_table, source, destination)
            for k, change in (source, -1), (destination, 1):
                _place(state, n, k, state.placement[n, k] + change)
                _reprice(state, n, k)

        revenue = 0.0
        for k in range(state.stations.shape[1]):
            revenue += state.stations[n, k].revenue
            state.prices[n, k] = state.stations[n, k].price
            if rules.lookahead == 0:
                _show_auction(state, n, k)
        state.money[0, n], state.money[1, n], state.money[2, n] = revenue - cost, revenue, cost
        state.moved[n] = moved

        state.steps[n] += 1
        if state.steps[n] == state.next_change[n]:
            turn_books(state, n)
            _reprice_changed(state, n)
        _show_clock(state, n)


@inlined
def _place(state: State, n: int, k: int, held: int) -> None:
    rules = state.rules[0]
    state.placement[n, k] = state.observation[n, k, HELD] = held
    first = rules.mask_start + k * rules.mask_span
    for action in range(first, first + rules.mask_span):
        state.mask[n, action] = held > 0


@inlined
def _reprice_changed(state: State, n: int) -> None:
    for k in range(state.stations.shape[1]):
        if state.stations[n, k].changed:
            _reprice(state, n, k)


@inlined
def _reprice(state: State, n: int, k: int) -> None:
    """Work out the station's coming auction, and show it unless the scenario is blind."""
    rules, station, curve = state.rules[0], state.stations[n, k], state.window
    reach = rules.lookahead
    sold = fill_curve(state, n, k, state.placement[n, k] - reach, curve)
    station.revenue, station.price, station.changed = curve[reach], curve[reach] / max(sold, 1.0), False
    if reach > 0:
        _show_auction(state, n, k)
        row = state.observation[n, k]
        for m in range(reach):
            row[GAINS + m] = (curve[reach + m + 1] - curve[reach + m]) * rules.per_max_bid
            row[GAINS + reach + m] = (curve[reach - m] - curve[reach - m - 1]) * rules.per_max_bid


@inlined
def _show_auction(state: State, n: int, k: int) -> None:
    station, row = state.stations[n, k], state.observation[n, k]
    row[REQUESTED] = min(station.requested, OBSERVATION_BOUND)
    row[REVENUE] = station.revenue * state.rules[0].per_max_bid
    row[PRICE] = station.price * state.rules[0].per_max_bid


@inlined
def _show_clock(state: State, n: int) -> None:
    if state.rules[0].has_clock:
        for k in range(state.stations.shape[1]):
            state.observation[n, k, -2] = state.clock[state.steps[n], 0]
            state.observation[n, k, -1] = state.clock[state.steps[n], 1]
