"""Every form of agent earns what it earns when played by hand in its own training environment, or is refused."""

import base64
import copy
import json
import random
import shutil
import zipfile
from functools import partial

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

from vmshare_baselines import Agent
from vmshare_env import Observation, Scenario, multiagent
from vmshare_env.demand.recorded import Trace
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward
from vmshare_train import Wrapped, make_vec_env, score, train
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.play.loading import load_agent
from vmshare_train.play.player import Player

EVAL_SET = EvaluationSet(Scenario(horizon=8), 5, 0)


def make(**settings):
    return gym.make("VMShare-v0", horizon=8, **settings)


def evaluate(agent):
    return EVAL_SET.evaluate(load_agent(agent, EVAL_SET.scenario))


def returns(agent):
    return evaluate(agent).record.returns


def trained(envs, algorithm=PPO, policy="MlpPolicy", **learning):
    sizes = {"buffer_size": 99, "learning_starts": 99} if algorithm is DQN else {"n_steps": 16, "batch_size": 16}
    model = algorithm(policy, envs, seed=0, device="cpu", policy_kwargs={"net_arch": [16]}, **sizes)
    model.learn(32, **learning)
    # Opinionated weights, so that other inputs lead to other actions.
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3 * (weights.ndim > 1) + 1e-9)
    return model


def by_hand(model, with_masks=True):
    """In the very environment of its training, whose first copy plays the test. This uses that environment up."""
    envs = model.env
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    if envs.env_is_wrapped(wrappers.NormalizeObservation)[0]:
        envs.env_method("set_wrapper_attr", "update_running_mean", False)
    totals = np.zeros(EVAL_SET.episodes)
    for episode in range(EVAL_SET.episodes):
        envs.seed(EVAL_SET.first_seed + episode)
        observations = envs.reset()
        for _ in range(8):
            is_masked = with_masks and isinstance(model, MaskablePPO)
            masks = {"action_masks": np.array(envs.env_method("action_masks"))} if is_masked else {}
            observations, _, _, infos = envs.step(model.predict(observations, deterministic=True, **masks)[0])
            totals[episode] += infos[0]["revenue"]
    return totals


def halved(env):
    return wrappers.TransformObservation(env, lambda observation: observation / 2 - 0.3, env.observation_space)


def reversed_actions(env):
    return wrappers.TransformAction(env, lambda action: 20 - action, env.action_space)


def peeking(env):
    """Its function holds the environment, which a copy must not go on reading."""
    return wrappers.TransformObservation(env, lambda o: o - env.unwrapped.revenue_curves().max(), env.observation_space)


class VecTrend(VecEnvWrapper):
    def __init__(self, venv):
        super().__init__(venv)
        self.earlier = np.zeros((venv.num_envs, 60), np.float32)

    def reset(self):
        self.earlier[:] = self.venv.reset()
        return self.earlier.copy()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        trend = 3 * observations - 2 * self.earlier
        self.earlier[:] = observations
        return trend, *rest


def dummy(wrapper, copies=2):
    return DummyVecEnv([lambda: wrapper(make())] * copies)


def native(**options):
    return make_vec_env("VMShare-v0", 2, seed=0, horizon=8, **options)


STACKS = {
    "normalised": lambda: VecNormalize(native()),
    "normalised, then stacked": lambda: VecFrameStack(VecNormalize(native()), 3),
    "stacked, then normalised": lambda: VecNormalize(VecFrameStack(native(), 3)),
    "gym's normalising": lambda: wrappers.NormalizeObservation(make()),
    "gym's, over frames": lambda: wrappers.NormalizeObservation(wrappers.FrameStackObservation(halved(make()), 2)),
    "both levels": lambda: VecNormalize(dummy(lambda env: reversed_actions(halved(env)))),
    "our aids": lambda: ScaledObservation(ShapedReward(make(), gamma=0.9)),
    "our aids, natively": lambda: native(scaled=True),
    "a closure": lambda: peeking(wrappers.RecordEpisodeStatistics(make())),
    "a vector wrapper with rows of its own": lambda: VecNormalize(VecTrend(native())),
    "fewer actions": lambda: wrappers.TransformAction(make(), lambda action: action + 1, gym.spaces.Discrete(20)),
}


@pytest.mark.parametrize("stack", STACKS)
def test_a_live_model_brings_its_wrappers(stack):
    model = trained(STACKS[stack]())
    assert returns(model) == pytest.approx(by_hand(model))


