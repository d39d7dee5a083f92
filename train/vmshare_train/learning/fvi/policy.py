"""The fvi network: a value function that all stations share, and the policy that acts on it."""

import math
from typing import Any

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


class ValueNetwork(nn.Module):
    """Estimates the marginal value of each VM near a station's holding: its margin now, plus a learnt future part.

    No weight depends on the number of stations. `scale` is the rough size of the future part, in typical bids.
    """

    def __init__(self, features: int, hidden: int, scale: float) -> None:
        super().__init__()
        self.encode = nn.Linear(features, hidden)
        self.own = nn.Linear(hidden, hidden, bias=False)
        self.others = nn.Linear(2 * hidden, hidden)
        self.future = nn.Linear(hidden, WINDOW)
        self.critic = nn.Linear(hidden, 1)
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(_SHARPNESS)))
        self._scale = scale
        with torch.no_grad():
            self.future.weight *= 0.1
            self.critic.weight.zero_()
            self.critic.bias.zero_()

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The marginal values, (N, K, `WINDOW`), in typical bids; and the stations' last hidden layer."""
        margins = features[..., :WINDOW]
        centred = torch.cat([3 * margins.clamp(-4, 4) - 0.75, features[..., WINDOW:]], 2)
        stations = self.encode(centred).relu_()
        summary = torch.cat([stations.mean(1), stations.amax(1)], 1)
        stations = (self.own(stations) + self.others(summary)[:, None]).relu_()
        return margins + self._scale * self.future(stations), stations


class ValuePolicy(MovePolicy):
    """A move's logit is the VM's value at its destination, less that at its source and the cost. Staying's is 0."""

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        scenario: Scenario,
        hidden: int,
        gamma: float,
        **kwargs: Any,
    ) -> None:
        self._scenario = scenario
        self._hidden = hidden
        self._gamma = gamma
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        scenario = self._scenario
        features = spaces.flatdim(self.observation_space) // scenario.stations - len(scenario.columns)
        self.network = ValueNetwork(features, self._hidden, scale=min(max(0.1 / (1.001 - self._gamma), 1), 10))
        self._keep_costs(scenario.costs, scenario.bid_scale)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def parts(self, obs: Tensor) -> tuple[Tensor, Observation]:
        """The features, and the raw observation, that `Inputs` joined."""
        by_station = obs.reshape(len(obs), self._scenario.stations, -1)
        raw = len(self._scenario.columns)
        rows = by_station[..., -raw:].cpu().numpy()
        return by_station[..., :-raw], Observation(self._scenario, rows.reshape(len(obs), -1))

    def _distribution_and_values(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        """It ignores `masks`, since the observation tells which moves are legal."""
        features, seen = self.parts(obs)
        vm_values, stations = self.network(features)
        sharpness = self.network.log_sharpness.exp()
        send = -sharpness * vm_values[..., REACH - 1]
        take = sharpness * vm_values[..., REACH]
        # The critic only reads: its errors must not disturb what has been fitted.
        values = self.network.critic(stations.detach()).mean(1)
        unit = self._scenario.last_bid_scale
        return MoveDistribution(send, take, sharpness, self.costs, OpenMoves.of(seen), self._scenario, unit), values
