"""Agents that make the move with the highest estimated gain, if that is above a threshold or a queue's price."""

from typing import Any

import numpy as np

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.estimators.forecast import forecast_of, request_curves
from vmshare_baselines.estimators.margins import check_memory, estimator_grid, follows_an_auction, margins_for
from vmshare_baselines.estimators.travel import MOST_SCALE, travel_for, travel_grid
from vmshare_baselines.move_selection import best_runs, routes_of, tabulated
from vmshare_baselines.protocol import Memory
from vmshare_baselines.tuner import COST_WEIGHTS, Grid, Setting, has_transit_or_budget, setting
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Moves, Placements
from vmshare_env.checks import number, positive

_THRESHOLDS = (0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1)
_RATIONING_THRESHOLDS = (0, 0.01, 0.02, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.8, 1, 1.5)
BLIND_REACH = 3


class ThresholdAgent(Agent):
    """What `Greedy`, `Planner` and `ByRequests` share: the choice of a move from a window of margins."""

    def __init__(self, env: Any, threshold: float, cost_weight: float) -> None:
        super().__init__(env)
        self.threshold = setting(number, "threshold", threshold)
        self.cost_weight = setting(number, "cost_weight", cost_weight)
        self._costs = tabulated(self.scenario.network.costs)

    def _best_run(self, window: Floats, seen: Observation, threshold: Setting, cost_weight: Setting) -> Moves:
        """The first move of the run of VMs, from one station to another, with the best mean gain per VM."""
        unit = self.scenario.max_bid
        return best_runs(window, seen, threshold / unit, cost_weight / unit, self._costs)[0]

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        # Thresholds scale with a typical bid, so neither the currency nor one huge bid changes a score.
        thresholds = _RATIONING_THRESHOLDS if has_transit_or_budget(scenario) else _THRESHOLDS
        bid_scale = scenario.bid_scale
        return {
            "threshold": [threshold * bid_scale for threshold in thresholds],
            # Where all moves cost the same, the threshold already stands for the cost.
            "cost_weight": (0,) if scenario.network.costs.are_equal else COST_WEIGHTS,
        }


def budget_pressure(seen: Observation) -> Floats:
    """The share of the time that is left ÷ the share of the budget that is left. It is 1 on an even schedule."""
    scenario = seen.scenario
    assert scenario.move_budget is not None
    return seen.time_left / scenario.horizon * scenario.move_budget / np.maximum(seen.budget_left, 1)


class Greedy(ThresholdAgent):
    """Makes the best single move, if its gain less `cost_weight` × its cost is above `threshold`.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        threshold: the net gain per auction that a move must exceed, in the user's currency.
        cost_weight: the share of a move's cost that is set against its gain per auction.
        forgetting: as for `CMAP`. It matters only where `lookahead=0`.
        optimism: likewise.
    """

    tunes_in_batches = True

    def __init__(
        self,
        env: Any,
        threshold: float = 0.0,
        *,
        cost_weight: float = 0.0,
        forgetting: float = 0.45,
        optimism: float = 0.2,
    ) -> None:
        super().__init__(env, threshold, cost_weight)
        self._margins = margins_for(self.scenario, 1, forgetting, optimism)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        window, memory = self._margins(seen, memory)
        return self._best_run(window, seen, self.threshold, self.cost_weight), memory

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        return {**super().grid(scenario), **estimator_grid(scenario)}