def test_masks_are_those_of_training():
    own_masks = trained(ActionMasker(make(), lambda env: np.arange(21) % 3 == 0), MaskablePPO)
    assert returns(own_masks) == pytest.approx(by_hand(own_masks))
    unmasked = trained(make(), MaskablePPO, use_masking=False)
    assert returns(unmasked) == pytest.approx(by_hand(unmasked, with_masks=False))
    assert returns(unmasked) != pytest.approx(by_hand(unmasked))


def test_an_environments_own_masks_are_not_dropped():
    with pytest.raises(ValueError, match="without the environment's ActionMasker"):
        score(ActionMasker(make(), lambda env: np.arange(21) < 3), lambda observation, action_masks: 0)


def test_an_agent_that_cannot_sample_is_reported_as_greedy():
    model = trained(make(), DQN)
    model.exploration_rate = 0
    assert evaluate(Wrapped(model, deterministic=False)).play == "greedy"


def test_what_is_given_replaces_what_would_be_inferred():
    model = trained(VecFrameStack(VecNormalize(dummy(halved)), 2))
    assert returns(Wrapped(model, halved)) == pytest.approx(returns(model))
    assert returns(Wrapped(model, vec_wrapper=lambda envs: VecFrameStack(envs, 2))) == pytest.approx(returns(model))
    assert returns(Wrapped(model, lambda env: env)) != pytest.approx(returns(model))
    with pytest.raises(ValueError, match="no statistics"):
        returns(Wrapped(model, vec_wrapper=lambda envs: VecFrameStack(VecNormalize(envs), 2)))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.parametrize("place", ["vecnormalize.pkl", "VMShare-v0/vecnormalize.pkl", "m_vecnormalize_32_steps.pkl"])
def test_a_normalised_zip_finds_its_statistics_or_is_refused(algorithm, place, tmp_path):
    model = trained(VecNormalize(native()), algorithm)
    model.save(tmp_path / "m_32_steps")
    with pytest.raises(ValueError, match="vecnormalize.pkl beside the zip"):
        returns(tmp_path / "m_32_steps.zip")
    (tmp_path / place).parent.mkdir(exist_ok=True)
    model.env.save(tmp_path / place)
    assert returns(tmp_path / "m_32_steps.zip") == pytest.approx(by_hand(model))


def test_a_raw_zip_ignores_the_statistics_beside_it(tmp_path):
    trained(VecNormalize(native())).env.save(tmp_path / "vecnormalize.pkl")
    for envs in native(), VecNormalize(native(), norm_obs=False), VecNormalize(native(scaled=True), norm_obs=False):
        model = trained(envs)
        model.save(tmp_path / "raw")
        assert returns(tmp_path / "raw") == pytest.approx(by_hand(model))


@pytest.mark.parametrize("wrapper", [halved, wrappers.NormalizeObservation])
def test_a_zip_whose_wrapper_is_lost_is_refused(wrapper, tmp_path):
    trained(wrapper(make())).save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"Wrapped\(model, wrapper\)"):
        returns(tmp_path / "model.zip")


@pytest.mark.parametrize("place", ["vecnormalize.pkl", "Other-v0/vecnormalize.pkl"])
def test_another_trainings_statistics_count_only_if_they_are_named(place, tmp_path):
    model = trained(VecFrameStack(VecNormalize(native()), 2))
    model.save(tmp_path / "model")
    stacked = Wrapped(tmp_path / "model.zip", vec_wrapper=lambda envs: VecFrameStack(envs, 2))
    (tmp_path / place).parent.mkdir(exist_ok=True)
    model.env.venv.save(tmp_path / place)
    assert returns(stacked) == pytest.approx(returns(model))
    trained(VecNormalize(native())).learn(64).env.save(tmp_path / place)
    with pytest.raises(ValueError, match="none is known to be its own"):
        returns(stacked)
    named = Wrapped(stacked.agent, vec_wrapper=lambda envs: VecFrameStack(VecNormalize.load(tmp_path / place, envs), 2))
    (tmp_path / "model").mkdir()
    shutil.copy(tmp_path / place, tmp_path / "model")
    assert returns(stacked) == pytest.approx(returns(named))


