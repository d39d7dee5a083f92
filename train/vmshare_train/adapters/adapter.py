"""Find the wrappers, masks and actions that an agent was trained with, or refuse it with the reason."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from vmshare_baselines import Agent
from vmshare_baselines.protocol.rollout import MAX_BATCH, EpisodeTotals, play
from vmshare_env import Scenario
from vmshare_env.model.space_note import Note, note_for, note_on
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters import inputs, trained_market
from vmshare_train.adapters.acting import (
    after,
    as_act,
    check_playable,
    isolated_randomness,
    members,
    options_of,
    plays_batches,
)
from vmshare_train.adapters.wrapped import as_wrapped
from vmshare_train.adapters.wrapped_batch import WrappedBatch, WrapperSetup
from vmshare_train.learning.run import Run

if TYPE_CHECKING:
    from vmshare_train.adapters.sb3.training_setup import TrainingSetup

_POLICIES_WITHOUT_DISTRIBUTION = ("DQNPolicy", "QRDQNPolicy", "TD3Policy", "ARSPolicy")


class AgentAdapter:
    """Plays a loaded agent on a scenario, with the inputs that it had in training.

    Attributes:
        agent: the agent, without any `Wrapped` around it.
        shaping: whether it was trained on shaped rewards, or None if that is unknown.
        transforms: its wrappers as functions of observations, or None if it needs wrapped environments.
    """

    def __init__(self, loaded_agent: Any, scenario: Scenario, env_stack: WrapperStack | None = None) -> None:
        """`env_stack` holds the wrappers of the environment that the user gave, which the agent may need."""
        self._scenario = scenario
        self._given = given = as_wrapped(loaded_agent)
        self.agent = given.agent
        if not given.deterministic and isinstance(self.agent, Agent) and hasattr(self.agent, "sampling"):
            self.agent = self.agent.sampling()
        check_playable(self.agent, given.per_station)
        self._shapings = {id(member): _own_shaping(member) for member in members(self.agent)}
        self._trainings: dict[int, TrainingSetup] = {}  # of the Stable-Baselines3 models
        self._with_masks = True
        self._setup = WrapperSetup(given.wrapper, given.vec_wrapper, given.per_station)
        self._is_explicit = bool(given.wrapper or given.vec_wrapper)  # the user gave the wrappers
        with isolated_randomness(self.agent, 0):
            for member in members(self.agent):
                self._read_training(member)
            wanted = self._adopt_env_wrappers(env_stack) if env_stack else []
            example = self._setup.example(scenario)
            self._check(example, wanted)
            self._in_own_unit = trained_market.in_unit(scenario, self._unit_of_money(example))
            if self._in_own_unit is not scenario:
                example = self._setup.example(self._in_own_unit)
        self.transforms = example.as_transforms()
        if self.transforms is not None and self._in_own_unit is not scenario:
            factors = trained_market.conversion(scenario, self._in_own_unit.max_bid)
            self.transforms.insert(0, partial(np.multiply, factors))
        if isinstance(self.agent, Agent) and self.transforms is not None:
            self._with_masks = False  # an `Agent` knows the legal moves itself, and masks of K² entries take time

    @property
    def setup(self) -> WrapperSetup:
        """The wrappers that it plays under, for markets of the tested scenario."""
        if self._in_own_unit is not self._scenario:
            raise ValueError(
                f"it counts money in units of {self._in_own_unit.max_bid:g}, not {self._scenario.max_bid:g}. "
                "Under its wrappers it can then only be scored: train it again on this file"
            )
        return self._setup

    @property
    def shaping(self) -> bool | None:
        shapings = set(self._shapings.values())
        return True if True in shapings else None if None in shapings else False

    @property
    def action_selection(self) -> str | None:
        """How it picks actions: "greedy" (the likeliest) or "sampled". None if the agent offers no such choice."""
        is_greedy = None
        if isinstance(self.agent, Agent):
            is_greedy = getattr(self.agent, "is_greedy", None)
        elif not self._given.deterministic and any(map(_can_sample, members(self.agent))):
            is_greedy = False
        elif any(hasattr(one, "predict") and "deterministic" in options_of(one) for one in members(self.agent)):
            is_greedy = True
        return {True: "greedy", False: "sampled", None: None}[is_greedy]

    def act(self) -> Any:
        """The agent in the form that the play loop calls: on bare markets, unless `transforms` is None."""
        act = as_act(self.agent, self._given.deterministic, self._with_masks)
        return after(self.transforms, act) if self.transforms else act

    def play(self, first_seed: int, episodes: int) -> EpisodeTotals:
        """Play `episodes` episodes, whose seeds count up from `first_seed`."""
        batch_size = MAX_BATCH if all(map(plays_batches, members(self.agent))) else 1
        with isolated_randomness(self.agent, first_seed):
            if self.transforms is not None:
                return play(self._scenario, self.act(), first_seed, episodes, batch_size)
            batch_size = self._setup.markets(self._scenario) or batch_size
            return play(self._in_own_unit, self.act(), first_seed, episodes, batch_size, self._setup)

    def _read_training(self, agent: Any) -> None:
        """Refuse a market that the agent's training rules out, and adopt the wrappers of an SB3 model."""
        if isinstance(run := getattr(agent, "run", None), Run):
            run.check_held_out(self._scenario)
        training = None
        if is_from_sb3(agent, "base_class", "BaseAlgorithm"):
            from vmshare_train.adapters.sb3.training_setup import training_setup_of

            training = self._trainings[id(agent)] = training_setup_of(agent, self._scenario)
            self._shapings[id(agent)] = training.shaping
        if note := self._note_of(agent):
            trained_market.check_layout(note, self._scenario)
            if getattr(agent, "num_timesteps", None) != 0:
                trained_market.check_held_out(note, self._scenario)
        elif isinstance(market := getattr(getattr(agent, "policy", agent), "scenario", None), Scenario) and training:
            trained_market.check_layout(note_for(market), self._scenario)  # a released `StationPolicy`
        if training:
            self._adopt_training_setup(agent, training)

    def _note_of(self, agent: Any) -> Note | None:
        if training := self._trainings.get(id(agent)):
            return training.note
        return note_on(agent) if is_from_sb3(agent, "policies", "BasePolicy") else None

    def _adopt_training_setup(self, model: Any, training: "TrainingSetup") -> None:
        """Take from an SB3 model's training the wrappers that the user has not given."""
        from vmshare_train.adapters.sb3.training_setup import check_held_normalizer, own_normalizer

        explicit = self._setup
        if training.obstacle and explicit.wrapper is None:
            raise ValueError(f"{training.obstacle}: give the ones to play under as Wrapped(model, wrapper)")
        if model is not self.agent:
            if not self._is_explicit and (training.wrapper or training.vec_wrapper or own_normalizer(model)):
                raise ValueError("stations' agents that differ cannot each bring wrappers: give them in Wrapped")
            return
        inferred = replace(explicit, wrapper=explicit.wrapper or training.wrapper)
        if explicit.vec_wrapper is None:
            check_held_normalizer(model)
            inferred = replace(inferred, vec_wrapper=training.vec_wrapper, width=training.width)
        # The user's `wrapper` may already do the work of the model's vector wrappers, or the reverse.
        self._setup = explicit if self._is_explicit and not self._shapes_match(model, inferred) else inferred
        example = self._setup.example(self._scenario)
        if all(layer.name != "VecNormalize" for layer in example.layers) and (found := own_normalizer(model)):
            check_held_normalizer(model)
            self._add_normalizer(*found, example)

    def _shapes_match(self, model: Any, setup: WrapperSetup) -> bool:
        try:
            space = setup.example(self._scenario).observation_space
        except AssertionError:  # how Stable-Baselines3's wrappers refuse a shape
            return False
        return inputs.shape_of(space) == inputs.shape_of(model.observation_space)

    def _add_normalizer(self, normalizer: Callable[[Any], Any], shape: Any, example: WrappedBatch) -> None:
        """Add it on top, or beneath wrappers that change the shape. If it fits neither, a later check refuses."""
        setup = self._setup
        others = setup.vec_wrapper or (lambda envs: envs)
        if example.observation_space.shape == shape:
            self._setup = replace(setup, vec_wrapper=lambda envs: normalizer(others(envs)))
        elif replace(setup, vec_wrapper=None).example(self._scenario).observation_space.shape == shape:
            self._setup = replace(setup, vec_wrapper=lambda envs: others(normalizer(envs)))

    def _adopt_env_wrappers(self, env_stack: WrapperStack) -> list[str]:
        """Take our own wrappers from the user's environment. Return all of its wrappers that the agent must get."""
        names = inputs.observation_wrappers(env_stack)
        if isinstance(self.agent, Agent) or (self._trainings and getattr(self.agent, "env", None) is not None):
            return []  # it reads raw observations, or holds its own environment
        if any("action_masks" in options_of(member) for member in members(self.agent)):
            names += [layer.name for layer in env_stack.layers if hasattr(type(layer.wrapper), "action_masks")]
        if self._trainings:
            return [name for name in names if name not in inputs.AIDS]  # a model's space tells if it needs ours
        if self._setup.wrapper is None and not self._setup.per_station:
            self._setup = replace(self._setup, wrapper=partial(inputs.with_aids, *map(names.__contains__, inputs.AIDS)))
        return names

    def _check(self, batch: WrappedBatch, wanted: list[str]) -> None:
        """Refuse an agent that `batch` gives other inputs or actions than it expects."""
        applied = [layer.name for layer in batch.layers]
        if missing := [name for name in wanted if name not in applied]:
            raise ValueError(
                f"it would play without the environment's {', '.join(missing)}: bring all that it needs with "
                "Wrapped(agent, wrapper) or vec_wrapper, or give the environment without wrappers"
            )
        for agent in members(self.agent):
            self._check_spaces(agent, batch)
            training = self._trainings.get(id(agent))
            if training is None:
                inputs.check_statistics(batch.layers)
            else:
                from vmshare_train.adapters.sb3.inspection import trained_without_masks
                from vmshare_train.adapters.sb3.training_setup import check_inputs

                if self._is_explicit or not training.is_live:
                    inputs.check_statistics(batch.layers, agent.num_timesteps, agent.n_envs)
                check_inputs(agent, self._scenario, batch.layers, self._is_explicit)
                self._with_masks = not trained_without_masks(agent, self._scenario)
            if _is_sb3(agent):
                inputs.check_bounds(agent.observation_space, batch.observation_space)

    def _check_spaces(self, agent: Any, batch: WrappedBatch) -> None:
        if isinstance(its_inputs := getattr(agent, "observation_space", None), gym.Space):
            inputs.check_shape(its_inputs, batch.observation_space, self._scenario)
        # An untrained model must act in the scenario's own space, whatever its environment's wrappers offer.
        is_untrained = getattr(agent, "num_timesteps", None) == 0 and not (self._is_explicit or self._given.per_station)
        offered = self._scenario.actions.space() if is_untrained else batch.action_space
        its_actions = getattr(agent, "action_space", None)
        if isinstance(its_actions, gym.Space) and its_actions != offered:
            raise ValueError(f"the model acts in {its_actions}, but this scenario takes {offered}; {inputs.ADVICE}")

    def _unit_of_money(self, batch: WrappedBatch) -> float:
        """The unit in which the agent expects this market's money."""
        units = set()
        for agent in filter(_is_sb3, members(self.agent)):
            # A model that is loaded and trained on keeps its first note, but logs the episodes of `make_vec_env`.
            logged = {episode.get("max_bid") for episode in getattr(agent, "ep_info_buffer", None) or ()}
            if self._scenario.max_bid in logged:
                units.add(self._scenario.max_bid)
            elif note := self._note_of(agent):
                units.add(trained_market.unit_of_money(note, self._scenario))
            elif note_on(batch):
                # Its wrappers would have kept a note, so it stems from a release in which all days set the unit.
                units.add(self._scenario.demand.highest_bid)
        if len(units) > 1:
            raise ValueError("the stations' agents count money in different units: train them on one file")
        return units.pop() if units else self._scenario.max_bid


