import csv
import json

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from vmshare_baselines import Greedy, hindsight
from vmshare_env import Demand
from vmshare_env.demand.recorded import Trace
from vmshare_env.model.scenario import Scenario
from vmshare_train import Wrapped, compare, make_vec_env
from vmshare_train.evaluate import result_types
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.metrics import METRICS
from vmshare_train.play.loading import BASELINES, load_agent

SMALL = {"episodes": 6, "horizon": 8, "quiet": True}
EVAL_SET = EvaluationSet(Scenario(horizon=8), 6, 0)


def by_name(results):
    return {agent["name"]: agent for agent in results["agents"]}


def returns(agent):
    return EVAL_SET.evaluate(load_agent(agent, EVAL_SET.scenario)).record.returns


def by_hand(decide):
    env = gym.make("VMShare-v0", horizon=8)
    totals = np.zeros(6)
    for episode in range(6):
        observation, _ = env.reset(seed=EVAL_SET.first_seed + episode)
        for _ in range(8):
            observation, reward, *_ = env.step(decide(observation, env.unwrapped))
            totals[episode] += reward
    return totals


def test_the_files_can_be_checked_by_replaying_their_seeds(tmp_path):
    results = compare(
        "VMShare-v0", {"mine": lambda observation: 1, "pair": [lambda o: 0, lambda o: 1]}, out=tmp_path, **SMALL
    )
    assert json.loads((tmp_path / "results.json").read_text()) == json.loads(json.dumps({"format": 1, **results}))
    agents = by_name(results)
    assert list(agents) == [*BASELINES, "mine", "pair"]
    assert agents["pair"]["seed_scores"] == [agents["stay"]["score"], agents["mine"]["score"]]

    env = gym.make("VMShare-v0", horizon=8)
    earned = 0
    best = 0
    for row in csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()):
        if row["agent"] == "mine":
            env.reset(seed=int(row["env_seed"]))
            best += hindsight(env).value
            total = sum(env.step(1)[1] for _ in range(8))
            earned += total
            assert float(row["return"]) == pytest.approx(total)
    assert agents["mine"]["score"] == pytest.approx(earned / best)
    assert agents["mine"]["vs_cmap_tuned"]["value"] == pytest.approx(earned / best - agents["cmap-tuned"]["score"])
    with pytest.raises(FileExistsError, match="exists: choose another"):
        compare(out=tmp_path, **SMALL)


def test_results_hold_the_keys_that_their_types_and_the_metrics_name():
    results = compare(agents={"pretrained": "pretrained"}, **SMALL)
    agents = by_name(results)
    metric_keys = {metric.key for metric in METRICS}
    assert results.keys() == result_types.Comparison.__required_keys__
    assert results["scenario"].keys() == result_types.ScenarioSummary.__required_keys__ | {"key"}
    assert agents["stay"].keys() == result_types.AgentRow.__required_keys__ | metric_keys
    assert agents["stay"]["vs_cmap_tuned"].keys() == result_types.Lead.__required_keys__
    assert agents["cmap-tuned"]["tuning"].keys() == result_types.TuningFacts.__required_keys__
    assert agents["pretrained"]["training"][0].keys() == result_types.TrainingFacts.__annotations__.keys()


def test_tuned_cmap_and_the_shipped_policy_are_within_a_hundredth_of_the_optimum():
    agents = by_name(compare("VMShare-v0", {"pretrained": "pretrained"}, quiet=True))
    assert 0.99 <= agents["cmap-tuned"]["score"] <= 1
    assert 0.99 <= agents["pretrained"]["score"] <= 1
    assert agents["cmap-paper"]["vs_cmap_tuned"]["verdict"] == "worse"


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, A2C, DQN])
def test_a_plain_sb3_model_and_its_zip_play_as_they_do_by_hand(algorithm, tmp_path):
    sizes = {"buffer_size": 200} if algorithm is DQN else {"n_steps": 64}
    model = algorithm("MlpPolicy", gym.make("VMShare-v0"), seed=0, device="cpu", **sizes).learn(128)
    model.save(tmp_path / "model.zip")

    def decide(observation, env):
        masks = {"action_masks": env.action_masks()} if algorithm is MaskablePPO else {}
        return model.predict(observation, deterministic=True, **masks)[0]

    assert type(load_agent(tmp_path / "model.zip", EVAL_SET.scenario)) is algorithm
    assert returns(model) == pytest.approx(by_hand(decide))
    assert returns(tmp_path / "model.zip") == pytest.approx(by_hand(decide))


