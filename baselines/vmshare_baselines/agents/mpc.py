"""Model-predictive control: plan some auctions' moves as a mixed-integer program, make the first, and plan again."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from vmshare_baselines.agents.base import Agent, check_raw_observations
from vmshare_baselines.agents.planner import BLIND_REACH, Planner, budget_pressure
from vmshare_baselines.estimators.forecast import forecast_of
from vmshare_baselines.estimators.margins import check_memory, follows_an_auction, margins_for, window_levels
from vmshare_baselines.estimators.travel import MOST_SCALE, travel_for
from vmshare_baselines.protocol import Memory, Purpose
from vmshare_baselines.tuner import Tuning
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Placements
from vmshare_env.checks import known, number, whole
from vmshare_env.model.given_env import played_scenario

_LARGEST_PROGRAM = 2**15  # a decision then takes about a second
_MOST_NODES = 200  # of branch and bound. Unlike a time limit, this gives the same plan on any machine.


class Prospect(NamedTuple):
    """One market's present state, and what the planned auctions are expected to pay. All money has one unit.

    Attributes:
        held: (K,), with the VMs in transit.
        absent: (auctions, K), the VMs now in transit that will miss each auction.
        budget: the most moves that may be planned.
        margins: (auctions, K, 2 × reach), a window of margins for each auction, already weighted.
        charges: (auctions with moves, links), what a move is charged.
    """

    held: Placements
    absent: Ints
    budget: int
    margins: Floats
    charges: Floats


class Scheduler:
    """Plans the moves before each of `steps` auctions, and counts the revenue until the last of them has landed.

    There are two kinds of binary variable: whether a step's move uses a link, and whether a station's supply in an
    auction reaches a level of its window. So a plan keeps each station within `reach` VMs of its holding.

    Args:
        moves_left: the moves before the first auction.

    Attributes:
        links: (links, 2), the pairs of stations that a move may join.
    """

    def __init__(self, scenario: Scenario, steps: int, reach: int, moves_left: int) -> None:
        from scipy import sparse  # slow to import

        stations = scenario.stations
        delay = scenario.migration_time
        self.links = links_of(scenario, steps)
        self._reach = reach
        self._most = scenario.network.most_held(scenario.vms)
        self._auction_of_step = np.repeat(np.arange(steps), [moves_left] + [scenario.moves_per_auction] * (steps - 1))
        when = self._auction_of_step
        auctions = np.arange(steps + delay)[:, None]
        leaves, enters = (sparse.eye(stations, format="csc")[:, ends] for ends in self.links.T)

        def outflow(has_left: Bools, has_entered: Bools) -> Any:
            """By row and station, the VMs that left less those that entered, in the steps that the row marks."""
            return sparse.kron(has_left.astype(float), leaves) - sparse.kron(has_entered.astype(float), enters)

        so_far = np.tri(len(when), dtype=bool)
        has_landed = np.tri(len(when), k=-1, dtype=bool) & (when + delay <= when[:, None])
        windows = sparse.eye(len(auctions) * stations)
        width = 2 * reach
        blocks = [
            [sparse.kron(sparse.eye(len(when)), np.ones((1, len(self.links)))), None],  # one move to a step
            [np.ones((1, len(when) * len(self.links))), None],  # the budget
            [outflow(so_far, has_landed), None],  # only a VM that has landed may leave
            [-outflow(so_far, so_far), None],  # capacities
            [None, sparse.kron(windows, np.diff(np.eye(width), axis=0))],  # a level needs the one below
            [outflow(when <= auctions, when + delay <= auctions), sparse.kron(windows, np.ones((1, width)))],  # supply
        ]
        self._matrix = sparse.bmat(blocks, format="csc")
        self._matrix.eliminate_zeros()

    def best(self, prospect: Prospect) -> Moves:
        """A move for each step of the plan. It is the best plan, unless the search reaches its limit.

        If the search has found none by then, it is the best plan that moves at the first step alone.
        """
        from scipy.optimize import milp  # slow to import

        charges = prospect.charges[self._auction_of_step]
        objective = np.concatenate([charges.ravel(), -prospect.margins.ravel()])
        least, most = self._bounds(prospect)
        solve = partial(milp, objective, constraints=self._constraints(prospect))
        # The linear relaxation is several times quicker, and its solution is often whole.
        solution = solve(bounds=(least, most), options={"presolve": False}).x
        if solution is None or not np.allclose(solution, solution.round(), atol=1e-6):
            limited = {"presolve": False, "node_limit": _MOST_NODES}
            solution = solve(bounds=(least, most), integrality=1, options=limited).x
        if solution is None:
            most[len(self.links) : charges.size] = 0
            solution = solve(bounds=(least, most), integrality=1).x
        plan = np.zeros((len(charges), 2), np.int64)
        step, link = np.nonzero(solution[: charges.size].reshape(charges.shape) > 0.5)
        plan[step] = self.links[link]
        return plan

    def _bounds(self, prospect: Prospect) -> tuple[Floats, Floats]:
        """Levels up to 0 are always reached, and those above the capacity never. That tightens the relaxation."""
        moves = len(self._auction_of_step) * len(self.links)
        levels = prospect.held[:, None] + np.arange(1 - self._reach, self._reach + 1)
        levels = np.broadcast_to(levels, prospect.margins.shape)
        least = np.concatenate([np.zeros(moves), (levels <= 0).ravel()], dtype=float)
        most = np.concatenate([np.ones(moves), (levels <= self._most[:, None]).ravel()], dtype=float)
        return least, most

    def _constraints(self, prospect: Prospect) -> tuple[Any, Floats, Floats]:
        """The matrix, and the least and the most of each of its rows."""
        held, absent, budget, margins, _ = prospect
        steps = len(self._auction_of_step)
        landed = held - absent[self._auction_of_step]
        room = np.tile(self._most - held, steps)
        supplies = np.maximum(self._reach - absent, 0).ravel()  # without a move, counted from the window's start
        most = np.concatenate(
            [np.ones(steps), [budget], landed.ravel(), room, np.zeros(margins[..., 1:].size), supplies]
        )
        least = np.concatenate([np.full(len(most) - len(supplies), -np.inf), supplies])
        return self._matrix, least, most


def links_of(scenario: Scenario, steps: int) -> Moves:
    """The pairs of stations with a link. Refuses a market whose plan of `steps` auctions would be too large."""
    moves = steps * scenario.moves_per_auction
    size = moves * (moves + scenario.migration_time) * scenario.stations**2
    if size > _LARGEST_PROGRAM:
        raise ValueError(
            f"MPC's program would have about {size:,} entries, over the limit of {_LARGEST_PROGRAM:,}: "
            "lower its steps, moves_per_auction, migration_time or the number of stations, or use the planner"
        )
    pairs = scenario.network.all_moves()
    return pairs[scenario.network.is_linked(pairs)]


_MOST_STEPS = 100
_MOST_DISCOUNT = 0.999
_LEAST_CHARGE = 1e-4  # times `bid_scale`, so that no move is made for nothing
_BUDGET_PRICE = 1.0  # times `bid_scale`
_SHORTEST_RANGE = 8  # auctions
_LONGEST_RANGE = 50
_BORROWED = ("smoothing", "forgetting", "optimism", "upstream", "leaving", "travel_steps", "pacing")


class MPC(Agent):
    """Model-predictive control: at each step it plans the coming moves with SciPy's HiGHS, and makes the first.

    The plan maximises the forecast's discounted revenue less the moves' costs. It obeys capacities, links, transit
    and the budget. Its last auction stands for all later ones. The forecast is made of `Planner`'s estimates.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        steps: from 1 to 100, the auctions for which moves are planned. The plan runs `migration_time` longer.
        discount: from 0 to 0.999, the weight of an auction relative to the one before.
        persistence: from 0 to 1. The present curves have this weight to the power t in the forecast for t auctions
            ahead. The mean curves of training episodes have the rest.
        move_price: a charge on each move beyond its cost, in the user's currency. It keeps budget for the time after
            the plan. By default it is a typical bid under a `move_budget`, and otherwise 0.
        pacing: as for `Planner`, but it scales `move_price`.
        smoothing: as for `Planner`.
        forgetting: likewise.
        optimism: likewise.
        upstream: likewise.
        leaving: likewise.
        travel_steps: likewise, for the plan's last auction.
    """

    def __init__(
        self,
        env: Any,
        steps: int = 4,
        *,
        discount: float = 0.9,
        persistence: float = 0.9,
        move_price: float | None = None,
        pacing: float = 1.0,
        smoothing: float = 0.0,
        forgetting: float = 0.45,
        optimism: float = 0.2,
        upstream: float = 1.0,
        leaving: float = 1.0,
        travel_steps: float = 4,
    ) -> None:
        super().__init__(env)
        scenario = self.scenario
        if move_price is None:
            move_price = 0.0 if scenario.move_budget is None else _BUDGET_PRICE * scenario.bid_scale
        self.steps = whole("steps", steps, 1, _MOST_STEPS)
        self.discount = number("discount", discount, 0, _MOST_DISCOUNT)
        self.persistence = number("persistence", persistence, 0, 1)
        self.move_price = number("move_price", move_price)
        self.pacing = number("pacing", pacing, 0, MOST_SCALE)
        links = links_of(scenario, self.steps)
        self._costs = scenario.network.costs.matrix()[links[:, 0], links[:, 1]]
        self._auctions = self.steps + scenario.migration_time
        self._reach = scenario.lookahead or BLIND_REACH
        self._margins = margins_for(scenario, self._reach, forgetting, optimism, smoothing)
        self._travel = travel_for(scenario, upstream, leaving, travel_steps)
        self._usual = forecast_of(scenario, 1)
        self._usual_later = forecast_of(scenario, 1 / (1 - self.discount))
        self._schedulers: dict[int, Scheduler] = {}  # by the moves left before the auction

    @classmethod
    def tuned(cls, env: Any, seed: int = 0, **fixed: Any) -> Self:
        """Build the agent from the settings of the tuned `Planner`, since a search of its own would take hours.

        Args:
            env: a VMShare environment, its id, or its `Scenario`.
            seed: chooses the planner's tuning episodes.
            **fixed: settings to keep as given.

        Returns:
            The agent. Its `tuning` lists its own settings, but the mean return, episodes and trials of the planner.
        """
        check_raw_observations(env)
        scenario = Purpose.TRAIN.scenario(played_scenario(env))
        known("setting", fixed, list(inspect.signature(cls).parameters)[1:])
        cls(scenario, **fixed)  # refuse now, not after the search
        tuning = Planner.tuned(scenario, seed).tuning
        assert tuning
        return cls.from_planner(scenario, tuning, **fixed)

    @classmethod
    def from_planner(cls, env: Any, tuning: Tuning, **fixed: Any) -> Self:
        """Build the agent that weighs moves and forecasts as a tuned `Planner` does.

        Args:
            env: a VMShare environment, its id, or its `Scenario`.
            tuning: that planner's `tuning`.
            **fixed: settings to keep as given.

        Returns:
            The agent, as from `tuned`.
        """
        settings = {**_settings_like(Scenario.of(env), tuning), **fixed}
        agent = cls(env, **settings)
        agent.tuning = replace(tuning, grid={name: [value] for name, value in settings.items()}, chosen=settings)
        return agent

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        shape = len(seen), self._auctions, self.scenario.stations
        if memory is None:
            memory = np.zeros_like(seen.held), np.zeros(shape, np.int64)
        check_memory(memory[:2], seen.held.shape, shape)
        absent = self._absent(seen, *memory[:2])
        margins, estimates = self._forecast(seen, memory[2:] or None)
        margins *= self._weights(seen)[..., None, None]
        prices = np.full(len(seen), self.move_price)
        if self.scenario.move_budget is not None:
            prices *= budget_pressure(seen) ** self.pacing
        discounts = self.discount ** np.arange(self.steps)[:, None]
        moves = np.zeros((len(seen), 2), np.int64)
        # Money is in typical bids, which suits the solver's tolerances.
        margins *= self.scenario.max_bid / self.scenario.bid_scale
        for n in np.flatnonzero(seen.movable.any(1)):
            charges = discounts * (self._costs + prices[n]) / self.scenario.bid_scale + _LEAST_CHARGE
            prospect = Prospect(seen.held[n], absent[n], int(seen.budget_left[n]), margins[n], charges)
            moves_left = int(seen.moves_left[n])
            if moves_left not in self._schedulers:
                self._schedulers[moves_left] = Scheduler(self.scenario, self.steps, self._reach, moves_left)
            moves[n] = self._schedulers[moves_left].best(prospect)[0]
        return moves, (seen.held, absent, *(estimates or ()))

    def _absent(self, seen: Observation, held_before: Placements, absent_before: Ints) -> Ints:
        """The VMs in transit that will miss each auction, (N, auctions, K). The observation has only the first's."""
        absent = absent_before.copy()
        absent[:, : self.scenario.migration_time] += np.maximum(seen.held - held_before, 0)[:, None]
        is_fresh = follows_an_auction(seen)
        absent[is_fresh, :-1] = absent[is_fresh, 1:]
        absent[:, 0] = seen.incoming
        return np.minimum(absent, seen.incoming[:, None])  # at an episode's start, all VMs seem just sent

    def _forecast(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        """A window of margins for each auction of the plan, of shape (N, auctions, K, 2 × reach), and the memory."""
        memory, travel_memory = self._travel.split(memory) if self._travel else (memory, None)
        window, memory = self._margins(seen, memory)
        windows = np.stack([window] * self._auctions)
        if self._travel:
            memory = *(memory or ()), *self._travel.mix_by_auction(windows, seen, travel_memory)
        levels = window_levels(seen.held, self._reach)
        for ahead, expected in enumerate(windows):
            kept = self.persistence**ahead
            usual = self._usual
            if ahead == self._auctions - 1:
                kept *= (1 - self.discount) / (1 - self.discount * self.persistence)  # its mean from then on
                usual = self._usual_later
            expected += (1 - kept) * (usual.at(seen, levels, ahead) - expected)
        return windows.swapaxes(0, 1), memory

    def _weights(self, seen: Observation) -> Floats:
        """Each auction's weight, (N, auctions). The last has that of all later ones too, up to a known end."""
        end = np.full(len(seen), np.inf) if self.scenario.move_budget is None else seen.time_left
        bounds = np.minimum([*range(self._auctions), np.inf], end[:, None])
        return -np.diff(self.discount**bounds) / (1 - self.discount)


def _settings_like(scenario: Scenario, planner: Tuning) -> dict[str, Any]:
    """Translate the planner's settings, which are per auction, into those of a plan."""
    chosen = planner.chosen
    nearest = scenario.network.costs.nearest()
    linked = nearest[np.isfinite(nearest)]
    cost = float(linked.mean()) if len(linked) else 0.0
    hurdle = chosen["threshold"] + chosen["cost_weight"] * cost
    # The auctions in which a move that just clears the planner's hurdle repays its cost.
    payback = cost / max(hurdle, _LEAST_CHARGE * scenario.bid_scale)
    auctions = float(np.clip(payback, _SHORTEST_RANGE, _LONGEST_RANGE))
    discount = 1 - 1 / auctions
    # Over those auctions, the present curves get the mean weight that the planner gives them.
    present = max(1 - chosen["forecast"], 1 / auctions)
    return {
        "discount": discount,
        "persistence": float(np.clip((1 - 1 / (auctions * present)) / discount, 0, 1)),
        "move_price": max(hurdle * auctions - cost, 0.0),
        "upstream": 0.0,
        "leaving": 0.0,
        **{name: chosen[name] for name in _BORROWED if name in chosen},
    }
