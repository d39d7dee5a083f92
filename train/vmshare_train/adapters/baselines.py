"""The built-in agents, and the comparisons that they join. Their tuning is done once, and then read from the cache."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from vmshare_baselines import CMAP, MPC, Agent, Greedy, Lyapunov, Planner
from vmshare_baselines.agents.by_requests import ByRequests
from vmshare_baselines.agents.simple import Fixed, Random, Stay
from vmshare_baselines.tuning.search import Tuning
from vmshare_env import Scenario
from vmshare_train.io.cache import cached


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

        key = ["tuning", self.kind.__name__, self.settings, seed]
        tuning = Tuning(**cached(scenario, key, search, is_on=cache_folder is not None))
        agent = self.kind(scenario, **tuning.chosen, **seeding)
        agent.tuning = tuning
        return agent


def _mpc(scenario: Scenario, seed: int, cache_folder: Path | None = None) -> Agent:
    """`MPC.tuned`, with the planner's tuning from the cache."""
    MPC(scenario)  # refuse now, not after the search
    tuning = BASELINES["planner"](scenario, seed, cache_folder).tuning
    assert tuning
    return MPC.from_planner(scenario, tuning)


# These join every comparison.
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
_WITH_BUDGET = {"lyapunov": Baseline(Lyapunov, is_tuned=True)}

# These play wherever they are named. Outside `baselines_of`, their names are free for a user's agents and files.
ON_REQUEST: dict[str, Callable[[Scenario, int, Path | None], Agent]] = {
    **_WITH_BUDGET,
    "mpc": _mpc,
    "by-requests": Baseline(ByRequests, is_tuned=True),
}


def baselines_of(*scenarios: Scenario) -> dict[str, Baseline]:
    """The baselines that play, unasked, in any of these scenarios."""
    has_budget = any(scenario.move_budget is not None for scenario in scenarios)
    return BASELINES | _WITH_BUDGET if has_budget else BASELINES