@pytest.mark.parametrize("place", ["vecnormalize.pkl", "VMShare-v0/vecnormalize.pkl"])
def test_the_best_model_plays_with_later_statistics_of_its_training(place, tmp_path):
    model = trained(VecNormalize(native()))
    model.save(tmp_path / "best_model")
    best = PPO.load(tmp_path / "best_model")
    (tmp_path / place).parent.mkdir(exist_ok=True)
    model.learn(32, reset_num_timesteps=False).env.save(tmp_path / place)
    best.set_env(model.env)
    assert returns(tmp_path / "best_model.zip") == pytest.approx(by_hand(best))
    trained(VecNormalize(native(vms=7))).learn(64).env.save(tmp_path / place)
    with pytest.raises(ValueError, match="none is known to be its own"):
        returns(tmp_path / "best_model.zip")


def test_a_loaded_model_needs_the_statistics_of_its_training(tmp_path):
    model = trained(VecNormalize(native()))
    model.save(tmp_path / "model")
    model.env.save(tmp_path / "statistics")
    load = partial(PPO.load, tmp_path / "model")
    assert returns(load(VecNormalize.load(tmp_path / "statistics", native()))) == pytest.approx(returns(model))
    fresh = VecNormalize(native())
    fresh.reset()
    for _ in range(9):
        fresh.step(np.zeros(2, int))
    for loaded in load(), load(make()), load(fresh), load(fresh, force_reset=False):
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            returns(loaded)
    trained(native()).save(tmp_path / "raw")
    with pytest.raises(ValueError, match="trained without the VecNormalize"):
        returns(PPO.load(tmp_path / "raw", model.env))


def test_given_statistics_of_one_reset_are_refused(tmp_path):
    trained(VecNormalize(native())).save(tmp_path / "model")
    fresh = VecNormalize(native())
    fresh.reset()
    fresh.save(tmp_path / "fresh")
    with pytest.raises(ValueError, match="no statistics"):
        returns(Wrapped(tmp_path / "model", vec_wrapper=partial(VecNormalize.load, tmp_path / "fresh")))


@pytest.mark.parametrize("envs", [lambda: native(scaled=True, vms=7), lambda: ScaledObservation(make(vms=7))])
def test_live_loaded_or_zipped_a_model_earns_the_same_on_another_market(envs, tmp_path):
    model = trained(envs())
    model.save(tmp_path / "model")
    expected = by_hand(PPO.load(tmp_path / "model", ScaledObservation(make())))
    for agent in model, PPO.load(tmp_path / "model"), PPO.load(tmp_path / "model", envs()), tmp_path / "model":
        assert returns(agent) == pytest.approx(expected)
    for agent in model.policy, Wrapped(tmp_path / "model", reversed_actions):
        with pytest.raises(ValueError, match="other bounds"):
            returns(agent)


def test_copies_with_different_wrappers_are_refused():
    model = trained(DummyVecEnv([make, lambda: halved(make())]))
    with pytest.raises(ValueError, match="different wrappers"):
        returns(model)
    assert returns(Wrapped(model, lambda env: env)) == pytest.approx(by_hand(model))


@pytest.mark.parametrize(
    ("env", "wrapper"),
    [
        (lambda: ScaledObservation(make()), ScaledObservation),
        (lambda: MarketContext(gym.make_vec("VMShare-v0", 2, horizon=8)), MarketContext),
        (lambda: native(scaled=True, context=True), lambda env: MarketContext(ScaledObservation(env))),
    ],
)
def test_a_function_gets_our_wrappers_of_the_environment(env, wrapper):
    def rule(observation):
        return int(np.abs(observation).sum() * 7) % 21

    def scored(env, agent):
        return score(env, agent, episodes=3).value

    assert scored(env(), rule) == scored(make(), Wrapped(rule, wrapper)) != scored(make(), rule)
    assert scored(env(), Wrapped(rule, wrapper)) == scored(env(), rule)
    assert scored(env(), "fixed") == scored(make(), "fixed")
    with pytest.raises(ValueError, match="without the environment's TransformObservation"):
        scored(halved(make()), rule)
    with pytest.raises(ValueError, match="without the environment's"):
        scored(env(), Wrapped(rule, reversed_actions))


def test_wrappers_in_other_processes_must_be_given():
    envs = SubprocVecEnv([lambda: reversed_actions(make())], start_method="fork")
    model = trained(envs)
    with pytest.raises(ValueError, match="TransformAction.*other processes"):
        returns(model)
    assert returns(Wrapped(model, reversed_actions)) == pytest.approx(by_hand(model))
    envs.close()


