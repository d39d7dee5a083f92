"""The one way to play a loaded agent: scored, audited, live, watched or recorded."""

import copy
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines import Agent
from vmshare_baselines.protocol import MAX_BATCH, EpisodeTotals, MarketBatch, batch_width, play
from vmshare_env import Scenario
from vmshare_env.fork import Fork
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.learn.finite import held_by
from vmshare_train.play.acting import as_act, check_playable, options_of, owner_of, plays_batches, used_by
from vmshare_train.play.batch import WrappedBatch, Wrappers
from vmshare_train.play.training import Training, conversion, in_unit, is_sb3_model
from vmshare_train.play.wrapped import as_wrapped, members
from vmshare_train.store.process import seeded_generators

_POLICIES_WITHOUT_DISTRIBUTION = ("DQNPolicy", "QRDQNPolicy", "TD3Policy", "ARSPolicy")


class Player:
    """A loaded agent on a scenario, with the inputs that it had in training. One that cannot get them is refused.

    Args:
        loaded: what `load_agent` returns.
        scenario: the market, on the split that is played.
        env_stack: the wrappers of the environment that the user gave, which the agent may need.

    Attributes:
        agent: the agent, without any `Wrapped` around it.
        members: the agent of each station, or else the one agent.
        act: the agent as the play loop calls it, on the observations of `batch`.
        is_bare: whether it plays on bare markets, because any wrappers only transform observations.
        forks: whether it simulates ahead, by an argument named `fork`.
        shaping: whether it was trained on shaped rewards, or None if that is unknown.
    """

    def __init__(self, loaded: Any, scenario: Scenario, env_stack: WrapperStack | None = None) -> None:
        given = as_wrapped(loaded)
        self.scenario = scenario
        self.agent = given.agent
        self._deterministic = given.deterministic
        if not given.deterministic and isinstance(self.agent, Agent) and hasattr(self.agent, "sampling"):
            self.agent = self.agent.sampling()
        self.members = members(self.agent)
        check_playable(self.agent, given.per_station)
        self.forks = any("fork" in options_of(member) for member in self.members)

        self._wrappers = Wrappers(given.wrapper, given.vec_wrapper, given.per_station)
        with self.seeded(0):
            trainings = [_training_of(member, scenario, self._wrappers, env_stack) for member in self.members]
            needed = [training.wrappers() for training in trainings]
            if not isinstance(self.agent, Mapping):
                self._wrappers = needed[0]
            elif not trainings[0].is_explicit and any(one != self._wrappers for one in needed):
                raise ValueError("stations' agents that differ cannot each bring wrappers: give them in Wrapped")
            example = WrappedBatch(self._wrappers, scenario)
            for training in trainings:
                training.check(example)
            unit, *other_units = {training.unit_of_money(example) for training in trainings}
            if other_units:
                raise ValueError("the stations' agents count money in different units: train them on one file")
            self._in_own_unit = in_unit(scenario, unit)
            if unit != scenario.max_bid:
                example = WrappedBatch(self._wrappers, self._in_own_unit)

        shapings = {training.shaping for training in trainings}
        self.shaping = True if True in shapings else None if None in shapings else False
        transforms = example.as_transforms()
        self.is_bare = transforms is not None
        if transforms is not None and unit != scenario.max_bid:
            transforms.insert(0, partial(np.multiply, conversion(scenario, unit)))
        # An `Agent` knows the legal moves itself, and masks of K² entries take time.
        with_masks = trainings[0].had_masks and not (self.is_bare and isinstance(self.agent, Agent))
        self.act = as_act(self.agent, given.deterministic, with_masks, transforms or (), self._fork)
        if self.forks and (given.per_station or self.batch_size(MAX_BATCH) > 1):
            raise ValueError("an agent that takes fork plays one whole market at a time, and its wrappers do not")

    @property
    def action_selection(self) -> str | None:
        """How it picks actions: "greedy" (the likeliest) or "sampled". None if the agent offers no such choice."""
        if isinstance(self.agent, Agent):
            return {True: "greedy", False: "sampled", None: None}[getattr(self.agent, "is_greedy", None)]
        if not self._deterministic and any(map(_can_sample, self.members)):
            return "sampled"
        is_greedy = any(hasattr(one, "predict") and "deterministic" in options_of(one) for one in self.members)
        return "greedy" if is_greedy else None

    @property
    def wrappers(self) -> Wrappers:
        """The wrappers that it plays under, for bids in the scenario's own unit of money."""
        self._check_unit()
        return self._wrappers

    def _check_unit(self) -> None:
        if self._in_own_unit is not self.scenario:
            raise ValueError(
                f"it counts money in units of {self._in_own_unit.max_bid:g}, not {self.scenario.max_bid:g}. "
                "Under its wrappers it can then only be scored: train it again on this file"
            )

    def play(self, first_seed: int, episodes: int) -> EpisodeTotals:
        """Play `episodes` episodes, whose seeds count up from `first_seed`."""
        scenario = self.scenario if self.is_bare else self._in_own_unit
        with self.seeded(first_seed):
            return play(scenario, self.act, first_seed, episodes, self.batch_size(MAX_BATCH), self._new_batch)

    def batch(self, count: int) -> MarketBatch | WrappedBatch:
        """`count` episodes for `rollout` to play with `act`. They keep no totals."""
        if not self.is_bare:
            self._check_unit()
        return self._new_batch(self.scenario, count)

    def _new_batch(self, scenario: Scenario, *rest: Any) -> MarketBatch | WrappedBatch:
        batch = MarketBatch(scenario, *rest) if self.is_bare else WrappedBatch(self._wrappers, scenario, *rest)
        self._in_play = batch.markets[0]
        return batch

    def _fork(self, n: int, seed: int | None = None) -> Fork:
        """By default the seed comes from the global generator, which `seeded` sets, so that a score can be repeated."""
        return Fork(self._in_play, n, random.getrandbits(63) if seed is None else seed)

    def batch_size(self, widest: int) -> int:
        """How many episodes it plays at once: up to `widest`, unless its wrappers need more."""
        if not self.is_bare and (required := self._wrappers.markets(self.scenario)):
            return required
        return batch_width(self.scenario, widest) if all(map(plays_batches, self.members)) else 1

    @contextmanager
    def seeded(self, seed: int, reseed: bool = False) -> Iterator[None]:
        """Seed the global generators, so that equal seeds give equal play, and restore them and the agent afterwards.

        With `reseed`, the generators that the agent holds are seeded too. Otherwise each block repeats their numbers.
        """
        with seeded_generators(seed), ExitStack() as undo:
            for place, generator in enumerate(_generators_of(self.members)):
                undo.callback(generator.__setstate__, generator.__getstate__())
                if reseed:
                    _seed_generator(generator, np.random.SeedSequence([seed, place]).generate_state(4))
            for member in self.members:
                _restore_model(owner_of(member), seed, undo)
            yield


