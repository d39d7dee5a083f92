"""The jobs that train an agent, and those that play one that another job has trained."""

import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import gymnasium as gym

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import MixedMarkets, Scenario
from vmshare_train.adapters.loading import load_agent
from vmshare_train.adapters.training import is_sb3_model
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.outcomes import Outcome
from vmshare_train.evaluation.pipeline import Job
from vmshare_train.evaluation.result_types import TrainingFacts
from vmshare_train.io.randomness import seeded_generators
from vmshare_train.io.sharing import shareable
from vmshare_train.io.storage import read_json, write_json
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.shipped import load_policy

_OTHER_OUTCOMES = "transfers.json"


@dataclass(frozen=True, eq=False)
class RecipeJob(Job):
    """Trains a built-in learner on `origin`, and plays it."""

    recipe: Recipe
    origin: Scenario
    command: str

    def play_in(self, folder: Path, source: Path) -> Outcome:
        from vmshare_train.learning.training import train  # needs torch

        train(self.origin, self.recipe, folder, self.command)
        return self.eval_set.evaluate(load_policy(folder, self.eval_set.scenario))


@dataclass(frozen=True, eq=False)
class LearnerJob(Job):
    """Trains a user's learner on `origins`, and plays the agent that it returns.

    Attributes:
        code: the pickled function `train(env, seed)`, so that each job starts from the same state.
        seed: the learner's.
        sample: whether its agent samples actions, instead of taking the likeliest.
        origins: the markets that it trains on.
        other_sets: further markets to play, by name. A user's agent cannot be stored for their own jobs to play.
    """

    code: bytes
    seed: int
    sample: bool
    origins: Sequence[Scenario]
    other_sets: Mapping[str, EvaluationSet]

    def play_in(self, folder: Path, source: Path) -> Outcome:
        function = pickle.loads(self.code)
        env, counter = _counted_env([Purpose.TRAIN.scenario(scenario) for scenario in self.origins])
        env.reset(seed=Purpose.TRAIN.seed(self.seed))  # for a learner that does not seed it
        with seeded_generators(self.seed):
            began = time.perf_counter()
            agent = function(env, self.seed)
            seconds = time.perf_counter() - began
        if agent is None:
            raise ValueError("the learner returned None: it must return the agent that it trained")

        model = agent
        while isinstance(model, Wrapped):
            model = model.agent
        caveats = _save_model(model, folder) if is_sb3_model(model) else []
        steps = int(getattr(model, "num_timesteps", counter.calls))
        measured = cast(TrainingFacts, {"steps": steps, "seconds": seconds, "curve": []})
        if self.sample:
            agent = Wrapped(agent, deterministic=False)

        def outcome_on(eval_set: EvaluationSet) -> Outcome:
            outcome = eval_set.evaluate(load_agent(agent, eval_set.scenario, eval_set.seed))
            outcome.caveats += caveats
            if not (steps or outcome.training):
                outcome.caveats.append("Its training steps are given as 0: it took none in the environment it got.")
            return replace(outcome, training=outcome.training or measured)

        own = outcome_on(self.eval_set)
        if others := {name: outcome_on(eval_set).to_json() for name, eval_set in self.other_sets.items()}:
            write_json(folder / _OTHER_OUTCOMES, {"by_scenario": shareable(others)})
        return own


class TransferJob(Job):
    """Plays the policy that its source has trained, or fetches the outcome where the source has played it."""

    def play_in(self, folder: Path, source: Path) -> Outcome:
        if isinstance(self.source, LearnerJob):
            return Outcome.from_json(read_json(source / _OTHER_OUTCOMES)["by_scenario"][self.market])
        return self.eval_set.evaluate(load_policy(source, self.eval_set.scenario))


class _CallCounter:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.calls = 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self._function(*arguments)


def _counted_env(scenarios: Sequence[Scenario]) -> tuple[gym.Env[Any, Any], _CallCounter]:
    """An environment of the scenarios, and a counter of its steps. A counting wrapper would be copied into the test."""
    first, *others = scenarios
    env = MixedMarkets(scenarios) if others else gym.make(first.preset, **first.settings)
    stepped: Any = env if others else env.get_wrapper_attr("markets")
    stepped.step = _CallCounter(stepped.step)
    return env, stepped.step


def _save_model(model: Any, folder: Path) -> list[str]:
    """Save a Stable-Baselines3 model. A failure only returns a caveat, since the score is still valid."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        model.save(folder / "model.zip")
        if normalizer := model.get_vec_normalize_env():
            normalizer.save(folder / "vecnormalize.pkl")
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        (folder / "model.zip").unlink(missing_ok=True)
        return [f"Its model could not be stored: {error}"]
    return []
