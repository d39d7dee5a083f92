"""Use an agent on bids that come from outside the simulator."""

import json
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Placements, Users
from vmshare_env.checks import MAX_SEED, known, whole
from vmshare_env.demand.base import parsed_time
from vmshare_env.engine.live import LiveMarket, checked_users
from vmshare_env.engine.sales import StationSale
from vmshare_env.model.given_env import wrappers_of
from vmshare_train.play.live import LiveAgent, LiveState
from vmshare_train.play.loading import load_seeds
from vmshare_train.play.player import Player
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.store.process import seeded_generators

_MAX_STEP = 2**53
_FORMAT = 1  # of the lines that `serve` writes


@dataclass(frozen=True, eq=False)
class Advice:
    """One move, and the auctions that follow it. Money is in the bids' unit.

    Attributes:
        step: the step that it is for.
        source, destination: the names of the stations that a VM leaves and goes to, or None to stay.
        cost: the cost of the move.
        placement: by station's name, the VMs after the move. One in transit counts at its destination.
        borrowed: by station's name, its net loan at the auction, which is negative if it lends. It is 0 without
            lending, or if no auction is due.
        lending_cost: the fees for those loans.
        prices: by station's name, the price per VM, which is never above a winner's bid. It is 0 where nothing
            sells, or no auction is due.
        sales: by station's name, its `Sale`, which also has its `users` and its `supply` after loans. Empty if no
            auction is due.
        allocation: the VMs that each user gets, of shape (users,), in the order given.
        payments: what each user pays in all, likewise.
        state: plain JSON data, with which another controller goes on from here: see `Controller.advise`.
    """

    step: int
    source: str | None
    destination: str | None
    cost: float
    placement: dict[str, int]
    borrowed: dict[str, int]
    lending_cost: float
    prices: dict[str, float]
    sales: dict[str, StationSale]
    allocation: Ints
    payments: Floats
    state: dict[str, Any]