def _training_of(agent: Any, scenario: Scenario, given: Wrappers, env_stack: WrapperStack | None) -> Training:
    if not is_sb3_model(agent):
        return Training(agent, scenario, given, env_stack)
    from vmshare_train.play.sb3_training import ModelTraining

    return ModelTraining(agent, scenario, given, env_stack)


def _can_sample(agent: Any) -> bool:
    """Whether `deterministic=False` has an effect. An `Agent` must have been replaced by its `sampling()`."""
    if isinstance(agent, Agent):
        return hasattr(agent, "sampling") and not getattr(agent, "is_greedy", False)
    if is_sb3_model(agent):
        if hasattr(agent, "exploration_rate"):  # a DQN samples by exploring
            return bool(agent.exploration_rate > 0)
        agent = agent.policy
    kinds = {kind.__name__ for kind in type(agent).__mro__}
    return "deterministic" in options_of(agent) and kinds.isdisjoint(_POLICIES_WITHOUT_DISTRIBUTION)


def _generators_of(agents: list[Any]) -> list[Any]:
    """The random generators that the agents hold or refer to, and then those of such spaces and environments."""
    held = [one for agent in agents for one in (*getattr(owner_of(agent), "__dict__", {}).values(), *used_by(agent))]
    held += [getattr(one, "action_space", None) for one in held if isinstance(one, gym.Env)]
    held += [one.np_random for one in held if isinstance(one, gym.Space)]
    kinds = np.random.Generator, np.random.RandomState, random.Random
    unique = {id(one): one for one in held if isinstance(one, kinds) and type(one) is not random.SystemRandom}
    return [getattr(one, "bit_generator", one) for one in unique.values()]


def _seed_generator(generator: Any, words: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(words).state
    else:
        generator.seed(words.tobytes() if isinstance(generator, random.Random) else words)


def _restore_model(agent: Any, seed: int, undo: ExitStack) -> None:
    """Have `undo` restore what playing changes in a model: its action space and its training mode."""
    own = getattr(agent, "__dict__", {})
    # A sampling DQN draws from its action space, which is its training environment's.
    if isinstance(space := own.get("action_space"), gym.Space):
        undo.callback(own.__setitem__, "action_space", space)
        own["action_space"] = copy.deepcopy(space)
        own["action_space"].seed(seed)
    # `predict` leaves a network in evaluation mode.
    torch = sys.modules.get("torch")
    for held in agent, *held_by(agent):
        network = getattr(held, "__dict__", {}).get("policy", held)
        if torch and issubclass(type(network), torch.nn.Module):
            for module in network.modules():
                undo.callback(setattr, module, "training", module.training)
