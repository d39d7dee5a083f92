"""How often the 95% intervals hold the truth, on real episodes.

Every baseline and the shipped policy play one pool of episodes of each id. The pool's own score is the truth, and each
study draws its episodes from the pool with replacement. A line gives the lowest coverage of any agent's score, and of
any agent's difference from tuned cMAP, the planner or the shipped policy.

    python benchmarks/interval_coverage.py [ID ...] [--episodes 20 50] [--pools FOLDER] [--bootstrap]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from vmshare_env import Scenario
from vmshare_env.arrays import Floats
from vmshare_train import pretrained
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.statistics import Estimate, difference, ratio
from vmshare_train.play.loading import BASELINES

POOL_SIZES = {
    "VMShare-v0": 10_000,
    "VMSharePUFF-v0": 4000,
    "VMShareDynamic-v0": 600,
    "VMShareBlind-v0": 600,
    "VMShareRoad-v0": 600,
    "VMShareBudget-v0": 600,
    "VMShareCity-v0": 60,
}
RIVALS = ("cmap-tuned", "planner", "pretrained")
ROUNDING = 1e-12


def play_pool(env_id: str, path: Path) -> None:
    """Store each episode's optimum, and each agent's return."""
    scenario = Scenario(env_id)
    pool = EvaluationSet(scenario, POOL_SIZES[env_id], seed=1)
    agents = {name: build(pool.scenario, 0, None) for name, build in BASELINES.items()}
    agents["pretrained"] = pretrained(scenario)
    returns: dict[str, Any] = {name: pool.evaluate(agent).record.returns for name, agent in agents.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, optimum=pool.optimal_returns().optimum, **returns)


def bootstrapped(returns: Floats, optimum: Floats) -> Estimate:
    """A ratio of totals with SciPy's BCa interval, which is undefined where every resample gives the same ratio."""

    def share(returns: Floats, optimum: Floats, axis: int) -> Floats:
        return returns.sum(axis) / optimum.sum(axis)

    with warnings.catch_warnings(action="ignore"):
        ends = stats.bootstrap((returns, optimum), share, paired=True, n_resamples=1999, rng=0).confidence_interval
    value = returns.sum() / optimum.sum()
    return Estimate(value, *np.nan_to_num(ends, nan=value))


def coverage(
    optimum: Floats, returns: Floats, rival: Floats | None, episodes: int, studies: int, bootstrap: bool
) -> float:
    """The share of studies whose interval holds the pool's score, or its difference from a rival's."""
    lead = returns if rival is None else returns - rival
    truth = lead.sum() / optimum.sum()
    held = 0
    for drawn in np.random.default_rng(episodes).integers(len(optimum), size=(studies, episodes)):
        if bootstrap:
            found = bootstrapped(lead[drawn], optimum[drawn])
        elif rival is None:
            found = ratio(returns[drawn], optimum[drawn])
        else:
            found = difference(returns[drawn], rival[drawn], optimum[drawn])
        held += found.low - ROUNDING <= truth <= found.high + ROUNDING
    return held / studies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("ids", nargs="*", default=list(POOL_SIZES))
    parser.add_argument("--episodes", type=int, nargs="+", default=[10, 50, 200])
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--pools", type=Path, default=Path("runs/coverage"), help="where pools are kept and reused")
    parser.add_argument("--bootstrap", action="store_true", help="measure SciPy's bootstrap in place of our intervals")
    options = parser.parse_args()
    for env_id in options.ids:
        path = options.pools / f"{env_id}.npz"
        if not path.exists():
            play_pool(env_id, path)
        pool = np.load(path)
        optimum = pool["optimum"]
        returns = {name: pool[name] for name in (*BASELINES, "pretrained") if name in pool}
        pairs = {tuple(sorted((name, rival))) for name in returns for rival in returns.keys() & RIVALS if name != rival}
        for episodes in options.episodes:
            size = episodes, options.studies, options.bootstrap
            scores = min(coverage(optimum, own, None, *size) for own in returns.values())
            leads = min(coverage(optimum, returns[name], returns[rival], *size) for name, rival in pairs)
            print(f"{env_id}, {episodes} episodes: scores {scores:.1%}, differences {leads:.1%}", flush=True)


if __name__ == "__main__":
    main()
