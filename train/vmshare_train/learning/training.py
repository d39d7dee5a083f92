"""Train a policy, with checkpoints."""

import dataclasses
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger, TensorBoardOutputFormat

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Floats
from vmshare_env.model.scenario import Scenario
from vmshare_train.io.scenario_record import describe
from vmshare_train.io.storage import writing
from vmshare_train.learning.checkpoints import is_finite, load_optimizer, load_weights, save_checkpoint
from vmshare_train.learning.envs.vec_env import VMShareVecEnv
from vmshare_train.learning.memory import check_training_fits
from vmshare_train.learning.model import build_model
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import RESUMED, Run, trained_days
from vmshare_train.learning.sb3.money import unit_of
from vmshare_train.learning.threads import one_thread
from vmshare_train.learning.tuning_curve import TuningCurveRecorder

_CURVE_POINTS = 50
_CHECKPOINT_SECONDS = 20
_RATE_AFTER_FITTING = 0.1  # PPO's gradients are noisy, and would undo a fit at the full rate
# How torch refuses a network's outputs, or a step, that overflowed while the weights are still finite.
_OVERFLOW = re.compile(r"invalid values.*\b(nan|inf)\b|probability tensor contains|without overflow", re.DOTALL)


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
    stored = Run.read(folder) if resume else None
    if stored:
        scenario = stored.as_made(scenario)
    run = Run(describe(scenario), recipe, command, columns=list(scenario.columns))
    if stored:
        run = _continued(stored, run, folder)
    run.trained_days = trained_days(scenario.demand)
    check_training_fits(recipe, scenario)
    hyper = recipe.hyper
    tuning_curve = TuningCurveRecorder(run, scenario)
    scenario = Purpose.TRAIN.scenario(scenario)
    if recipe.learner.shares_weights:
        scenario = scenario.replace(actions="pair")  # the same moves and weights, with far smaller masks
    # A resumed run goes on with new episodes.
    seed = Purpose.TRAIN.seed(recipe.seed) + run.steps
    with one_thread():
        env = _TrainingEnv(
            scenario, hyper["n_envs"], hyper["gamma"], hyper["shaping"], unit_of(scenario, recipe.typical_money)
        )
        last_fitted = recipe.fitted_steps
        rate = hyper["learning_rate"] * (_RATE_AFTER_FITTING if last_fitted else 1)
        model = build_model(recipe, env, lambda left: rate * max(left, 0), seed % 2**32)
        env.seed(seed)
        if resume:
            load_weights(folder, model.policy)
            load_optimizer(folder, model.policy)
            model.num_timesteps = run.steps
        model.set_logger(Logger(None, _curve_writers(folder / "tensorboard")))
        recorder = _Recorder(run, env, folder, on_steps, resume, tuning_curve)
        recorder.init_callback(model)
        try:
            tuning_curve.add_if_due(model.policy)
            if run.steps < last_fitted:
                recipe.learner.fit(model, hyper, seed, last_fitted, recorder.on_fitted_step)
            model.learn(max(hyper["steps"] - run.steps, 0), recorder, reset_num_timesteps=False)
            recorder.save()
        except KeyboardInterrupt:
            recorder.save()
            raise
        except SystemError as error:  # what an interrupt becomes if it lands in a call of a compiled kernel
            if not isinstance(error.__cause__, KeyboardInterrupt):
                raise
            recorder.save()
            raise error.__cause__ from None
        except (ValueError, RuntimeError) as error:
            if not isinstance(error, DivergedError) and (_OVERFLOW.search(str(error)) or not is_finite(model.policy)):
                raise recorder.divergence() from error
            raise
        finally:
            model.logger.close()
    return run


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


def _continued(stored: Run, asked: Run, folder: Path) -> Run:
    """The stored run, which only a new number of steps may change."""
    old = _flat_settings(stored)
    new = _flat_settings(asked)
    for name in sorted((old.keys() | new.keys()) - {"steps", "hyper", "settings", "summary"}):
        if old.get(name) != new.get(name):
            raise ValueError(f"cannot resume {folder}: it has {name}={old.get(name)}, not {new.get(name)}")
    if asked.recipe.hyper["steps"] < min(stored.steps, stored.recipe.hyper["steps"]):
        raise ValueError(f"cannot resume {folder}: it has {stored.steps:,} steps already, so ask for more")
    return dataclasses.replace(stored, recipe=asked.recipe, command=stored.command + RESUMED + asked.command)


