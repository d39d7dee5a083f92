"""The built-in agents of every comparison. Their tuning is done once, and then read from the cache."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from vmshare_baselines import CMAP, Agent, Greedy, Planner
from vmshare_baselines.agents.simple import Fixed, Random, Stay
from vmshare_baselines.tuning.search import Tuning
from vmshare_env import Scenario
from vmshare_train.io import cache


@dataclass(frozen=True)
class Baseline:
    """Makes a built-in agent with fixed `settings`. If it `is_tuned`, its other settings are found by search."""

    kind: type[Agent]
    settings: dict[str, Any] = field(default_factory=dict)
    is_tuned: bool = False
    takes_seed: bool = False

    def __call__(self, scenario: Scenario, seed: int, cache_folder: Path | None = None) -> Agent:
        seeding = {"seed": seed} if self.takes_seed else {}
        if not self.is_tuned:
            return self.kind(scenario, **self.settings, **seeding)

        def search() -> dict[str, Any]:
            tuning = self.kind.tuned(scenario, seed, **self.settings).tuning
            return asdict(tuning) if tuning else {}

        market = cache.market_key(scenario)
        key = ["tuning", market, self.kind.__name__, self.settings, seed]
        tuning = Tuning(**cache.on_disk(key, search, cache_folder if market else None))
        agent = self.kind(scenario, **tuning.chosen, **seeding)
        agent.tuning = tuning
        return agent


BASELINES = {
    "stay": Baseline(Stay),
    "random": Baseline(Random, takes_seed=True),
    "fixed": Baseline(Fixed, takes_seed=True),
    "greedy": Baseline(Greedy, is_tuned=True),
    "planner": Baseline(Planner, is_tuned=True),
    "cmap-paper": Baseline(CMAP, {"beta": 10}, takes_seed=True),
    "cmap-local": Baseline(CMAP, {"clocks": "station"}, is_tuned=True, takes_seed=True),
    "cmap-tuned": Baseline(CMAP, is_tuned=True, takes_seed=True),
}
