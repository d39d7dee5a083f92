"""Use an agent on bids that come from outside the simulator."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.engine.live import LiveMarket
from vmshare_env.engine.outside import checked_placement, checked_users
from vmshare_env.engine.sales import StationSale
from vmshare_train.adapters.acting import isolated_randomness
from vmshare_train.adapters.adapter import AgentAdapter
from vmshare_train.adapters.live import LiveAgent
from vmshare_train.adapters.loading import load_seeds
from vmshare_train.evaluation.tested_scenario import market_to_test, wrappers_of

_MAX_STEP = 2**53


@dataclass(frozen=True, eq=False)
class Advice:
    """One move, and the auctions that follow it. Money is in the bids' unit.

    Attributes:
        step: the step that it is for.
        source, destination: the names of the stations that a VM leaves and goes to, or None to stay.
        cost: the cost of the move.
        placement: by station's name, the VMs after the move. One in transit counts at its destination.
        prices: by station's name, the price per VM. It is 0 where nothing sells, or no auction is due.
        sales: by station's name, its `Sale`, which also has its `users` and `supply`. Empty if no auction is due.
        allocation: the VMs that each user gets, of shape (users,), in the order given.
        payments: what each user pays in all, likewise.
    """

    step: int
    source: str | None
    destination: str | None
    cost: float
    placement: dict[str, int]
    prices: dict[str, float]
    sales: dict[str, StationSale]
    allocation: Ints
    payments: Floats


class Controller:
    """Asks an agent what to do about users whom you supply, on the scenario's own clock and unit of money.

    Between calls it keeps the agent's memory, the last auction, the VMs in transit and the budget.

    Args:
        scenario: the market that the agent was made for: an id, a `Scenario` or an environment.
        agent: a baseline's name, or one agent in any form that `compare` takes.
        seed: fixes a baseline's tuning, PUFF's splits, sampled actions and the order in which stations wake.
        **settings: any setting of the environment but `split`.

    Attributes:
        scenario: the market's `Scenario`.

    Raises:
        ValueError: an argument is invalid, the agent cannot play this scenario, or its wrappers change its actions.

    Warns:
        UserWarning: the agent may not play as it was trained.
    """

    def __init__(self, scenario: Any, agent: Any = "planner", *, seed: int = 0, **settings: Any) -> None:
        self.scenario, _ = market_to_test(scenario, settings)
        self._seed = whole("seed", seed, 0, MAX_SEED)
        self._market = LiveMarket(self.scenario, self._seed)
        loaded, *others = load_seeds(agent, self.scenario, self._seed)
        if others:
            raise ValueError(f"agent lists {1 + len(others)} seeds, but a controller follows one: choose it")
        adapter = AgentAdapter(loaded, self.scenario, wrappers_of(scenario, settings))
        for caveat in adapter.caveats:
            warnings.warn(f"The agent may not play as it was trained. {caveat}", stacklevel=2)
        self._is_sampling = adapter.action_selection == "sampled"
        self._agent = LiveAgent(adapter, self._market)

    def advise(self, users: Any, placement: Any, step: int | None = None, *, time: Any = None) -> Advice:
        """Choose a move, and run the stations' auctions if they are due.

        Args:
            users: all who are present, with the columns `station`, `vms` and `bid` (per VM): a DataFrame, a dict of
                columns, or a list of dicts or of rows. A station is its name, or its index if no name is a number.
            placement: the VMs that each station holds: a list, or a mapping by name, where one left out holds none.
            step: counts moves from 0, as the environment's steps do, and may pass the horizon. Where the demand has
                no clock, it is the next step by default.
            time: on a trace, the time of day in place of `step`: a `datetime`, a `time`, or a text such as "14:35".
                A time that is earlier than the last falls on the next day.

        Returns:
            The `Advice`: the move's `source` and `destination`, and then the `placement`, `prices` and `sales`.

        Raises:
            ValueError: an argument is invalid. With `migration_time` or `move_budget`, also if the step is not the
                next, or the placement is not the one last advised. The controller is then as it was before the call.
        """
        step = self._chosen_step(step, time)
        rows = checked_users(self.scenario, users, step // self.scenario.moves_per_auction)
        held = checked_placement(self.scenario, placement)
        self._market.check_follows(step, held)

        self._market.show(rows[rows["vms"] > 0], held, step)
        with self._randomness(step):
            moves = self._agent.move(step)
        played, sales = self._market.play(moves)

        labels = self.scenario.labels
        source, destination = (labels[k] if played.moved else None for k in moves[0])
        allocation, payments = _by_user(rows, sales)
        return Advice(
            step=step,
            source=source,
            destination=destination,
            cost=played.money["cost"].item(),
            placement=dict(zip(labels, played.placement.tolist(), strict=True)),
            prices=dict(zip(labels, played.prices.tolist(), strict=True)),
            sales=dict(zip(labels, sales, strict=False)),
            allocation=allocation,
            payments=payments,
        )

    def reset(self) -> None:
        """Forget the agent's memory, the last auction, the VMs in transit and the moves that were spent."""
        self._market.last = None
        self._agent.reset()

    def _chosen_step(self, step: Any, time: Any) -> int:
        if step is not None and time is not None:
            raise ValueError("give step or time, not both")
        if time is not None:
            return self._step_at(time)
        demand = self.scenario.demand
        if step is not None:
            hint = " (a clock time goes in time=)" if demand.time_of_day else ""
            return whole(f"step{hint}", step, 0, _MAX_STEP)
        if demand.period:
            raise ValueError(f"the agent reads this market's clock: give step{' or time' * bool(demand.time_of_day)}")
        return self._market.last.step + 1 if self._market.last else 0

    def _step_at(self, time: Any) -> int:
        """The coming move of the first auction at this time of day, from the last call's on."""
        demand = self.scenario.demand
        if demand.time_of_day is None:
            raise ValueError("time needs a demand from read_traffic or read_sessions: give step")
        day = demand.period or demand.time_of_day.steps_per_day
        auction = demand.time_of_day.step_at(time)
        if auction >= day:
            minutes = day * demand.time_of_day.step_seconds / 60
            raise ValueError(f"time {time} lies outside the {minutes:g} minutes of the day that the trace covers")
        moves = self.scenario.moves_per_auction
        if self._market.last is None:
            return auction * moves
        last_step = self._market.last.step
        last_auction = last_step // moves
        if ahead := (auction - last_auction) % day:
            return (last_auction + ahead) * moves
        return min(last_step + 1, (last_auction + 1) * moves - 1)

    def _randomness(self, step: int) -> AbstractContextManager[None]:
        """A policy samples from the global generators, so they are seeded for each step and then restored."""
        if not self._is_sampling:
            return nullcontext()
        return isolated_randomness(None, int(np.random.SeedSequence([self._seed, step]).generate_state(1)[0]))


def _by_user(rows: Users, sales: list[StationSale]) -> tuple[Ints, Floats]:
    """Each row's VMs and payment. A station's sale lists those of its rows that request any, in their order."""
    allocation = np.zeros(len(rows), np.int64)
    payments = np.zeros(len(rows))
    if sales:
        by_station = np.argsort(rows["station"], kind="stable")
        bidders = by_station[rows["vms"][by_station] > 0]
        allocation[bidders] = np.concatenate([sale.allocation for sale in sales])
        payments[bidders] = np.concatenate([sale.payments for sale in sales])
    return allocation, payments
