"""One market whose users come from outside, a step at a time. The simulator's kernels observe and play it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Keys, Moves, Placements, Records, Users
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.demand.table import COLUMNS, by_bid, checked_rows, is_present
from vmshare_env.engine import calls, extended
from vmshare_env.engine.calls import clock_at
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import StationSale, sales_at
from vmshare_env.kernel.draws import keys_of
from vmshare_env.kernel.extended_step import Extras
from vmshare_env.kernel.state import CLOCK_SIN, FOREVER, GAINS, NOBODY, OBSERVATION_BOUND, REQUESTED
from vmshare_env.model.scenario import Scenario


def checked_users(scenario: Scenario, users: Any, auction: int) -> Users:
    """The users of one auction, in the order given, as rows that are present throughout. Any bid may be made."""
    try:
        rows = checked_rows(_known_columns(users), scenario.labels, np.inf, scenario.demand.numbers_are_names)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"users: {error}") from None
    is_here = is_present(rows, min(auction, FOREVER - 1)) | is_present(rows, auction % scenario.horizon)
    for index in np.flatnonzero(~is_here)[:1]:
        raise ValueError(f"users: by its start and end, row {index} is absent from auction {auction}: leave it out")
    rows["start"] = 0
    rows["end"] = FOREVER
    return rows


def _known_columns(users: Any) -> Any:
    """Records become columns, of which only the market's are kept. Rows and arrays pass."""
    if isinstance(users, list | tuple):
        if all(isinstance(user, list | tuple | np.ndarray | np.void) for user in users):
            return users
        if not all(isinstance(user, Mapping) for user in users):
            raise ValueError("give every user as an object with station, vms and bid, or every user as a row of them")
        names = [name for name in COLUMNS if any(name in user for user in users)] or ["station"]
        for index, user in enumerate(users):
            if missing := [name for name in names if name not in user]:
                raise ValueError(f"row {index} has no {missing[0]}")
        return {name: [user[name] for user in users] for name in names}
    if not (isinstance(users, Mapping) or hasattr(users, "columns")):
        return users
    return {name: users[name] for name in COLUMNS if name in users} if len(getattr(users, "columns", users)) else []


_ROUNDING = 1e-6  # of a price, which a user's auction may work out in single precision


class Played(NamedTuple):
    """What a step leaves for the next."""

    step: int
    episode: int  # whose budget is being spent; it does not go back with the clocks
    placement: list[int]
    budget_left: int | None
    in_transit: list[list[int]]  # each VM's destination, and how many auctions after this step's its first one comes
    moved: bool
    money: Records
    prices: Floats
    last_auction: Floats  # the columns that show it in a blind market
    fees: float = 0.0
    borrowed: Sequence[int] = ()