def _own_shaping(agent: Any) -> bool | None:
    """What a stored run records of shaping. The baselines learn from no reward, and other agents do not tell."""
    if isinstance(run := getattr(agent, "run", None), Run):
        return bool(run.recipe.hyper["shaping"])
    return False if type(agent).__module__.startswith("vmshare_baselines.") else None


def _can_sample(agent: Any) -> bool:
    """Whether `deterministic=False` has an effect. An `Agent` must have been replaced by its `sampling()`."""
    if isinstance(agent, Agent):
        return hasattr(agent, "sampling") and not getattr(agent, "is_greedy", False)
    if is_from_sb3(agent, "base_class", "BaseAlgorithm"):
        if hasattr(agent, "exploration_rate"):  # a DQN samples by exploring
            return bool(agent.exploration_rate > 0)
        agent = agent.policy
    kinds = {kind.__name__ for kind in type(agent).__mro__}
    return "deterministic" in options_of(agent) and kinds.isdisjoint(_POLICIES_WITHOUT_DISTRIBUTION)


def _is_sb3(agent: Any) -> bool:
    return is_from_sb3(agent, "base_class", "BaseAlgorithm") or is_from_sb3(agent, "policies", "BasePolicy")


def is_from_sb3(agent: Any, module: str, kind: str) -> bool:
    """Whether `agent` is an instance of `stable_baselines3.common.<module>.<kind>`, without importing that."""
    loaded = sys.modules.get(f"stable_baselines3.common.{module}")
    return loaded is not None and isinstance(agent, getattr(loaded, kind))
