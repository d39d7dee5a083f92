"""What is known of an agent's training: its market, the wrappers that it needs, and what rules a market out."""

import copy
import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines import Agent
from vmshare_env import Scenario
from vmshare_env.arrays import Floats
from vmshare_env.kernel.state import OBSERVATION_BOUND
from vmshare_env.model.observation import view_size
from vmshare_env.model.presets import is_money
from vmshare_env.model.space_note import Note, note_for, note_on
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_env.wrappers import MarketContext, ScaledObservation
from vmshare_train.learn.run import Run
from vmshare_train.play.acting import options_of
from vmshare_train.play.batch import WrappedBatch, Wrappers


def check_layout(trained: Note, scenario: Scenario) -> None:
    """Refuse a model whose observations or actions meant something else in training."""
    tested = note_for(scenario)
    for name in "stations", "columns", "actions":
        if trained[name] != tested[name]:
            raise ValueError(f"it was trained with {name}={trained[name]!r}, not {tested[name]!r}")


def check_held_out(trained: Note, scenario: Scenario) -> None:
    """Refuse to score a model on held-out days that it trained on. A day that the file repeats is still held out."""
    demand = scenario.demand
    if scenario.split == "train" or not demand.held_out_days:
        return
    if seen := set(trained["days"]).intersection(note_for(scenario)["days"]):
        digests = demand.day_digests()
        if seen := seen.difference(digests[day] for day in demand.days_of("train")):
            raise ValueError(
                f"it trained on {len(seen):,} of the days or episodes that this file holds out: "
                'train it again on this file with split="train", or test it on one whose last days are new to it'
            )


def unit_of_money(trained: Note, scenario: Scenario) -> float:
    """The model's own unit on bids that it trained on, as when their file has grown. Another market has its own."""
    demand = scenario.demand
    if trained["max_bid"] == scenario.max_bid or not demand.replays_bids:
        return scenario.max_bid
    return scenario.max_bid if set(trained["days"]).isdisjoint(demand.day_digests()) else trained["max_bid"]


def in_unit(scenario: Scenario, unit: float) -> Scenario:
    """The same episodes, with observations that count money in `unit`."""
    if unit == scenario.max_bid:
        return scenario
    demand = copy.copy(scenario.demand)
    demand.max_bid = unit
    vars(demand).pop("bid_scale", None)  # cached
    return scenario.replace(demand=demand)


def conversion(scenario: Scenario, unit: float) -> Floats:
    """The factors that take an observation of `scenario` to `unit`."""
    row = [scenario.max_bid / unit if is_money(name) else 1 for name in scenario.columns]
    return np.array(row * scenario.stations, np.float32)


AIDS = {"scaled=True": "ScaledObservation", "context=True": "MarketContext"}  # by their options of `make_vec_env`
_ADVICE = "if it was trained under wrappers, bring them with Wrapped"
_ENOUGH_OBSERVATIONS = 10_000


