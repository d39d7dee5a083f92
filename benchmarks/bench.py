"""Measure speed and size on one core. Rivals take turns, so a busy machine slows both."""

import argparse
import gc
import os
import statistics
import subprocess
import sys
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from vmshare_baselines import Agent, Planner
from vmshare_baselines.protocol import play
from vmshare_env import Scenario
from vmshare_env.demand.table import is_present
from vmshare_train import Controller, make_vec_env, pretrained
from vmshare_train.learn.model import build_model
from vmshare_train.learn.recipe import Recipe
from vmshare_train.report.document import Table

Timer = Callable[[], float]  # runs one round, and returns its seconds per step
Row = tuple[str, float, str]  # what, value, detail

ROUNDS = 15

MOBILE_ENV = """
import time, gymnasium, mobile_env
env = gymnasium.make("mobile-small-central-v0")
env.reset(seed=0)
actions = [env.action_space.sample() for _ in range(500)]
began = time.perf_counter()
for action in actions:
    if any(env.step(action)[2:4]):
        env.reset()
print((time.perf_counter() - began) / len(actions))
"""

LARGE_CMAP = """
import gymnasium, vmshare_baselines
grid = [(x, y) for x in range(40) for y in range(25)]
env = gymnasium.make("VMShareCity-v0", positions=grid, vms=10_000, actions="pair", demand={"users_per_station": 7.5})
agent = vmshare_baselines.CMAP(env, beta=200, dt=1, clocks="all", cost_weight=0.01, seed=0)
observation, _ = env.reset(seed=0)
for _ in range(1000):
    observation, *_ = env.step(agent.predict(observation)[0])
print(next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) * 1024 / 1e9)
"""


def single(env_id: str, steps: int = 10_000, **settings: Any) -> Timer:
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def timer() -> float:
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return (time.perf_counter() - began) / steps

    return timer


def vector(env_id: str, steps: int = 408, copies: int = 1024) -> Timer:
    return stepping(gym.make_vec(env_id, copies, vectorization_mode="vector_entry_point"), steps)


def stepping(envs: Any, steps: int) -> Timer:
    copies = envs.num_envs
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def timer() -> float:
        began = time.perf_counter()
        for action in actions:
            envs.step(action)
        return (time.perf_counter() - began) / steps / copies

    return timer


def sb3_vector(markets: Any, steps: int = 400, copies: int = 128, **aids: Any) -> Timer:
    envs = make_vec_env(markets, copies, seed=0, **aids)
    envs.reset()
    actions = np.random.default_rng(0).integers(envs.scenario.actions.mask_size, size=(steps, copies))

    def timer() -> float:
        began = time.perf_counter()
        for action in actions:
            envs.step(action)
        return (time.perf_counter() - began) / steps / copies

    return timer


def forks(env_id: str = "VMShareDynamic-v0", copies: int = 64) -> Iterator[Row]:
    """A fork at the first auction, which has the longest futures to draw."""
    env: Any = gym.make(env_id).unwrapped
    env.reset(seed=0)
    envs = env.fork(copies)

    def timed(job: Callable[[], Any]) -> Timer:
        return lambda: timeit.timeit(job, number=20) / 20

    forking = timed(lambda: env.fork(copies).reset())
    yield race(
        "fork and reset, time ÷ make_vec and reset's", forking, timed(lambda: gym.make_vec(env_id, copies).reset())
    )
    yield race("a fork's second reset, time ÷ the fork and its first", timed(envs.reset), forking)
    yield race("a fork's speed ÷ the vector's", vector(env_id, 402, copies), stepping(envs, 402))


def mix_of_eight(what: str, **aids: Any) -> Row:
    """Eight variants of Dynamic against Dynamic. Their demand is the same, so the difference is the cost of mixing."""
    one = Scenario("VMShareDynamic-v0")
    eight = [one.replace(vms=vms, migration_cost=cost) for vms in (10, 15, 25, 30) for cost in (0.5, 4)]
    return race(f"make_vec_env, 8 markets' speed ÷ one's, {what}", sb3_vector(one, **aids), sb3_vector(eight, **aids))


def decisions(agent: Agent, markets: int) -> Timer:
    return lambda: play(agent.scenario, agent.act, 0, markets).seconds / (markets * agent.scenario.steps)


def decisions_on_city() -> Iterator[Row]:
    city = Scenario("VMShareCity-v0")
    agents = pretrained(city, "any"), Planner.tuned(city)
    for markets in 1, 50:
        what = f"decision on City, the generalist's time ÷ the planner's, {markets} at once"
        yield race(what, decisions(agents[0], markets), decisions(agents[1], markets), rounds=3)


def script(source: str, python: str = sys.executable, **variables: str) -> float:
    return float(subprocess.check_output([python, "-c", source], env=os.environ | variables).split()[-1])


def race(what: str, top: Timer, bottom: Timer, rounds: int = ROUNDS) -> Row:
    """The median over rounds of `top`'s time ÷ `bottom`'s, after a round to warm up."""
    times = [(top(), bottom()) for _ in range(rounds + 1)][1:]
    detail = " ÷ ".join(f"{1e6 * statistics.median(column):.3g} µs" for column in zip(*times, strict=True))
    return what, statistics.median(one / other for one, other in times), detail


