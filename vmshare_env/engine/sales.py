"""Who got what: each station's last sale, and its totals over a played episode."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmshare_env.arrays import Bools, Ints, Moves, Placements, Records, Users
from vmshare_env.auctions import Sale, opa, puff_with_halves, uniform
from vmshare_env.demand.table import is_present, stretches
from vmshare_env.engine.calls import allocate_books
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel.curves import fill_curves
from vmshare_env.kernel.jit import chunks
from vmshare_env.kernel.lending import lend
from vmshare_env.kernel.sales import TALLY, tally_sales
from vmshare_env.model.own_auction import OwnAuction
from vmshare_env.model.scenario import Scenario


@dataclass(frozen=True, eq=False)
class StationSale(Sale):
    """One station's `Sale`, with what went into it.

    Attributes:
        users: the rows of `episode().users` that took part, one for each entry of `allocation`.
        supply: the VMs that the station could sell: those that it held, less those in transit, after any loans.
    """

    users: Users
    supply: int


class LastSales:
    """Works out the last auction's sales. With several moves to an auction, call `remember` before each step."""

    def __init__(self, markets: Markets) -> None:
        self._held_at_auction = np.zeros_like(markets.state.placement)

    def remember(self, markets: Markets) -> None:
        np.copyto(self._held_at_auction, markets.last_supplies(), where=markets.moves_made()[:, None] == 0)

    def of(self, markets: Markets, n: int) -> list[StationSale]:
        episode = markets.episode(n)
        auctions = markets.state.steps.item(n)
        held = self._held_at_auction if markets.moves_made()[n] else markets.last_supplies()
        return sales_at(episode, auctions - 1, held[n]) if auctions else []


def sales_at(episode: Episode, step: int, held: Placements) -> list[StationSale]:
    """Each station's sale at the auction `step`, with `held` VMs to sell."""
    books = zip(_books(episode, step), held.tolist(), strict=True)
    return [_station_sale(episode, rows, halves, supply) for (rows, halves), supply in books]


class SharedSales:
    """`sales_at` for many plays of one episode. A sale is worked out once and shared, so its arrays are read-only."""

    def __init__(self, episode: Episode) -> None:
        self._episode = episode
        # For each station: its last book, and that book's sales by supply.
        self._known: list[tuple[bytes, dict[int, StationSale]]] = [(b"", {}) for _ in episode.start]

    def at(self, step: int, held: Placements) -> list[tuple[StationSale, ...]]:
        """The stations' sales for each of the placements `held`."""
        by_station = []
        for k, ((rows, halves), supplies) in enumerate(zip(_books(self._episode, step), held.T.tolist(), strict=True)):
            if (book := rows.tobytes() + halves.tobytes()) != self._known[k][0]:
                self._known[k] = book, {}
            sales = self._known[k][1]
            for supply in set(supplies) - sales.keys():
                sale = sales[supply] = _station_sale(self._episode, rows, halves, supply)
                for array in sale.allocation, sale.payments, sale.users:
                    array.flags.writeable = False
            by_station.append([sales[supply] for supply in supplies])
        return list(zip(*by_station, strict=True))


def _books(episode: Episode, step: int) -> Iterator[tuple[Ints, Bools]]:
    """For each station, the rows of its users at the auction `step`, and which of them are in PUFF's first half."""
    present = np.flatnonzero(is_present(episode.users, step))
    stations = episode.users["station"][present]
    in_first_half = _first_halves(episode, step)
    for k in range(episode.scenario.stations):
        rows = present[stations == k]
        yield rows, in_first_half[rows]


def _station_sale(episode: Episode, rows: Ints, in_first_half: Bools, supply: int) -> StationSale:
    sale = _sale(episode.scenario, episode.users[rows], supply, in_first_half)
    return StationSale(**vars(sale), users=episode.users[rows], supply=supply)


def _sale(scenario: Scenario, book: Users, supply: int, in_first_half: Bools) -> Sale:
    if scenario.own_auction:
        return scenario.own_auction.sale(book, supply)
    vms = book["vms"].astype(np.int64)
    if scenario.auction == "puff":
        return puff_with_halves(vms, book["bid"], supply, np.flatnonzero(in_first_half), np.flatnonzero(~in_first_half))
    if scenario.auction == "uniform":
        return uniform(vms, book["bid"], supply, scenario.price)
    return opa(vms, book["bid"], supply)


def _first_halves(episode: Episode, step: int) -> Bools:
    """PUFF's coin flips for each row that is present. Reading a curve makes them as the step did."""
    scenario = episode.scenario
    if scenario.auction != "puff":
        return np.zeros(len(episode.users), bool)
    order = np.argsort(-episode.users["bid"], kind="stable")  # a book fills in one pass from the top
    books = allocate_books(scenario, episode.key, len(order), step + 1)
    fill_curves(books, episode.users[order], step, np.empty((1, scenario.stations, 1)), np.empty(1), False)
    return books.users["in_first_half"][0, np.argsort(order)]


_USER_WORK = 16  # rationing goes down a book several times
_STATION_WORK = 64  # which also bounds the memory


def tally(episode: Episode, moves: Moves) -> Records:
    """A `TALLY` for each station. `moves` has one for each step, all legal; a stay has equal entries."""
    scenario = episode.scenario
    if scenario.own_auction:
        return _tally_own(
            scenario.own_auction, episode, np.concatenate([held for _, held in landed_vms(episode, moves)])
        )
    books = allocate_books(scenario, episode.key, len(episode.users), scenario.horizon)
    latest, totals = np.zeros((2, scenario.stations), TALLY)
    for auctions, landed in landed_vms(episode, moves):
        borrowed = np.zeros_like(landed)
        if scenario.lending_cost is not None:
            borrowed = lend(episode.whole(auctions.start, auctions.stop), landed, scenario.lending_cost)[0]
        tally_sales(books, episode.users, auctions.start, landed, borrowed, latest, totals)
    return totals


def landed_vms(episode: Episode, moves: Moves) -> Iterator[tuple[slice, Placements]]:
    """Some auctions at a time, the VMs that have landed at each station. `moves` are as for `tally`."""
    scenario = episode.scenario
    ends = np.array(moves, np.int64).reshape(scenario.horizon, -1, 2)
    is_move = ends[..., 0] != ends[..., 1]
    delay = min(scenario.migration_time, scenario.horizon)
    arrives, destinations = (np.pad(x, ((delay, 0), (0, 0))) for x in (is_move, ends[..., 1]))
    held = episode.start
    for auctions in chunks(scenario.horizon, _STATION_WORK * scenario.stations + _USER_WORK * len(episode.users)):
        changes = np.zeros((auctions.stop - auctions.start, scenario.stations), np.int64)
        rows = np.arange(len(changes))[:, None]
        np.add.at(changes, (rows, destinations[auctions]), arrives[auctions])
        np.subtract.at(changes, (rows, ends[auctions, :, 0]), is_move[auctions])
        landed = held + changes.cumsum(0)
        held = landed[-1]
        yield auctions, landed


def _tally_own(auction: OwnAuction, episode: Episode, landed: Placements) -> Records:
    """One sale for each stretch of auctions in which a station's users and supply stay the same."""
    totals = np.zeros((episode.scenario.stations, 4))
    for k, held in enumerate(landed.T.tolist()):
        for begin, end, book in stretches(episode.users, k, 0, len(held), np.flatnonzero(np.diff(held)) + 1):
            _, sold, surplus = auction.outcomes(book, [held[begin]])[:, 0]
            totals[k] += (end - begin) * np.array([book["vms"].sum(), sold, surplus, 0])
    return totals.view(TALLY)[:, 0]
