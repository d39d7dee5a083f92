"""Train a policy, with checkpoints and a learning curve on tuning episodes."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter, Logger, TensorBoardOutputFormat
from torch import nn

from vmshare_baselines.protocol import Purpose, affordable_episodes, play
from vmshare_env import Scenario
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.run import RESUMED, Run, trained_days
from vmshare_train.learn.stored_policy import RunPolicy, is_finite, load_optimizer, load_weights, save_checkpoint
from vmshare_train.learn.threads import one_thread
from vmshare_train.learn.trainers import FviTrainer, Sb3Trainer
from vmshare_train.store.files import writing
from vmshare_train.store.identity import TUNING_SEED, describe, tuning_key
from vmshare_train.store.migration import is_same_market, is_same_tuning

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


_CURVE_POINTS = 50
_CHECKPOINT_SECONDS = 20
_HUGE_WEIGHT = 1e6  # weights past this can overflow a network's outputs while they are still finite themselves


class DivergedError(ValueError):
    """The network's numbers are no longer finite."""


def train(
    scenario: Scenario,
    recipe: Recipe,
    folder: Path,
    command: str = "",
    resume: bool = False,
    on_steps: Callable[[int], None] = lambda steps: None,
) -> Run:
    """Train a policy, and store it. On an interrupt the policy so far is stored first.

    Args:
        scenario: the market to train in.
        recipe: the learner and its hyperparameters.
        folder: where the run is stored.
        command: the command line to record in the run.
        resume: whether to go on from the run in `folder`.
        on_steps: called after each step of the environments, with the total of steps so far.

    Raises:
        DivergedError: if the network's numbers are no longer finite. Such a network is never stored.
    """
    run = Run(describe(scenario), recipe.going_on_from(0), command)
    stored = Run.read(folder) if resume else None
    if stored:
        scenario = stored.as_made(scenario)
        _check_same(stored, scenario, recipe, folder)
        steps = recipe.hyper["steps"]
        if steps <= stored.steps:
            return stored
        recipe = stored.recipe.going_on_from(stored.steps).with_options(hyper={"steps": steps})
        run = dataclasses.replace(stored, recipe=recipe, command=stored.command + RESUMED + command)
    run.columns = list(scenario.columns)
    run.trained_days = trained_days(scenario.demand)
    run.recipe.check(scenario)
    with one_thread():
        training = _Training(run, scenario, folder, on_steps)
        if stored:
            training.load(with_optimizer=stored.recipe.network == run.recipe.network)
        training.complete()
    return run


def _check_same(stored: Run, scenario: Scenario, recipe: Recipe, folder: Path) -> None:
    """Refuse to resume with other settings. Only the number of steps may change."""
    old, new = (_flat(one.going_on_from(0)) for one in (stored.recipe, recipe))
    if not is_same_market(stored.scenario, scenario):
        for settings, record in (old, stored.scenario), (new, describe(scenario)):
            settings |= {"id": record["id"], **record["settings"], "split": None}
        if old == new and "key" in stored.scenario:
            raise ValueError(f"cannot resume {folder}: it trained on other data or code")
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) != new.get(name):
            raise ValueError(f"cannot resume {folder}: it has {name}={old.get(name)}, not {new.get(name)}")
    if recipe.hyper["steps"] < min(stored.steps, stored.recipe.hyper["steps"]):
        raise ValueError(f"cannot resume {folder}: it has {stored.steps:,} steps already, so ask for more")


def _flat(recipe: Recipe) -> dict[str, Any]:
    return {**recipe.hyper, "algorithm": recipe.algorithm, "network": recipe.network, "seed": recipe.seed, "steps": 0}


