"""A user's learner: `train(env, seed)`, which returns an agent."""

import inspect
import pickle
import random
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_train.adapters.adapter import is_from_sb3
from vmshare_train.adapters.loading import load_agent
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.benchmarking.fingerprint import fingerprint
from vmshare_train.benchmarking.user_code import pickled
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.outcomes import Outcome
from vmshare_train.evaluation.result_types import TrainingFacts


@dataclass(frozen=True)
class Learner:
    """The function is kept pickled, so that each job starts from the same state. `sample` is how its agent plays."""

    code: bytes
    fingerprint: str
    sample: bool

    @classmethod
    def of(cls, name: str, function: Any, sample: bool) -> "Learner":
        if not takes(function, 2):
            raise ValueError(
                f"the agent {name!r} must be a learner, train(env, seed), not {function!r:.80}; "
                "an agent that is ready to play goes in `policies` (--policy)"
            )
        try:
            code = pickled(function)
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"the learner {name!r} cannot be sent to a worker ({error}): make that object inside the learner"
            ) from error
        return cls(code, fingerprint((name, function, sample)), sample)

    def train_and_test(self, eval_set: EvaluationSet, seed: int, folder: Path) -> Outcome:
        function = pickle.loads(self.code)
        scenario = Purpose.TRAIN.scenario(eval_set.scenario)
        env = gym.make(scenario.preset, **scenario.settings)
        env.reset(seed=Purpose.TRAIN.seed(seed))  # for a learner that does not seed it
        # Counted beneath the environment, since a model would bring a wrapper along to the test.
        markets = env.get_wrapper_attr("markets")
        counter = markets.step = _Counted(markets.step)
        _seed_libraries(seed)
        began = time.perf_counter()
        agent = function(env, seed)
        seconds = time.perf_counter() - began
        if agent is None:
            raise ValueError("the learner returned None: it must return the agent that it trained")

        model = agent
        while isinstance(model, Wrapped):
            model = model.agent
        caveats = _keep(model, folder)
        if self.sample:
            agent = Wrapped(agent, deterministic=False)
        outcome = eval_set.evaluate(load_agent(agent, eval_set.scenario, eval_set.seed))
        steps = int(getattr(model, "num_timesteps", counter.calls))
        if not (steps or outcome.training):
            caveats.append("Its training steps are given as 0: it took none in the environment that it was handed.")
        training = outcome.training or cast(TrainingFacts, {"steps": steps, "seconds": seconds, "curve": []})
        return replace(outcome, training=training, caveats=[*outcome.caveats, *caveats])


def takes(function: Any, arguments: int) -> bool:
    """Whether `function` can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


class _Counted:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.calls = 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self._function(*arguments)


def _seed_libraries(seed: int) -> None:
    """A job's result must not depend on the jobs that its worker did before."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


def _keep(model: Any, folder: Path) -> list[str]:
    """Store a Stable-Baselines3 model. A failure costs only a caveat, since the score is still good."""
    if not is_from_sb3(model, "base_class", "BaseAlgorithm"):
        return []
    folder.mkdir(parents=True, exist_ok=True)
    try:
        model.save(folder / "model.zip")
        if normalizer := model.get_vec_normalize_env():
            normalizer.save(folder / "vecnormalize.pkl")
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        (folder / "model.zip").unlink(missing_ok=True)
        return [f"Its model could not be stored: {error}"]
    return []
