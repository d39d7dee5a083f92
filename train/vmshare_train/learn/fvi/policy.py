"""The fvi network: a value function that all stations share, and the policy that acts on it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from vmshare_env import Observation, Scenario
from vmshare_train.learn.distribution import MoveDistribution, cost_tensor
from vmshare_train.learn.fvi.inputs import REACH, WINDOW, Inputs
from vmshare_train.learn.open_moves import OpenMoves
from vmshare_train.learn.recipe import Hyper

_SHARPNESS = 20.0  # logits for each typical bid that a move gains, where moves are sampled
_KNOTS = 3  # the waits at which a VM's value is estimated, evenly spaced up to the migration time


class Values(NamedTuple):
    """What the network estimates for N markets, in typical bids.

    Under a budget, VMs are valued as if one move had been paid for. So a move gains exactly the value at its
    destination, less the value at its source and the price.

    Attributes:
        landed: the marginal values of VMs that can serve at once, (N, K, `WINDOW`).
        future: the part of `landed` that is learnt. The rest is the coming auction's margin.
        delays: what waiting adds to `future` at each knot, (N, K, `_KNOTS`, `WINDOW`). None where no VM waits.
        price: the value of the last move of the budget, (N,). It is 0 without a budget.
    """

    landed: Tensor
    future: Tensor
    delays: Tensor | None
    price: Tensor

    @property
    def sent(self) -> Tensor:
        """The marginal values of VMs that are sent now, (N, K, `WINDOW`)."""
        return self.landed if self.delays is None else self.future + self.delays[:, :, -1]

    def waiting(self, shares: Tensor) -> Tensor:
        """The marginal values of VMs that have `shares`, (N, K), of the migration time still to wait."""
        if self.delays is None:
            return self.landed
        distances = (_KNOTS * shares[..., None] - torch.arange(1, _KNOTS + 1)).abs()
        delay = ((1 - distances).clamp(min=0)[..., None] * self.delays).sum(2)
        return torch.where(shares[..., None] > 0, self.future + delay, self.landed)


class ValueNetwork(nn.Module):
    """Estimates the marginal value of each VM near a station's holding: its margin now, plus a learnt future part.

    No weight depends on the number of stations. `scale` is the rough size of the future part, in typical bids.
    With `transit_and_budget` it has two more heads: for what a wait takes from a VM's value, and for a move's price.
    """

    def __init__(self, features: int, hidden: int, scale: float, transit_and_budget: bool = False) -> None:
        super().__init__()
        self.encode = nn.Linear(features, hidden)
        self.own = nn.Linear(hidden, hidden, bias=False)
        self.others = nn.Linear(2 * hidden, hidden)
        self.future = nn.Linear(hidden, WINDOW)
        self.log_sharpness: Tensor
        self.register_buffer("log_sharpness", torch.tensor(math.log(_SHARPNESS)))  # earlier releases learnt it
        self._scale = scale
        self._normalises = transit_and_budget
        with torch.no_grad():
            self.future.weight *= 0.1
        if transit_and_budget:
            self.delay = _zero_layer(hidden, _KNOTS * WINDOW)
            self.price = _zero_layer(hidden, 1)

    def forward(self, features: Tensor, has_transit: bool = False, has_budget: bool = False) -> Values:
        """The head of a rule that the market lacks is left out."""
        margins = features[..., :WINDOW]
        centred = torch.cat([3 * margins.clamp(-4, 4) - 0.75, features[..., WINDOW:]], 2)
        stations = self._activate(self.encode(centred))
        summary = torch.cat([stations.mean(1), stations.amax(1)], 1)
        stations = self._activate(self.own(stations) + self.others(summary)[:, None])
        future = self._scale * self.future(stations)
        delays = self._scale * self.delay(stations).unflatten(2, (_KNOTS, WINDOW)) if has_transit else None
        price = self._scale * self.price(stations.mean(1))[:, 0] if has_budget else features.new_zeros(len(features))
        return Values(margins + future, future, delays, price)

    def _activate(self, layer: Tensor) -> Tensor:
        """Layer normalisation keeps the fit stable where values last long. Without it, most units die."""
        if self._normalises:
            return nn.functional.layer_norm(layer, layer.shape[-1:]).relu()
        return layer.relu_()


def _zero_layer(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class ValuePolicy(nn.Module):
    """A move's logit is the VM's value at its destination, less that at its source, the cost and the price.

    Staying's is 0. Without `transit_and_budget` it obeys those two rules, but values moves as if there were neither.

    Attributes:
        inputs: what turns observations into the network's features.
    """

    def __init__(self, scenario: Scenario, hyper: Hyper) -> None:
        super().__init__()
        self._scenario = scenario
        self._transit_and_budget = hyper.get("transit_and_budget", False)
        self._costs = cost_tensor(scenario.costs, scenario.bid_scale)
        self.inputs = Inputs(scenario, hyper.get("forecast", True), self._transit_and_budget)
        scale = 1 if self._transit_and_budget else min(max(0.1 / (1.001 - hyper["gamma"]), 1), 10)
        self.network = ValueNetwork(self.inputs.feature_count, hyper["hidden"], scale, self._transit_and_budget)

    def values(self, features: Tensor) -> Values:
        """The network's values under this market's rules."""
        has_transit = self._transit_and_budget and self._scenario.migration_time > 0
        has_budget = self._transit_and_budget and self._scenario.move_budget is not None
        return self.network(features, has_transit, has_budget)

    def distribution(self, features: Tensor, seen: Observation, share: float = 1.0) -> MoveDistribution:
        """The moves' distribution, by `share` of the network's values."""
        values = self.values(features)
        sharpness = self.network.log_sharpness.exp()
        send = -share * sharpness * (values.landed[..., REACH - 1] + values.price[:, None])
        take = share * sharpness * values.sent[..., REACH]
        unit = self._scenario.last_bid_scale
        return MoveDistribution(send, take, sharpness, self._costs, OpenMoves.of(seen), self._scenario, unit)
