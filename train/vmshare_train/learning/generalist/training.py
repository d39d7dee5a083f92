"""Train the generalist: fitted value iteration on many markets of the family, a few of them in each update."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.moves.routes import routes_of
from vmshare_baselines.protocol.rollout import Memory
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Observation, Scenario, random_scenario
from vmshare_env.arrays import Bools, Moves, Observations
from vmshare_train.learning.envs.staggered import StaggeredMarkets
from vmshare_train.learning.fvi.fitting import FittedValueIteration
from vmshare_train.learning.fvi.policy import Values
from vmshare_train.learning.fvi.transit_and_budget import TransitAndBudgetIteration
from vmshare_train.learning.generalist import storage
from vmshare_train.learning.generalist.context import Context, GeneralistInputs
from vmshare_train.learning.generalist.muon import Muon
from vmshare_train.learning.generalist.settings import Settings
from vmshare_train.learning.generalist.torch_network import TorchNetwork
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import Run
from vmshare_train.learning.threads import one_thread

# Every third market has the shape of one of these: the family has few large markets, and few with no optional rule.
_SHAPES = ("VMShareDynamic-v0", "VMShareCity-v0", "VMShareRoad-v0", "VMShareBlind-v0", "VMShareBudget-v0")
_WARM_UP = 200  # updates
_CHECKPOINTS = 10
_LEAST_ERROR = 0.02  # of a market's scale


def training_market(index: int) -> Scenario:
    """The market of the family's seed `index`. The suites' seeds are out of its reach."""
    turn, place = divmod(index, 3)
    return random_scenario(index, like=None if place else _SHAPES[turn % len(_SHAPES)]).replace(actions="pair")


def train(settings: Settings, folder: Path, command: str = "", on_progress: Callable[[], None] = lambda: None) -> Run:
    """Train a generalist and store it, also at each tenth of the way.

    Args:
        settings: how to train. Equal settings give equal weights on one machine.
        folder: where it is stored.
        command: the command line to record in the run.
        on_progress: called after each market is prepared, and after each update.

    Raises:
        ValueError: if the training diverges. The last checkpoint is then kept.
    """
    began = time.process_time()
    with one_thread(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        network = TorchNetwork(settings.hidden)
        markets = []
        for index in range(settings.markets):
            seed = Purpose.TRAIN.seed(settings.seed) + index * settings.stations_per_step
            markets.append(_Market(training_market(index), network, settings.stations_per_step, seed))
            on_progress()
        optimizers = _optimizers(network, settings.weight_decay)
        turns = _shuffled_forever(markets, np.random.default_rng(settings.seed))
        steps = 0
        for update in range(1, settings.updates + 1):
            share_left = 1 - (update - 1) / settings.updates
            network.zero_grad()
            for market in itertools.islice(turns, settings.markets_per_update):
                market.next_loss().backward()
                steps += market.count
            if not torch.nn.utils.clip_grad_norm_(network.parameters(), settings.most_gradient).isfinite():
                raise ValueError(f"the training diverged at update {update:,}: try another seed")
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = settings.learning_rate * min(update / _WARM_UP, share_left)
                optimizer.step()
            on_progress()
            if update * _CHECKPOINTS % settings.updates < _CHECKPOINTS:
                run = _run(settings, markets, command, steps, update, time.process_time() - began)
                storage.save(folder, run, network.arrays())
    return run


class _Market:
    """Copies of one training market, as `FittedValueIteration` plays them."""

    is_warm = True

    def __init__(self, scenario: Scenario, network: TorchNetwork, stations: int, seed: int) -> None:
        self.scenario = scenario
        self.count = max(stations // scenario.stations, 1)
        self.context = Context.of(scenario)
        self._network = network
        self._inputs = GeneralistInputs(scenario)
        self._copies = StaggeredMarkets(scenario, self.count, seed, self.is_warm)
        self._memory: Memory = None
        self._rules = scenario.migration_time > 0, scenario.move_budget is not None
        iteration = TransitAndBudgetIteration if any(self._rules) else FittedValueIteration
        self._losses = iteration(self, self.context.gamma, seed, routes_of(scenario), self.context.move_chance).losses()

    def next_loss(self) -> Tensor:
        """Take a step. Its root mean square error, in the market's scale, gives all markets gradients of one size."""
        return (next(self._losses) / self.context.scale**2 + _LEAST_ERROR**2).sqrt()

    def reset(self) -> tuple[Tensor, Observation]:
        return self._seen(self._copies.reset())

    def step(self, moves: Moves) -> tuple[Tensor, Observation, Bools]:
        observations, ended = self._copies.step(moves)
        for part in self._memory or ():
            part[ended] = 0
        return *self._seen(observations), ended

    def values(self, features: Tensor) -> Values:
        return self._network(features, self.context, *self._rules)

    def _seen(self, observations: Observations) -> tuple[Tensor, Observation]:
        seen = Observation(self.scenario, observations)
        features, self._memory = self._inputs.features(seen, self._memory)
        return torch.from_numpy(features), seen


def _optimizers(network: TorchNetwork, weight_decay: float) -> list[torch.optim.Optimizer]:
    """Muon for the hidden layers' matrices, and AdamW for the rest."""
    others = dict(network.named_parameters())
    matrices = [others.pop(f"{layer}.weight") for layer in ("modulation", "encode", "own", "others")]
    return [Muon(matrices, weight_decay), torch.optim.AdamW(others.values(), weight_decay=weight_decay, fused=True)]


def _shuffled_forever(markets: list[_Market], rng: np.random.Generator) -> Iterator[_Market]:
    while True:
        yield from (markets[index] for index in rng.permutation(len(markets)))


def _run(settings: Settings, markets: list[_Market], command: str, steps: int, updates: int, seconds: float) -> Run:
    """The record of a training. Where markets differ, it has the most stations, the least lookahead, and medians."""
    scenario = {
        "id": storage.ANY,
        "settings": {},
        "summary": f"{len(markets):,} random markets",
        "stations": max(market.scenario.stations for market in markets),
        "lookahead": min(market.scenario.lookahead for market in markets),
        "actions": "pair",
    }
    hyper = asdict(settings) | {
        "updates_done": updates,
        "steps": steps,
        "n_envs": int(np.median([market.count for market in markets])),
        "gamma": round(float(np.median([market.context.gamma for market in markets])), 4),
        "n_steps": 1,
        "history": 1,
        "fitting": 1,
        "shaping": False,
    }
    return Run(scenario, Recipe("ppo", "worth", hyper.pop("seed"), hyper), command, steps, round(seconds, 1))