class Planner(ThresholdAgent):
    """`Greedy` with lookahead: it compares transfers of 1 to `lookahead` VMs by their mean gain per VM.

    It makes the first move of the best transfer. The gains can be smoothed over past auctions and mixed with
    forecasts from training episodes. Where links are missing, it also sends VMs by way of other stations.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        threshold: the net gain per VM and auction that a transfer must exceed, in the user's currency.
        cost_weight: the share of a move's cost that is set against its gain per auction.
        smoothing: from 0 to 1, how much of the earlier curves' weight is kept at each auction.
        forecast: from 0 to 1, the weight of the mean curves of the coming auctions.
        forecast_steps: about how many auctions the forecast covers.
        forgetting: as for `CMAP`. It matters only where `lookahead=0`.
        optimism: likewise.
        upstream: from 0 to 10, a factor on the chance that users arrive from other stations, which depends on how
            long they have been there. 1 takes the chances as training episodes gave them, and 0 ignores them.
        leaving: likewise, on the chance that a station's own users leave.
        travel_steps: about how many auctions `upstream` and `leaving` look ahead.
        pacing: from 0 to 10. Under a `move_budget`, the threshold is multiplied by (the share of the time that is
            left ÷ the share of the budget that is left) to this power. So it rises while moves are spent too fast.
        transit_discount: from 0 to 1. Under a `migration_time`, the share of a VM's gain that is written off for the
            auctions that it misses.
    """

    tunes_in_batches = True

    # For pickles that lack them.
    pacing: Setting = 0.0
    transit_discount: Setting = 0.0

    def __init__(
        self,
        env: Any,
        threshold: float = 0.0,
        *,
        cost_weight: float = 0.0,
        smoothing: float = 0.0,
        forecast: float = 0.0,
        forecast_steps: float = 20,
        forgetting: float = 0.45,
        optimism: float = 0.2,
        upstream: float = 0.0,
        leaving: float = 0.0,
        travel_steps: float = 4,
        pacing: float = 0.0,
        transit_discount: float = 0.0,
    ) -> None:
        super().__init__(env, threshold, cost_weight)
        self.pacing = setting(number, "pacing", pacing, 0, MOST_SCALE)
        self.transit_discount = setting(number, "transit_discount", transit_discount, 0, 1)
        self._routes = routes_of(self.scenario)
        self._costs = self._routes.costs
        self._reach = self.scenario.lookahead or BLIND_REACH
        self._margins = margins_for(self.scenario, self._reach, forgetting, optimism, smoothing)
        weight = setting(number, "forecast", forecast, 0, 1)
        steps = setting(positive, "forecast_steps", forecast_steps)
        # In batched tuning, each market may use a forecast with its own `forecast_steps`.
        weights = {one: weight * (steps == one) for one in np.unique(steps).tolist()}
        self._forecasts = [(forecast_of(self.scenario, one), share) for one, share in weights.items() if np.any(share)]
        self._travel = travel_for(self.scenario, upstream, leaving, travel_steps)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        memory, travel_memory = self._travel.split(memory) if self._travel else (memory, None)
        window, memory = self._margins(seen, memory)
        delay = self.scenario.migration_time
        if self._forecasts or self._travel or delay:
            window = window.copy()  # the memory may hold it
        if self._travel:
            memory = *(memory or ()), *self._travel.mix_into(window, seen, travel_memory)
        for forecast, share in self._forecasts:
            forecast.mix_into(window, seen, share, delay)
        if delay:
            window[..., self._reach :] *= self._landed_share(seen)[:, None, None]
        threshold, cost_weight = self.threshold, self.cost_weight
        if self.scenario.move_budget is not None:
            threshold = threshold * budget_pressure(seen) ** self.pacing
            cost_weight = np.maximum(cost_weight, 1 / np.maximum(seen.time_left, 1))  # to repay its cost before the end
        journeys = self._best_run(window, seen, threshold, cost_weight)
        return self._routes.first_moves(seen, journeys), memory

    def _landed_share(self, seen: Observation) -> Floats:
        """The share of its gain that a VM sent now is expected to earn. Near a known end it falls to 0."""
        share = np.full(len(seen), 1.0 - self.transit_discount)
        if self.scenario.move_budget is None:
            return share
        return np.minimum(share, np.maximum(1 - self.scenario.migration_time / np.maximum(seen.time_left, 1), 0))

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        grid = {**super().grid(scenario), "forecast": (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1)}
        if scenario.lookahead:
            grid["smoothing"] = (0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1)
        if period := scenario.demand.period:
            grid["forecast_steps"] = [period * share for share in (0.02, 0.05, 0.1, 0.15, 0.25, 0.5)]
        if scenario.move_budget is not None:
            grid["pacing"] = (0, 0.25, 0.5, 1, 2)
            # Even an equal cost needs its own weight, since pacing scales the threshold.
            grid["cost_weight"] = (0,) if scenario.network.costs.are_free else COST_WEIGHTS
        if scenario.migration_time:
            grid["transit_discount"] = (0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)
        return {**grid, **estimator_grid(scenario), **travel_grid(scenario)}


