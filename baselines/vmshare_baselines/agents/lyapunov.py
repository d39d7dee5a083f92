"""Lyapunov optimisation: drift-plus-penalty, with a virtual queue for the budget of moves."""

from typing import Any

import numpy as np

from vmshare_baselines.agents.planner import Greedy
from vmshare_baselines.estimators.margins import check_memory, follows_an_auction
from vmshare_baselines.protocol.rollout import Memory
from vmshare_baselines.tuning.batching import setting
from vmshare_baselines.tuning.search import Grid
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Moves
from vmshare_env.checks import positive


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
