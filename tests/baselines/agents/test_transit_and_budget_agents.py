"""The built-in agents under `migration_time` and `move_budget`."""

import numpy as np
import pytest

from vmshare_baselines import CMAP, MPC, Greedy, Lyapunov, Planner
from vmshare_baselines.agents.simple import Fixed, Random
from vmshare_baselines.estimators.margins import no_history, reported_supplies
from vmshare_env import Demand, Observation, Scenario
from vmshare_env.engine.markets import Markets

AGENTS = {
    "random": lambda scenario: Random(scenario, 0),
    "fixed": Fixed,
    "greedy": Greedy,
    "lyapunov": Lyapunov,
    "planner": lambda scenario: Planner(scenario, 0.01, forecast=0.3, upstream=1, leaving=1),
    "mpc": lambda scenario: MPC(scenario, 2, move_price=0.1),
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
    for markets, _, moves in steps_of(AGENTS[name](mixed_market), 1 if name == "mpc" else 8):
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


@pytest.mark.parametrize("moves_per_auction", [1, 2])
def test_mpc_knows_when_each_vm_in_transit_will_land(moves_per_auction):
    scenario = small_market(migration_time=3, moves_per_auction=moves_per_auction)
    agent = MPC(scenario, 1)
    landings = np.zeros((1, 4, scenario.horizon + 4), int)
    state = None
    for step, (_, seen, moves) in enumerate(steps_of(Random(scenario, 0), 1)):
        auction = step // moves_per_auction
        _, state = agent.decide(seen, state)
        expected = [landings[0, :, auction + ahead + 1 :].sum(1) for ahead in range(4)]
        assert (state[1][0] == expected).all()
        landings[0, moves[0, 1], auction + 3] += moves[0, 0] != moves[0, 1]


def one_busy_station(**settings):
    """Every VM that goes to station 1 earns 1 an auction there."""
    return Scenario(demand=Demand(lambda rng: [(1, 30, 1.0)], 2, 1), vms=20, start="even", **settings)


def steps_with_moves(agent):
    return [step for step, (_, _, moves) in enumerate(steps_of(agent, 1)) if moves[0, 0] != moves[0, 1]]


def test_lyapunov_moves_while_its_queue_is_below_v_times_the_gain():
    # The queue, in quarters: 0, 3, 6 | 9, 8, 7, 6 | 9, … against v × gain = 6.4.
    agent = Lyapunov(one_busy_station(horizon=24, move_budget=6), v=1.6)
    assert steps_with_moves(agent) == [0, 1, 2, 6, 10, 14]


def test_pacing_holds_back_a_planner_that_is_ahead_of_its_budget():
    scenario = one_busy_station(horizon=20, move_budget=4)
    assert steps_with_moves(Planner(scenario, 0.9)) == [0, 1, 2, 3]
    # It moves when 0.9 × (time left ÷ 20) ÷ (budget left ÷ 4) < 1.
    assert steps_with_moves(Planner(scenario, 0.9, pacing=1)) == [0, 4, 9, 15]


@pytest.mark.parametrize("kind", [Planner, lambda scenario: MPC(scenario, move_price=0)])
def test_no_vm_is_sent_that_would_land_after_the_end(kind):
    assert steps_with_moves(kind(one_busy_station(horizon=8, move_budget=20, migration_time=3))) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("budget", "moves"), [(2, 0), (3, 3)])
def test_no_journey_is_begun_that_the_budget_cannot_finish(budget, moves):
    demand = Demand(lambda rng: [(3, 1, 1.0)], 4, 1)
    scenario = Scenario(demand=demand, vms=1, start="even", migration_cost=LINE, move_budget=budget)
    assert len(steps_with_moves(Planner(scenario))) == len(steps_with_moves(Fixed(scenario))) == moves


def test_tuned_mpc_borrows_the_planners_forecast_and_keeps_what_is_given():
    scenario = one_busy_station(horizon=4, move_budget=2)
    chosen = MPC.tuned(scenario, steps=2).tuning.chosen
    assert chosen["pacing"] == Planner.tuned(scenario).pacing
    assert MPC(scenario, **chosen).steps == 2
    with pytest.raises(ValueError, match="horizon"):
        MPC.tuned(scenario, horizon=3)


def test_mpc_refuses_a_program_that_is_too_large():
    with pytest.raises(ValueError, match="lower its steps"):
        MPC(small_market(moves_per_auction=8), 100)
