"""What users wait for, beside the first release. The two take turns, so a busy machine slows both."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vmshare_train.report.tables import ResultTable

RELEASE = "afb3fd9"
ROOT = Path(__file__).resolve().parent.parent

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
class Checkout:
    root: Path
    scratch: Path

    def python(self, *arguments: str, **variables: str) -> str:
        path = os.pathsep.join(str(self.root / part) for part in (".", "baselines", "train"))
        variables = {**os.environ, "PYTHONPATH": path, "VMSHARE_CACHE": str(self.scratch / "cache"), **variables}
        run = subprocess.run(
            [sys.executable, *arguments], cwd=self.scratch, env=variables, capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(run.stderr)
        return run.stdout

    def measure(self, source: str, **variables: str) -> list[float]:
        return [float(word) for word in self.python("-c", source, **variables).split()]

    def command(self, arguments: list[str], **variables: str) -> float:
        began = time.perf_counter()
        self.python("-m", "vmshare_train", *arguments, **variables)
        return time.perf_counter() - began

    def compare(self, arguments: list[str], **variables: str) -> float:
        return self.command(["compare", *arguments, "--steps", "0"], **variables)

    def first_compare(self, arguments: list[str], rounds: int) -> float:
        """The median seconds of a comparison with no cached results."""
        self.compare(arguments)  # so that Numba is warm
        caches = [tempfile.mkdtemp(dir=self.scratch) for _ in range(rounds)]
        return statistics.median(self.compare(arguments, VMSHARE_CACHE=cache) for cache in caches)

    def first_step(self, is_cold: bool = True) -> float:
        variables = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.scratch)} if is_cold else {}
        return self.measure(ONE_CORE + FIRST_STEP, **variables)[0]


def made_up_traffic(path: Path) -> Path:
    """30 days of 25 stations, each with a daily wave of its own."""
    rng = np.random.default_rng(0)
    days = np.arange(30 * 144)[:, None] / 144
    waves = 1 + 0.8 * np.sin(2 * np.pi * (days + 0.3 * rng.random(25)))
    np.savetxt(path, waves * rng.lognormal(0, 0.7, 25) * rng.lognormal(0, 0.1, waves.shape), "%.3f", ",")
    return path


def row(what: str, now: float, then: float) -> list[str]:
    print(".", end="", file=sys.stderr, flush=True)
    return [what, f"{now:.3g}", f"{then:.3g}", f"{now / then:.3f}"]


def measure(new: Checkout, old: Checkout, traffic: Path, rounds: int) -> Iterator[list[str]]:
    def in_turns(timer: Callable[[Checkout], float], count: int = rounds) -> list[float]:
        pairs = [(timer(new), timer(old)) for _ in range(count)]
        return [statistics.median(times) for times in zip(*pairs, strict=True)]

    markets = {
        "Dynamic": ["VMShareDynamic-v0"],
        "City": ["VMShareCity-v0"],
        traffic.name: ["--traffic", str(traffic), "--vms", "100"],
    }
    released = {}
    for name, arguments in markets.items():
        for checkout in new, old:
            checkout.compare([*arguments, "--set", "horizon=3", "--episodes", "2"])  # so that Numba is warm
        caches: list[str] = []

        def cold(checkout: Checkout, arguments: list[str] = arguments, caches: list[str] = caches) -> float:
            caches.append(tempfile.mkdtemp(dir=checkout.scratch))
            return checkout.compare(arguments, VMSHARE_CACHE=caches[-1])

        now, released[name] = in_turns(cold)
        yield row(f"compare --steps 0, {name}", now, released[name])
        yield row("the same command again", new.compare(arguments, VMSHARE_CACHE=caches[0]), released[name])
    trace = markets[traffic.name]
    sizing = new.command(["size", *trace, "--vm-cost", "0.2"], VMSHARE_CACHE=tempfile.mkdtemp(dir=new.scratch))
    yield row(f"size, {traffic.name} (beside a first compare, now)", sizing, new.first_compare(trace, rounds))
    budget, road = (new.first_compare([env_id], rounds) for env_id in ("VMShareBudget-v0", "VMShareRoad-v0"))
    yield row("compare --steps 0, Budget (beside Road, now)", budget, road)
    new.command(["audit", "--bidders", "2"])  # so that Numba is warm
    auditing = new.command(["audit"], VMSHARE_CACHE=tempfile.mkdtemp(dir=new.scratch))
    yield row("audit, VMShare-v0 (beside a first compare, now)", auditing, new.first_compare([], rounds))
    scores = new.measure(SCORE)
    for name, seconds in zip(("bare", "ScaledObservation", "VecNormalize"), scores, strict=True):
        yield row(f"score of an MLP on Dynamic, {name} (beside compare)", seconds, released["Dynamic"])
    yield row("200 exact hindsights on Dynamic, one core", *in_turns(lambda c: c.measure(ONE_CORE + HINDSIGHT)[0]))
    yield row("import to first step, cold", *in_turns(Checkout.first_step))
    yield row("import to first step, warm", *in_turns(lambda c: c.first_step(is_cold=False), 3))
    for env_id in "VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0":
        for is_vector in False, True:
            source = ONE_CORE + STEPS.format(id=env_id, vector=is_vector)
            what = "402 steps of 1024 copies" if is_vector else "10,000 steps"
            yield row(f"{what} of {env_id}", *in_turns(lambda c, source=source: c.measure(source)[0], rounds + 1))
    yield row("reset with 100,000 users at a station (beside 10,000, now)", *new.measure(ONE_CORE + RESET))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traffic", type=Path, help="a trace of 25 stations; by default a made-up one")
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        release = scratch / "release"
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-xC", release], input=archive, check=True)
        traffic = options.traffic.resolve() if options.traffic else made_up_traffic(scratch / "made-up.csv")
        rows = list(measure(Checkout(ROOT, scratch), Checkout(release, scratch), traffic, options.rounds))
    ResultTable("\nWall seconds", ["measure", "now", RELEASE, "ratio"], rows).print()


if __name__ == "__main__":
    main()
