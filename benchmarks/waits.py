"""Measure what users wait for: whole commands, the first step, scores and optima."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vmshare_train.report.document import Table

ONE_CORE = "import os, time\nos.sched_setaffinity(0, {max(os.sched_getaffinity(0))})\n"

FIRST_STEP = """
began = time.perf_counter()
import gymnasium, vmshare_env
env = gymnasium.make("VMShare-v0")
env.reset()
env.step(1)
print(time.perf_counter() - began)
"""

HINDSIGHT = """
import gymnasium, vmshare_baselines
env = gymnasium.make("VMShareDynamic-v0")
for seed in range(-1, 200):
    began = time.perf_counter() if seed <= 0 else began
    env.reset(seed=abs(seed))
    vmshare_baselines.hindsight(env)
print(time.perf_counter() - began)
"""

STEPS = """
import gymnasium, vmshare_env
envs = gymnasium.make_vec({id!r}, 1024) if {vector} else gymnasium.make({id!r})
envs.reset(seed=0)
envs.action_space.seed(0)
actions = [envs.action_space.sample() for _ in range(402 if {vector} else 10_000)]
times = []
for _ in range(12):
    began = time.perf_counter()
    for action in actions:
        if envs.step(action)[3] is True:
            envs.reset()
    times.append(time.perf_counter() - began)
print(min(times))
"""

SCORE = """
import time
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from vmshare_train import make_vec_env, score
def seconds(envs):
    model = PPO("MlpPolicy", envs, n_steps=8, device="cpu").learn(64)
    times = []
    for _ in range(6):
        began = time.perf_counter()
        score("VMShareDynamic-v0", model)
        times.append(time.perf_counter() - began)
    return sorted(times[1:])[2]
def copies(**options):
    return make_vec_env("VMShareDynamic-v0", 8, **options)
print(seconds(copies()), seconds(copies(scaled=True)), seconds(VecNormalize(copies())))
"""

RESET = """
import gymnasium, vmshare_env
for users in 100_000, 10_000:
    env = gymnasium.make("VMShare-v0", demand={"users": [users, 0]})
    times = []
    for _ in range(9):
        began = time.perf_counter()
        env.reset()
        times.append(time.perf_counter() - began)
    print(min(times))
"""


@dataclass
class Runner:
    """Runs Python in new processes, with its files and caches in a scratch folder."""

    scratch: Path
    rounds: int

    def python(self, *arguments: str, **variables: str) -> str:
        variables = {**os.environ, "VMSHARE_CACHE": str(self.scratch / "cache"), **variables}
        run = subprocess.run(
            [sys.executable, *arguments], cwd=self.scratch, env=variables, capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(run.stderr)
        return run.stdout

    def empty_folder(self) -> str:
        return tempfile.mkdtemp(dir=self.scratch)

    def script(self, source: str, is_cold: bool = False) -> list[float]:
        """The median over rounds of each number that `source` prints. A cold run has to compile."""
        rounds = []
        for _ in range(self.rounds):
            variables = {"NUMBA_CACHE_DIR": self.empty_folder()} if is_cold else {}
            rounds.append([float(word) for word in self.python("-c", source, **variables).split()])
        return [statistics.median(column) for column in zip(*rounds, strict=True)]

    def command(self, arguments: list[str], **variables: str) -> float:
        began = time.perf_counter()
        self.python("-m", "vmshare_train", *arguments, **variables)
        return time.perf_counter() - began

    def uncached(self, arguments: list[str]) -> float:
        """The median seconds of a command with Numba warm, but with no cached results."""
        self.command(arguments)
        return statistics.median(self.command(arguments, VMSHARE_CACHE=self.empty_folder()) for _ in range(self.rounds))


def made_up_traffic(path: Path) -> Path:
    """30 days of 25 stations, each with a daily wave of its own."""
    rng = np.random.default_rng(0)
    days = np.arange(30 * 144)[:, None] / 144
    waves = 1 + 0.8 * np.sin(2 * np.pi * (days + 0.3 * rng.random(25)))
    np.savetxt(path, waves * rng.lognormal(0, 0.7, 25) * rng.lognormal(0, 0.1, waves.shape), "%.3f", ",")
    return path


def measure(runner: Runner, traffic: Path) -> Iterator[tuple[str, float]]:
    trace = ["--traffic", str(traffic), "--vms", "100"]
    ids = "VMShare-v0", "VMShareDynamic-v0", "VMShareCity-v0", "VMShareRoad-v0", "VMShareBudget-v0"
    markets = {env_id: [env_id] for env_id in (*ids, "VMShareLending-v0")} | {traffic.name: trace}
    for name, market in markets.items():
        compare = ["compare", *market, "--steps", "0"]
        yield f"compare --steps 0, {name}", runner.uncached(compare)
        yield "the same command again", runner.command(compare)
    yield (
        f"size, {traffic.name}",
        runner.uncached(["size", *trace, "--read", "users_per_station=3", "--vm-cost", "0.2"]),
    )
    yield "audit, VMShare-v0", runner.uncached(["audit"])
    for name, seconds in zip(("bare", "ScaledObservation", "VecNormalize"), runner.script(SCORE), strict=True):
        yield f"score of an MLP on Dynamic, {name}", seconds
    yield "200 exact hindsights on Dynamic, one core", runner.script(ONE_CORE + HINDSIGHT)[0]
    yield "import to first step, cold", runner.script(ONE_CORE + FIRST_STEP, is_cold=True)[0]
    yield "import to first step, warm", runner.script(ONE_CORE + FIRST_STEP)[0]
    for env_id in "VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0":
        for is_vector, what in (False, "10,000 steps"), (True, "402 steps of 1024 copies"):
            yield f"{what} of {env_id}", runner.script(ONE_CORE + STEPS.format(id=env_id, vector=is_vector))[0]
    for users, seconds in zip(("100,000", "10,000"), runner.script(ONE_CORE + RESET), strict=True):
        yield f"reset with {users} users at a station", seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traffic", type=Path, help="a trace of 25 stations; by default a made-up one")
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        traffic = options.traffic.resolve() if options.traffic else made_up_traffic(scratch / "made-up.csv")
        rows = []
        for what, seconds in measure(Runner(scratch, options.rounds), traffic):
            rows.append([what, f"{seconds:.3g}"])
            print(".", end="", file=sys.stderr, flush=True)
    Table("\nWaits", ["measure", "wall seconds"], rows).print()


if __name__ == "__main__":
    main()
