"""An agent that follows the demand, and that no bid can steer."""

from typing import Any

import numpy as np

from vmshare_baselines.agents.planner import ThresholdAgent
from vmshare_baselines.estimators.request_curves import request_curves
from vmshare_baselines.moves.routes import routes_of
from vmshare_baselines.protocol.rollout import Memory
from vmshare_baselines.tuning.batching import setting
from vmshare_baselines.tuning.search import Grid
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Moves, Placements
from vmshare_env.checks import number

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
