"""A learning curve on tuning episodes. It holds returns, which an evaluation divides by the optimum."""

from torch import nn

from vmshare_baselines.protocol.rollout import play
from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_env import Scenario
from vmshare_train.io.identity import TUNING_SEED, tuning_key
from vmshare_train.io.migration import is_same_tuning
from vmshare_train.learning.run import Run
from vmshare_train.learning.stored_policy import RunPolicy

_MOST_INTERVALS = 10
_STATION_STEPS = 2**16  # of one point
_STEPS_TRAINED_PER_STEP_PLAYED = 8


class TuningCurveRecorder:
    """Extends a run's `tuning_curve`. It plays a copy of the network, and draws no random numbers of the training.

    Between two points each copy of the market trains for an episode or more. A shorter training records nothing.
    """

    def __init__(self, run: Run, scenario: Scenario) -> None:
        self._run = run
        hyper = run.recipe.hyper
        self._intervals = min(hyper["steps"] // (hyper["n_envs"] * scenario.steps), _MOST_INTERVALS)
        if not self._intervals:
            return
        self._scenario = Purpose.TUNE.scenario(scenario)
        self._agent = RunPolicy(run, self._scenario)
        most = max(hyper["n_envs"] // _STEPS_TRAINED_PER_STEP_PLAYED, 2)
        episodes = min(affordable_episodes(scenario, _STATION_STEPS, 2), most)
        curve = run.tuning_curve
        if not (curve and curve["episodes"] == episodes and is_same_tuning(curve["key"], scenario, episodes)):
            run.tuning_curve = {"episodes": episodes, "key": tuning_key(scenario, episodes), "returns": []}

    def add_if_due(self, policy: nn.Module) -> None:
        """Add the first point, or that of a new interval. The last one waits for the final weights."""
        if not self._intervals or not (curve := self._run.tuning_curve):
            return
        if not curve["returns"] or self._interval(self._run.steps) > self._interval(curve["returns"][-1][0]):
            self.add(policy)

    def add(self, policy: nn.Module) -> None:
        if not self._intervals or not (curve := self._run.tuning_curve):
            return
        self._agent.copy_weights(policy)
        totals = play(self._scenario, self._agent.act, Purpose.TUNE.seed(TUNING_SEED), curve["episodes"])
        earlier = [point for point in curve["returns"] if point[0] < self._run.steps]
        curve["returns"] = [*earlier, (self._run.steps, float(totals.returns.mean()))]

    def _interval(self, steps: int) -> int:
        return int(min(steps * self._intervals // self._run.recipe.hyper["steps"], self._intervals - 1))
