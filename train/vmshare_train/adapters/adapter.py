"""Find the wrappers, masks and actions that an agent was trained with, or refuse it with the reason."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from vmshare_baselines import Agent
from vmshare_baselines.protocol.rollout import MAX_BATCH, EpisodeTotals, play
from vmshare_env import Scenario
from vmshare_env.model.mix import common_space
from vmshare_env.model.station_view import view_size
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_train.adapters.acting import (
    after,
    as_act,
    check_arguments,
    isolated_randomness,
    members,
    options_of,
    plays_batches,
)
from vmshare_train.adapters.memory import memory_caveats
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
        caveats: reasons why it may not play as it was trained, which its results must show.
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
        self.caveats = self._caveats_of_calling()
        self._shapings = {id(member): _own_shaping(member) for member in members(self.agent)}
        self._with_masks = True
        self._setup = WrapperSetup(given.wrapper, given.vec_wrapper, given.per_station)
        self._is_explicit = bool(given.wrapper or given.vec_wrapper)  # the user gave the wrappers
        with isolated_randomness(self.agent, 0):
            models = [member for member in members(self.agent) if is_from_sb3(member, "base_class", "BaseAlgorithm")]
            for model in models:
                self._adopt_training_setup(model)
            example = self._setup.example(scenario)
            _check_statistics(example.layers)
            for member in members(self.agent):
                self._check_spaces(member, example)
            for model in models:
                self._check_inputs(model, example)
        self.transforms = example.as_transforms()
        if isinstance(self.agent, Agent) and self.transforms is not None:
            self._with_masks = False  # an `Agent` knows the legal moves itself, and masks of K² entries take time
        is_live = any(model.env is not None for model in models)
        if env_stack and not (self._is_explicit or is_live or isinstance(self.agent, Agent)):
            self._note_missing_wrappers(env_stack, example)

    @property
    def setup(self) -> WrapperSetup:
        """The wrappers that it plays under."""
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
            return play(self._scenario, self.act(), first_seed, episodes, batch_size, self._setup)

    def _caveats_of_calling(self) -> list[str]:
        """What the agent takes and play cannot give, and the reverse."""
        agents = members(self.agent)
        caveats = [caveat for agent in agents for caveat in check_arguments(agent)]
        if not (self._given.deterministic or all(map(_can_sample, agents))):
            caveats.append(
                "It cannot be asked to sample, so deterministic=False (--sample) changes nothing: leave it out."
            )
        if self._given.per_station and len(agents) == 1:
            agents *= self._scenario.stations
        return list(dict.fromkeys(caveats + memory_caveats(agents)))

    def _adopt_training_setup(self, model: Any) -> None:
        """Take from an SB3 model's training the wrappers that the user has not given."""
        from vmshare_train.adapters.sb3.training_setup import training_setup_of

        training = training_setup_of(model, self._scenario)
        self._shapings[id(model)] = training.shaping
        self.caveats += training.caveats
        if self._given.wrapper is None:
            self.caveats += training.copy_caveats
        if training.unreachable and not self._is_explicit:
            raise ValueError(
                f"its training wrappers ({', '.join(training.unreachable)}) are in other processes: "
                "give them as Wrapped(model, wrapper)"
            )
        if model is not self.agent:
            if not self._is_explicit and (training.wrapper or training.vec_wrapper or training.normalizer):
                raise ValueError("stations' agents that differ cannot each bring wrappers: give them in Wrapped")
            return
        explicit = self._setup
        inferred = replace(explicit, wrapper=explicit.wrapper or training.wrapper)
        if explicit.vec_wrapper is None:
            inferred = replace(inferred, vec_wrapper=training.vec_wrapper, width=training.width)
        # The user's `wrapper` may already do the work of the model's vector wrappers, or the reverse.
        if self._is_explicit and not self._shapes_match(model, inferred):
            inferred = explicit
        self._setup = self._with_normalizer(inferred, training)

    def _shapes_match(self, model: Any, setup: WrapperSetup) -> bool:
        try:
            return _shape(setup.example(self._scenario).observation_space) == _shape(model.observation_space)
        except AssertionError:  # how Stable-Baselines3's wrappers refuse a shape
            return False

    def _with_normalizer(self, setup: WrapperSetup, training: "TrainingSetup") -> WrapperSetup:
        """Add the model's `VecNormalize` if it is not there yet: on top, or beneath wrappers that change the shape."""
        normalizer = training.normalizer
        if normalizer is None:
            return setup
        example = setup.example(self._scenario)
        if any(layer.name == "VecNormalize" for layer in example.layers):
            return setup
        others = setup.vec_wrapper or (lambda envs: envs)
        if example.observation_space.shape == training.normalizer_shape:
            return replace(setup, vec_wrapper=lambda envs: normalizer(others(envs)))
        beneath = replace(setup, vec_wrapper=None).example(self._scenario)
        if beneath.observation_space.shape == training.normalizer_shape:
            return replace(setup, vec_wrapper=lambda envs: others(normalizer(envs)))
        return setup  # the shapes differ, which the check of spaces reports

    def _check_spaces(self, agent: Any, batch: WrappedBatch) -> None:
        """Refuse an agent whose observation shape or action space differs from the batch's."""
        advice = "if it was trained under wrappers, bring them with Wrapped"
        its_inputs = getattr(agent, "observation_space", None)
        if isinstance(its_inputs, gym.Space) and _shape(its_inputs) != _shape(batch.observation_space):
            if its_inputs.shape == (view_size(self._scenario),) and not self._given.per_station:
                advice = "if it was trained on the PettingZoo form, give Wrapped(model, per_station=True)"
            elif its_inputs.shape == (self._scenario.stations * len(self._scenario.columns) + 1,):
                advice += ", as in Wrapped(model, TimeFeatureWrapper) if that added the last entry"
            shapes = f"of shape {_shape(its_inputs)}, but this scenario's have {_shape(batch.observation_space)}"
            raise ValueError(f"the model takes observations {shapes}; {advice}")
        # An untrained model must act in the scenario's own space, whatever its environment's wrappers offer.
        is_untrained = getattr(agent, "num_timesteps", None) == 0 and not (self._is_explicit or self._given.per_station)
        offered = self._scenario.actions.space() if is_untrained else batch.action_space
        its_actions = getattr(agent, "action_space", None)
        if isinstance(its_actions, gym.Space) and its_actions != offered:
            raise ValueError(f"the model acts in {its_actions}, but this scenario takes {offered}; {advice}")
        is_sb3 = is_from_sb3(agent, "base_class", "BaseAlgorithm") or is_from_sb3(agent, "policies", "BasePolicy")
        if is_sb3 and its_inputs != batch.observation_space and not _is_scaled_within(batch, its_inputs):
            self.caveats.append(f"Its observations had other bounds in training than in this test; {advice}.")

    def _note_missing_wrappers(self, env_stack: WrapperStack, batch: WrappedBatch) -> None:
        """Add a caveat if the user's environment has observation wrappers that the agent plays without."""
        applied = [layer.name for layer in batch.layers]
        if missing := [name for name in env_stack.named(Role.OBSERVATION) if name not in applied]:
            self.caveats.append(
                f"It is played without the environment's wrappers ({', '.join(missing)}), on raw observations. "
                "If it needs them, bring them with Wrapped."
            )

    def _check_inputs(self, model: Any, batch: WrappedBatch) -> None:
        from vmshare_train.adapters.sb3.inspection import trained_without_masks
        from vmshare_train.adapters.sb3.training_setup import check_inputs

        self.caveats += check_inputs(model, self._scenario, batch.layers, self._is_explicit)
        self._with_masks = not trained_without_masks(model, self._scenario)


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


def _is_scaled_within(batch: WrappedBatch, space: Any) -> bool:
    """Whether the batch's observations are scaled and lie in `space`, as each market's do in the space of a mix."""
    own = batch.observation_space
    is_scaled = any(layer.name == "ScaledObservation" for layer in batch.layers)
    return is_scaled and isinstance(own, gym.spaces.Box) and common_space([own, space]) == space


def _check_statistics(layers: list[Layer]) -> None:
    """Refuse a normalising wrapper that has never had an observation."""
    for layer in layers:
        statistics = vars(layer.wrapper).get("obs_rms") if layer.role is Role.OBSERVATION else None
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        if any(getattr(part, "count", 1) < 1 for part in parts):
            raise ValueError(
                f"its {layer.name} has no statistics to normalise by: pass the live model, "
                "or a wrapper that restores those of its training"
            )


def is_from_sb3(agent: Any, module: str, kind: str) -> bool:
    """Whether `agent` is an instance of `stable_baselines3.common.<module>.<kind>`, without importing that."""
    loaded = sys.modules.get(f"stable_baselines3.common.{module}")
    return loaded is not None and isinstance(agent, getattr(loaded, kind))


def _shape(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _shape(part) for key, part in space.items()}
    return space.shape
