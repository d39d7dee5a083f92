"""What a frame shows: the auction that has just run, or else the bids that await the next."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints, Users
from vmshare_env.auctions import vms_sold
from vmshare_env.demand.table import is_present, present
from vmshare_env.engine.markets import Markets
from vmshare_env.model.observation import Observation


class StationScene(NamedTuple):
    """What a frame shows of one station."""

    label: str
    held: int
    incoming: int  # of those held: in transit during the auction shown
    capacity: int | None  # None if it could hold the whole pool
    rented: int
    price: float
    bids: Floats  # the winners' and then the others', each highest first
    requests: Ints
    winners: int

    @property
    def landed(self) -> int:
        return self.held - self.incoming


class Scene(NamedTuple):
    """What a frame shows of a market, whether as text or as a picture."""

    stations: list[StationScene]
    move: tuple[int, int] | None
    max_bid: float
    headline: str
    is_own_auction: bool  # its winners are the users that it served, whatever they bid
    has_transit: bool
    has_budget: bool

    @property
    def has_capacities(self) -> bool:
        return any(station.capacity is not None for station in self.stations)


class _Outcome(NamedTuple):
    rented: int
    price: float
    wins: Bools  # by user


def scene_of(markets: Markets, n: int) -> Scene:
    """The scene of market n. Before the first step and between auctions, it shows the coming bids, unsold."""
    scenario = markets.scenario
    state = markets.state
    auctions = int(state.steps[n])
    moves_made = int(markets.moves_made()[n])
    if moves_made:
        time = f"move {moves_made}/{scenario.moves_per_auction} before auction {auctions + 1}"
    else:
        time = f"{'step' if scenario.moves_per_auction == 1 else 'auction'} {auctions}/{scenario.horizon}"
    revenue = state.money["total_revenue"][n]
    net = markets.returns()[n]
    headline = f"{time}   revenue {money(revenue)}   net {money(net)}"
    has_budget = scenario.move_budget is not None
    if has_budget:
        headline += f"   budget left {_observed(markets, n).budget_left}"
    source, destination = markets.last_moves[n].tolist()
    move = (source, destination) if state.moved[n] else None
    has_run = auctions > 0 and moves_made == 0
    stations = _stations(markets, n, auctions - 1 if has_run else auctions, has_run)
    is_own_auction = scenario.own_auction is not None
    return Scene(
        stations, move, scenario.demand.highest_bid, headline, is_own_auction, scenario.migration_time > 0, has_budget
    )


def money(amount: float) -> str:
    """An amount as a short text."""
    if 100 <= abs(amount) < 1e9:
        return f"{amount:,.0f}"
    return f"{amount:#.3g}" if abs(amount) >= 1 else f"{amount:.2g}"


def _observed(markets: Markets, n: int) -> Observation:
    return Observation(markets.scenario, markets.state.observation[n].ravel())


def _stations(markets: Markets, n: int, auction: int, has_run: bool) -> list[StationScene]:
    scenario = markets.scenario
    users = markets.episode(n).users
    users = users[is_present(users, auction)]
    books = [present(users, k, auction) for k in range(scenario.stations)]
    held = markets.state.placement[n].tolist()
    landed = (markets.last_supplies()[n] if has_run else held - _observed(markets, n).incoming).tolist()
    if not has_run:
        outcomes = [_Outcome(0, 0.0, np.zeros(len(book), bool)) for book in books]
    elif scenario.own_auction:
        sales = map(scenario.own_auction.sale, books, landed)
        outcomes = [_Outcome(int(sale.allocation.sum()), sale.price, sale.allocation > 0) for sale in sales]
    else:
        outcomes = _at_one_price(markets, n, books)
    most_held = scenario.network.most_held(scenario.vms).tolist()
    stations = []
    for k, (rented, price, wins) in enumerate(outcomes):
        label = "".join(letter if letter.isprintable() else " " for letter in scenario.labels[k])
        capacity = most_held[k] if most_held[k] < scenario.vms else None
        book = books[k][np.lexsort((-books[k]["bid"], ~wins))]
        incoming = held[k] - landed[k]
        stations.append(
            StationScene(label, held[k], incoming, capacity, rented, price, book["bid"], book["vms"], int(wins.sum()))
        )
    return stations


def _at_one_price(markets: Markets, n: int, books: list[Users]) -> list[_Outcome]:
    """A built-in auction's winners are the bids that reach its price, allowing for its rounding."""
    prices = markets.state.prices[n]
    sold = vms_sold(markets.last_revenues(n), prices)
    return [
        _Outcome(rented, price, (book["bid"] >= price * (1 - 1e-9)) & (rented > 0))
        for rented, price, book in zip(sold.tolist(), prices.tolist(), books, strict=True)
    ]
