"""Metrics of one's own and the gains of moves, against loops over the environment itself."""

import copy
import csv
import json
import math

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import Greedy
from vmshare_env import Scenario, uniform
from vmshare_train import benchmark, compare
from vmshare_train.evaluate import moves as moves_module
from vmshare_train.evaluate.evaluation_set import EvaluationSet

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")

DYNAMIC = "VMShareDynamic-v0"
TINY = {"demand": {"stations": 3, "stay": 4}, "vms": 5, "horizon": 16, "migration_cost": 0.3}
RULES = [
    {},
    {"auction": "puff"},
    {"lending_cost": 0.1},
    {"migration_time": 2, "moves_per_auction": 2, "move_budget": 14},
    {"migration_time": 1, "lending_cost": 0.2, "migration_cost": [[0, 0.1, 0.4], [0.2, 0, 0.3], [0.5, 0.6, 0]]},
    {"auction": lambda *book: uniform(*book, 0.3)},
]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def restless(observation):
    """An action that differs from state to state, and is often illegal."""
    return int(1000 * observation.sum()) % 7


def mixture(sales, info):
    """It changes with anything that a sale or `info` holds."""
    total = info["revenue"] + 2 * info["migration_cost"] + info["moved"] + info.get("lending_cost", 0)
    for k, sale in enumerate(sales):
        users = sale.allocation @ sale.users["bid"] + sale.payments @ np.arange(len(sale.users))
        total += (k + 1) * (users + sale.supply + info["placement"][k] ** 2 + info["prices"][k])
    return total


def by_hand(env, act, seed):
    observation, _ = env.reset(seed=seed)
    scenario = env.unwrapped.scenario
    values = []
    for step in range(1, scenario.steps + 1):
        observation, _, _, _, info = env.step(act(observation))
        if step % scenario.moves_per_auction == 0:
            values.append(mixture(env.unwrapped.last_sales(), info))
    return np.mean(values)


@pytest.mark.parametrize("rules", RULES, ids=lambda rules: ",".join(rules))
def test_a_metric_equals_a_loop_by_hand(rules, tmp_path):
    settings = TINY | rules
    compare(DYNAMIC, {"mine": restless}, baselines="stay", metrics={"m": mixture}, episodes=3, out=tmp_path, **settings)
    env = gym.make(DYNAMIC, **settings)
    rows = rows_of(tmp_path / "episodes.csv")
    assert len(rows) == 6
    for row in rows:
        act = restless if row["agent"] == "mine" else lambda observation: 0
        assert float(row["m"]) == pytest.approx(by_hand(env, act, int(row["env_seed"])), rel=1e-12)


def test_a_metric_is_measured_for_a_model_and_for_a_cached_baseline(monkeypatch, short_tuning):
    from stable_baselines3 import PPO

    env = gym.make(DYNAMIC, **TINY)
    model = PPO("MlpPolicy", env, seed=0)
    first = compare(env, baselines=["greedy"], episodes=4, quiet=True)
    greedy = Greedy(env, **first["agents"][0]["tuning"]["chosen"])
    monkeypatch.delattr(Greedy, "__init__")  # so it can only come from the cache
    results = compare(env, {"ppo": model}, baselines=["greedy"], metrics={"m": mixture}, episodes=4, quiet=True)
    seeds = EvaluationSet(Scenario.of(env), 4, 0).first_seed + np.arange(4)
    for row, agent in zip(results["agents"], (greedy, model), strict=True):
        values = [by_hand(env, lambda seen, one=agent: one.predict(seen, deterministic=True)[0], int(n)) for n in seeds]
        assert row["migrations"] > 0
        assert row["m"] == pytest.approx(np.mean(values))
        half_width = 3.182446 * np.std(values, ddof=1) / 2  # Student's t, with 3 degrees of freedom
        assert row["intervals"]["m"]["high"] == pytest.approx(np.mean(values) + half_width)


def sorts_in_place(sales, info):
    sales[0].allocation.sort()


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"m": lambda sales, info: 1 / 0}, r"the metric 'm' raised ZeroDivisionError.*test_replay.py, line \d+"),
        ({"m": lambda sales, info: info["borrowed"]}, "the metric 'm' raised KeyError"),
        ({"m": lambda sales: 0}, "the metric 'm' raised TypeError"),
        ({"m": lambda sales, info: math.nan if info["moved"] else 0}, "'m' must give a finite number, but gave nan"),
        ({"m": lambda sales, info: info["prices"]}, "'m' must give a finite number, but gave array"),
        ({"m": lambda sales, info: "1"}, "'m' must give a finite number"),
        ({"m": sorts_in_place}, "'m' raised .*read-only"),
        ({"m": 3}, "the metric 'm' must be a function"),
        ({"fairness": mixture}, "cannot be named 'fairness'"),
        ({"m": mixture, "m_low": mixture}, "cannot be named 'm_low'"),
        ([mixture], "metrics must map names to functions"),
    ],
)
@pytest.mark.parametrize("job", [compare, benchmark])
def test_a_bad_metric_is_refused_before_any_job(job, metrics, message, monkeypatch, tmp_path):
    monkeypatch.delattr(EvaluationSet, "optimal_returns")
    with pytest.raises(ValueError, match=message):
        job(DYNAMIC, metrics=metrics, out=tmp_path / "out", **TINY)
    assert not (tmp_path / "out").exists()


