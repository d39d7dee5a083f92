"""The generalist's training markets, and the gradient of one step in each."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.move_selection import routes_of
from vmshare_baselines.protocol import Memory, Purpose
from vmshare_env import Observation, Scenario, random_scenario
from vmshare_env.arrays import Bools, Floats, Moves, Observations
from vmshare_train.learn.fvi.fitting import FittedValueIteration, StaggeredMarkets, TransitAndBudgetIteration
from vmshare_train.learn.fvi.inputs import REACH
from vmshare_train.learn.fvi.policy import Values
from vmshare_train.learn.generalist.network import Context, GeneralistInputs
from vmshare_train.learn.generalist.settings import Settings
from vmshare_train.learn.generalist.torch_network import TorchNetwork

# Every third market has the shape of one of these: the family has few large markets, and few with no optional rule.
_SHAPES = ("VMShareDynamic-v0", "VMShareCity-v0", "VMShareRoad-v0", "VMShareBlind-v0", "VMShareBudget-v0")
_LEAST_ERROR = 0.02  # of a market's scale


def training_market(index: int) -> Scenario:
    """The market of the family's seed `index`. The suites' seeds are out of its reach."""
    turn, place = divmod(index, 3)
    return random_scenario(index, like=None if place else _SHAPES[turn % len(_SHAPES)]).replace(actions="pair")


class TrainingMarket:
    """Copies of one training market, as `FittedValueIteration` plays them."""

    is_warm = True

    def __init__(self, scenario: Scenario, network: TorchNetwork, stations: int, seed: int) -> None:
        self.scenario = scenario
        self.count = max(stations // scenario.stations, 1)
        self.context = Context.of(scenario)
        self._network = network
        self._inputs = GeneralistInputs(scenario, self.context)
        self._copies = StaggeredMarkets(scenario, self.count, seed, self.is_warm)
        self._memory: Memory = None
        self._rules = scenario.migration_time > 0, scenario.move_budget is not None
        iteration = TransitAndBudgetIteration if any(self._rules) else FittedValueIteration
        fitting = iteration(self, self.context.gamma, seed, routes_of(scenario), self.context.move_chance, REACH)
        self._losses = fitting.losses()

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


class Turn(NamedTuple):
    """What the record of a training needs of a market that has taken a step."""

    stations: int
    lookahead: int
    copies: int
    gamma: float


class Shard:
    """Every `markets_per_update`-th training market. They take turns, in a new order each round."""

    def __init__(self, settings: Settings, number: int) -> None:
        self._network = TorchNetwork(settings.hidden)
        self._markets = self._in_turn(settings, number)

    def step(self, weights: Mapping[str, Floats]) -> tuple[Floats, Turn]:
        """Step the next market under these weights. Return the gradient of its loss, flattened, and its `Turn`."""
        self._network.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
        market = next(self._markets)
        parts = torch.autograd.grad(market.next_loss(), list(self._network.parameters()), materialize_grads=True)
        turn = Turn(market.scenario.stations, market.scenario.lookahead, market.count, market.context.gamma)
        return torch.cat([part.flatten() for part in parts]).detach().numpy(), turn

    def _in_turn(self, settings: Settings, number: int) -> Iterator[TrainingMarket]:
        """Each market is prepared at its first turn."""
        indices = np.arange(number, settings.markets, settings.markets_per_update)
        rng = np.random.default_rng([settings.seed, number])
        stations = settings.stations_per_step
        markets: dict[int, TrainingMarket] = {}
        while True:
            for index in rng.permutation(indices).tolist():
                if index not in markets:
                    seed = Purpose.TRAIN.seed(settings.seed) + index * stations
                    markets[index] = TrainingMarket(training_market(index), self._network, stations, seed)
                yield markets[index]
