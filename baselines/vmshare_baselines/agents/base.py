"""The base class of agents. It adds Stable-Baselines3's `predict`, and tuning, to a batched decision rule."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from vmshare_baselines.protocol import Memory, Purpose
from vmshare_baselines.tuner import BatchedTrials, Grid, Trials, Tuning, tune
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Ints, Masks, Moves, Observations
from vmshare_env.checks import copy_of, known
from vmshare_env.model.given_env import played_scenario, wrappers_of

# The searches made so far, by scenario and then by its digest, class and seed.
_SEARCHES: WeakKeyDictionary[Scenario, dict[tuple[str, type, int], dict[str, Tuning]]] = WeakKeyDictionary()


class Agent(ABC):
    """Base class of agents that follow a rule.

    Subclass it and write `decide`. To tune it, take its settings as keywords and list their values in `grid`.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.

    Attributes:
        scenario: the market that the agent plays in.
        tuning: if the agent came from `tuned`, the `grid` searched and the values `chosen`. Otherwise None.

    Raises:
        ValueError: if a wrapper changes the observations, or the environment plays several markets.
    """

    tuning: Tuning | None = None

    # A class's promise that it takes `ByMarket` settings and a `SharedRng`, that markets are independent, and that
    # its play depends on its arguments alone. It is not inherited, since a subclass may break it.
    tunes_in_batches: ClassVar[bool] = False

    def __init__(self, env: Any) -> None:
        self.scenario = Scenario.of(env)
        check_raw_observations(env)
        self.scenario.refresh()

    def __repr__(self) -> str:
        names = list(inspect.signature(type(self)).parameters)[1:]
        settings = {name: value for name, value in vars(self).items() if name in names and np.isscalar(value)}
        settings |= self.tuning.chosen if self.tuning else {}
        listed = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        market = f" for {self.scenario}" if hasattr(self, "scenario") else ""  # a constructor may have failed
        return f"<{'tuned ' if self.tuning else ''}{type(self).__name__}({listed}){market}>"

    @abstractmethod
    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        """Choose a move in each of a batch of N markets.

        Args:
            seen: the markets' `Observation`. With `moves_per_auction`, the users are new only where
                `seen.moves_left` equals it.
            memory: what the last call returned: None, or a tuple of arrays whose first axis is N. It is None at
                the first step. Where only some markets start a new episode, their entries are zeros.

        Returns:
            The moves, as integers of shape (N, 2), and the memory for the next step. A move is
            (source, destination), and equal entries stay.
        """

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        """The values that `tuned` tries.

        Args:
            scenario: the market to tune for.

        Returns:
            For each keyword of the constructor to tune, its values: numbers in order of size, or names.
        """
        return {}

    @classmethod
    def tuned(cls, env: Any, seed: int = 0, **fixed: Any) -> Self:
        """Build the agent with the settings of `grid` that earn most on tuning episodes.

        The search is local, so it need not try every point of the grid. Evaluation never uses these episodes.

        Args:
            env: a VMShare environment, its id, or its `Scenario`. A time limit becomes the horizon.
            seed: chooses the tuning episodes and the search's starts. A constructor that takes a `seed` gets it.
            **fixed: settings to keep as given.

        Returns:
            The agent. Its `tuning` describes the search.

        Raises:
            ValueError: if a setting is unknown, the grid lists no value for one, or a wrapper cannot be applied.
        """
        scenario = played_scenario(env)
        check_raw_observations(env)
        digest = scenario.refresh()
        grid = {**cls.grid(scenario), **{name: (value,) for name, value in fixed.items()}}
        parameters = inspect.signature(cls).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            known("setting", grid, list(parameters)[1:])
        is_batched = vars(cls).get("tunes_in_batches")
        kind = BatchedTrials if is_batched else Trials
        trials = kind(scenario, seed, partial(cls, Purpose.TRAIN.scenario(scenario)), is_seeded="seed" in parameters)
        earlier = _SEARCHES.setdefault(scenario, {}).setdefault((digest, cls, seed), {}) if is_batched else {}
        tuning = tune(grid, trials, seed, earlier)
        agent = trials.agent(tuning.chosen, seed)
        agent.tuning = replace(tuning, grid=copy_of(grid), chosen=copy_of(tuning.chosen))
        return agent

    def predict(
        self,
        observation: Observations,
        state: Memory = None,
        episode_start: Bools | None = None,
        deterministic: bool = False,
        action_masks: Masks | None = None,
    ) -> tuple[Ints, Memory]:
        """Choose actions, with the signature of Stable-Baselines3's `predict`.

        Args:
            observation: one observation, or a batch of N as rows.
            state: what the last call returned, or None at first.
            episode_start: shape (N,). Where it is true, the state is cleared.
            deterministic: ignored. An agent that draws random numbers always does so.
            action_masks: the allowed actions. Where they rule out the agent's move, it stays.

        Returns:
            The action, or one for each observation of a batch, and the `state` for the next call.

        Raises:
            ValueError: if an argument has the wrong shape, or `decide` returns something that is no move.
        """
        is_single = np.ndim(observation) == 1
        if np.ndim(observation) not in (1, 2):
            raise ValueError(f"predict takes one observation or a batch of them, not shape {np.shape(observation)}")
        seen = Observation(self.scenario, np.atleast_2d(observation))
        moves, state = self.decide(seen, _reset_memory(state, episode_start, len(seen)))
        actions = self.scenario.actions.encode(self._checked(moves, len(seen)))
        if action_masks is not None:
            actions = _masked(actions, action_masks, self.scenario)
        return (np.asarray(actions[0]) if is_single else actions), state

    def act(
        self, observations: Observations, masks: Callable[[], Masks], state: Memory, starts: Bools
    ) -> tuple[Ints, Memory]:
        """Call `predict` with the arguments that the evaluation loop passes.

        Args:
            observations: a batch of N, as rows.
            masks: a function that gives the action masks. It is not called.
            state: what the last call returned, or None at first.
            starts: shape (N,), true where an episode starts.

        Returns:
            The N actions, and the next `state`.
        """
        return self.predict(observations, state, starts)

    def _checked(self, moves: Any, count: int) -> Moves:
        """Validate what `decide` returned. A station out of range would be encoded as some other move."""
        moves = np.asarray(moves)
        name = type(self).__name__
        if moves.shape != (count, 2) or moves.dtype.kind not in "iu":
            raise ValueError(f"{name}.decide must give integers of shape {(count, 2)}, not {moves.dtype} {moves.shape}")
        moves = moves.astype(np.int64, copy=False)
        if moves.view(np.uint64).max(initial=0) >= self.scenario.stations:
            raise ValueError(f"{name}.decide gave a station outside 0 to {self.scenario.stations - 1}")
        return moves


def check_raw_observations(env: Any) -> None:
    """Refuse an environment whose observations an `Agent` would misread."""
    if changers := wrappers_of(env, {}).observation_changers():
        raise ValueError(
            f"the agent reads raw observations, but {', '.join(changers)} changes them: "
            "give env.unwrapped or Scenario.of(env), and play the agent on raw observations"
        )


def _masked(actions: Ints, action_masks: Any, scenario: Scenario) -> Ints:
    """`actions`, with a stay in place of each that the masks rule out."""
    given = np.asarray(action_masks)
    masks = np.array(given.tolist() if given.dtype == object else given, bool)  # a vector's info holds tuples
    shape = len(actions), scenario.actions.mask_size
    if masks.size != shape[0] * shape[1]:
        raise ValueError(f"action_masks must have shape {shape}, not {masks.shape}")
    masks = masks.reshape(shape)
    markets = np.arange(len(actions))
    if actions.ndim == 1:
        allowed = masks[markets, actions]
        stays = masks[:, :1]
    else:
        sources, destinations = np.split(masks, 2, axis=1)
        allowed = sources[markets, actions[:, 0]] & destinations[markets, actions[:, 1]]
        stays = sources & destinations
    if not (allowed | stays.any(axis=1)).all():
        raise ValueError("action_masks rules out both the agent's move and staying")
    return np.where(allowed, actions.T, stays.argmax(axis=1)).T


def _reset_memory(state: Memory, episode_start: Bools | None, count: int) -> Memory:
    """A copy of the caller's state, emptied where an episode starts."""
    if state is None:
        return None
    if not isinstance(state, tuple | list):
        raise ValueError(f"an agent's memory must be None or a tuple of arrays, not {type(state).__name__}")
    if len(state[0]) != count:
        raise ValueError(f"state is for {len(state[0])} environments, but the batch has {count}")
    memory = tuple(part.copy() for part in state)
    if episode_start is not None:
        starts = np.asarray(episode_start, bool).reshape(-1)
        for part in memory:
            part[starts] = 0
    return memory