def test_wrappers_shape_what_the_agent_sees_but_not_its_score():
    greedy = Greedy("VMShare-v0")

    def wrapper(env):
        return gym.wrappers.TransformReward(gym.wrappers.FrameStackObservation(env, 2), lambda reward: 1e6)

    assert returns(Wrapped(lambda frames: greedy.predict(frames[-1])[0], wrapper)) == pytest.approx(returns(greedy))
    stacked = Wrapped(lambda frames: greedy.predict(frames[-60:])[0], vec_wrapper=lambda envs: VecFrameStack(envs, 3))
    assert returns(stacked) == pytest.approx(returns(greedy))


def test_a_model_brings_its_vec_normalize():
    envs = VecNormalize(make_vec_env("VMShare-v0", 4, seed=0))
    model = PPO("MlpPolicy", envs, n_steps=16, seed=0, device="cpu").learn(64)
    assert returns(model) == pytest.approx(
        by_hand(lambda o, _: model.predict(envs.normalize_obs(o), deterministic=True)[0])
    )
    assert returns(Wrapped(model, vec_wrapper=lambda inner: inner)) == pytest.approx(returns(model))


def test_a_trace_is_tested_by_day_and_says_what_is_synthetic():
    load = np.random.default_rng(0).random((10, 8, 7))
    results = compare(demand=Trace(load, list("abcdefg")), episodes=4, quiet=True)
    assert results["exact"] is False
    assert results["in_sample"] is False
    assert all(word in " ".join(results["caveats"]) for word in ("upper bound", "synthetic", "2 held-out days"))
    assert max(agent["score"] for agent in results["agents"]) <= 1


@pytest.mark.renders
def test_a_users_text_stays_text(tmp_path):
    demand = Demand(lambda rng: [(0, 1, 0.5)], ["<b>", "$x_1$^{", "=1+1"], 1)
    compare(agents={"=1+1<script>": lambda observation: 0}, demand=demand, out=tmp_path, **SMALL)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert "=1+1&lt;script&gt;" in page
    assert "\n'=1+1<script>," in (tmp_path / "episodes.csv").read_text()


def test_a_market_without_users_gives_no_nan():
    assert {agent["score"] for agent in compare(demand={"users": [0, 0]}, **SMALL)["agents"]} == {0}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"agents": {"mine": lambda observation: 99}}, "'mine'.*99 is outside"),
        ({"agents": {"stay": lambda observation: 0}}, "built-in's name"),
        ({"agents": {"mine": 3}}, "predict"),
        ({"agents": [3]}, "map names"),
        ({"split": "train"}, "split"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare(**arguments, **SMALL)


def test_a_bound_that_would_not_fit_is_refused_before_any_work():
    demand = {"users": [300] * 800}
    scenario = Scenario(demand=demand, vms=400_000, horizon=5000, start="even", actions="pair")
    with pytest.raises(ValueError, match="bound's curves.*lower horizon"):
        EvaluationSet(scenario, 2, 0)


TRAINING = {"train": ["fvi", "ppo"], "hyper": {"steps": 100, "n_envs": 4, "n_steps": 25, "batch_size": 100}}


def test_both_learners_are_trained_and_stored_under_their_names(tmp_path):
    agents = by_name(compare(out=tmp_path, **TRAINING, **SMALL))
    for name, network in ("fvi", "fvi"), ("ppo", "mlp"):
        (run,) = agents[name]["training"]
        assert (agents[name]["label"], run["recipe"]["network"]) == (name, network)
        assert returns(tmp_path / name).mean() == pytest.approx(agents[name]["return"])


def test_a_run_of_another_demand_function_is_not_reused(short_tuning, tmp_path):
    def run(bid):
        demand = Demand(lambda rng: [(0, 1, bid), (1, 1, 1)], 2, 10)
        compare(demand=demand, train=["fvi"], hyper={"steps": 40, "n_envs": 4}, out=tmp_path, **SMALL)

    run(5)
    for file in tmp_path.glob("*.*"):
        file.unlink()
    with pytest.raises(FileExistsError, match="run.json"):
        run(6)


def test_a_learner_that_does_not_suit_the_market_is_left_out_and_a_bad_hyperparameter_refused():
    options = {"actions": "pair", "hyper": {"steps": 40, "n_envs": 4}, **SMALL}
    results = compare(train=["fvi", "dqn"], **options)
    assert list(by_name(results))[-1] == "fvi"
    assert 'dqn was not trained: dqn needs actions="flat"' in results["caveats"]
    with pytest.raises(ValueError, match="dqn needs"):
        compare(train=["dqn"], **options)
    for hyper, cause in ({"n_steps": 0}, "n_steps"), ({"gama": 1}, "did you mean 'gamma'"):
        with pytest.raises(ValueError, match=cause):
            compare(train=["fvi", "ppo"], hyper=hyper, **SMALL)