def continuous(env):
    return wrappers.TransformAction(env, lambda action: int(action.argmax()), gym.spaces.Box(-1, 1, (21,)))


@pytest.mark.parametrize("name", ["A2C", "DDPG", "SAC", "TD3", "ARS", "CrossQ", "QRDQN", "RecurrentPPO", "TQC", "TRPO"])
def test_a_zip_loads_as_what_it_is(name, tmp_path):
    algorithm = getattr(sb3, name, None) or getattr(sb3_contrib, name)
    wrapper = continuous if name in ("DDPG", "SAC", "TD3", "CrossQ", "TQC") else None
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = algorithm(policy, wrapper(make()) if wrapper else make(), policy_kwargs={"net_arch": [8]}, seed=0)
    model.save(tmp_path / "model")
    assert type(load_agent(tmp_path / "model", EVAL_SET.scenario)) is algorithm
    assert returns(Wrapped(tmp_path / "model", wrapper)) == pytest.approx(returns(Wrapped(model, wrapper)))


def test_a_model_of_other_spaces_is_refused(tmp_path):
    other_layout = trained(gym.make("VMShare-v0", demand={"users": [2, 2, 4]}, lookahead=7))
    other_layout.save(tmp_path / "model")
    for agent in other_layout, tmp_path / "model":
        with pytest.raises(ValueError, match="stations=3, not 5"):
            returns(agent)


def test_dict_observations_reach_models_and_functions():
    def as_dict(env):
        return wrappers.TransformObservation(env, lambda o: {"rows": o}, gym.spaces.Dict(rows=env.observation_space))

    model = trained(VecFrameStack(dummy(as_dict), 2), policy="MultiInputPolicy")
    function = Wrapped(lambda o: model.predict(o, deterministic=True)[0], as_dict, lambda envs: VecFrameStack(envs, 2))
    assert returns(model) == pytest.approx(returns(function))
    assert returns(model) == pytest.approx(by_hand(model))


def test_a_wrapper_that_swaps_the_episode_is_refused():
    class Reseeded(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=0)

    with pytest.raises(ValueError, match="change the test's episodes"):
        returns(Wrapped(lambda observation: 0, Reseeded))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_scoring_changes_nothing_of_the_callers(algorithm, tmp_path):
    model = trained(VecNormalize(dummy(wrappers.NormalizeObservation)), algorithm)
    model.policy.set_training_mode(True)
    trained(make(), algorithm).save(tmp_path / "plain")
    shutil.copy(tmp_path / "plain.zip", tmp_path / "no-ending")

    def state():
        inner = model.env.venv.envs[0]
        statistics = model.env.obs_rms.count, model.env.training, inner.obs_rms.count, inner.update_running_mean
        chance = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
        spaces = copy.deepcopy(model.action_space).sample()
        return statistics, chance, spaces, model.policy.training, inner.unwrapped.revenue_curves().tolist()

    before = state()
    for agent in model, Wrapped(model, deterministic=False), tmp_path / "no-ending", model.predict:
        evaluate(agent)
    assert state() == before


@pytest.mark.parametrize("agent", [lambda: trained(make()), lambda: "pretrained"])
def test_the_user_chooses_greedy_or_sampled_and_results_say_which(agent):
    agent = agent()
    greedy, sampled, again = (evaluate(Wrapped(agent, deterministic=choice)) for choice in (True, False, False))
    assert (greedy.play, sampled.play, evaluate("random").play) == ("greedy", "sampled", None)
    assert list(sampled.record.migrations) == list(again.record.migrations)
    assert list(sampled.record.returns) == list(again.record.returns) != list(greedy.record.returns)


def test_results_know_who_had_shaping(tmp_path):
    def shaping(agent):
        return Player(load_agent(agent, EVAL_SET.scenario), EVAL_SET.scenario).shaping

    second_is_shaped = DummyVecEnv([make, lambda: ShapedReward(make())])
    own_reward = wrappers.TransformReward(make(), lambda reward: reward - 1)
    for envs, live, stored in [
        (native(shaping=0.9), True, True),
        (native(), False, False),
        (second_is_shaped, True, None),
        (make(), False, None),
        (own_reward, None, None),
    ]:
        model = trained(envs)
        model.save(tmp_path / "model")
        assert (shaping(model), shaping(tmp_path / "model")) == (live, stored)
        assert shaping(PPO.load(tmp_path / "model", make())) is stored
    hyper = {"shaping": True, "n_envs": 2, "n_steps": 16, "batch_size": 16}
    shaped = train(EVAL_SET.scenario, "ppo", steps=32, hyper=hyper, out=tmp_path / "run", quiet=True)
    agents = shaped, "pretrained", "generalist", "stay", lambda observation: 0
    assert [shaping(agent) for agent in agents] == [True, False, False, False, None]
    assert evaluate(shaped).shaping