class Controller:
    """Asks an agent what to do about users whom you supply, on the scenario's own clock and unit of money.

    Between calls it keeps the agent's memory, the last auction, the VMs in transit and the budget.

    Args:
        scenario: the market that the agent was made for: an id, a `Scenario` or an environment.
        agent: a baseline's name, or one agent in any form that `compare` takes.
        seed: fixes a baseline's tuning, PUFF's splits, sampled actions and the order in which stations wake.
        fresh_start: the first request has the whole budget and no VMs in transit, whatever its step.
        **settings: any setting of the environment but `split`.

    Attributes:
        scenario: the market's `Scenario`.

    Raises:
        ValueError: an argument is invalid, the environment has a wrapper that cannot be applied, the agent cannot play
            this scenario, or its wrappers change its actions.
    """

    def __init__(
        self, scenario: Any, agent: Any = "planner", *, seed: int = 0, fresh_start: bool = False, **settings: Any
    ) -> None:
        self.scenario = scenario_to_test(scenario, settings)
        self._seed = whole("seed", seed, 0, MAX_SEED)
        self._market = LiveMarket(self.scenario, self._seed)
        loaded, *others = load_seeds(agent, self.scenario, self._seed)
        if others:
            raise ValueError(f"agent lists {1 + len(others)} seeds, but a controller follows one: choose it")
        player = Player(loaded, self.scenario, wrappers_of(scenario, settings))
        if player.forks:
            raise ValueError("a live market has no known law, so a controller cannot give its agent a fork")
        self._agent = LiveAgent(player, self._market)
        self._last: LiveState | None = None
        self._last_as_json: dict[str, Any] = {}
        self._may_start_anywhere = fresh_start

    def advise(
        self, users: Any, placement: Any, step: int | None = None, *, time: Any = None, state: Any = None
    ) -> Advice:
        """Choose a move, and run the stations' auctions if they are due.

        Args:
            users: all who are present, with the columns `station`, `vms` and `bid` (per VM): a DataFrame, a dict of
                columns, or a list of dicts or of rows. A station is its name, or its index if no name is a number.
            placement: the VMs that each station holds: a list, or a mapping by name, where one left out holds none.
            step: counts moves from 0, as the environment's steps do, and may pass the horizon. Where the demand has
                no clock, it is the next step by default.
            time: on a trace, the time of day in place of `step`: a `datetime`, a `time`, or a text such as "14:35".
                Without a date, a time more than an hour before the last falls on the next day.
            state: the `state` of the advice to go on from, in place of this controller's last.

        Returns:
            The `Advice`: the move's `source` and `destination`, and then the `placement`, `prices` and `sales`.

        Raises:
            ValueError: an argument is invalid. With `migration_time` or `move_budget`, also if the step is not
                after the last, if the placement is not the one last advised, or if a first request in mid-episode has
                neither `state` nor `fresh_start`. The controller is then as it was before the call.
        """
        goes_on = self._last is not None and state in (None, self._last_as_json)
        last = self._last if goes_on or state is None else LiveState.from_json(state, self.scenario)
        step, elapsed, clock = self._when(step, time, last)
        rows = checked_users(self.scenario, users, step // self.scenario.moves_per_auction)
        held = self.scenario.network.checked_placement(placement, self.scenario.vms, self.scenario.labels)
        self._check_follows(last, step, elapsed, held)

        self._market.show(rows[rows["vms"] > 0], held, step, last.played if last else None, elapsed)
        # Agents may draw from the global generators, so these are seeded for each step and then restored.
        with seeded_generators(int(np.random.SeedSequence([self._seed, step]).generate_state(1)[0])):
            moves, agent_state = self._agent.move(step, last.agent if last else None, goes_on)
        played, sales = self._market.play(moves)
        self._last = LiveState(played, agent_state, clock)
        self._last_as_json = self._last.to_json(self.scenario)

        labels = self.scenario.labels
        source, destination = (labels[k] if played.moved else None for k in moves[0])
        allocation, payments = _by_user(rows, sales)
        return Advice(
            step=step,
            source=source,
            destination=destination,
            cost=played.money["cost"].item(),
            placement=dict(zip(labels, played.placement, strict=True)),
            borrowed=dict(zip(labels, played.borrowed, strict=True)),
            lending_cost=played.fees,
            prices=dict(zip(labels, [sale.price for sale in sales] or [0.0] * len(labels), strict=True)),
            sales=dict(zip(labels, sales, strict=False)),
            allocation=allocation,
            payments=payments,
            state=deepcopy(self._last_as_json),
        )

    def reset(self) -> None:
        """Start afresh, at any step: forget the agent's memory, the last auction, the VMs in transit and the moves."""
        self._last = None
        self._may_start_anywhere = True

    def serve(self, requests: Iterable[bytes | str]) -> Iterator[str]:
        """Answer lines of JSON, as `vmshare advise` does.

        Args:
            requests: each holds the arguments of `advise`, or is `{"reset": true}`. Give a stream as bytes, so that
                a line that is not UTF-8 spoils no other.

        Yields:
            A line for each request, with the fields of its `Advice`, or with an `error` and the number of its `line`.
        """
        for number, line in enumerate(requests, 1):
            try:
                answer = self._answer(_request(line))
            except (Exception, SystemExit) as error:  # a user's agent may raise anything
                answer = {"error": str(error) if isinstance(error, ValueError) else repr(error), "line": number}
            yield json.dumps({"format": _FORMAT, **answer})

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        if "reset" in request:
            if request != {"reset": True}:
                raise ValueError('a reset is a line of its own: {"reset": true}')
            self.reset()
            return {"reset": True}
        for key in "users", "placement":
            if key not in request:
                raise ValueError(f"the request has no {key}")
        advice = self.advise(**request)
        sales = {
            station: {"supply": sale.supply, "sold": int(sale.allocation.sum()), "revenue": float(sale.revenue)}
            for station, sale in advice.sales.items()
        }
        by_user = {"allocation": advice.allocation.tolist(), "payments": advice.payments.tolist()}
        return vars(advice) | {"sales": sales} | by_user

    def _when(self, step: Any, time: Any, last: LiveState | None) -> tuple[int, int, str | None]:
        """The request's step, the auctions that have passed since that of `last`, and its time on the trace's clock."""
        if step is not None and time is not None:
            raise ValueError("give step or time, not both")
        if time is not None:
            return self._when_by_clock(time, last)
        demand = self.scenario.demand
        if step is None and demand.period:
            raise ValueError(f"the agent reads this market's clock: give step{' or time' * bool(demand.time_of_day)}")
        last_step = last.played.step if last else -1
        hint = " (a clock time goes in time=)" if demand.time_of_day else ""
        step = whole(f"step{hint}", last_step + 1 if step is None else step, 0, _MAX_STEP)
        moves = self.scenario.moves_per_auction
        return step, step // moves - last_step // moves, None

    def _when_by_clock(self, time: Any, last: LiveState | None) -> tuple[int, int, str]:
        """The step follows the clock on the wall, even where it is changed. The auctions that pass follow real time."""
        clock = self.scenario.demand.time_of_day
        if clock is None:
            raise ValueError("time needs a demand from read_traffic or read_sessions: give step")
        before = parsed_time(last.time) if last and last.time else None
        now = clock.local(time, before)
        auction = clock.step_at(now)
        day = self.scenario.demand.period or clock.steps_per_day
        if auction >= day:
            minutes = day * clock.step_seconds / 60
            raise ValueError(f"time {time} lies outside the {minutes:g} minutes of the day that the trace covers")
        moves = self.scenario.moves_per_auction
        if last is None:
            return auction * moves, 0, str(now)
        last_day, last_auction = divmod(last.played.step // moves, day)
        days, elapsed = clock.since(before, last_auction, now, day)
        move = 0 if elapsed else min(last.played.step % moves + 1, moves - 1)
        return (max(last_day + days, 0) * day + auction) * moves + move, elapsed, str(now)

    def _check_follows(self, last: LiveState | None, step: int, elapsed: int, placement: Placements) -> None:
        """Under transit or a budget, refuse a request that leaves them in doubt."""
        scenario = self.scenario
        rules = " and ".join(sorted(scenario.rules & {"migration_time", "move_budget"}))
        if not rules:
            return
        if last is None:
            # VMs stay in transit across a horizon, while the budget renews.
            if (step if scenario.migration_time else step % scenario.steps) and not self._may_start_anywhere:
                raise ValueError(
                    f"with {rules}, step {step} depends on the moves before it: give the state of the last advice, "
                    "or ask for a whole budget and no VMs in transit with fresh_start=True (--fresh-start)"
                )
            return
        reason = f"with {rules}, each request must follow from the last advice, from its own state, or from a reset"
        if (elapsed, step) <= (0, last.played.step):
            raise ValueError(f"step is {step}, but {last.played.step + 1} comes next, or a later one: {reason}")
        for k in np.flatnonzero(placement != last.played.placement)[:1]:
            raise ValueError(
                f"placement has {placement[k]} VMs at station {scenario.labels[k]!r}, "
                f"but the last advice left {last.played.placement[k]}: {reason}"
            )


def _request(line: bytes | str) -> dict[str, Any]:
    try:
        text = line if isinstance(line, str) else line.decode("utf-8-sig")
        request = json.loads(text.rstrip(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the line is not valid JSON: {error}") from None
    if not isinstance(request, dict):
        raise ValueError("a request is a JSON object with users, placement, and step or time")
    known("key", request, ["users", "placement", "step", "time", "state", "reset"])
    return request


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    unique: dict[str, Any] = {}
    for key, value in pairs:
        if key in unique:
            raise ValueError(f"the key {key!r} is given twice")
        unique[key] = value
    return unique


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
