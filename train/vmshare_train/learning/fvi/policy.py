"""The fvi network: a value function that all stations share, and the policy that acts on it."""

import math
from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from vmshare_env import Observation, Scenario
from vmshare_train.learning.fvi.inputs import REACH, WINDOW
from vmshare_train.learning.moves.distribution import MoveDistribution
from vmshare_train.learning.moves.open_moves import OpenMoves
from vmshare_train.learning.moves.policy import MovePolicy

_SHARPNESS = 20.0  # logits for each typical bid that a move gains, before PPO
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
        self.critic = nn.Linear(hidden, 1)
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(_SHARPNESS)))
        self._scale = scale
        self._normalises = transit_and_budget
        with torch.no_grad():
            self.future.weight *= 0.1
            self.critic.weight.zero_()
            self.critic.bias.zero_()
        if transit_and_budget:
            self.delay = _zero_layer(hidden, _KNOTS * WINDOW)
            self.price = _zero_layer(hidden, 1)

    def forward(self, features: Tensor, has_transit: bool = False, has_budget: bool = False) -> tuple[Values, Tensor]:
        """The values, and the stations' last hidden layer. The head of a rule that the market lacks is left out."""
        margins = features[..., :WINDOW]
        centred = torch.cat([3 * margins.clamp(-4, 4) - 0.75, features[..., WINDOW:]], 2)
        stations = self._activate(self.encode(centred))
        summary = torch.cat([stations.mean(1), stations.amax(1)], 1)
        stations = self._activate(self.own(stations) + self.others(summary)[:, None])
        future = self._scale * self.future(stations)
        delays = self._scale * self.delay(stations).unflatten(2, (_KNOTS, WINDOW)) if has_transit else None
        price = self._scale * self.price(stations.mean(1))[:, 0] if has_budget else features.new_zeros(len(features))
        return Values(margins + future, future, delays, price), stations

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


class ValuePolicy(MovePolicy):
    """A move's logit is the VM's value at its destination, less that at its source, the cost and the price.

    Staying's is 0. Without `transit_and_budget` it obeys those two rules, but values moves as if there were neither.
    """

    _transit_and_budget = False  # for pickles that lack it

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        scenario: Scenario,
        hidden: int,
        gamma: float,
        transit_and_budget: bool = False,
        **kwargs: Any,
    ) -> None:
        self._scenario = scenario
        self._hidden = hidden
        self._gamma = gamma
        self._transit_and_budget = transit_and_budget
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        scenario = self._scenario
        features = spaces.flatdim(self.observation_space) // scenario.stations - len(scenario.columns)
        scale = 1 if self._transit_and_budget else min(max(0.1 / (1.001 - self._gamma), 1), 10)
        self.network = ValueNetwork(features, self._hidden, scale, self._transit_and_budget)
        self._keep_costs(scenario.costs, scenario.bid_scale)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def parts(self, obs: Tensor) -> tuple[Tensor, Observation]:
        """The features, and the raw observation, that `Inputs` joined."""
        by_station = obs.reshape(len(obs), self._scenario.stations, -1)
        raw = len(self._scenario.columns)
        rows = by_station[..., -raw:].cpu().numpy()
        return by_station[..., :-raw], Observation(self._scenario, rows.reshape(len(obs), -1))

    def values(self, features: Tensor) -> tuple[Values, Tensor]:
        """The network's values under this market's rules, and the stations' last hidden layer."""
        has_transit = self._transit_and_budget and self._scenario.migration_time > 0
        has_budget = self._transit_and_budget and self._scenario.move_budget is not None
        return self.network(features, has_transit, has_budget)

    def _distribution_and_values(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        """It ignores `masks`, since the observation tells which moves are legal."""
        features, seen = self.parts(obs)
        vm_values, stations = self.values(features)
        sharpness = self.network.log_sharpness.exp()
        send = -sharpness * (vm_values.landed[..., REACH - 1] + vm_values.price[:, None])
        take = sharpness * vm_values.sent[..., REACH]
        # The critic only reads: its errors must not disturb what has been fitted.
        values = self.network.critic(stations.detach()).mean(1)
        unit = self._scenario.last_bid_scale
        return MoveDistribution(send, take, sharpness, self.costs, OpenMoves.of(seen), self._scenario, unit), values
