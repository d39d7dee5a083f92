"""The training markets in shards, each of which gives one market's gradient to each update."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_train.learning.generalist.markets import TrainingMarket, training_market
from vmshare_train.learning.generalist.settings import Settings
from vmshare_train.learning.generalist.torch_network import TorchNetwork


class Turn(NamedTuple):
    """A market that has just given its gradient, and the CPU seconds so far of its process, if that is a worker."""

    stations: int
    lookahead: int
    copies: int
    gamma: float
    worker_seconds: float = 0


@contextmanager
def shards(settings: Settings, network: TorchNetwork, gradients: Tensor, in_parallel: bool) -> Iterator[Any]:
    """Yield an endless iterator. Each item lists a `Turn` of each shard, which has filled its row of `gradients`.

    `in_parallel` gives each shard a process. The gradients are the same either way.
    """
    jobs = [(settings, shard, network, gradient) for shard, gradient in enumerate(gradients)]
    if not in_parallel:
        yield zip(*(_turns(*job) for job in jobs), strict=True)
        return
    network.share_memory()
    gradients.share_memory_()
    context = torch.multiprocessing.get_context("spawn")
    pipes = []
    workers = []
    try:
        for job in jobs:
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(theirs, *job), daemon=True)
            worker.start()
            theirs.close()
            pipes.append(ours)
            workers.append(worker)
        yield _ask(pipes)
    finally:
        for worker in workers:
            worker.kill()
            worker.join()


def _turns(settings: Settings, shard: int, network: TorchNetwork, gradient: Tensor) -> Iterator[Turn]:
    """The shard's markets take turns, in a new order each round. Each is prepared at its first."""
    indices = np.arange(shard, settings.markets, settings.markets_per_update)
    rng = np.random.default_rng([settings.seed, shard])
    weights = list(network.parameters())
    markets: dict[int, TrainingMarket] = {}
    while True:
        for index in rng.permutation(indices).tolist():
            if index not in markets:
                seed = Purpose.TRAIN.seed(settings.seed) + index * settings.stations_per_step
                markets[index] = TrainingMarket(training_market(index), network, settings.stations_per_step, seed)
            market = markets[index]
            parts = torch.autograd.grad(market.next_loss(), weights, materialize_grads=True)
            torch.cat([part.flatten() for part in parts], out=gradient)
            yield Turn(market.scenario.stations, market.scenario.lookahead, market.count, market.context.gamma)


def _serve(pipe: Any, *job: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    torch.set_num_threads(1)
    turns = _turns(*job)
    with suppress(EOFError, ConnectionError):  # the parent was killed
        while pipe.recv():
            pipe.send(next(turns)._replace(worker_seconds=time.process_time()))


def _ask(pipes: list[Any]) -> Iterator[list[Turn]]:
    try:
        while True:
            for pipe in pipes:
                pipe.send(True)
            yield [pipe.recv() for pipe in pipes]
    except (EOFError, ConnectionError):
        raise OSError("a training process has ended early: if memory ran out, use fewer --markets") from None
