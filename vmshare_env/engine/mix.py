"""Copies of several markets that step together, with one compiled call for each market."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Ints, Moves
from vmshare_env.checks import whole
from vmshare_env.engine.markets import Markets
from vmshare_env.model.scenario import Scenario


class MarketMix:
    """`count` copies of M scenarios of one shape. Copy i plays scenario i mod M.

    With more scenarios than copies they take turns: in its episode e, copy i plays (i + e × count) mod M.

    Attributes:
        groups: G batches. Group g holds the copies g, g + G, g + 2G, …
        playing: the index of each copy's scenario.
        takes_turns: whether each reset replaces the copy's group, of which it is then the only member.
    """

    def __init__(self, scenarios: Sequence[Scenario], count: int, max_steps: int | None = None) -> None:
        self.scenarios = scenarios
        self._max_steps = max_steps
        self.count = whole("num_envs", count, 1)
        self.takes_turns = len(scenarios) > self.count
        width = min(len(scenarios), self.count)
        self.groups = [Markets(scenarios[g], len(range(g, self.count, width)), max_steps) for g in range(width)]
        self.playing = np.arange(self.count) % width
        # Where each copy is, among the groups' rows laid end to end.
        self._rows = self.playing.argsort(kind="stable").argsort()
        self._turns = np.zeros(self.count, np.int64)
        self._generators: dict[int, np.random.Generator] = {}

    def locate(self, copy: int) -> tuple[Markets, int]:
        """A copy's group, and its place there."""
        place, group = divmod(copy, len(self.groups))
        return self.groups[group], place

    def join(self, by_group: Iterable[Array]) -> Array:
        """One array from each group, as one with a row for each copy. That of a single group is not copied."""
        parts = list(by_group)
        return parts[0] if len(parts) == 1 else np.concatenate(parts).take(self._rows, axis=0)

    def reset(self, which: Ints, seeds: Sequence[int | None] = (), options: Mapping[str, Any] | None = None) -> None:
        """Start the next episode in the copies `which`, or the first of a new seed. `seeds` has one for every copy."""
        width = len(self.groups)
        places, groups = np.divmod(which, width)
        for g in sorted(set(groups.tolist())):
            if self.takes_turns:
                self._take_turn(g, seeds[g] if seeds else None)
            self.groups[g].reset(seeds[g::width] or None, options, places[groups == g])

    def step(self, moves: Moves) -> None:
        """Play one move in each copy."""
        width = len(self.groups)
        for g, markets in enumerate(self.groups):
            markets.step(np.ascontiguousarray(moves[g::width]))

    def infos(self) -> dict[str, Array]:
        """`info` for all copies, as one array per key."""
        by_group = [markets.infos() for markets in self.groups]
        return {key: self.join(infos[key] for infos in by_group) for key in by_group[0]}

    def _take_turn(self, copy: int, seed: int | None) -> None:
        if seed is not None or copy not in self._generators:
            self._turns[copy] = 0
            self._generators[copy] = np.random.default_rng(seed)
        self.playing[copy] = (copy + self._turns[copy] * self.count) % len(self.scenarios)
        self._turns[copy] += 1
        self.groups[copy] = Markets(self.scenarios[self.playing[copy]], 1, self._max_steps)
        self.groups[copy].follow(self._generators[copy])