def test_station_agents_earn_what_they_earn_in_pettingzoo():
    env = multiagent.parallel_env("VMShare-v0", horizon=8)
    one_station = gym.Env()
    one_station.observation_space = env.observation_space("station_0")
    one_station.action_space = env.action_space("station_0")
    models = {name: MaskablePPO("MlpPolicy", one_station, seed=k) for k, name in enumerate(env.possible_agents)}

    def in_pettingzoo(model_of):
        totals = np.zeros(EVAL_SET.episodes)
        for episode in range(EVAL_SET.episodes):
            observations, infos = env.reset(seed=EVAL_SET.first_seed + episode)
            while env.agents:
                masks = {name: infos[name]["action_mask"] for name in env.agents}
                actions = {
                    n: model_of(n).predict(observations[n], deterministic=True, action_masks=masks[n])[0] for n in masks
                }
                observations, rewards, _, _, infos = env.step(actions)
                totals[episode] += rewards["station_0"]
        return totals

    shared = models["station_2"]
    assert returns(Wrapped(shared, per_station=True)) == pytest.approx(in_pettingzoo(lambda name: shared))
    assert returns(Wrapped(models, per_station=True)) == pytest.approx(in_pettingzoo(models.get))
    with pytest.raises(ValueError, match="per_station=True"):
        returns(shared)


CLOCKS = {
    "time left": TimeFeatureWrapper,
    "steps": wrappers.TimeAwareObservation,
    "share of steps": partial(wrappers.TimeAwareObservation, normalize_time=True),
    "scaled, and time left": lambda env: TimeFeatureWrapper(ScaledObservation(env)),
}


@pytest.mark.parametrize(("algorithm", "outer"), [(PPO, None), (PPO, VecNormalize), (DQN, VecNormalize)])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_model_with_a_time_feature_plays_live_and_as_a_zip(clock, algorithm, outer, tmp_path):
    envs = dummy(CLOCKS[clock])
    model = trained(outer(envs) if outer else envs, algorithm)
    model.save(tmp_path / "model")
    if outer:
        model.env.save(tmp_path / "vecnormalize.pkl")
    live, stored = returns(model), returns(tmp_path / "model")
    assert live == pytest.approx(by_hand(model))
    assert stored == pytest.approx(live)


@pytest.mark.parametrize("clock", ["time left", "share of steps"])
def test_clocks_of_one_space_are_told_apart_except_halfway(clock, tmp_path):
    model = trained(CLOCKS[clock](make()))
    model.n_steps = model.rollout_buffer.buffer_size = 2
    model.learn(2).save(tmp_path / "early")
    assert returns(tmp_path / "early") == pytest.approx(by_hand(model))
    model.learn(4).save(tmp_path / "halfway")
    with pytest.raises(ValueError, match=r"Wrapped\(model, TimeFeatureWrapper\)"):
        returns(tmp_path / "halfway")
    assert returns(Wrapped(tmp_path / "halfway", CLOCKS[clock])) == pytest.approx(by_hand(model))


def test_a_time_feature_hides_no_other_wrapper_and_no_other_horizon(tmp_path):
    model = trained(TimeFeatureWrapper(halved(make())))
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="Wrapped"):
        returns(tmp_path / "model")
    with pytest.raises(ValueError, match="episodes of 8 steps, and these have 9"):
        score("VMShare-v0", model, horizon=9, episodes=2)


@pytest.mark.parametrize("outer", [None, VecNormalize])
@pytest.mark.parametrize("wrapper", [lambda env: env, ScaledObservation])
def test_a_model_of_several_markets_plays_as_in_the_tested_one(wrapper, outer, tmp_path):
    envs = DummyVecEnv([lambda: wrapper(gym.make("VMShare-v0", horizon=8, vms=17)), lambda: wrapper(make())])
    model = trained(outer(envs) if outer else envs)
    model.save(tmp_path / "model")
    if outer:
        model.env.save(tmp_path / "vecnormalize.pkl")
    live, stored = returns(model), returns(tmp_path / "model")
    envs.envs.reverse()
    assert live == pytest.approx(by_hand(model))
    assert stored == pytest.approx(live)


