"""The baseline of transfer-v1: plain PPO under MarketContext, trained on random markets of one shape."""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper

from vmshare_env import Scenario, random_scenario
from vmshare_env.model.given_env import shape_of
from vmshare_train import make_vec_env, score, suite

LIKE = Scenario("VMShareDynamic-v0")
MARKETS = 512  # of the seeds from 0, none of which a suite uses
SUITE = "transfer-v1"
EPISODES = 50  # the suite's
SETTINGS: dict[str, Any] = {  # the README's
    "learning_rate": 0.002,
    "gamma": 0.95,
    "gae_lambda": 0.8,
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 4,
    "ent_coef": 0.03,
}


class CommonMoney(VecEnvWrapper):
    """Pays each market's rewards in the money of `LIKE`. Otherwise those with large bids would drown the others."""

    def __init__(self, envs: Any) -> None:
        super().__init__(envs)
        self._rates = np.array([LIKE.bid_scale / market.bid_scale for market in envs.scenarios], np.float32)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, rewards * self._rates[[info["market"] for info in infos]], ended, infos


def train(steps: int, path: Path) -> None:
    began = time.process_time()
    markets = [random_scenario(seed, like=LIKE) for seed in range(MARKETS)]
    envs = make_vec_env(markets, 128, shaping=SETTINGS["gamma"], scaled=True, context=True, staggered=True)
    model = PPO("MlpPolicy", CommonMoney(envs), seed=0, device="cpu", **SETTINGS).learn(steps)
    model.save(path)
    print(f"Trained for {model.num_timesteps:,} steps, in {time.process_time() - began:.0f} CPU seconds.", flush=True)


def scores_of(path: Path) -> dict[str, dict[str, float]]:
    scores = {}
    for name, market in suite(SUITE).items():
        if shape_of(market) == shape_of(LIKE):
            result = score(market, str(path), episodes=EPISODES, split="test")
            scores[name] = {"score": result.value, "low": result.low, "high": result.high}
            print(f"{name:12} {result.value:.3f} [{result.low:.3f}, {result.high:.3f}]", flush=True)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zip", type=Path, help="where to save the model; the scores go beside it, as JSON")
    parser.add_argument("--steps", type=int, default=1_500_000, help="how long to train")
    arguments = parser.parse_args()
    model_path = arguments.zip.with_suffix(".zip")
    scores_path = arguments.zip.with_suffix(".json")
    if not model_path.parent.is_dir():
        parser.error(f"there is no folder {model_path.parent}")
    for path in model_path, scores_path:
        if path.exists():
            parser.error(f"{path} exists")
    torch.set_num_threads(1)
    train(arguments.steps, model_path)
    scores_path.write_text(json.dumps(scores_of(model_path), indent=2) + "\n")


if __name__ == "__main__":
    main()