class _Training:
    """Runs a trainer, keeps the run's steps, time and learning curves up to date, and stores checkpoints."""

    def __init__(self, run: Run, scenario: Scenario, folder: Path, on_steps: Callable[[int], None]) -> None:
        self._run = run
        self._folder = folder
        self._on_steps = on_steps
        self._tuning_curve = TuningCurveRecorder(run, scenario)
        scenario = Purpose.TRAIN.scenario(scenario)
        if run.recipe.network != "mlp":
            scenario = scenario.replace(actions="pair")  # the same moves and weights, with far smaller masks
        seed = Purpose.TRAIN.seed(run.recipe.seed) + run.steps  # a resumed run goes on with new episodes
        kind = FviTrainer if run.recipe.is_fvi else Sb3Trainer
        self._trainer = kind(scenario, run.recipe, seed)
        self._stored_steps: int | None = None
        self._saved = time.perf_counter()
        self._began = self._saved - run.seconds
        self._point_steps = run.steps
        self._point_reward = 0.0

    def load(self, with_optimizer: bool) -> None:
        load_weights(self._folder, self._trainer.policy)
        if with_optimizer:
            load_optimizer(self._folder, self._trainer.optimizer)
        self._stored_steps = self._run.steps

    def complete(self) -> None:
        policy = self._trainer.policy
        self._logger = Logger(None, _curve_writers(self._folder / "tensorboard"))
        try:
            self._tuning_curve.add_if_due(policy)
            self._trainer.learn(self._run.steps, self._logger, self._on_step)
            self._check_finite()
            self._tuning_curve.add(policy)
            self._logger.dump(self._run.steps)
            self._save()
        except KeyboardInterrupt:
            self._save()
            raise
        except SystemError as error:  # what an interrupt becomes if it lands in a call of a compiled kernel
            if not isinstance(error.__cause__, KeyboardInterrupt):
                raise
            self._save()
            raise error.__cause__ from None
        except (ValueError, RuntimeError) as error:
            if all(weights.abs().max() < _HUGE_WEIGHT for weights in policy.parameters()):
                raise
            raise self._divergence() from error
        finally:
            self._logger.close()

    def _on_step(self, steps: int) -> None:
        run = self._run
        now = time.perf_counter()
        run.steps = steps
        run.seconds = now - self._began
        self._on_steps(steps)
        if steps - self._point_steps >= run.recipe.hyper["steps"] / _CURVE_POINTS:
            self._check_finite()  # a DQN would play on
            self._add_point()
            self._tuning_curve.add_if_due(self._trainer.policy)
        if now - self._saved > _CHECKPOINT_SECONDS:
            self._save()
            self._saved = now

    def _add_point(self) -> None:
        """Extend the curve by the mean return since its last point."""
        env = self._trainer.env
        steps = self._run.steps - self._point_steps
        mean_return = (env.true_reward - self._point_reward) / steps * env.scenario.steps
        self._run.curve.append((self._run.steps, float(mean_return)))
        self._logger.record("rollout/ep_rew_mean", mean_return)  # until whole episodes have ended
        self._point_steps = self._run.steps
        self._point_reward = env.true_reward

    def _save(self) -> None:
        self._check_finite()
        save_checkpoint(self._folder, self._run, self._trainer.policy, self._trainer.optimizer)
        self._stored_steps = self._run.steps

    def _check_finite(self) -> None:
        if not is_finite(self._trainer.policy, self._trainer.optimizer):
            raise self._divergence()

    def _divergence(self) -> DivergedError:
        kept = "Nothing was stored"
        if self._stored_steps is not None:
            kept = f"The last good checkpoint, of {self._stored_steps:,} steps, is kept"
        rate = self._run.recipe.hyper["learning_rate"]
        return DivergedError(
            f"the training diverged by step {self._run.steps:,}: the network's numbers are no longer finite. "
            f"{kept}. Try a learning_rate below {rate:g}"
        )


def _curve_writers(folder: Path) -> list[KVWriter]:
    try:
        str(folder).encode()
    except UnicodeEncodeError:
        warnings.warn(f"TensorBoard cannot write in {folder}, which is not UTF-8: see run.json's curve", stacklevel=3)
        return []
    with writing(folder):
        return [_TensorBoard(folder)]


class _TensorBoard(TensorBoardOutputFormat):
    """A TensorBoard writer whose errors, such as a full disk, name the folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(str(folder))
        self._folder = folder

    def write(self, *arguments: Any, **keywords: Any) -> None:
        with writing(self._folder):
            super().write(*arguments, **keywords)

    def close(self) -> None:
        with writing(self._folder):
            super().close()
