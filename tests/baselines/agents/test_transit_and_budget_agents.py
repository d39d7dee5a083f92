"""The built-in agents under `migration_time` and `move_budget`."""

import numpy as np
import pytest

from vmshare_baselines import CMAP, Greedy, Lyapunov, Planner
from vmshare_baselines.agents.simple import Fixed, Random
from vmshare_baselines.estimators.supplies import no_history, reported_supplies
from vmshare_env import Observation, Scenario
from vmshare_env.engine.markets import Markets

AGENTS = {
    "random": lambda scenario: Random(scenario, 0),
    "fixed": Fixed,
    "greedy": Greedy,
    "lyapunov": Lyapunov,
    "planner": lambda scenario: Planner(scenario, 0.01, forecast=0.3, upstream=1, leaving=1, smoothing=0.5, pacing=1),
    "cmap-local": lambda scenario: CMAP(scenario, seed=0),
    "cmap-all": lambda scenario: CMAP(scenario, clocks="all", seed=0),
}
APART = abs(np.arange(4) - np.arange(4)[:, None])
LINE = np.where(APART <= 1, 0.01, np.inf)
MIXES = [
    {"migration_time": 2},
    {"move_budget": 3, "lookahead": 0},
    {"migration_time": 3, "move_budget": 9, "moves_per_auction": 2, "lookahead": 0},
    {"migration_time": 2, "move_budget": 7, "capacity": [5, 1, 2, 5], "migration_cost": LINE, "lookahead": 1},
]


def small_market(**settings):
    return Scenario(demand={"kind": "road", "stations": 4}, vms=6, horizon=24, start="random", **settings)


def steps_of(agent, count=8):
    """Each step's markets before the move, their observation, and the agent's moves."""
    scenario = agent.scenario
    markets = Markets(scenario, count)
    markets.reset(0)
    state = None
    for _ in range(scenario.steps):
        observations = markets.observations().copy()
        actions, state = agent.predict(observations, state)
        moves = scenario.actions.decode(actions, count)
        yield markets, Observation(scenario, observations), moves.copy()
        markets.step(moves)


@pytest.fixture(scope="module", params=MIXES, ids=lambda mix: "+".join(mix))
def mixed_market(request):
    return small_market(**request.param)


@pytest.mark.parametrize("name", AGENTS)
def test_every_move_is_one_that_the_simulator_allows(name, mixed_market):
    moved = 0
    for markets, _, moves in steps_of(AGENTS[name](mixed_market)):
        actions = mixed_market.actions.encode(moves)
        assert markets.masks()[np.arange(len(moves)), actions].all()
        moved += np.count_nonzero(actions)
    assert moved


@pytest.mark.parametrize("moves_per_auction", [1, 2])
def test_a_blind_auction_is_credited_to_the_vms_that_took_part(moves_per_auction):
    scenario = small_market(migration_time=2, lookahead=0, moves_per_auction=moves_per_auction)
    history = None
    landings = np.zeros((8, 4, scenario.horizon + 3), int)  # by the first auction in which the VM takes part
    for step, (_, seen, moves) in enumerate(steps_of(Random(scenario, 0))):
        auction, move = divmod(step, moves_per_auction)
        supplies, history = reported_supplies(seen, no_history(seen) if history is None else history)
        if auction and not move:
            assert (supplies == seen.held - landings[..., auction:].sum(2)).all()
        landings[np.arange(8), moves[:, 1], auction + 2] += moves[:, 0] != moves[:, 1]
    assert landings.any()
