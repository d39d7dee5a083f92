"""Seeds by purpose, so that training, tuning and evaluation never share an episode."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from vmshare_env import Episode, Scenario
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.engine.markets import Markets

_AUCTION_CALLS = 2**18  # about half a minute of a user's auction


class Purpose(IntEnum):
    """What episodes are used for. Each purpose has its own seeds and its own recorded days."""

    TRAIN = 1
    TUNE = 2
    TEST = 3

    def seed(self, seed: int) -> int:
        """The environment seed of the first episode; episode i has this plus i."""
        bits = np.random.SeedSequence([self.value, whole("seed", seed, 0, MAX_SEED)]).generate_state(1, np.uint64)
        # The top bits name the purpose, which makes an overlap impossible instead of unlikely.
        return self.value << 60 | int(bits[0]) >> 5

    def scenario(self, scenario: Scenario) -> Scenario:
        """`scenario` on the recorded days that are set aside for this purpose."""
        split = self.name.lower()
        return scenario if scenario.split == split else scenario.replace(split=split)

    def episodes(self, scenario: Scenario, seed: int, count: int) -> Iterator[Episode]:
        markets = Markets(self.scenario(scenario), 1)
        first = self.seed(seed)
        for i in range(count):
            markets.reset(first + i)
            yield markets.episode(0)


def affordable_episodes(scenario: Scenario, station_steps: int, fewest: int) -> int:
    """How many episodes, up to 256, fit in a budget of stations × steps, and in one of calls to a user's auction."""
    episodes = station_steps // (scenario.stations * scenario.steps)
    if calls := auction_calls(scenario):
        episodes = min(episodes, _AUCTION_CALLS // calls)
    return int(np.clip(episodes, fewest, 256))


def auction_calls(scenario: Scenario) -> int:
    """About how often an episode's curves call a user's auction: once for each new book and each supply."""
    if scenario.own_auction is None:
        return 0
    users = next(Purpose.TRAIN.episodes(scenario, 0, 1)).users
    steps = np.concatenate([users["start"], users["end"]]).astype(np.int64)
    changes = steps * scenario.stations + np.tile(users["station"], 2)
    books = scenario.stations + len(np.unique(changes[(steps > 0) & (steps < scenario.horizon)]))
    return books * (int(scenario.network.most_held(scenario.vms).max()) + 1)
