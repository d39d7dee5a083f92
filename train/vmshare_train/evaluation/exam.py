"""The test episodes, their optimum, and each agent's play of them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from vmshare_baselines.agents.tuning import Tuning
from vmshare_baselines.optimum.bound import curve_widths, is_loose
from vmshare_baselines.optimum.hindsight import is_solvable, solve
from vmshare_baselines.protocol.play import Record, play
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Array
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.entrants import Wrapped, as_act
from vmshare_train.evaluation.wrapped_play import play_wrapped

MAX_EPISODES = 10_000


@dataclass
class Yardstick:
    """The optimum of each episode, the groups that are resampled together, and the mean revenue by step."""

    optimum: Array
    groups: Array
    revenue_by_step: Array


@dataclass
class Outcome:
    """One agent's play, with how it was tuned or trained."""

    record: Record
    tuning: dict[str, Any] | None = None
    training: dict[str, Any] | None = None


class Exam:
    """The episodes that every agent of a comparison plays."""

    def __init__(self, scenario: Scenario, episodes: int | None, seed: int, purpose: Purpose = Purpose.TEST) -> None:
        self.scenario, self.exact = purpose.scenario(scenario), is_solvable(scenario)
        self.episodes = (
            (200 if self.exact else 50) if episodes is None else whole("episodes", episodes, 2, MAX_EPISODES)
        )
        self.seed, self._purpose = whole("seed", seed, 0, MAX_SEED), purpose
        self.first_seed = purpose.seed(seed)
        self._days = min(len(scenario.demand.days_of("test")), self.episodes) if scenario.demand.recorded_days else 0
        if not self.exact:
            curve_widths(next(purpose.episodes(self.scenario, seed, 1)))  # refuse now, not after the training

    def yardstick(self, on_episode: Callable[[], None] = lambda: None) -> Yardstick:
        optimum, days, revenue = [], [], np.zeros(self.scenario.horizon)
        for episode in self._purpose.episodes(self.scenario, self.seed, self.episodes):
            best = solve(episode)
            optimum.append(best.value)
            days.append(episode.day)
            revenue += best.revenue / self.episodes
            on_episode()
        return Yardstick(np.array(optimum), np.array(days if self._days > 1 else range(self.episodes)), revenue)

    def sit(self, agent: Any, episodes: int | None = None) -> Outcome:
        """Play the episodes, or only the first few, with a resolved agent."""
        scenario, episodes = self.scenario, episodes or self.episodes
        if isinstance(agent, Wrapped):
            return Outcome(play_wrapped(scenario, agent, self.first_seed, episodes))
        act = as_act(agent, scenario.observation_space())
        # A plain function has no `state`, so it gets each episode's observations in one unbroken run.
        record = play(scenario, act, self.first_seed, episodes, widest=256 if hasattr(agent, "predict") else 1)
        return Outcome(record, _tuning(agent), _training(agent))

    def caveats(self) -> list[str]:
        """What a reader of the scores must know."""
        demand, caveats = self.scenario.demand, []
        if not self.exact:
            caveats.append("The optimum is too large to solve: scores are shares of a proven upper bound on it.")
            if is_loose(self.scenario):
                caveats.append("The bound is loose: it charges every move the cheapest cost.")
        if demand.caveat:
            caveats.append(demand.caveat)
        if self.in_sample:
            caveats.append("In-sample: the file is too short to split, so training, tuning and testing share its data.")
        if self._days > 1:
            caveats.append(f"Intervals resample the {self._days} held-out days or episodes that were played.")
        elif self._days:
            caveats.append("The test uses one day or episode of the file: intervals say nothing about others.")
        return caveats

    @property
    def in_sample(self) -> bool:
        return bool(self._days) and not self.scenario.demand.held_out_days


def _tuning(agent: Any) -> dict[str, Any] | None:
    if not isinstance(tuning := getattr(agent, "tuning", None), Tuning):
        return None
    # JSON has no infinity.
    grid = {name: ["inf" if value == np.inf else value for value in values] for name, values in tuning.grid.items()}
    chosen = {name: "inf" if value == np.inf else value for name, value in tuning.chosen.items()}
    return asdict(tuning) | {"grid": grid, "chosen": chosen}


def _training(agent: Any) -> dict[str, Any] | None:
    run = getattr(agent, "_run", None)
    return asdict(run) if hasattr(run, "recipe") and run else None
