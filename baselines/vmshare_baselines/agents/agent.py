"""What the built-in agents share: Stable-Baselines3's `predict`, over batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.model.scenario import Scenario

Memory: TypeAlias = tuple[Array, ...] | None


class Agent(ABC):
    """An agent sees the observation and the scenario's settings. It keeps its memory in `state`."""

    def __init__(self, env: Any) -> None:
        self._scenario = Scenario.of(env)

    def predict(
        self, observation: Array, state: Memory = None, episode_start: Array | None = None, deterministic: bool = False
    ) -> tuple[Array, Memory]:
        """The action for one observation, or one for each of a batch, and the `state` for the next call.

        `deterministic` changes nothing: chance is part of the agents that use it.
        """
        stations, columns = self._scenario.stations, len(self._scenario.columns)
        observation = np.asarray(observation, np.float32)
        if observation.ndim not in (1, 2) or observation.shape[-1] != stations * columns:
            raise ValueError(f"an observation has {stations * columns} entries, but got shape {observation.shape}")
        rows = observation.reshape(-1, stations, columns)
        if state is not None:
            if len(state[0]) != len(rows):
                raise ValueError(f"state is for {len(state[0])} environments, but the batch has {len(rows)}")
            # Zeros are an empty memory. The copy leaves the caller's state as it was.
            state = tuple(part.copy() for part in state)
            if episode_start is not None:
                for part in state:
                    part[np.asarray(episode_start, bool).reshape(-1)] = 0
        moves, state = self._decide(rows, state)
        actions = self._scenario.actions.encode(moves)
        return (actions if observation.ndim == 2 else np.asarray(actions[0])), state

    def act(
        self, observations: Array, masks: Callable[[], Array], state: Memory, starts: Array
    ) -> tuple[Array, Memory]:
        return self.predict(observations, state, starts)

    @abstractmethod
    def _decide(self, rows: Array, memory: Memory) -> tuple[Array, Memory]:
        """Moves of shape (N, 2), from observations of shape (N, K, columns)."""
