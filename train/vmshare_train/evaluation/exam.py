"""The test episodes, their optimum, and each agent's play of them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import numpy as np

from vmshare_baselines.agents.tuning import Tuning
from vmshare_baselines.optimum.bound import curve_widths, is_loose
from vmshare_baselines.optimum.hindsight import is_solvable, solve
from vmshare_baselines.protocol.play import Record
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.layers import Stack
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.seat import Seat
from vmshare_train.evaluation.types import TrainingFacts, TuningFacts
from vmshare_train.learning.run import Run

MAX_EPISODES = 10_000


@dataclass
class Yardstick:
    """The optimum of each episode, the groups that are resampled together, and the mean revenue by step."""

    optimum: Floats
    groups: Ints
    revenue_by_step: Floats


@dataclass
class Outcome:
    """One agent's play, with how it was tuned or trained."""

    record: Record
    tuning: TuningFacts | None = None
    training: TrainingFacts | None = None
    play: str | None = None  # "greedy" or "sampled", for an agent that can be either
    shaping: bool = False  # whether its training read the future of training episodes
    scores: list[list[float]] = field(default_factory=list)  # from `ScoreCallback`: steps, and the score then
    caveats: list[str] = field(default_factory=list)


class Exam:
    """The episodes that every agent of a comparison plays."""

    def __init__(
        self,
        scenario: Scenario,
        episodes: int | None,
        seed: int,
        purpose: Purpose = Purpose.TEST,
        caveats: Sequence[str] = (),
    ) -> None:
        self.scenario = purpose.scenario(scenario)
        self.exact = is_solvable(scenario)
        if episodes is None:
            episodes = 200 if self.exact else 50
        self.episodes = whole("episodes", episodes, 2, MAX_EPISODES)
        self.seed = whole("seed", seed, 0, MAX_SEED)
        self.first_seed = purpose.seed(seed)
        self.purpose = purpose
        self._given_caveats = list(caveats)
        self._days = 0  # of a file that are played; generated demand has none
        if scenario.demand.recorded_days:
            self._days = min(len(scenario.demand.days_of(self.scenario.split)), self.episodes)
        if not self.exact:
            first_episode = next(purpose.episodes(self.scenario, seed, 1))
            curve_widths(first_episode)  # refuse now, not after the training

    def yardstick(self, on_episode: Callable[[], None] = lambda: None) -> Yardstick:
        optimum = []
        days = []
        revenue = np.zeros(self.scenario.horizon)
        for episode in self.purpose.episodes(self.scenario, self.seed, self.episodes):
            best = solve(episode)
            optimum.append(best.value)
            days.append(episode.day)
            revenue += best.revenue / self.episodes
            on_episode()
        groups = np.array(days) if self._days > 1 else np.arange(self.episodes)
        return Yardstick(np.array(optimum), groups, revenue)

    def sit(self, agent: Any, episodes: int | None = None, env_stack: Stack | None = None) -> Outcome:
        """Play the episodes, or only the first few, with a resolved agent. Doubts about its inputs are warned of."""
        seat = Seat(agent, self.scenario, env_stack)
        for caveat in seat.caveats:
            warnings.warn(f"An agent may not play as it was trained. {caveat}", stacklevel=2)
        record = seat.play(self.first_seed, episodes or self.episodes)
        training = _training(seat.agent)
        return Outcome(
            record,
            _tuning(seat.agent),
            training,
            seat.manner,
            shaping=seat.shaping or bool(training and training["recipe"]["hyper"]["shaping"]),
            scores=[list(point) for point in getattr(seat.agent, "vmshare_scores", ())],
            caveats=seat.caveats,
        )

    def caveats(self) -> list[str]:
        """What a reader of the scores must know."""
        demand = self.scenario.demand
        caveats = list(self._given_caveats)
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


def _tuning(agent: Any) -> TuningFacts | None:
    tuning = getattr(agent, "tuning", None)
    if not isinstance(tuning, Tuning):
        return None
    facts = cast(TuningFacts, asdict(tuning))
    facts["grid"] = {name: list(map(_for_json, values)) for name, values in tuning.grid.items()}
    facts["chosen"] = {name: _for_json(value) for name, value in tuning.chosen.items()}
    return facts


def _for_json(value: Any) -> Any:
    """JSON has no infinity, and a user's grid may hold anything."""
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        return repr(value)
    return str(value) if value in (np.inf, -np.inf) else value


def _training(agent: Any) -> TrainingFacts | None:
    run = getattr(agent, "run", None)
    if not isinstance(run, Run):
        return None
    return cast(TrainingFacts, asdict(run))
