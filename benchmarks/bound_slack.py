"""Measure how far the bounds lie above the exact optimum under transit, a budget or lending, where that is known."""

import argparse
import time

import numpy as np

from vmshare_baselines.optimum.bound import relax, upper_bound
from vmshare_baselines.optimum.deferred import LAND, SELL, best_deferred_plan, count_landed, list_landed, list_stages
from vmshare_baselines.optimum.exact import best_plan
from vmshare_baselines.optimum.exact_limited import best_limited_plan
from vmshare_baselines.optimum.problem import Problem, Windows
from vmshare_baselines.protocol import Purpose
from vmshare_env import Scenario

DISTANCES = np.abs(np.subtract.outer(range(4), range(4)))
SMALL = {"demand": {"kind": "ring", "stations": 4}, "vms": 10, "migration_time": 2, "move_budget": 15}
MARKETS = {
    "Budget": Scenario("VMShareBudget-v0"),
    "Road, d=2": Scenario("VMShareRoad-v0", migration_time=2),
    "Dynamic, d=3": Scenario("VMShareDynamic-v0", migration_time=3),
    "Dynamic, B=10": Scenario("VMShareDynamic-v0", move_budget=10),
    "small, free moves": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0),
    "small, d=4": Scenario("VMShareDynamic-v0", **SMALL | {"migration_time": 4}, migration_cost=0),
    "small, capacity=3": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0, capacity=3),
    "small, 2 moves": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0, moves_per_auction=2),
    "small, PUFF": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0, auction="puff"),
    "small, costs by distance": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0.5 * DISTANCES),
    "small, a line of links": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=np.where(DISTANCES > 1, np.inf, 0)),
    "Road, c=0": Scenario("VMShareRoad-v0", lending_cost=0),
    "Lending": Scenario("VMShareLending-v0"),
    "Road, c=1": Scenario("VMShareRoad-v0", lending_cost=1),
    "Dynamic, c=0.25": Scenario("VMShareDynamic-v0", lending_cost=0.25),
    "small, c=0.25": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0, lending_cost=0.25),
    "small, c=0.25, PUFF": Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0, lending_cost=0.25, auction="puff"),
}


def optimum_by_budget(problem: Problem) -> float:
    """The recursion of `deferred.py` with the budget left in its state, which is too slow for `compare`."""
    vms = int(problem.start.sum())
    stations = range(len(problem.start))
    counts = count_landed(problem.network, vms, problem.limits)
    stages = list_stages(counts, problem.limits)
    assert stages is not None
    assert problem.limits.budget is not None
    landed = list_landed(len(stations), vms, None, len(counts) - 1)
    cost = problem.network.costs.matrix()[0, 1]
    values = [np.zeros((cells, problem.limits.budget + 1)) for cells in np.diff(stages.edges)]
    for value in values:
        value[0] = -np.inf
    for curve in problem.whole_curves(vms + 1)[::-1]:
        later = values.copy()
        revenues = curve[stations, landed.supplies].sum(1, keepdims=True)
        for stage, kind in enumerate(stages.kinds):
            following = stages.following[stage]
            n = stages.in_transit[stage]
            rows = slice(*landed.edges[n : n + 2])
            if kind == SELL:
                values[stage] = revenues[rows] + later[following]
            elif kind == LAND:
                values[stage] = values[following][landed.more[rows].T].max(0)
            else:
                moved = values[stages.after_leaving[stage]][landed.fewer[rows].T].max(0) - cost
                values[stage] = values[following].copy()
                values[stage][:, 1:] = np.maximum(values[stage][:, 1:], moved[:, :-1])
    start = (landed.supplies == problem.start).all(1).argmax()
    return float(values[stages.first][start, -1])


def measure(problem: Problem, is_small: bool) -> tuple[float, float, float, float]:
    """The optimum, the bound, the bound by station alone, and the bound's CPU seconds."""
    if is_small:
        optimum = best_limited_plan(problem).value
    elif problem.limits.are_plain:
        optimum = best_plan(problem).value
    else:
        optimum = best_deferred_plan(problem).value if problem.limits.budget is None else optimum_by_budget(problem)
    by_station = relax(problem, Windows.of(problem)).bound * problem.unit
    began = time.process_time()
    bound, _ = upper_bound(problem)
    seconds = time.process_time() - began
    return optimum, bound, by_station, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=3)
    parser.add_argument("--only", default="", help="measure the markets whose names contain this")
    arguments = parser.parse_args()
    print(f"{'market':26}{'mean slack':>12}{'worst':>10}{'by station':>12}{'seconds':>9}")
    for name, scenario in MARKETS.items():
        if arguments.only not in name:
            continue
        episodes = Purpose.TUNE.episodes(scenario, 0, arguments.episodes)
        measured = [measure(Problem.of(episode), name.startswith("small")) for episode in episodes]
        optimum, bound, by_station, seconds = np.transpose(measured)
        slack = bound / optimum - 1
        station_slack = by_station / optimum - 1
        print(f"{name:26}{slack.mean():12.3%}{slack.max():10.3%}{station_slack.mean():12.3%}{np.median(seconds):9.2f}")


if __name__ == "__main__":
    main()
