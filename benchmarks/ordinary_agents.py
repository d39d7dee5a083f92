"""What ordinary agents reach, with and without the aids to training: `python benchmarks/ordinary_agents.py --out DIR`.

An algorithm has the same steps and hyperparameters with the aids as without. Without them it gets `VecNormalize`.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from vmshare_env import Scenario, multiagent
from vmshare_train import Wrapped, benchmark, make_vec_env

ENV_IDS = ["VMShare-v0", "VMShareDynamic-v0"]
STEPS = {"ppo": 500_000, "dqn": 200_000, "station": 100_000}
PPO_SETTINGS: dict[str, Any] = {"gae_lambda": 0.8, "n_epochs": 4, "learning_rate": 0.002, "ent_coef": 0.03}


def discount(env: Any) -> float:
    """A free move shows its value at once; one that costs money must be repaid over many steps."""
    return 0.95 if Scenario.of(env).costs.nearest().any() else 0.8


def copies(env: Any, count: int, aided: bool) -> VecEnv:
    gamma = discount(env)
    envs = make_vec_env(env, count, shaping=gamma if aided else None, scaled=aided, staggered=True)
    return VecNormalize(envs, norm_obs=not aided, gamma=gamma)


def ppo(env: Any, seed: int, steps: int, aided: bool) -> PPO:
    envs = copies(env, 128, aided)
    settings = {"n_steps": 32, "batch_size": 1024, **PPO_SETTINGS}
    return PPO("MlpPolicy", envs, gamma=discount(env), seed=seed, device="cpu", **settings).learn(steps)


def dqn(env: Any, seed: int, steps: int, aided: bool) -> DQN:
    model = DQN(
        "MlpPolicy",
        copies(env, 32, aided),
        gamma=discount(env),
        learning_rate=lambda left: 0.002 * max(left, 0),
        buffer_size=steps,
        batch_size=256,
        train_freq=1,
        target_update_interval=2000,
        exploration_fraction=0.3,
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)


class AwakeStation(gym.Env[Any, Any]):
    """The PettingZoo form as one shared policy meets it: each step it sees and acts as the station that is awake.

    SuperSuit would also train on the sleeping stations' actions, which are ignored and so only add noise.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.stations = multiagent.parallel_env(scenario.preset, **scenario.settings)
        self.awake = self.stations.possible_agents[0]
        self.observation_space = self.stations.observation_space(self.awake)
        self.action_space = self.stations.action_space(self.awake)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        observations, infos = self.stations.reset(seed=seed)
        self._wake(infos)
        return observations[self.awake], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, _, truncations, infos = self.stations.step({self.awake: action})
        self._wake(infos)
        return observations[self.awake], rewards[self.awake], False, truncations[self.awake], {}

    def _wake(self, infos: dict[str, Any]) -> None:
        self.awake = next(name for name, info in infos.items() if info["awake"])


def station_ppo(env: Any, seed: int, steps: int) -> Wrapped:
    gamma = discount(env)
    envs = VecNormalize(DummyVecEnv([partial(AwakeStation, Scenario.of(env))] * 32), gamma=gamma)
    model = PPO("MlpPolicy", envs, gamma=gamma, n_steps=32, batch_size=256, seed=seed, device="cpu", **PPO_SETTINGS)
    return Wrapped(model.learn(steps), per_station=True)


def learners(effort: float) -> dict[str, Callable[[Any, int], Any]]:
    steps = {name: max(1, round(effort * count)) for name, count in STEPS.items()}
    return {
        "ppo-plain": partial(ppo, steps=steps["ppo"], aided=False),
        "ppo-aided": partial(ppo, steps=steps["ppo"], aided=True),
        "dqn-plain": partial(dqn, steps=steps["dqn"], aided=False),
        "dqn-aided": partial(dqn, steps=steps["dqn"], aided=True),
        "ppo-per-station": partial(station_ppo, steps=steps["station"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/ordinary")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies every learner's steps")
    options = parser.parse_args()
    benchmark(ENV_IDS, learners(options.effort), seeds=options.seeds, out=options.out)
