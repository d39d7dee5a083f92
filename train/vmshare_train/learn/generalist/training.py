"""Train the generalist: fitted value iteration on many markets of the family, a few of them in each update."""

import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np
import torch

from vmshare_env.arrays import Floats
from vmshare_train.learn.generalist import agent
from vmshare_train.learn.generalist.markets import Shard, Turn
from vmshare_train.learn.generalist.settings import Settings
from vmshare_train.learn.generalist.torch_network import TorchNetwork
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.run import Run
from vmshare_train.learn.threads import one_thread
from vmshare_train.store.identity import ScenarioRecord
from vmshare_train.store.process import seeded_generators, single_worker

_WARM_UP = 200  # updates
_FALLING_SHARE = 0.7  # of the updates: over these last ones the learning rate falls to 0
_CHECKPOINT = 1000  # updates


def fit_generalist(
    settings: Settings, folder: Path, command: str, parallel: bool, on_update: Callable[[], None]
) -> None:
    """Train a generalist and store it, with checkpoints on the way. See `train_generalist`."""
    began = time.perf_counter()
    played: list[Turn] = []
    with seeded_generators(settings.seed):
        network = TorchNetwork(settings.hidden)
    optimizers = _optimizers(network, settings.weight_decay)
    sizes = [weights.numel() for weights in network.parameters()]
    with seeded_generators(settings.seed), one_thread(), _shards(settings, parallel) as step_shards:
        for update in range(1, settings.updates + 1):
            gradients, turns = zip(*step_shards(network.arrays()), strict=True)
            played += turns
            total = torch.from_numpy(np.stack(gradients)).sum(0)
            for weights, gradient in zip(network.parameters(), total.split(sizes), strict=True):
                weights.grad = gradient.view_as(weights)
            if not torch.nn.utils.clip_grad_norm_(network.parameters(), settings.most_gradient).isfinite():
                raise ValueError(f"the training diverged at update {update:,}: try another seed")
            share_left = 1 - (update - 1) / settings.updates
            rate = settings.learning_rate * min(update / _WARM_UP, 1, share_left / _FALLING_SHARE)
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            on_update()
            if update == settings.updates or update % _CHECKPOINT == 0:
                run = _run(settings, played, command, update, time.perf_counter() - began)
                agent.save(folder, run, network.arrays())


@contextmanager
def _shards(
    settings: Settings, parallel: bool
) -> Iterator[Callable[[Mapping[str, Floats]], list[tuple[Floats, Turn]]]]:
    """Yield a function that calls `step` of every shard. With `parallel`, each shard lives in a process of its own."""
    numbers = range(settings.markets_per_update)
    if not parallel:
        shards = [Shard(settings, number) for number in numbers]
        yield lambda weights: [shard.step(weights) for shard in shards]
        return

    def step(weights: Mapping[str, Floats]) -> list[tuple[Floats, Turn]]:
        futures = [workers[number].submit(_step_in_worker, settings, number, weights) for number in numbers]
        return [future.result() for future in futures]

    workers = [single_worker() for _ in numbers]
    try:
        yield step
    except BrokenExecutor:
        raise OSError("a training process has ended early: if memory ran out, use fewer markets (--markets)") from None
    finally:
        for worker in workers:
            worker.shutdown(kill_workers=True)


_shard_of_worker = cache(Shard)


def _step_in_worker(settings: Settings, number: int, weights: Mapping[str, Floats]) -> tuple[Floats, Turn]:
    with one_thread():
        return _shard_of_worker(settings, number).step(weights)


def _optimizers(network: TorchNetwork, weight_decay: float) -> list[torch.optim.Optimizer]:
    """Muon for the hidden layers' matrices, and AdamW for the rest. Their steps are of one size, so one rate serves."""
    others = dict(network.named_parameters())
    matrices = [others.pop(f"{layer}.weight") for layer in ("modulation", "encode", "own", "others")]
    return [
        torch.optim.Muon(matrices, weight_decay=weight_decay, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others.values(), weight_decay=weight_decay, fused=True),
    ]


def _run(settings: Settings, played: list[Turn], command: str, updates: int, seconds: float) -> Run:
    """The record of a training. Where markets differ, it has the most stations, the least lookahead, and medians."""
    steps = sum(turn.copies for turn in played)
    scenario: ScenarioRecord = {
        "id": agent.ANY,
        "settings": {},
        "summary": f"{min(settings.markets, len(played)):,} random markets",
        "stations": max(turn.stations for turn in played),
        "lookahead": min(turn.lookahead for turn in played),
        "actions": "pair",
    }
    hyper = asdict(settings) | {
        "updates_done": updates,
        "steps": steps,
        "n_envs": int(np.median([turn.copies for turn in played])),
        "gamma": round(float(np.median([turn.gamma for turn in played])), 4),
        "settles": True,
    }
    del hyper["seed"]
    return Run(scenario, Recipe("fvi", "fvi", settings.seed, hyper), command, steps, round(seconds, 1))
