"""MPC's plan, against every sequence of moves."""

import itertools

import numpy as np
import pytest
import scipy.optimize

from vmshare_baselines.agents.mpc import Prospect, Scheduler
from vmshare_env import Scenario

STATIONS = 3
REACH = 4  # the whole pool, so that the window rules out no plan


def value_of(plan, scenario, auction_of_step, landings, prospect, charge_of):
    """The plan's value, or −∞ if a move is illegal. A station is a list of the auctions at which its VMs land."""
    vms = [list(station) for station in landings]
    moves = value = 0
    for auction, margins in enumerate(prospect.margins):
        for source, destination in plan[auction_of_step == auction].tolist():
            if source == destination:
                continue
            moves += 1
            has_landed = min(vms[source], default=np.inf) <= auction
            has_room = len(vms[destination]) < scenario.capacity[destination]
            if not (has_landed and has_room and (source, destination) in charge_of and moves <= prospect.budget):
                return -np.inf
            vms[source].remove(min(vms[source]))
            vms[destination].append(auction + scenario.migration_time)
            value -= charge_of[source, destination][auction]
        for k in range(STATIONS):
            supply = sum(landing <= auction for landing in vms[k])
            value += margins[k, : supply - prospect.held[k] + REACH].sum()
    return value


@pytest.mark.parametrize("seed", range(40))
def test_the_plan_is_as_good_as_the_best_sequence_of_moves(seed):
    rng = np.random.default_rng(seed)
    delay = int(rng.integers(3))
    per_auction, moves_left, steps = [(1, 1, 3), (2, 1, 2), (3, 3, 1)][seed % 3]
    costs = rng.choice([0, 0, 0, np.inf], (STATIONS, STATIONS))
    held = rng.multinomial(4, [1 / 3] * 3)
    scenario = Scenario(
        demand={"users": [1] * STATIONS},
        vms=4,
        capacity=np.maximum(held + rng.integers(3, size=STATIONS), 1),
        migration_cost=costs,
        migration_time=delay,
        moves_per_auction=per_auction,
    )
    landings = [rng.integers(-1, delay + 1, count).tolist() for count in held]
    absent = np.array(
        [[sum(at > auction for at in station) for station in landings] for auction in range(steps + delay)]
    )
    scheduler = Scheduler(scenario, steps, REACH, moves_left)
    links = [pair for pair in itertools.permutations(range(STATIONS), 2) if np.isfinite(costs[pair])]
    margins = rng.normal(0.5, 1, (steps + delay, STATIONS, 2 * REACH))  # neither concave nor rising
    prospect = Prospect(held, absent, int(rng.integers(1, 4)), margins, rng.uniform(0, 0.3, (steps, len(links))))
    auction_of_step = np.repeat(range(steps), [moves_left] + [per_auction] * (steps - 1))
    market = scenario, auction_of_step, landings, prospect, dict(zip(links, prospect.charges.T, strict=True))

    best = max(value_of(np.array(plan), *market) for plan in itertools.product([(0, 0), *links], repeat=3))
    assert value_of(scheduler.best(prospect), *market) == pytest.approx(best, rel=1e-4)


def test_a_search_that_ends_with_no_plan_gives_the_best_single_move(monkeypatch):
    milp = scipy.optimize.milp

    def stopped_early(*arguments, **named):
        return scipy.optimize.OptimizeResult(x=None) if "options" in named else milp(*arguments, **named)

    monkeypatch.setattr(scipy.optimize, "milp", stopped_early)
    scheduler = Scheduler(Scenario(demand={"users": [1] * STATIONS}, vms=4), 2, REACH, 1)
    margins = np.ones((2, STATIONS, 2 * REACH)) * np.array([1, 2, 5])[:, None]
    prospect = Prospect(np.array([2, 2, 0]), np.zeros((2, STATIONS), int), 9, margins, np.full((2, 6), 0.1))
    assert scheduler.best(prospect).tolist() == [[0, 2], [0, 0]]