def _flat_settings(run: Run) -> dict[str, Any]:
    return {**run.scenario, **run.scenario["settings"], **dataclasses.asdict(run.recipe), **run.recipe.hyper}


class _TrainingEnv(VMShareVecEnv):
    """Scales rewards so that the same learning rates suit any market. For speed, its `info`s are empty."""

    def __init__(self, scenario: Scenario, n_envs: int, gamma: float, shaping: bool, unit: float) -> None:
        super().__init__(scenario, n_envs, shaping=gamma if shaping else None, staggered=True)
        self.true_reward = 0.0  # summed over all steps so far
        self._reward_scale = max(1 - gamma, 1 / scenario.horizon) / unit

    def paid(self, true_rewards: Floats) -> Floats:
        self.true_reward += true_rewards.sum()
        return super().paid(true_rewards) * self._reward_scale

    def step_infos(self) -> list[dict[str, Any]]:
        return [{} for _ in range(self.num_envs)]


class _Recorder(BaseCallback):
    """Keeps the run's steps, time and learning curve up to date, and stores checkpoints."""

    def __init__(
        self,
        run: Run,
        env: _TrainingEnv,
        folder: Path,
        on_steps: Callable[[int], None],
        is_stored: bool,
        tuning_curve: TuningCurveRecorder,
    ) -> None:
        super().__init__()
        self._run = run
        self._env = env
        self._folder = folder
        self._on_steps = on_steps
        self._tuning_curve = tuning_curve
        self._stored_steps = run.steps if is_stored else None
        self._saved = time.perf_counter()
        self._began = self._saved - run.seconds
        self._point_steps = run.steps
        self._point_reward = 0.0

    def save(self) -> None:
        self._check_finite()
        save_checkpoint(self._folder, self._run, self.model.policy)
        self._stored_steps = self._run.steps

    def divergence(self) -> DivergedError:
        kept = "Nothing was stored"
        if self._stored_steps is not None:
            kept = f"The last good checkpoint, of {self._stored_steps:,} steps, is kept"
        rate = self._run.recipe.hyper["learning_rate"]
        return DivergedError(
            f"the training diverged by step {self._run.steps:,}: the network's numbers are no longer finite. "
            f"{kept}. Try a learning_rate below {rate:g}"
        )

    def on_fitted_step(self) -> None:
        self.on_step()
        if self.logger.name_to_value:
            self.logger.dump(self.num_timesteps)

    def _check_finite(self) -> None:
        if not is_finite(self.model.policy):
            raise self.divergence()

    def _on_step(self) -> bool:
        run = self._run
        now = time.perf_counter()
        run.steps = self.num_timesteps
        run.seconds = now - self._began
        self._on_steps(run.steps)
        if run.steps - self._point_steps >= run.recipe.hyper["steps"] / _CURVE_POINTS:
            self._check_finite()  # a DQN would play on
            self._add_point()
            self._tuning_curve.add_if_due(self.model.policy)
        if now - self._saved > _CHECKPOINT_SECONDS:
            self.save()
            self._saved = now
        return True

    def _add_point(self) -> None:
        """Extend the curve by the mean return since its last point."""
        steps = self._run.steps - self._point_steps
        reward = self._env.true_reward - self._point_reward
        mean_return = reward / steps * self._env.scenario.steps
        self._run.curve.append((self._run.steps, float(mean_return)))
        self.logger.record("rollout/ep_rew_mean", mean_return)  # until whole episodes have ended
        self._point_steps = self._run.steps
        self._point_reward = self._env.true_reward

    def _on_training_end(self) -> None:
        self._check_finite()
        self._tuning_curve.add(self.model.policy)
        self.logger.dump(self.num_timesteps)
