"""A user's agents in a benchmark: learners, which are trained, and policies, which are ready to play."""

import inspect
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import gymnasium as gym

from vmshare_baselines import Agent
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import MixedMarkets
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.adapter import is_from_sb3
from vmshare_train.adapters.loading import errors_naming_agent, is_built_in, load_agent
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.benchmarking.fingerprint import fingerprint, identifying_state
from vmshare_train.benchmarking.user_code import pickled
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.outcomes import Outcome
from vmshare_train.evaluation.result_types import TrainingFacts
from vmshare_train.io.locks import contents
from vmshare_train.io.randomness import seeded_generators


@dataclass(frozen=True)
class Learner:
    """A user's function `train(env, seed)`, which returns an agent.

    Attributes:
        code: the pickled function, so that each job starts from the same state.
        fingerprint: the hash in its jobs' keys.
        sample: whether its agent samples actions, instead of taking the likeliest.
    """

    code: bytes
    fingerprint: str
    sample: bool

    @classmethod
    def of(cls, name: str, function: Any, sample: bool) -> "Learner":
        if not _accepts(function, 2) or (isinstance(function, type) and issubclass(function, Agent)):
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

    def train_and_test(
        self, scenarios: Sequence[Scenario], eval_sets: Sequence[EvaluationSet], seed: int, folder: Path
    ) -> list[Outcome]:
        """Train once on `scenarios`, save the model in `folder` where possible, and evaluate it on each set."""
        function = pickle.loads(self.code)
        env, counter = _counted_env([Purpose.TRAIN.scenario(scenario) for scenario in scenarios])
        env.reset(seed=Purpose.TRAIN.seed(seed))  # for a learner that does not seed it
        with seeded_generators(seed):
            began = time.perf_counter()
            agent = function(env, seed)
            seconds = time.perf_counter() - began
        if agent is None:
            raise ValueError("the learner returned None: it must return the agent that it trained")

        model = agent
        while isinstance(model, Wrapped):
            model = model.agent
        caveats = _save_model(model, folder)
        if self.sample:
            agent = Wrapped(agent, deterministic=False)
        outcomes = [one.evaluate(load_agent(agent, one.scenario, one.seed)) for one in eval_sets]
        steps = int(getattr(model, "num_timesteps", counter.calls))
        if not (steps or outcomes[0].training):
            caveats.append("Its training steps are given as 0: it took none in the environment that it was handed.")
        training = outcomes[0].training or cast(TrainingFacts, {"steps": steps, "seconds": seconds, "curve": []})
        return [replace(outcome, training=training, caveats=[*outcome.caveats, *caveats]) for outcome in outcomes]


@dataclass(frozen=True)
class Policy:
    """A loaded agent that needs no training. It plays in the caller's process, where its files and objects are."""

    agent: Any
    fingerprint: str
    env_stack: WrapperStack | None

    @classmethod
    def of(
        cls, name: str, given: Any, scenario: Scenario, seed: int, env_stack: WrapperStack | None = None
    ) -> "Policy":
        with errors_naming_agent(name):
            agent = load_agent(given, scenario, seed)
        if not hasattr(agent, "predict") and _accepts(agent, 2) and not _accepts(agent, 1):
            raise ValueError(f"the policy {name!r} takes two arguments: a learner goes in `agents` (--agent)")
        wrappers = env_stack.observation_changers() if env_stack else []
        return cls(agent, fingerprint((name, _stored_form(given) or agent, *wrappers)), env_stack)


def _stored_form(given: Any) -> Any:
    """What an agent's files hold and how it is wrapped, or None if it has no files."""
    if isinstance(given, Wrapped):
        inner = _stored_form(given.agent)
        return inner and identifying_state(given) | {"agent": inner}
    if not isinstance(given, str | Path) or is_built_in(given):
        return None
    path = Path(given)
    if path.is_dir():
        files = contents(path)
    elif path.is_file():
        files = [path, *sorted(path.parent.glob("*.pkl")), *sorted(path.parent.glob("*/vecnormalize.pkl"))]
    else:
        return None
    return [file.read_bytes() for file in files if file.is_file()]


def _accepts(function: Any, arguments: int) -> bool:
    """Whether `function` can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


class _CallCounter:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.calls = 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self._function(*arguments)


def _counted_env(scenarios: Sequence[Scenario]) -> tuple[gym.Env[Any, Any], _CallCounter]:
    """An environment of the scenarios, and a counter of its steps. A counting wrapper would be copied into the test."""
    stepped: Any
    env: gym.Env[Any, Any]
    if len(scenarios) > 1:
        env = stepped = MixedMarkets(scenarios)
    else:
        env = gym.make(scenarios[0].preset, **scenarios[0].settings)
        stepped = env.get_wrapper_attr("markets")
    stepped.step = _CallCounter(stepped.step)
    return env, stepped.step


def _save_model(model: Any, folder: Path) -> list[str]:
    """Save a Stable-Baselines3 model. A failure only returns a caveat, since the score is still valid."""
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