class Lyapunov(Greedy):
    """Drift-plus-penalty: makes the move that maximises `v` × its net gain − Q, if that is above 0.

    The virtual queue Q holds the moves made ahead of an even schedule. It starts at 0, and after each auction
    Q ← max(Q + moves made − `move_budget` ÷ `horizon`, 0). The net gain is that of the coming auction, as `Greedy`
    sees it: the method uses no forecast. Without a budget the queue stays empty.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        v: the weight V of revenue against the queue, per unit of the user's currency. The higher, the further the
            agent may run ahead of the schedule.
        threshold: a charge on every move, per auction and in the user's currency. It stands for an equal cost, and
            for the auctions missed in transit.
        cost_weight: the share of a move's cost that is set against its gain per auction.
        forgetting: as for `CMAP`. It matters only where `lookahead=0`.
        optimism: likewise.
    """

    tunes_in_batches = True

    def __init__(
        self,
        env: Any,
        v: float = 10.0,
        *,
        threshold: float = 0.0,
        cost_weight: float = 0.0,
        forgetting: float = 0.45,
        optimism: float = 0.2,
    ) -> None:
        super().__init__(env, threshold, cost_weight=cost_weight, forgetting=forgetting, optimism=optimism)
        self.v = setting(positive, "v", v)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        if memory is None:
            memory = np.zeros(len(seen)), np.zeros(len(seen), np.int64)
        check_memory(memory[:2], (len(seen),), (len(seen),))
        queue, budget_before = memory[:2]
        moved = budget_before > seen.budget_left  # the budget shows whether the last step really moved a VM
        allowance = (self.scenario.move_budget or 0) / self.scenario.horizon
        queue = np.maximum(queue + moved - allowance * follows_an_auction(seen), 0)
        window, estimates = self._margins(seen, memory[2:] or None)
        moves = self._best_run(window, seen, self.threshold + queue / self.v, self.cost_weight)
        return moves, (queue, seen.budget_left, *(estimates or ()))

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        weights = [v / scenario.bid_scale for v in (0.3, 1, 2, 5, 10, 20, 50, 100, 1000)]
        return {"v": weights, **Greedy.grid(scenario)}


_LONGEST_RUN = 3


class ByRequests(ThresholdAgent):
    """Places VMs by the requests alone. It reads no revenue, price, gain or loss of the episode in play.

    A station's curve is taken to be the mean curve, over training episodes, of stations with as many VMs requested.
    Like `Planner`, it makes the first move of the transfer with the best mean gain per VM.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        threshold: the net gain per VM and auction that a transfer must exceed, in the user's currency.
        cost_weight: the share of a move's cost that is set against its gain per auction.
        averaging: from 0 to 1, how much of the earlier requests' weight is kept at each step.
    """

    tunes_in_batches = True

    def __init__(self, env: Any, threshold: float = 0.0, *, cost_weight: float = 0.0, averaging: float = 0.0) -> None:
        super().__init__(env, threshold, cost_weight)
        self.averaging = setting(number, "averaging", averaging, 0, 1)
        self._usual = request_curves(self.scenario)
        self._routes = routes_of(self.scenario)
        self._costs = self._routes.costs

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        totals, weights = memory or (np.zeros(seen.held.shape), np.zeros((len(seen), 1)))
        kept = np.asarray(self.averaging)[..., None]
        totals = kept * totals + seen.requested
        weights = kept * weights + 1
        journeys = self._best_run(self._margins(totals / weights, seen.held), seen, self.threshold, self.cost_weight)
        return self._routes.first_moves(seen, journeys), (totals, weights)

    def _margins(self, requested: Floats, held: Placements) -> Floats:
        """What each VM near a station's holding usually earns, at these requests."""
        curves, stride = self._usual
        rows = np.minimum(np.rint(requested / stride), len(curves) - 1).astype(np.int64)
        supplies = (held[..., None] + np.arange(-_LONGEST_RUN, _LONGEST_RUN + 1)).clip(0, curves.shape[1] - 1)
        return np.diff(curves[rows[..., None], supplies])

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        return {**super().grid(scenario), "averaging": (0, 0.4, 0.6, 0.8, 0.9, 0.97, 1)}
