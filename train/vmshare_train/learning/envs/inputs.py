"""How observations become a policy's input. This needs no torch."""

from typing import Protocol

import numpy as np

from vmshare_baselines.protocol.rollout import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats


class PolicyInputs(Protocol):
    """Maps N observations and an agent's memory to inputs of shape (N, `size`) and the next memory."""

    size: int

    def __call__(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]: ...


class History:
    """Frame stacking that advances with the auctions, and not with the moves between them.

    The memory holds the observations that followed the last `length` auctions, oldest first, with shape
    (N, `length`, K, columns). The policy gets those, with the present observation in place of the latest.
    """

    def __init__(self, scenario: Scenario, length: int) -> None:
        self._length = length
        self.size = length * scenario.stations * len(scenario.columns)

    def __call__(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        kept = memory[0] if memory else np.zeros((len(seen), self._length, *seen.rows.shape[1:]), np.float32)
        stacked = np.concatenate([kept[:, 1:], seen.rows[:, None]], axis=1)
        is_between_auctions = seen.moves_left < seen.scenario.moves_per_auction
        kept = np.where(is_between_auctions[:, None, None, None], kept, stacked)
        stacked[:, :-1] = kept[:, :-1]
        return stacked.reshape(len(seen), -1), (kept,)
