"""One market whose users come from outside, a step at a time. The simulator's kernels observe and play it."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints, Moves, Placements, Records, Users
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.engine import calls, extended
from vmshare_env.engine.allocate import clock_at
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import StationSale, sales_at
from vmshare_env.kernel.sampling.random import episode_keys
from vmshare_env.kernel.state import CLOCK_SIN, GAINS, NOBODY, OBSERVATION_BOUND, REQUESTED
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario

_RULES = SupportedRules(
    "the controller", "capacity", "missing_links", "moves_per_auction", "own_auction", "migration_time", "move_budget"
)
_ONLY_MARKET = np.zeros(1, np.int64)


class Played(NamedTuple):
    """What a step leaves for the next."""

    step: int
    placement: Placements
    moved: bool
    money: Records
    prices: Floats
    last_auction: Floats  # the columns that show it in a blind market
    budget_left: Ints  # empty without a budget
    destinations: Ints  # of the VMs in transit, with the coming auction's slot first


class LiveMarket(Markets):
    """Call `show`, and then `play`. Only `last` passes from one step to the next, so a failed step leaves no trace.

    Steps count on past the horizon. There the budget renews, while the clock and the VMs in transit go on.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        _RULES.check(scenario.rules)
        super().__init__(scenario, 1)
        self.last: Played | None = None
        self._seeds[0] = seed

    def check_follows(self, step: int, placement: Placements) -> None:
        """Under transit or a budget, refuse any step but the next, and any placement but the last."""
        rules = " and ".join(sorted(self.scenario.rules & {"migration_time", "move_budget"}))
        if self.last is None or not rules:
            return
        reason = f"with {rules}, each step must follow from the last one, or from a reset"
        if step != self.last.step + 1:
            raise ValueError(f"step is {step}, but {self.last.step + 1} comes next: {reason}")
        for k in np.flatnonzero(placement != self.last.placement)[:1]:
            raise ValueError(
                f"placement has {placement[k]} VMs at station {self.scenario.labels[k]!r}, "
                f"but the last advice left {self.last.placement[k]}: {reason}"
            )

    def show(self, users: Users, placement: Placements, step: int) -> None:
        """Set the observation and the masks to those of `step`. `users` must be present from 0 on."""
        scenario = self.scenario
        auction = step // scenario.moves_per_auction
        self._step = step
        self._users = users
        self._open_books(users, placement, auction)
        state = self.state
        state.steps[0] = auction % scenario.horizon
        state.next_change[0] = NOBODY
        if self._extras:
            self._restore_extras()
            extended.resume(scenario, state, self._extras, self._sizes)
        if self.last:
            state.moved[0] = self.last.moved
            state.money[:] = self.last.money
            state.prices[0] = self.last.prices
            if not scenario.lookahead:
                state.observation[0, :, REQUESTED:GAINS] = self.last.last_auction
        if period := scenario.demand.period:
            state.observation[0, :, CLOCK_SIN:] = clock_at(np.array([auction % (period * scenario.horizon)]), period)
        # A bid far above `max_bid` must not take the observation out of its space.
        state.observation.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND, out=state.observation)
        self.started = True

    def play(self, moves: Moves) -> tuple[Played, list[StationSale]]:
        """Play the step that is shown. Return what it leaves, and each station's sale if an auction was due."""
        self.step(moves)
        state = self.state
        sales = []
        if not self.moves_made()[0]:
            episode = Episode(self.scenario, self._users, self._starts[0], int(state.keys[0]), 0)
            sales = sales_at(episode, 0, self.last_supplies()[0])
        budget_left: Ints = np.zeros(0, np.int64)
        destinations: Ints = np.zeros(0, np.int64)
        if self._extras:
            budget_left = self._extras.budget.left.copy()
            destinations = np.roll(self._extras.transit.destinations, -state.steps[0], axis=1)
        self.last = Played(
            step=self._step,
            placement=state.placement[0].copy(),
            moved=state.moved.item(),
            money=state.money.copy(),
            prices=state.prices[0].copy(),
            last_auction=state.observation[0, :, REQUESTED:GAINS].copy(),
            budget_left=budget_left,
            destinations=destinations,
        )
        return self.last, sales

    def _open_books(self, users: Users, placement: Placements, auction: int) -> None:
        """Each auction is the start of an episode, with a key of its own for PUFF's split."""
        self.scenario.forget_sales()
        if not self.scenario.own_auction:  # a book fills fastest from the top, but a user's rule may heed the order
            users = users[np.argsort(-users["bid"], kind="stable")]
        self._make_room(len(users))
        self._sizes[0] = len(users)
        self._starts[0] = placement
        episode_keys(self._seeds, np.array([auction], np.uint64), self.state.keys)
        calls.begin(self.state, _ONLY_MARKET, EpisodeTables(users, np.array([0, len(users)])), self._starts)

    def _restore_extras(self) -> None:
        assert self._extras
        last = self.last
        budget = self._extras.budget
        transit = self._extras.transit
        self._extras.moves_made[0] = self._step % self.scenario.moves_per_auction
        budget.left[:] = last.budget_left if last and self._step % self.scenario.steps else budget.moves
        if transit.auctions:
            transit.destinations[:] = np.roll(last.destinations, self.state.steps[0], axis=1) if last else NOBODY
            on_their_way = transit.destinations[transit.destinations != NOBODY]
            transit.incoming[0] = np.bincount(on_their_way, minlength=self.scenario.stations)
