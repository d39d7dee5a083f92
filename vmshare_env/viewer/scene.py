"""What a frame shows, and its form as text."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Users
from vmshare_env.auctions import vms_sold
from vmshare_env.demand.table import is_present, present
from vmshare_env.engine.markets import Markets
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario


class StationScene(NamedTuple):
    """What a frame shows of one station."""

    label: str
    held: int
    incoming: int  # of those held: in transit during the auction shown
    capacity: int | None  # None if it could hold the whole pool
    rented: int
    price: float
    book: Users  # the winners and then the others, each highest bid first
    winners: int
    borrowed: int  # its net loan: negative if it lends

    @property
    def supply(self) -> int:
        return self.held - self.incoming + self.borrowed


class Scene(NamedTuple):
    """What a frame shows of a market, whether as text or as a picture."""

    scenario: Scenario
    stations: list[StationScene]
    move: tuple[int, int] | None
    headline: str

    @property
    def has_capacities(self) -> bool:
        return any(station.capacity is not None for station in self.stations)


def scene_of(markets: Markets, n: int) -> Scene:
    """The scene of market n. Before the first step and between auctions, it shows the coming bids, unsold."""
    scenario = markets.scenario
    auctions = markets.state.steps.item(n)
    moves_made = markets.moves_made().item(n)
    if moves_made:
        time = f"move {moves_made}/{scenario.moves_per_auction} before auction {auctions + 1}"
    else:
        time = f"{'step' if scenario.moves_per_auction == 1 else 'auction'} {auctions}/{scenario.horizon}"
    revenue = markets.state.money["total_revenue"][n]
    fees = "" if scenario.lending_cost is None else f"   fees {money(markets.total_fees[n])}"
    headline = f"{time}   revenue {money(revenue)}{fees}   net {money(markets.returns()[n])}"
    if scenario.move_budget is not None:
        headline += f"   budget left {_observed(markets, n).budget_left}"
    move = tuple(markets.last_moves[n].tolist()) if markets.state.moved[n] else None
    return Scene(scenario, _stations(markets, n, has_run=auctions > 0 and not moves_made), move, headline)


def money(amount: float) -> str:
    """An amount as a short text."""
    if 100 <= abs(amount) < 1e9:
        return f"{amount:,.0f}"
    return f"{amount:#.3g}" if abs(amount) >= 1 else f"{amount:.2g}"


def _observed(markets: Markets, n: int) -> Observation:
    return Observation(markets.scenario, markets.state.observation[n].ravel())


def _stations(markets: Markets, n: int, has_run: bool) -> list[StationScene]:
    scenario = markets.scenario
    auction = markets.state.steps.item(n) - has_run
    users = markets.episode(n).users
    users = users[is_present(users, auction)]
    placement = markets.state.placement[n]
    supplies = markets.last_supplies()[n] if has_run else placement - _observed(markets, n).incoming
    loans = markets.last_loans()[n]
    prices = markets.state.prices[n]
    is_built_in_sale = has_run and not scenario.own_auction
    sold = vms_sold(markets.last_revenues(n), prices) if is_built_in_sale else np.zeros_like(placement)
    stations = []
    for k, most in enumerate(scenario.network.most_held(scenario.vms).tolist()):
        book = present(users, k, auction)
        held, supply, borrowed = placement.item(k), supplies.item(k), loans.item(k)
        if has_run and scenario.own_auction:  # its winners are the users that it served, whatever they bid
            sale = scenario.own_auction.sale(book, supply)
            rented, price, wins = int(sale.allocation.sum()), sale.price, sale.allocation > 0
        else:  # the bids that reach the price, allowing for its rounding
            rented, price = sold.item(k), prices.item(k)
            wins = (book["bid"] >= price * (1 - 1e-9)) & (rented > 0)
        book = book[np.lexsort((-book["bid"], ~wins))]
        label = "".join(letter if letter.isprintable() else " " for letter in scenario.labels[k])
        capacity = most if most < scenario.vms else None
        incoming = held + borrowed - supply
        stations.append(StationScene(label, held, incoming, capacity, rented, price, book, int(wins.sum()), borrowed))
    return stations


_MOST_LETTERS = 16
_MOST_VMS = 12
_MOST_BIDS = 3


def as_text(scene: Scene) -> str:
    labels = [station.label[:_MOST_LETTERS] for station in scene.stations]
    width = max(map(len, labels))
    if scene.scenario.lending_cost is not None:
        loans = [f"{station.borrowed:+}" if station.borrowed else "" for station in scene.stations]
        digits = len(str(scene.scenario.vms))
        labels = [f"{label:{width}} {loan:>{digits + 1}}" for label, loan in zip(labels, loans, strict=True)]
    move = "none"
    arrows = {}
    if scene.move:
        source, destination = scene.move
        move = f"{scene.stations[source].label} → {scene.stations[destination].label}"
        arrows = {source: "←", destination: "→"}
    lines = [scene.headline, f"move: {move}"]
    for k, station in enumerate(scene.stations):
        lines.append(f"{arrows.get(k, ' ')} {labels[k]:{width}} {_vms(station):{_MOST_VMS}} {_bids(station)}".rstrip())
    lines.append(_legend(scene))
    return "\n".join(lines) + "\n"


def _legend(scene: Scene) -> str:
    vms = "■ rented  □ idle"
    if scene.scenario.migration_time:
        vms += "  ▷ in transit"
    if scene.scenario.lending_cost is not None:
        vms = "+ borrowed  - lent  " + vms
    if scene.has_capacities:
        vms += "  · room  | capacity"
    bids = "served×VMs [price] others" if scene.scenario.own_auction else "bid×VMs [price] lower bids"
    return f"{vms}  {bids}"


def _vms(station: StationScene) -> str:
    idle = station.supply - station.rented
    counted = f"{station.rented}■ {idle}□" + (f" {station.incoming}▷" if station.incoming else "")
    drawn = "■" * station.rented + "□" * idle + "▷" * station.incoming
    if station.capacity is None:
        return counted if len(drawn) > _MOST_VMS else drawn
    room = station.capacity - station.held
    return f"{counted} {room}·|" if len(drawn) + room >= _MOST_VMS else drawn + "·" * room + "|"


def _bids(station: StationScene) -> str:
    """The bids nearest the price, on either side of it."""
    words = [f"{money(bid)}×{vms}" for bid, vms in station.book[["bid", "vms"]]]
    through_first_loser = min(station.winners + 1, len(words))
    first = max(through_first_loser - _MOST_BIDS, 0)
    stop = first + _MOST_BIDS
    shown = words[first:stop]
    if station.rented:
        shown.insert(station.winners - first, f"[{money(station.price)}]")
    if first > 0:
        shown.insert(0, "…")
    if stop < len(words):
        shown.append("…")
    return " ".join(shown)
