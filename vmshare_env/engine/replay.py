"""Episodes played again with one bidder's bid or request changed, and what that bidder then gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Placements
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.demand.table import is_present
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel import sales as kernel
from vmshare_env.kernel.extended_step import Extras, show_again
from vmshare_env.kernel.state import NOBODY, Books, State
from vmshare_env.kernel.step import books_of
from vmshare_env.model.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Bidder:
    """One user of an episode.

    Attributes:
        rows: their rows in `episode.users`, one for each stay at a station. None in an episode without users.
        vms: their true request.
        bid: their true value of a VM.
    """

    episode: Episode
    rows: Ints
    vms: int
    bid: float

    @cached_property
    def row_by_step(self) -> Ints:
        """Their row at each auction and in the last observation, or NOBODY while they are away."""
        row_by_step = np.full(self.episode.scenario.horizon + 1, NOBODY)
        for row, user in zip(self.rows, self.episode.users[self.rows], strict=True):
            row_by_step[user["start"] : user["end"]] = row
        return row_by_step

    @property
    def stay(self) -> int:
        """The auctions in which they take part."""
        return int((self.row_by_step[:-1] != NOBODY).sum())


class Replay:
    """In market n, `bidders[n]` reports `vms[n]` and `bids[n]`, and PUFF's coins come from `keys[n]`.

    All else is as if the bidder told the truth. Rows keep their places, so users are rationed in the same order,
    and each user keeps their PUFF half. `Markets.load` takes it.

    Attributes:
        utilities: each bidder's true value of the VMs got so far, up to the true request, less the payments.
    """

    def __init__(self, scenario: Scenario, bidders: Sequence[Bidder], keys: Keys, vms: Ints, bids: Floats) -> None:
        self._scenario = scenario
        self._bidders = bidders
        self._keys = keys
        self._markets = np.arange(len(bidders))
        self._true_vms = np.array([bidder.vms for bidder in bidders])
        self._true_bids = np.array([bidder.bid for bidder in bidders])
        self._liars_by_step = np.stack([bidder.row_by_step for bidder in bidders], axis=1)
        self._true_tables = true = EpisodeTables.of([bidder.episode.users for bidder in bidders])
        market = np.repeat(self._markets, [len(bidder.rows) for bidder in bidders])
        own_rows = true.bounds[market] + np.concatenate([bidder.rows for bidder in bidders])
        self._tables = EpisodeTables(true.rows.copy(), true.bounds)
        self._tables.rows["vms"][own_rows] = vms[market]
        self._tables.rows["bid"][own_rows] = bids[market]
        self.utilities = np.zeros(len(bidders))

    def episodes(self) -> tuple[Keys, Ints, EpisodeTables, Placements]:
        """Each market's key, recorded day, changed table and start."""
        days = np.array([bidder.episode.day for bidder in self._bidders])
        return self._keys, days, self._tables, np.array([bidder.episode.start for bidder in self._bidders])

    def begin(self, state: State, extras: Extras | None) -> None:
        """Call it after the markets' reset."""
        self.utilities[:] = 0
        self._purchases = np.zeros((len(self._markets), 3, 2))
        self._own_purchases: dict[tuple[int, int, int], tuple[int, float]] = {}
        if self._scenario.auction == "puff":
            rules, *arrays = books_of(state)
            self._truthful = Books(rules, *(array.copy() for array in arrays))
            kernel.open_all_books(self._truthful, *self._true_tables)
        self._prepare_step(state, extras)

    def finish_step(self, state: State, extras: Extras | None, supplies: Placements) -> None:
        """Call it after each step, with the supplies of the last auction."""
        if state.steps.item(0) > self._step:
            vms, payments = self._last_purchases(supplies[self._markets, self._stations]).T
            self.utilities += self._true_bids * np.minimum(vms, self._true_vms) - payments
        self._prepare_step(state, extras)

    def _prepare_step(self, state: State, extras: Extras | None) -> None:
        """A step leaves its books behind, so work out now what each liar gets with a VM fewer, as many, or one more."""
        self._step = state.steps.item(0)
        self._liars = self._liars_by_step[self._step]
        self._next_changes = state.next_change.copy()
        present = np.flatnonzero(self._liars != NOBODY)
        self._stations = np.zeros_like(self._markets)
        self._stations[present] = state.users["station"][present, self._liars[present]]
        if self._scenario.auction == "puff":
            self._keep_halves(state, extras)
        self._supplies = state.placement[self._markets, self._stations]
        if extras and extras.transit.auctions:
            self._supplies -= extras.transit.incoming[self._markets, self._stations]
        if not self._scenario.own_auction:
            kernel.fill_purchases(books_of(state), self._liars, self._supplies, self._purchases)

    def _keep_halves(self, state: State, extras: Extras | None) -> None:
        """PUFF's coins follow the order of the bids. Put back those of the true order, and show the station anew."""
        changed = np.empty(len(self._markets), bool)
        kernel.copy_halves(self._truthful, books_of(state), self._liars, changed)
        markets = np.flatnonzero(changed)
        show_again(state, markets, self._stations[markets])
        if extras and extras.transit.auctions:
            kernel.price_landed_again(state, extras.transit, markets, self._stations[markets])

    def _last_purchases(self, supplies: Ints) -> Floats:
        """Each liar's VMs and payment at the last auction, of shape (N, 2)."""
        if self._scenario.own_auction:
            return np.array([self._own_purchase(n, supply) for n, supply in enumerate(supplies.tolist())])
        return self._purchases[self._markets, supplies - self._supplies + 1]

    def _own_purchase(self, n: int, supply: int) -> tuple[int, float]:
        """Under a user's auction, which is called once for each book and supply."""
        assert self._scenario.own_auction
        if self._liars[n] == NOBODY:
            return 0, 0.0
        key = n, self._next_changes.item(n), supply
        if key not in self._own_purchases:
            rows, bounds = self._tables
            table = rows[bounds[n] : bounds[n + 1]]
            in_book = is_present(table, self._step) & (table["station"] == self._stations[n])
            sale = self._scenario.own_auction.sale(table[in_book], supply)
            place = in_book[: self._liars[n]].sum()
            self._own_purchases[key] = sale.allocation[place], sale.payments[place]
        return self._own_purchases[key]