def share_of_training(network: str) -> Row:
    envs = make_vec_env("VMShare-v0", 256, seed=0)
    spent = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            began = time.perf_counter()
            result = method(*arguments, **keywords)
            spent.append(time.perf_counter() - began)
            return result

        return call

    # Wrappers call the two halves of `step`, and never `step` itself.
    for name in "reset", "step_async", "step_wait", "env_method":
        setattr(envs, name, timed(getattr(envs, name)))
    model = build_model(Recipe.build(envs.scenario, network=network), envs, 0.003, 0).learn(10_000)
    spent.clear()
    began = time.perf_counter()
    model.learn(200_000)
    seconds = time.perf_counter() - began
    detail = f"{model.num_timesteps / seconds:,.0f} training steps/s"
    return f"environment's % of PPO's time, {network} policy", 100 * sum(spent) / seconds, detail


def ring(stations: int) -> dict[str, Any]:
    return {"demand": {"stations": stations}, "vms": 4 * stations, "actions": "pair"}


def peak_bytes(stations: int) -> int:
    tracemalloc.start()
    single("VMShareDynamic-v0", 400, **ring(stations))()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def advice(env_id: str, agent: str, calls: int = 200) -> Iterator[Row]:
    """The time of `Controller.advise` on the simulator's users, and the memory that further calls keep."""
    env = gym.make(env_id).unwrapped
    env.reset(seed=0)
    episode = env.episode()
    controller = Controller(env_id, agent)
    offers = episode.users[["station", "vms", "bid"]]
    requests = [offers[is_present(episode.users, step)] for step in range(calls)]

    def play(first_step: int) -> float:
        placement = episode.start
        began = time.perf_counter()
        for step, users in enumerate(requests, first_step):
            placement = controller.advise(users, placement, step).placement
        return (time.perf_counter() - began) / calls

    def bytes_after(first_step: int) -> int:
        play(first_step)
        gc.collect()
        sys._clear_type_cache()  # noqa: SLF001  (it keeps up to 4,096 names that NumPy has looked up)
        return tracemalloc.get_traced_memory()[0]

    play(0)
    yield f"ms for advise, {agent} on {env_id}", 1000 * play(calls), f"mean of {calls} calls"
    tracemalloc.start()
    before = bytes_after(2 * calls)
    growth = bytes_after(3 * calls) - before
    tracemalloc.stop()
    yield f"bytes kept per advise, {agent} on {env_id}", growth / calls, f"{growth:,} in {calls} calls"


def measure(peer_python: str) -> Iterator[Row]:
    dynamic = "VMShareDynamic-v0"
    yield race("VMShare-v0 speed ÷ CartPole's", single("CartPole-v1"), single("VMShare-v0"))
    for env_id in "VMShare-v0", "VMSharePUFF-v0", dynamic:
        # Whole episodes with their resetting steps, so that every round holds its share of resets.
        steps = 402 if env_id == dynamic else 408
        yield race(f"{env_id} speed ÷ CartPole's, 1024 copies", vector("CartPole-v1"), vector(env_id, steps))
    road, budget = (vector(env_id, 402) for env_id in ("VMShareRoad-v0", "VMShareBudget-v0"))
    yield race("VMShareBudget-v0 speed ÷ VMShareRoad-v0's, 1024 copies", road, budget)
    yield race("VMShareLending-v0 speed ÷ VMShareRoad-v0's, 1024 copies", road, vector("VMShareLending-v0", 402))
    yield from forks()
    yield race(f"{dynamic} speed ÷ mobile-env's", lambda: script(MOBILE_ENV, peer_python), single(dynamic), rounds=3)
    yield mix_of_eight("bare")
    yield mix_of_eight("with all aids", shaping=0.95, scaled=True, context=True, staggered=True)
    yield from decisions_on_city()
    yield share_of_training("station")
    yield share_of_training("mlp")
    yield race("time per step at 10× the horizon", single(dynamic, horizon=2000), single(dynamic))
    large, small = (single(dynamic, 1000, **ring(stations)) for stations in (1000, 100))
    yield race("time per step, 100 → 1,000 stations", large, small)
    more = peak_bytes(1000)
    less = peak_bytes(100)
    yield "memory, 100 → 1,000 stations", more / less, f"{more / 1e6:.1f} MB ÷ {less / 1e6:.1f} MB"
    for agent in "planner", "generalist":
        yield from advice(dynamic, agent)
        yield from advice("VMShareCity-v0", agent)
    yield "GB for 1,000 stations, 10,000 VMs, 1,000 cMAP steps", script(LARGE_CMAP), "whole process"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python that has mobile-env")
    peer_python = parser.parse_args().peer_python
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    rows = []
    for what, value, detail in measure(peer_python):
        rows.append([what, f"{value:.3g}", detail])
        print(".", end="", file=sys.stderr, flush=True)
    Table("\nOne core, resets included, random actions", ["measure", "value", "detail"], rows).print()


if __name__ == "__main__":
    main()