class Training:
    """What one agent tells of its training. A Stable-Baselines3 model tells more, through `ModelTraining`.

    Args:
        agent: the agent, or that of one station.
        scenario: the market that it is to play.
        given: the wrappers that the user gave with it.
        env_stack: the wrappers of the environment that the user gave.

    Attributes:
        is_explicit: whether the user gave any wrapper. Those are trusted where their effect cannot be checked.
        shaping: whether it trained on shaped rewards, or None if nothing tells.
    """

    had_masks = True

    def __init__(self, agent: Any, scenario: Scenario, given: Wrappers, env_stack: WrapperStack | None) -> None:
        self.agent = agent
        self.scenario = scenario
        self.given = given
        self.is_explicit = bool(given.wrapper or given.vec_wrapper)
        # The baselines learn from no reward.
        self.shaping = False if type(agent).__module__.startswith("vmshare_baselines.") else None
        if isinstance(run := getattr(agent, "run", None), Run):
            run.check_held_out(scenario)
            self.shaping = bool(run.recipe.hyper.get("shaping"))
        self._is_sb3 = is_sb3_model(agent) or _is_instance(agent, "policies", "BasePolicy")
        self._is_untrained = getattr(agent, "num_timesteps", None) == 0
        self.note = self.read_note()
        if self.note:
            check_layout(self.note, scenario)
            if not self._is_untrained:
                check_held_out(self.note, scenario)

        # The environment's wrappers that it must get. An `Agent` reads raw observations.
        self.wanted: list[str] = []
        if env_stack and not isinstance(agent, Agent):
            self.wanted = [AIDS.get(name, name.removeprefix("Vector")) for name in env_stack.observation_changers()]
            if "action_masks" in options_of(agent):
                self.wanted += env_stack.maskers()

    def read_note(self) -> Note | None:
        return note_on(self.agent) if self._is_sb3 else None

    def wrappers(self) -> Wrappers:
        """Those that were given, or else our own wrappers of the user's environment."""
        if self.given.wrapper or self.given.per_station:
            return self.given
        return replace(self.given, wrapper=partial(with_aids, *(name in self.wanted for name in AIDS.values())))

    def check(self, batch: WrappedBatch) -> None:
        """Refuse an agent that `batch` gives other inputs or actions than it expects."""
        applied = [layer.name for layer in batch.layers]
        if missing := [name for name in self.wanted if name not in applied]:
            raise ValueError(
                f"it would play without the environment's {', '.join(missing)}: bring all that it needs with "
                "Wrapped(agent, wrapper) or vec_wrapper, or give the environment without wrappers"
            )
        inputs = getattr(self.agent, "observation_space", None)
        if isinstance(inputs, gym.Space):
            _check_shape(inputs, batch.observation_space, self.scenario)
        # An untrained model must act in the scenario's own space, whatever its environment's wrappers offer.
        is_bound = self._is_untrained and not (self.is_explicit or self.given.per_station)
        offered = self.scenario.actions.space() if is_bound else batch.action_space
        actions = getattr(self.agent, "action_space", None)
        if isinstance(actions, gym.Space) and actions != offered:
            raise ValueError(f"the model acts in {actions}, but this scenario takes {offered}; {_ADVICE}")
        self.check_inputs(batch.layers)
        if self._is_sb3 and not np.array_equal(_wide_bounds(inputs), _wide_bounds(batch.observation_space)):
            raise ValueError(f"its observations had other bounds in training than in this test; {_ADVICE}")

    def check_inputs(self, layers: list[Layer]) -> None:
        check_statistics(layers)

    def unit_of_money(self, batch: WrappedBatch) -> float:
        """The unit in which the agent expects this market's money."""
        scenario = self.scenario
        # A model that is loaded and trained on keeps its first note, but logs the episodes of `make_vec_env`.
        if not self._is_sb3 or scenario.max_bid in logged(self.agent, "max_bid"):
            return scenario.max_bid
        if self.note:
            return unit_of_money(self.note, scenario)
        # If its wrappers would have kept a note, it stems from a release in which all days set the unit.
        return scenario.demand.highest_bid if note_on(batch) else scenario.max_bid


def is_sb3_model(agent: Any) -> bool:
    """Whether `agent` is a Stable-Baselines3 algorithm."""
    return _is_instance(agent, "base_class", "BaseAlgorithm")


def with_aids(is_scaled: bool, has_context: bool, env: Any) -> Any:
    """`env` under our observation wrappers, which take their figures from its market."""
    env = ScaledObservation(env) if is_scaled else env
    return MarketContext(env) if has_context else env


def logged(model: Any, key: str) -> set[Any]:
    """The values of `key` in the last episodes that a model logged, which a zip keeps too."""
    return {episode.get(key) for episode in getattr(model, "ep_info_buffer", None) or ()}


def shape_of(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: shape_of(part) for key, part in space.items()}
    return space.shape


def observations_seen(normalizer: Any) -> float:
    """How many observations a wrapper's statistics rest on. Infinite if it keeps none."""
    statistics = vars(normalizer).get("obs_rms")
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return min((getattr(part, "count", math.inf) for part in parts), default=math.inf)


def check_statistics(layers: list[Layer], steps: int = 0, copies: int = 1) -> None:
    """Refuse a normaliser that has seen too little to stem from a training of `steps` in `copies` environments."""
    for layer in layers:
        least = min(steps / (1 if layer.is_batched else copies) / 2, _ENOUGH_OBSERVATIONS)
        if layer.role is Role.OBSERVATION and observations_seen(layer.wrapper) < max(least, 2):
            raise ValueError(
                f"its {layer.name} has no statistics of a training to normalise by: pass the live model, "
                "or a wrapper that restores those of its training"
            )


def _is_instance(agent: Any, module: str, kind: str) -> bool:
    """Whether `agent` is a `stable_baselines3.common.<module>.<kind>`, without importing that."""
    return isinstance(agent, getattr(sys.modules.get(f"stable_baselines3.common.{module}"), kind, ()))


def _check_shape(taken: gym.Space[Any], given: gym.Space[Any], scenario: Scenario) -> None:
    if shape_of(taken) == shape_of(given):
        return
    advice = _ADVICE
    if taken.shape == (view_size(scenario),):
        advice = "if it was trained on the PettingZoo form, give Wrapped(model, per_station=True)"
    elif taken.shape == (scenario.stations * len(scenario.columns) + 1,):
        advice += ", as in Wrapped(model, TimeFeatureWrapper) if that added the last entry"
    shapes = f"of shape {shape_of(taken)}, but this scenario's have {shape_of(given)}"
    raise ValueError(f"the model takes observations {shapes}; {advice}")


def _wide_bounds(space: Any) -> Any:
    """The bounds that tell which entries are raw or unbounded. Scaled ones depend on the market, and become 0."""
    box: Any = gym.spaces.flatten_space(space)
    bounds = np.array([box.low, box.high])
    return np.where(np.abs(bounds) < OBSERVATION_BOUND, 0, bounds)
