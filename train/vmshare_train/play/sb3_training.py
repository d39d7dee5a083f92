"""Work out how a Stable-Baselines3 model was trained, from the environment that it holds or else from the model."""

from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import Scenario
from vmshare_env.model.space_note import Note, note_for, note_on
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack, is_remote
from vmshare_env.wrappers import ShapedReward
from vmshare_train.play import sb3_inspection
from vmshare_train.play.batch import WrappedBatch, Wrappers
from vmshare_train.play.sb3_wrappers import WrapperCopier, fits_any_width, is_needed
from vmshare_train.play.sb3_zips import STATISTICS, saved_normalizer
from vmshare_train.play.training import (
    AIDS,
    Training,
    check_layout,
    check_statistics,
    logged,
    observations_seen,
    shape_of,
    with_aids,
)
from vmshare_train.play.wrapped import Wrapper

_ALTERING = Role.OBSERVATION, Role.DYNAMICS
_CLOCKS = {"TimeFeatureWrapper", "TimeAwareObservation"}
_NAME_IT = "Wrapped(model, vec_wrapper=lambda envs: VecNormalize.load(path, envs))"


class ModelTraining(Training):
    """The training of a model that is live, loaded or read from a zip."""

    def __init__(self, model: Any, scenario: Scenario, given: Wrappers, env_stack: WrapperStack | None) -> None:
        self._copies = [] if model.env is None else WrapperStack.of_copies(model.env)
        self._stack = max(self._copies, key=partial(_likeness, scenario), default=None)
        # `load` and `set_env` clear the last observations unless asked not to, and only `learn` makes a logger.
        self._is_live = (
            bool(self._copies) and sb3_inspection.last_inputs(model) is not None and "_logger" in vars(model)
        )
        super().__init__(model, scenario, given, env_stack)
        if not self.note and isinstance(market := getattr(model.policy, "scenario", None), Scenario):
            check_layout(note_for(market), scenario)  # a released `StationPolicy`
        self.shaping = self._had_shaping()
        self.had_masks = not sb3_inspection.trained_without_masks(model, scenario)
        # Its space tells whether it needs our wrappers, and an environment of its own replaces the user's.
        self.wanted = [name for name in self.wanted if name not in AIDS.values() and not self._copies]

    def read_note(self) -> Note | None:
        return (self._stack and self._is_live and note_on(self._stack.base)) or note_on(self.agent)

    def wrappers(self) -> Wrappers:
        """Those that were given, and the others from its training."""
        given = self.given
        wrappers = replace(given, wrapper=given.wrapper or self._gymnasium_wrapper())
        if given.vec_wrapper is None:
            self._check_held_normalizer()
            wrappers = self._with_vector_wrappers(wrappers)
        # The user's `wrapper` may already do the work of the model's vector wrappers, or the reverse.
        if self.is_explicit and not self._has_its_shape(wrappers):
            wrappers = given
        return self._with_normalizer(wrappers)

    def check_inputs(self, layers: list[Layer]) -> None:
        """Refuse `layers` if the model was evidently trained under others, or its normaliser is lost."""
        model = self.agent
        if self.is_explicit or not self._is_live:
            check_statistics(layers, model.num_timesteps, model.n_envs)
        names = [layer.name for layer in layers if layer.role in _ALTERING]
        normalizers = [layer.wrapper for layer in layers if isinstance(layer.wrapper, VecNormalize)]
        if was_normalised := sb3_inspection.was_normalised(model):
            is_lost = not any(one.norm_obs or (self.is_explicit and names) for one in normalizers)
        else:
            may_be = was_normalised is None and sb3_inspection.surely_had_vec_normalize(model)
            is_lost = may_be and not (normalizers or model.get_vec_normalize_env())
        fits = sb3_inspection.last_inputs_fit(model, self.scenario, names) if names or not self.is_explicit else None
        if is_lost and not fits:
            raise ValueError(
                f"it was trained under a VecNormalize, and none is known to be its own. Save {STATISTICS} beside the "
                f"zip when you save the model, or put it in a folder named after the zip, or give {_NAME_IT}"
            )
        if fits is False:
            raise ValueError(
                "it was trained on other columns, or on changed or normalised observations, by wrappers that it does "
                "not hold: give them as Wrapped(model, wrapper)"
            )

    def _gymnasium_wrapper(self) -> Wrapper | None:
        """A copy of the wrappers of the environment that it holds, or else those that the model shows."""
        stack = self._stack
        if stack is None:
            return sb3_inspection.recognised_wrapper(self.agent, self.scenario)
        own = getattr(stack.base, "__dict__", {})
        names = stack.named(*_ALTERING)
        steps = stack.step_limit() or own.get("scenario", self.scenario).steps
        if any(other.named(*_ALTERING) != names for other in self._copies):
            raise _must_be_given("the copies of its training environment have different wrappers")
        if steps != self.scenario.steps and _CLOCKS.intersection(names):
            lengths = f"episodes of {steps} steps, and these have {self.scenario.steps}"
            raise _must_be_given(f"its time feature was made for {lengths}")
        if own.get("scaled") or own.get("context"):
            return partial(with_aids, own["scaled"], own["context"])
        layers = [layer for layer in stack.layers if not layer.is_batched]
        altering = [layer.name for layer in layers if layer.role in _ALTERING]
        if altering and not is_remote(stack.base):
            return WrapperCopier(layers, stack.base)
        wrapper = sb3_inspection.recognised_wrapper(self.agent, self.scenario)
        if altering and not (wrapper and altering == WrapperStack.of(wrapper(self.scenario.make())).named(*_ALTERING)):
            raise _must_be_given(f"its training wrappers ({', '.join(altering)}) are in other processes")
        return wrapper

    def _with_vector_wrappers(self, wrappers: Wrappers) -> Wrappers:
        layers = [layer for layer in self._stack.layers if layer.is_batched] if self._stack else []
        if not (needed := list(filter(is_needed, layers))):
            return wrappers
        width = None if all(map(fits_any_width, needed)) else self.agent.env.num_envs
        return replace(wrappers, vec_wrapper=WrapperCopier(layers, vars(layers[-1].wrapper)["venv"]), width=width)

    def _has_its_shape(self, wrappers: Wrappers) -> bool:
        try:
            space = WrappedBatch(wrappers, self.scenario).observation_space
        except AssertionError:  # how Stable-Baselines3's wrappers refuse a shape
            return False
        return shape_of(space) == shape_of(self.agent.observation_space)

    def _with_normalizer(self, wrappers: Wrappers) -> Wrappers:
        """Add its own on top, or beneath wrappers that change the shape. If it fits neither, a later check refuses."""
        example = WrappedBatch(wrappers, self.scenario)
        if any(isinstance(layer.wrapper, VecNormalize) for layer in example.layers):
            return wrappers
        held = self.agent.get_vec_normalize_env()
        normalizer = (held if held.norm_obs else None) if held else saved_normalizer(self.agent)[0]
        if normalizer is None:
            return wrappers
        self._check_held_normalizer()
        normalize = WrapperCopier([Layer("VecNormalize", Role.OBSERVATION, normalizer, True)], object())
        others = wrappers.vec_wrapper or (lambda envs: envs)
        shape = normalizer.observation_space.shape
        if example.observation_space.shape == shape:
            return replace(wrappers, vec_wrapper=lambda envs: normalize(others(envs)))
        if WrappedBatch(replace(wrappers, vec_wrapper=None), self.scenario).observation_space.shape == shape:
            return replace(wrappers, vec_wrapper=lambda envs: others(normalize(envs)))
        return wrappers

    def _check_held_normalizer(self) -> None:
        """Refuse a `VecNormalize` that the model was put on after its training, unless that has seen the training."""
        model = self.agent
        normalizer = model.get_vec_normalize_env()
        if not (normalizer and normalizer.norm_obs and model.num_timesteps):
            return
        if self._is_live and (normalizer.old_reward.size > 0 or sb3_inspection.were_saved_together(model, normalizer)):
            return
        if sb3_inspection.last_unnormalised(model) is None:
            raise ValueError("it was trained without the VecNormalize that it now holds: load it without that")
        if (seen := observations_seen(normalizer)) < model.num_timesteps:
            raise ValueError(
                f"its VecNormalize has seen {seen:,.0f} observations, so is not that of its {model.num_timesteps:,} "
                f"steps of training: load it onto that one, or give {_NAME_IT}"
            )

    def _had_shaping(self) -> bool | None:
        marks = logged(self.agent, "shaped")  # by `make_vec_env`
        if True in marks:
            return True
        if not self._copies or (self.agent.num_timesteps and not self._is_live):
            return False if marks == {False} else None
        layers = [layer for stack in self._copies for layer in stack.layers]
        base = self._copies[0].base
        own = getattr(base, "__dict__", {})
        if own.get("shaping") is not None or any(map(_shapes, layers)):
            return True
        is_ours = "scenario" in own or is_remote(base)
        return False if is_ours and not any(map(_may_change_rewards, layers)) else None


def _likeness(scenario: Scenario, stack: WrapperStack) -> list[bool]:
    """How much a copy's market is like `scenario`."""
    trained = getattr(stack.base, "scenario", None)
    names = "columns", "steps", "vms", "bid_scale", "preset"
    return [getattr(trained, name, None) == getattr(scenario, name) for name in names]


def _must_be_given(reason: str) -> ValueError:
    return ValueError(f"{reason}: give the ones to play under as Wrapped(model, wrapper)")


def _shapes(layer: Layer) -> bool:
    return layer.name == "ShapedReward" or isinstance(layer.wrapper, ShapedReward)


def _may_change_rewards(layer: Layer) -> bool:
    step = getattr(type(layer.wrapper), "step", None)
    return layer.role is Role.DYNAMICS and step not in (gym.Wrapper.step, gym.ActionWrapper.step)
