"""Copies of a market's present, each with a future of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from vmshare_env._vector import VMShareVectorEnv
from vmshare_env.arrays import Array, Ints
from vmshare_env.checks import MAX_SEED, known, whole
from vmshare_env.demand.table import is_present
from vmshare_env.engine import calls, extended
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import StationSale
from vmshare_env.kernel.draws import derived_keys
from vmshare_env.kernel.state import FOREVER
from vmshare_env.model.scenario import Scenario, cached_by_scenario


class Fork(VMShareVectorEnv):
    """A vector environment of copies of the present, from `env.unwrapped.fork`.

    `reset()` goes back to that present with the same futures, and `reset(seed=...)` draws others. A copy that reaches
    the horizon is reset in the same way, at the next step.
    """

    def __init__(self, source: Markets, n: int, seed: int | None = None) -> None:
        markets = ForkedMarkets(source, whole("n", n, 1))
        self._play(markets)
        self._first_auction = markets.auction
        markets.reset(int(np.random.default_rng().integers(2**63)) if seed is None else seed)

    def last_sales(self) -> list[list[StationSale]]:
        """One `VMShareEnv.last_sales` per copy. It is empty until the copy has run an auction of its own."""
        has_run = self.markets.state.steps > self._first_auction
        return [self._sales.of(self.markets, n) if has_run[n] else [] for n in range(self.num_envs)]


@cached_by_scenario(4)
def _on_training_days(scenario: Scenario) -> Scenario:
    return scenario.replace(split="train")


class ForkedMarkets(Markets):
    """`count` markets whose episodes begin at the present of the one market of `source`."""

    def __init__(self, source: Markets, count: int) -> None:
        scenario = source.scenario
        if not scenario.lookahead:
            raise ValueError("blind play (lookahead=0) cannot fork, since a fork would show the coming bids")
        episode = source.episode(0)
        if source.state.ended[0]:
            raise ResetNeeded("the episode has ended, so it has no future: call reset() before fork()")
        super().__init__(scenario if scenario.split == "train" else _on_training_days(scenario), count)
        self.auction = source.state.steps.item(0)
        self._users = episode.users[is_present(episode.users, self.auction)]
        self._users["end"] = FOREVER  # nothing of the true future is kept
        self._split_key = episode.key
        self._starts[:] = source.state.placement
        self._counters = [array.copy() for array in source.counters()]

    def reset(
        self,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
        which: Ints | None = None,
    ) -> None:
        """Go back to the present in the markets `which`. With a seed, draw new futures for all."""
        known("reset option of a fork", options or {}, [])
        is_all = which is None or len(which) == self.count
        if seed is not None and not is_all:
            raise ValueError("a seed draws new futures for all copies of a fork: leave out the seed or reset_mask")
        if seed is not None:
            self._draw(whole("seed", seed, 0, MAX_SEED))
            self._present = [array.copy() for array in self._arrays()]
        else:
            chosen = slice(None) if is_all else which
            for array, present in zip(self._arrays(), self._present, strict=True):
                array[chosen] = present[chosen]
        self.started = True

    def episode(self, n: int) -> Episode:
        if self.scenario.auction == "puff":  # no one key gives both the true first split and the later ones
            raise ValueError("a fork under PUFF cannot give last_sales() or shaped rewards")
        return super().episode(n)

    def _draw(self, seed: int) -> None:
        scenario, state = self.scenario, self.state
        # No episode has such a key, so not even the episode's own seed brings its future back.
        keys = derived_keys(seed, 1 + self.auction, self.count)
        tables = scenario.demand.draw_futures(self._users, self.auction, keys, scenario.horizon)
        self.started = False
        self._sizes[:] = np.diff(tables.bounds)
        self._make_room(int(self._sizes.max()))
        state.keys[:] = self._split_key  # PUFF's coming split has been seen
        calls.begin(self.state, np.arange(self.count), tables, self._starts, self.auction)
        state.keys[:] = keys
        for array, counter in zip(self.counters(), self._counters, strict=True):
            array[:] = counter
        if self._loans:
            self._loans.last[:] = self._loans.fees[:] = self._loans.total_fees[:] = 0
        if self._extras:
            extended.resume(scenario, self.state, self._extras, self._sizes, self._loans)

    def _arrays(self) -> list[Array]:
        """All that a step may change, with a row for each market. Records are seen as bytes, which copy faster."""
        arrays = [array for name, array in self.state._asdict().items() if name not in calls.SHARED]
        arrays += [*self.counters(), *(self._loans[2:] if self._loans else ())]
        return [array.reshape(self.count, -1).view(np.uint8) for array in arrays]
