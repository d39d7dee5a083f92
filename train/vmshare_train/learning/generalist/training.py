"""Train the generalist: fitted value iteration on many markets of the family, a few of them in each update."""

import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from vmshare_train.io.randomness import seeded_generators
from vmshare_train.learning.generalist import storage
from vmshare_train.learning.generalist.muon import Muon
from vmshare_train.learning.generalist.settings import Settings
from vmshare_train.learning.generalist.shards import Turn, shards
from vmshare_train.learning.generalist.torch_network import TorchNetwork
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import Run
from vmshare_train.learning.threads import one_thread

_WARM_UP = 200  # updates
_FALLING_SHARE = 0.7  # of the updates: over these last ones the learning rate falls to 0
_CHECKPOINT = 1000  # updates


def train(
    settings: Settings,
    folder: Path,
    command: str = "",
    in_parallel: bool = False,
    on_update: Callable[[], None] = lambda: None,
) -> Run:
    """Train a generalist and store it, with checkpoints on the way.

    Args:
        settings: how to train. Equal settings give equal weights on one machine.
        folder: where it is stored.
        command: the command line to record in the run.
        in_parallel: whether each market of an update is played in a process of its own.
        on_update: called after each update.

    Raises:
        ValueError: if the training diverges. The last checkpoint is then kept.
    """
    began = time.process_time()
    with seeded_generators(settings.seed):
        network = TorchNetwork(settings.hidden)
    optimizers = _optimizers(network, settings.weight_decay)
    sizes = [weights.numel() for weights in network.parameters()]
    gradients = torch.zeros(settings.markets_per_update, sum(sizes))
    played: list[Turn] = []
    with one_thread(), shards(settings, network, gradients, in_parallel) as turns_by_update:
        for update, turns in enumerate(turns_by_update, 1):
            played += turns
            for weights, gradient in zip(network.parameters(), gradients.sum(0).split(sizes), strict=True):
                weights.grad = gradient.view_as(weights)
            if not torch.nn.utils.clip_grad_norm_(network.parameters(), settings.most_gradient).isfinite():
                raise ValueError(f"the training diverged at update {update:,}: try another seed")
            share_left = 1 - (update - 1) / settings.updates
            rate = settings.learning_rate * min(update / _WARM_UP, 1, share_left / _FALLING_SHARE)
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            on_update()
            is_done = update == settings.updates
            if is_done or update % _CHECKPOINT == 0:
                seconds = time.process_time() - began + sum(turn.worker_seconds for turn in turns)
                run = _run(settings, played, command, update, seconds)
                storage.save(folder, run, network.arrays())
            if is_done:
                break
    return run


def _optimizers(network: TorchNetwork, weight_decay: float) -> list[torch.optim.Optimizer]:
    """Muon for the hidden layers' matrices, and AdamW for the rest."""
    others = dict(network.named_parameters())
    matrices = [others.pop(f"{layer}.weight") for layer in ("modulation", "encode", "own", "others")]
    return [Muon(matrices, weight_decay), torch.optim.AdamW(others.values(), weight_decay=weight_decay, fused=True)]


def _run(settings: Settings, played: list[Turn], command: str, updates: int, seconds: float) -> Run:
    """The record of a training. Where markets differ, it has the most stations, the least lookahead, and medians."""
    steps = sum(turn.copies for turn in played)
    scenario = {
        "id": storage.ANY,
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
        "n_steps": 1,
        "history": 1,
        "fitting": 1,
        "shaping": False,
    }
    del hyper["seed"]
    return Run(scenario, Recipe("ppo", "worth", settings.seed, hyper), command, steps, round(seconds, 1))
