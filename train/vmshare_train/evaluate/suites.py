"""Named suites of markets, which never change."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from vmshare_env import Scenario
from vmshare_env.checks import choice
from vmshare_env.family.markets import reserved_scenario

_DYNAMIC = "VMShareDynamic-v0"
_ROAD = "VMShareRoad-v0"
_CITY = "VMShareCity-v0"
_BUDGET = "VMShareBudget-v0"


class Suite(NamedTuple):
    """What a suite fixes.

    Attributes:
        markets: builds its scenarios, by name.
        episodes: the test episodes of each market, unless it is in `fewer_episodes`.
        fewer_episodes: those of the markets whose bound is slow to work out, by name.
        seed: picks the tuning and test episodes.
        is_held_out: whether no training may see its markets.
    """

    markets: Callable[[], dict[str, Scenario]]
    episodes: int
    fewer_episodes: Mapping[str, int]
    seed: int
    is_held_out: bool

    def episodes_of(self, market: str) -> int:
        return self.fewer_episodes.get(market, self.episodes)


def _core_v1() -> dict[str, Scenario]:
    ids = ("VMShare-v0", "VMSharePUFF-v0", _DYNAMIC, "VMShareBlind-v0", _CITY, _ROAD, _BUDGET)
    return {env_id: Scenario(env_id) for env_id in ids}


def _transfer_v1() -> dict[str, Scenario]:
    family = {f"family-{index}": reserved_scenario(index, _DYNAMIC if index < 4 else None) for index in range(10)}
    grid = [(x, y) for y in range(16) for x in range(16)]
    return family | {
        "ring-200": Scenario(_DYNAMIC, demand={"stations": 200}, vms=800, horizon=50, actions="pair"),
        "city-256": Scenario(
            _CITY, demand={"stay": 20, "period": 100}, positions=grid, vms=1024, horizon=50, actions="pair"
        ),
        "cost-60": Scenario(
            _DYNAMIC, demand={"stay": 150, "mobility": 0, "period": 400}, migration_cost=60, horizon=400
        ),
        "road-cost-50": Scenario(_ROAD, migration_cost=50, horizon=100),
        "stay-1": Scenario(_DYNAMIC, demand={"stay": 1}, migration_cost=0.5, horizon=100),
        "stay-1000": Scenario(_DYNAMIC, demand={"stay": 1000, "mobility": 0}, start="random", horizon=400),
        "surge": _disrupted(_DYNAMIC, {"kind": "ring"}, factor=5),
        "outage": _disrupted(_DYNAMIC, {"kind": "ring"}, factor=0),
        "blind-surge": _disrupted("VMShareBlind-v0", {"kind": "ring"}, factor=5),
        "road-outage": _disrupted(_ROAD, {"kind": "road"}, factor=0),
    }


def _disrupted(env_id: str, base: dict[str, Any], factor: int) -> Scenario:
    return Scenario(env_id, demand={"kind": "disrupted", "base": base, "factor": factor})


SUITES = {
    "core-v1": Suite(_core_v1, episodes=200, fewer_episodes={_CITY: 50, _BUDGET: 50}, seed=0, is_held_out=False),
    "transfer-v1": Suite(_transfer_v1, episodes=50, fewer_episodes={}, seed=0, is_held_out=True),
}


def suite(name: str) -> dict[str, Scenario]:
    """The markets of a named suite. `benchmark(suite=name)` scores agents on them.

    Args:
        name: "core-v1", which is our ids, or "transfer-v1", whose markets no training may see.

    Returns:
        A new dict of scenarios, by name.

    Raises:
        ValueError: if there is no such suite.
    """
    return suite_named(name).markets()


def suite_named(name: str) -> Suite:
    return SUITES[choice("suite", name, SUITES)]