def rewritten(path, python=None, **pickles):
    """Replace entries of a zip's data by these pickles, and its version of Python."""
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    entries = {name: {":serialized:": base64.b64encode(data).decode()} for name, data in pickles.items()}
    files["data"] = json.dumps(json.loads(files["data"]) | entries)
    if python:
        files["system_info.txt"] = f"- Python: {python}"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_zip_needs_nothing_that_only_training_uses(algorithm, tmp_path):
    class OwnAdam(torch.optim.Adam):
        def step(self):
            raise AssertionError

    model = trained(make(), algorithm)
    expected = returns(model)
    path = tmp_path / "model.zip"
    model.save(path)
    names = "learning_rate lr_schedule clip_range action_noise replay_buffer_class rollout_buffer_class train_freq"
    rewritten(path, **dict.fromkeys(names.split(), b"no pickle"))
    missing = cloudpickle.dumps({"net_arch": [16], "optimizer_class": torch.optim.Adam}).replace(b"torch", b"torxx")
    assert returns(rewritten(path, policy_kwargs=missing)) == pytest.approx(expected)
    by_value = cloudpickle.dumps({"net_arch": [16], "optimizer_class": OwnAdam})
    assert returns(rewritten(path, "3.2.0", policy_kwargs=by_value)) == pytest.approx(expected)


def test_a_policy_with_pickled_code_plays_only_under_its_own_python(tmp_path):
    class OwnTanh(torch.nn.Module):
        def forward(self, values):
            return values.tanh()

    model = trained(make())
    path = tmp_path / "model.zip"
    model.save(path)
    by_value = cloudpickle.dumps({"net_arch": [16], "activation_fn": OwnTanh})
    trusted = Wrapped(rewritten(path, policy_kwargs=by_value), trusted=True)
    assert returns(trusted) == pytest.approx(returns(model))
    with pytest.raises(ValueError, match="play it under Python 3.2"):
        returns(Wrapped(rewritten(path, "3.2.0"), trusted=True))
    with pytest.raises(ValueError, match="needs no_such_module.Policy"):
        returns(Wrapped(rewritten(path, policy_class=b"cno_such_module\nPolicy\n."), trusted=True))


def test_the_callers_own_wrapper_goes_on_learning():
    model = trained(VecNormalize(native()))
    assert returns(Wrapped(model, vec_wrapper=lambda _: model.env)) == pytest.approx(returns(model))
    stacked = trained(VecFrameStack(VecNormalize(native()), 2))
    with pytest.raises(ValueError, match="must wrap the one that it is given"):
        returns(Wrapped(stacked, vec_wrapper=lambda _: stacked.env))
    assert (model.env.training, stacked.env.venv.training) == (True, True)


def test_a_relay_gets_masks_if_its_model_takes_them():
    class Relay:
        def __init__(self, model):
            self.model = model

        def predict(self, observation, **options):
            return self.model.predict(observation, **options)

    for algorithm in PPO, MaskablePPO:
        model = trained(make(), algorithm)
        model.policy.set_training_mode(True)
        relayed = returns(Relay(model))
        assert model.policy.training
        assert relayed == pytest.approx(by_hand(model))


def test_a_class_is_built_on_training_days():
    splits = []

    class Curious(Agent):
        def __init__(self, env):
            super().__init__(env)
            splits.append(env.unwrapped.scenario.split)

        def decide(self, observations: Observation, memory):
            return np.zeros((len(observations), 2), int), None

    score("VMShare-v0", Curious, demand=Trace(np.ones((5, 4, 2)), ["a", "b"]), episodes=2, split="test")
    assert splits == ["train"]


class Shuttle(Agent):
    def __init__(self, env, moves=True):
        super().__init__(env)
        self.moves = moves

    @classmethod
    def grid(cls, scenario):
        return {"moves": [True, False]}

    def decide(self, seen, memory):
        return np.tile([0, int(self.moves)], (len(seen), 1)), None


def test_a_class_with_a_grid_is_tuned():
    dear = Scenario(horizon=4, migration_cost=9)
    for agent in Shuttle, Wrapped(Shuttle), f"{__file__}:Shuttle":
        assert score(dear, agent, episodes=3).value == score(dear, "stay", episodes=3).value