class LiveMarket(Markets):
    """Call `show`, and then `play`. The caller keeps what passes between steps, so a failed one leaves no trace.

    Steps count on past the horizon. There the budget renews, while the clock and the VMs in transit go on.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, 1)
        self._seeds[0] = seed

    def keys_at(self, auction: int) -> Keys:
        """Each auction is the start of an episode, with a key of its own for PUFF's split."""
        return keys_of(self._seeds, np.array([auction], np.uint64))

    def show(
        self, users: Users, placement: Placements, step: int, last: Played | None = None, elapsed: int = 0
    ) -> None:
        """Set the observation and the masks to those of `step`, whose auction comes `elapsed` after that of `last`.

        `users` must be present from 0 on.
        """
        scenario = self.scenario
        auction = step // scenario.moves_per_auction
        self._step = step
        self._episode = max(step // scenario.steps, last.episode if last else 0)
        self._users = users
        self._open_books(users, placement, auction)
        state = self.state
        state.steps[0] = auction % scenario.horizon
        state.next_change[0] = NOBODY
        if self._extras:
            self._restore(self._extras, last, elapsed)
            extended.resume(scenario, state, self._extras, self._sizes, self._loans)
        if last:
            state.moved[0] = last.moved
            state.money[:] = last.money
            state.prices[0] = last.prices
            if not scenario.lookahead:
                state.observation[0, :, REQUESTED:GAINS] = last.last_auction
        if period := scenario.demand.period:
            state.observation[0, :, CLOCK_SIN:] = clock_at(np.array([auction % (period * scenario.horizon)]), period)
        # A bid far above `max_bid` must not take the observation out of its space.
        state.observation.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND, out=state.observation)
        self.started = True

    def play(self, moves: Moves) -> tuple[Played, list[StationSale]]:
        """Play the step that is shown. Return what it leaves, and each station's sale if an auction was due."""
        state = self.state
        auction = state.steps.item(0)
        self.step(moves)
        sales = []
        if not self.moves_made()[0]:
            episode = Episode(self.scenario, self._users, self._starts[0], int(state.keys[0]), 0)
            sales = [_within_bids(sale) for sale in sales_at(episode, 0, self.last_supplies()[0])]
        played = Played(
            step=self._step,
            episode=self._episode,
            placement=state.placement[0].tolist(),
            budget_left=self._extras.budget.left.item() if self._extras and self._extras.budget.left.size else None,
            in_transit=sorted([station, first - auction] for station, first in self.in_transit(0)),
            moved=state.moved.item(),
            money=state.money.copy(),
            prices=state.prices[0].copy(),
            last_auction=state.observation[0, :, REQUESTED:GAINS].copy(),
            fees=self.fees.item(),
            borrowed=self.last_loans()[0].tolist(),
        )
        return played, sales

    def _open_books(self, users: Users, placement: Placements, auction: int) -> None:
        self.scenario.forget_sales()
        self._make_room(len(users))
        self._sizes[0] = len(users)
        self._starts[0] = placement
        self.state.keys[:] = self.keys_at(auction)
        # Books fill in one pass if no bid is above the one before. A user's rule may heed the order given, and
        # the kernel needs no bids for it, so there they are put in afterwards.
        is_own = bool(self.scenario.own_auction)
        rows = users.copy() if is_own else by_bid(users)
        if is_own:
            rows["bid"] = 0
        calls.begin(self.state, np.arange(1), EpisodeTables(rows, np.array([0, len(rows)])), self._starts)
        if is_own:
            self.state.users["bid"][0, : len(users)] = users["bid"]

    def _restore(self, extras: Extras, last: Played | None, elapsed: int) -> None:
        budget, transit = extras.budget, extras.transit
        extras.moves_made[0] = self._step % self.scenario.moves_per_auction
        budget.left[:] = budget.moves
        if last and last.budget_left is not None and last.episode == self._episode:
            budget.left[:] = last.budget_left
        if self._loans:  # for the `info` that an agent's wrappers read
            self._loans.fees[0], self._loans.last[0] = (last.fees, last.borrowed) if last else (0, 0)
        transit.destinations[:] = NOBODY
        transit.incoming[:] = 0
        for station, first in last.in_transit if last else ():
            if first > elapsed:
                slot = transit.destinations[0, (self.state.steps[0] + first - elapsed) % transit.auctions]
                slot[np.argmax(slot == NOBODY)] = station
                transit.incoming[0, station] += 1


def _within_bids(sale: StationSale) -> StationSale:
    """The sale with no price above a winner's bid, where rounding, or a mean of several prices, would put it."""
    bids = sale.users["bid"]
    is_winner = sale.allocation > 0
    most = np.where(is_winner, bids * sale.allocation, np.inf)
    for n in np.flatnonzero(sale.payments > most * (1 + _ROUNDING))[:1]:
        raise ValueError(f"the auction charges {sale.payments[n]:g} for {sale.allocation[n]} VMs bid at {bids[n]:g}")
    price = min(sale.price, bids[is_winner].min().item()) if is_winner.any() else 0.0
    return replace(sale, price=price, payments=np.minimum(sale.payments, most))