def later_revenues(env, action, auctions):
    """The revenue, less fees, of each coming auction, if only `action` is made."""
    env = copy.deepcopy(env.unwrapped)
    revenues = []
    ended = False
    while len(revenues) < auctions and not ended:
        before = env.markets.state.steps.item()
        _, reward, *ends, info = env.step(action)
        action, ended = 0, any(ends)
        if env.markets.state.steps.item() > before:
            revenues.append(reward + info["migration_cost"])
    return np.array(revenues)


@pytest.mark.parametrize("rules", RULES, ids=lambda rules: ",".join(rules))
@pytest.mark.parametrize("in_pieces", [False, True])
def test_the_gains_equal_a_brute_force(rules, in_pieces, tmp_path, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(moves_module, "chunks", lambda count, _: [slice(0, 5), slice(5, 6), slice(6, count)])
    settings = TINY | rules
    results = compare(DYNAMIC, {"mine": restless}, baselines="stay", episodes=2, out=tmp_path, quiet=True, **settings)
    env = gym.make(DYNAMIC, **settings)
    scenario = env.unwrapped.scenario
    expected = []
    for episode, row in enumerate(rows_of(tmp_path / "episodes.csv")[:2]):
        observation, _ = env.reset(seed=int(row["env_seed"]))
        for step in range(scenario.steps):
            action = restless(observation)
            with_it, without = (later_revenues(env, one, 10 + scenario.migration_time) for one in (action, 0))
            observation, _, _, _, info = env.step(action)
            if info["moved"]:
                gains = with_it - without
                ends = scenario.actions.decode_one(action)[0]
                repaid = gains.sum() > info["migration_cost"] + 1e-9
                expected.append([episode, step, *ends, info["migration_cost"], gains[0], gains.sum(), repaid])
    columns = "episode", "step", "source", "destination", "cost", "gain_now", "gain_later"
    rows = rows_of(tmp_path / "moves.csv")
    found = [[*(float(row[column]) for column in columns), row["repaid"] == "True"] for row in rows]
    assert len(found) > 10
    np.testing.assert_allclose(found, expected, atol=1e-9)
    stay, mine = results["agents"]
    assert stay["moves"] is None
    assert [mine["moves"][key] for key in (*columns[4:], "repaid")] == pytest.approx(np.mean(expected, 0)[4:])


def test_a_move_is_undone_by_one_opposite_move_within_ten_auctions(tmp_path):
    plan = {0: (0, 1), 1: (0, 1), 2: (1, 0), 3: (2, 3), 4: (3, 4), 12: (3, 2), 14: (4, 3)}

    class Planned:
        def reset(self):
            self.steps = iter(range(16))

        def predict(self, observation):
            return np.array([plan.get(next(self.steps), (0, 0))])

    options = {"baselines": "stay", "episodes": 2, "horizon": 16, "actions": "pair", "quiet": True}
    compare(DYNAMIC, {"mine": Planned()}, out=tmp_path, **options)
    undone = {int(row["step"]): row["undone"] == "True" for row in rows_of(tmp_path / "moves.csv")}
    assert undone == {step: step in (1, 3) for step in plan}
    assert "| mine    | 7.0 " in (tmp_path / "results.md").read_text().partition("What the moves gained")[2]


def test_a_new_metric_needs_no_job_and_play_that_was_stored_without_moves_is_named(tmp_path, no_processes):
    options = {"policies": {"mine": restless}, "baselines": "stay,random", "episodes": 3, "out": tmp_path, **TINY}
    benchmark(DYNAMIC, **options)
    (stored,) = tmp_path.glob("jobs/*/random/result.json")
    stored.write_text(json.dumps({key: part for key, part in json.loads(stored.read_text()).items() if key != "moves"}))
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("jobs/*/*/*")}
    (results,) = benchmark(DYNAMIC, metrics={"moved": lambda sales, info: info["moved"]}, **options)["scenarios"]
    assert written == {path: path.stat().st_mtime_ns for path in written}
    stay, random, mine = results["agents"]
    assert (stay["moved"], random["moved"], random["moves"]) == (0, None, None)
    assert mine["moved"] == pytest.approx(mine["migrations"] / 16)
    assert [text for text in results["caveats"] if "without its moves" in text and text.endswith(": random.")]

    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"moves": "eJwDAAAAAAE="}))
    with pytest.raises(ValueError, match=r"result\.json is damaged: moves must have"):
        benchmark(DYNAMIC, **options)
