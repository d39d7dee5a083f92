"""Seat an agent: find the inputs, masks and actions that it was trained with, or refuse it with the reason."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from vmshare_baselines import Agent
from vmshare_baselines.protocol.rollout import MAX_BATCH, EpisodeTotals, play
from vmshare_env import Scenario
from vmshare_env.model.station_view import view_size
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_train.adapters.acting import after, as_act, isolated_randomness, members
from vmshare_train.adapters.wrapped import as_wrapped
from vmshare_train.adapters.wrapped_batch import WrappedBatch, WrapperSetup

if TYPE_CHECKING:
    from vmshare_train.adapters.sb3.training_setup import TrainingSetup


class AgentAdapter:
    """How a resolved agent plays a scenario. `caveats` are doubts that its results must carry."""

    def __init__(self, loaded_agent: Any, scenario: Scenario, env_stack: WrapperStack | None = None) -> None:
        """`env_stack` is the environment that the user handed over, which hints at how they trained."""
        self._scenario = scenario
        self._given = given = as_wrapped(loaded_agent)
        self.agent = given.agent
        if not given.deterministic and isinstance(self.agent, Agent) and hasattr(self.agent, "sampling"):
            self.agent = self.agent.sampling()
        self.caveats: list[str] = []
        self.shaping = False
        self._with_masks = True
        self._staging = WrapperSetup(given.wrapper, given.vec_wrapper, given.per_station)
        self._is_told = bool(given.wrapper or given.vec_wrapper)
        with isolated_randomness(self.agent, 0):
            models = [member for member in members(self.agent) if is_from_sb3(member, "base_class", "BaseAlgorithm")]
            for model in models:
                self._bring_training(model)
            sample = self._staging.sample(scenario)
            _check_statistics(sample.layers)
            for member in members(self.agent):
                self._check_spaces(member, sample)
            for model in models:
                self._check_inputs(model, sample)
        self.transforms = sample.as_transforms()
        if isinstance(self.agent, Agent) and self.transforms is not None:
            self._with_masks = False  # it knows the rules of bare markets, and masks of K² entries take time
        is_live = any(model.env is not None for model in models)
        if env_stack and not (self._is_told or is_live or isinstance(self.agent, Agent)):
            self._doubt_wrappers_of(env_stack, sample)

    @property
    def manner(self) -> str | None:
        """Whether it is played "greedy" or "sampled", where that is ours to choose."""
        is_greedy = None
        if isinstance(self.agent, Agent):
            is_greedy = getattr(self.agent, "is_greedy", None)
        elif any(hasattr(member, "predict") for member in members(self.agent)):
            is_greedy = self._given.deterministic
        return {True: "greedy", False: "sampled", None: None}[is_greedy]

    def act(self) -> Any:
        """The agent in the form that the play loop calls: on bare markets, unless `transforms` is None."""
        act = as_act(self.agent, self._given.deterministic, self._with_masks)
        return after(self.transforms, act) if self.transforms else act

    def play(self, first_seed: int, episodes: int) -> EpisodeTotals:
        # A plain function has no `state`, so it gets each episode's observations in one unbroken run.
        widest = MAX_BATCH if all(hasattr(member, "predict") for member in members(self.agent)) else 1
        with isolated_randomness(self.agent, first_seed):
            if self.transforms is not None:
                return play(self._scenario, self.act(), first_seed, episodes, widest)
            widest = self._staging.markets(self._scenario) or widest
            return play(self._scenario, self.act(), first_seed, episodes, widest, self._staging)

    def _bring_training(self, model: Any) -> None:
        from vmshare_train.adapters.sb3.training_setup import training_setup_of

        training = training_setup_of(model, self._scenario)
        self.shaping |= training.shaping
        self.caveats += training.caveats
        if training.unreachable and not self._is_told:
            raise ValueError(
                f"its training wrappers ({', '.join(training.unreachable)}) are in other processes: "
                "give them as Wrapped(model, wrapper)"
            )
        if model is not self.agent:
            if not self._is_told and (training.wrapper or training.vec_wrapper or training.normalizer):
                raise ValueError("stations' agents that differ cannot each bring wrappers: give them in Wrapped")
            return
        as_told = self._staging
        inferred = replace(as_told, wrapper=as_told.wrapper or training.wrapper)
        if as_told.vec_wrapper is None:
            inferred = replace(inferred, vec_wrapper=training.vec_wrapper, width=training.width)
        # What the user gave at one level may already stand for both.
        if self._is_told and not self._fits(model, inferred):
            inferred = as_told
        self._staging = self._with_normalizer(inferred, training)

    def _fits(self, model: Any, staging: WrapperSetup) -> bool:
        try:
            return _shape(staging.sample(self._scenario).observation_space) == _shape(model.observation_space)
        except AssertionError:  # how Stable-Baselines3's wrappers refuse a shape
            return False

    def _with_normalizer(self, staging: WrapperSetup, training: "TrainingSetup") -> WrapperSetup:
        """Add the model's `VecNormalize` if it is not there yet: on top, or beneath wrappers that change the shape."""
        normalizer = training.normalizer
        if normalizer is None:
            return staging
        sample = staging.sample(self._scenario)
        if any(layer.name == "VecNormalize" for layer in sample.layers):
            return staging
        others = staging.vec_wrapper or (lambda envs: envs)
        if sample.observation_space.shape == training.normalizer_shape:
            return replace(staging, vec_wrapper=lambda envs: normalizer(others(envs)))
        if (
            replace(staging, vec_wrapper=None).sample(self._scenario).observation_space.shape
            == training.normalizer_shape
        ):
            return replace(staging, vec_wrapper=lambda envs: others(normalizer(envs)))
        return staging  # the shapes differ, which the check of spaces reports

    def _check_spaces(self, agent: Any, stage: WrappedBatch) -> None:
        advice = "if it was trained under wrappers, bring them with Wrapped"
        seen = getattr(agent, "observation_space", None)
        if isinstance(seen, gym.Space) and _shape(seen) != _shape(stage.observation_space):
            if seen.shape == (view_size(self._scenario),) and not self._given.per_station:
                advice = "if it was trained on the PettingZoo form, give Wrapped(model, per_station=True)"
            shapes = f"of shape {_shape(seen)}, but this scenario's have {_shape(stage.observation_space)}"
            raise ValueError(f"the model takes observations {shapes}; {advice}")
        # A model that never took a step in its environment has no training from which to bring another action space.
        is_untrained = getattr(agent, "num_timesteps", None) == 0 and not (self._is_told or self._given.per_station)
        offered = self._scenario.actions.space() if is_untrained else stage.action_space
        chosen = getattr(agent, "action_space", None)
        if isinstance(chosen, gym.Space) and chosen != offered:
            raise ValueError(f"the model acts in {chosen}, but this scenario takes {offered}; {advice}")
        is_sb3 = is_from_sb3(agent, "base_class", "BaseAlgorithm") or is_from_sb3(agent, "policies", "BasePolicy")
        if is_sb3 and seen != stage.observation_space:
            self.caveats.append(f"Its observations had other bounds in training than in this test; {advice}.")

    def _doubt_wrappers_of(self, env_stack: WrapperStack, stage: WrappedBatch) -> None:
        brought = [layer.name for layer in stage.layers]
        if missing := [name for name in env_stack.named(Role.OBSERVATION) if name not in brought]:
            self.caveats.append(
                f"It is played without the environment's wrappers ({', '.join(missing)}), on raw observations. "
                "If it needs them, bring them with Wrapped."
            )

    def _check_inputs(self, model: Any, stage: WrappedBatch) -> None:
        from vmshare_train.adapters.sb3.inspection import trained_without_masks
        from vmshare_train.adapters.sb3.training_setup import check_inputs

        self.caveats += check_inputs(model, self._scenario, stage.layers, self._is_told)
        self._with_masks = not trained_without_masks(model, self._scenario)


def _check_statistics(layers: list[Layer]) -> None:
    for layer in layers:
        statistics = vars(layer.wrapper).get("obs_rms") if layer.role is Role.OBSERVATION else None
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        if any(getattr(part, "count", 1) < 1 for part in parts):
            raise ValueError(
                f"its {layer.name} has no statistics to normalise by: pass the live model, "
                "or a wrapper that restores those of its training"
            )


def is_from_sb3(agent: Any, module: str, kind: str) -> bool:
    """Without importing Stable-Baselines3: if it is not loaded, no agent comes from it."""
    loaded = sys.modules.get(f"stable_baselines3.common.{module}")
    return loaded is not None and isinstance(agent, getattr(loaded, kind))


def _shape(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _shape(part) for key, part in space.items()}
    return space.shape
