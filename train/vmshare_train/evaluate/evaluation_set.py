"""The test episodes, their optimum, and each agent's play of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from vmshare_baselines.optimum.bound import curve_widths, is_loose
from vmshare_baselines.optimum.hindsight import is_solvable, solve_many
from vmshare_baselines.protocol import Purpose, play
from vmshare_baselines.tuner import Tuning
from vmshare_env import Episode, Scenario
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.demand.sessions import Sessions
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.outcomes import OptimalReturns, Outcome, packed_moves
from vmshare_train.evaluate.result_types import TrainingFacts, TuningFacts
from vmshare_train.learn.generalist.agent import Generalist
from vmshare_train.learn.run import Run
from vmshare_train.play.loading import BUILT_IN, baselines_of
from vmshare_train.play.player import Player
from vmshare_train.store import cache
from vmshare_train.store.identity import tuning_key

MAX_EPISODES = 10_000


class EvaluationSet:
    """The episodes that every agent of a comparison plays.

    Attributes:
        scenario: the market, on the split of its data that belongs to `purpose`.
        baselines: the names of the built-in agents that play them.
        exact: whether the optimum is solved exactly. If not, an upper bound stands in for it.
        episodes: how many there are.
        seed: the user's seed, which also picks the episodes that baselines are tuned on.
        first_seed: the environment's seed for the first episode. The others count up from it.
        purpose: whether the episodes are for testing or for tuning.
    """

    def __init__(
        self,
        scenario: Scenario,
        episodes: int | None,
        seed: int,
        purpose: Purpose = Purpose.TEST,
        baselines: Sequence[str] | None = None,
    ) -> None:
        self.scenario = purpose.scenario(scenario)
        self.baselines = list(baselines or baselines_of(scenario))
        self.exact = is_solvable(scenario)
        if episodes is None:
            episodes = 200 if self.exact else 50
        self.episodes = whole("episodes", episodes, 2, MAX_EPISODES)
        self.seed = whole("seed", seed, 0, MAX_SEED)
        self.first_seed = purpose.seed(seed)
        self.purpose = purpose
        self._uses_cache = cache.folder() is not None  # here, since a job may run on another machine
        self._days = 0  # how many days of a data file are played: 0 for generated demand
        if scenario.demand.recorded_days:
            self._days = min(len(scenario.demand.days_of(self.scenario.split)), self.episodes)
        if not self.exact:
            first_episode = next(purpose.episodes(self.scenario, seed, 1))
            curve_widths(first_episode)  # refuse now, not after the training

    def optimal_returns(self, on_episode: Callable[[], None] = lambda: None) -> OptimalReturns:
        """Solve each episode in hindsight, or read the cache. `on_episode` is called for each one solved."""
        solved = cache.cached(
            self.scenario,
            ["optimum", self.first_seed, self.episodes],
            lambda: self._solve(on_episode).to_json(),
            is_on=self._uses_cache,
            episodes=self.each_episode(),
        )
        return OptimalReturns.from_json(solved)

    def baseline(self, name: str, settings: Mapping[str, Any]) -> Outcome:
        """The outcome of a built-in agent with these settings. If it is tuned, the others are, for this scenario."""

        def played() -> dict[str, Any]:
            agent = BUILT_IN[name](self.scenario, self.seed, cache.folder() if self._uses_cache else None, **settings)
            record = play(self.scenario, agent.act, self.first_seed, self.episodes)
            return Outcome(record, _tuning(agent), moves=packed_moves(record)).to_json()

        key = ["baseline", name, repr(settings), self.seed, self.first_seed, self.episodes]
        return Outcome.from_json(cache.cached(self.scenario, key, played, is_on=self._uses_cache))

    def evaluate(self, agent: Any, episodes: int | None = None, env_stack: WrapperStack | None = None) -> Outcome:
        """Play a loaded agent on the episodes, or on the first few."""
        player = Player(agent, self.scenario, env_stack)
        record = player.play(self.first_seed, episodes or self.episodes)
        run = getattr(player.agent, "run", None)
        training = cast(TrainingFacts, asdict(run)) if isinstance(run, Run) else None
        return Outcome(
            record,
            _tuning(player.agent),
            training,
            player.action_selection,
            player.shaping,
            scores=scores_of(player.agent, curve_key(self.scenario)) if hasattr(player.agent, "vmshare_scores") else [],
            caveats=list(player.agent.caveats) if training or isinstance(player.agent, Generalist) else [],
            fork=player.forks,
            moves=packed_moves(record),
        )

    def caveats(self) -> list[str]:
        """What a reader of the scores must know."""
        caveats = []
        if not self.exact:
            caveats.append("The optimum is too large to solve: scores are shares of a proven upper bound on it.")
            if is_loose(self.scenario):
                caveats.append("The bound is loose: it allows every move, at the cheapest cost.")
        return caveats + self.data_caveats()

    def data_caveats(self) -> list[str]:
        """What a reader of any figure from these episodes must know."""
        demand = self.scenario.demand
        caveats = []
        if demand.caveat:
            caveats.append(demand.caveat)
        if self.in_sample:
            caveats.append("In-sample: no day of the file is held out, so training, tuning and testing share its data.")
        if self._days > 1 and isinstance(demand, Sessions) and demand.by_user:
            caveats.append(f"Intervals resample the {self._days} days that were played, which training saw too.")
        elif self._days > 1:
            caveats.append(f"Intervals resample the {self._days} held-out days or episodes that were played.")
        elif self._days:
            caveats.append("The test uses one day or episode of the file: intervals say nothing about others.")
        return caveats

    @property
    def in_sample(self) -> bool:
        """Whether no day of the data file is held out."""
        return bool(self._days) and not self.scenario.demand.held_out_days

    def each_episode(self) -> Iterator[Episode]:
        return self.purpose.episodes(self.scenario, self.seed, self.episodes)

    def _solve(self, on_episode: Callable[[], None]) -> OptimalReturns:
        days = []

        def episodes() -> Iterator[Episode]:
            for episode in self.each_episode():
                days.append(episode.day)
                yield episode

        plans = solve_many(episodes(), on_episode)
        revenue = np.zeros(self.scenario.horizon)
        for plan in plans:
            revenue += plan.revenue / self.episodes
        groups = np.array(days) if self._days > 1 else np.arange(self.episodes)
        return OptimalReturns(np.array([plan.value for plan in plans]), groups, revenue)


def curve_key(scenario: Scenario) -> str:
    """What a model knows the market of its `ScoreCallback` by."""
    return tuning_key(scenario, 2)


def scores_of(model: Any, market: str) -> list[list[float]]:
    """The curve that `ScoreCallback` left on a model, unless it is known to be of another market than this key's."""
    is_same = getattr(model, "vmshare_scores_market", market) == market
    return [list(point) for point in getattr(model, "vmshare_scores", ()) if is_same]


def _tuning(agent: Any) -> TuningFacts | None:
    tuning = getattr(agent, "tuning", None)
    if not isinstance(tuning, Tuning):
        return None
    record = cast(TuningFacts, asdict(tuning))
    record["grid"] = {name: list(map(_for_json, values)) for name, values in tuning.grid.items()}
    record["chosen"] = {name: _for_json(value) for name, value in tuning.chosen.items()}
    return record


def _for_json(value: Any) -> Any:
    """JSON has no infinity, and a user's grid may hold anything."""
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        return repr(value)
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value
