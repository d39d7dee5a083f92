"""The fvi network: its regression's targets against brute force, and what it learns."""

import itertools

import numpy as np
import pytest

from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_env import Demand, Observation, Scenario
from vmshare_train import load_policy, score, train
from vmshare_train.learn.fvi.backups import Shifts, values_after
from vmshare_train.learn.fvi.inputs import Inputs


@pytest.mark.parametrize("seed", range(6))
def test_a_shifts_value_is_that_of_the_best_move_after_it_less_that_of_the_best_without_it(seed):
    rng = np.random.default_rng(seed)
    costs = np.where(rng.random((6, 6)) < 0.2, np.inf, rng.random((6, 6))) if seed % 2 else 0.3
    scenario = Scenario(demand={"users": [1] * 6}, vms=12, capacity=4, migration_cost=costs, start="even")
    held = np.array([2, 0, 3, 4, 2, 1])
    windows = rng.normal(size=(6, 6)).astype(np.float32)
    totals = np.pad(windows.cumsum(1), ((0, 0), (1, 0)))
    moves = list(itertools.permutations(range(6), 2))

    def value(placement):
        return totals[range(6), 3 + placement - held].sum()

    def moved(placement, source, destination, run):
        return placement + run * (np.eye(6, dtype=int)[destination] - np.eye(6, dtype=int)[source])

    def with_best_move(placement):
        legal = [move for move in moves if scenario.network.is_legal(placement, np.array(move))]
        after = [value(moved(placement, *move, 1)) - 0.5 * scenario.costs.matrix()[move] for move in legal]
        return max([value(placement), *after])

    tried = [(i, j, run) for (i, j), run in itertools.product(moves, (1, 2)) if held[i] >= run and held[j] + run <= 4]
    shifts = Shifts(*np.array(tried).T[:, None].copy())
    found = values_after(shifts, windows[None], held[None], scenario.capacity, scenario.costs, 0.5)
    assert found[0] == pytest.approx(
        [with_best_move(moved(held, *one)) - with_best_move(held) for one in tried], abs=1e-5
    )


def convoy(rng):
    """Users appear at station 0 or 1, and four steps later go on to the next station but one."""
    rows = []
    for start in range(0, 40, 8):
        first = rng.integers(2)
        bid = rng.uniform(0.9, 1)
        rows += [(first, 2, bid, start, start + 4), (first + 2, 2, bid, start + 4, start + 8)]
    return rows


def test_inflows_are_found_from_the_rows_alone():
    inflows = inflows_of(Scenario(demand=Demand(convoy, 4, 1, horizon=40)))
    assert inflows.stations[2:, 0].tolist() == [0, 1]
    assert inflows.shares[:, 0].tolist() == [0, 0, 1, 1]
    assert inflows.stays[4] == 1


def test_a_station_sees_its_inflow_and_how_long_it_has_been_busy():
    scenario = Scenario(demand=Demand(convoy, 4, 1, horizon=40), vms=2)
    env = scenario.make()
    inputs = Inputs(scenario, forecast=False)
    features, memory = inputs.features(Observation(scenario, env.reset(seed=0)[0][None]), None)
    seen = []
    for _ in range(11):
        features, memory = inputs.features(Observation(scenario, env.step(0)[0][None]), memory)
        seen.append(features[0])
    fed = 2 + int(env.episode().users[env.episode().users["start"] == 8]["station"][0])
    of_inflows = np.array(seen)[7:, :, -12:-2]
    assert (of_inflows[:, fed, 0] > of_inflows[:, 5 - fed, 0]).all()
    assert len(np.unique(of_inflows[:, fed, 1])) == 4
    assert not of_inflows[:, :2].any()


@pytest.mark.parametrize("settings", [{}, {"lookahead": 0}, {"moves_per_auction": 2, "capacity": 5, "horizon": 50}])
def test_a_short_fit_beats_the_greedy_agent_where_demand_travels(settings, tmp_path):
    scenario = Scenario("VMShareRoad-v0", **{"horizon": 60, **settings})
    train(scenario, steps=20_000, hyper={"n_envs": 32, "hidden": 32}, out=tmp_path)
    learnt, greedy = (
        score(scenario, agent, episodes=20).value for agent in (load_policy(tmp_path, scenario), "greedy")
    )
    assert learnt > greedy + 0.01


@pytest.mark.parametrize(("env_id", "pinned"), [("VMShareRoad-v0", 665272.2), ("VMShareBlind-v0", 155119.9)])
def test_the_inputs_of_stored_policies_never_change(env_id, pinned):
    assert inputs_checksum(env_id) == pytest.approx(pinned, rel=1e-5)


def inputs_checksum(env_id):
    """One number that every feature of 40 steps enters."""
    scenario = Scenario(env_id)
    env = scenario.make()
    inputs = Inputs(scenario, forecast=True)
    observation, _ = env.reset(seed=0)
    memory = None
    total = 0.0
    for step in range(40):
        features, memory = inputs.features(Observation(scenario, observation[None]), memory)
        total += (features.astype(float) ** 2 @ np.arange(1, inputs.feature_count + 1)).sum()
        observation, *_ = env.step(7 * step % env.action_space.n)
    return total


def test_running_means_advance_by_the_auction():
    def features_at_auctions(moves):
        scenario = Scenario("VMShareDynamic-v0", horizon=6, moves_per_auction=moves)
        env = scenario.make()
        inputs = Inputs(scenario, forecast=False)
        observation, _ = env.reset(seed=0)
        memory = None
        found = []
        for _ in range(scenario.steps):
            features, memory = inputs.features(Observation(scenario, observation[None]), memory)
            found.append(features[..., -22:-2])  # the station's own running means, and those of its inflows
            observation, *_ = env.step(0)
        return np.array(found[::moves])

    assert features_at_auctions(3) == pytest.approx(features_at_auctions(1))
