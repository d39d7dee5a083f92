"""One small network shared by all stations."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from vmshare_env.kernel.state import HELD
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.distribution import MoveDistribution
from vmshare_train.learning.features import Features

_SHARPNESS = 4.0  # good policies are nearly deterministic, and Adam's small steps would be slow to get there


class StationNetwork(nn.Module):
    """Scores each station as a source and as a destination. No weight depends on the number of stations."""

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.encode = nn.Linear(features, hidden)
        self.own = nn.Linear(hidden, hidden, bias=False)
        self.others = nn.Linear(2 * hidden, hidden)
        self.heads = nn.Linear(hidden, 3)
        self.log_cost_weight = nn.Parameter(torch.tensor(-3.0))
        with torch.no_grad():
            self.heads.weight *= 0.1
            self.heads.bias.copy_(torch.tensor([-0.2, -0.2, 0]))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The scores to send and to take, (N, K) each, the weight of a move's cost, and the value, (N, 1)."""
        stations = self.encode(features).relu_()
        summary = torch.cat([stations.mean(1), stations.max(1).values], 1)
        stations = (self.own(stations) + self.others(summary)[:, None]).relu_()
        send, take, value = self.heads(stations).unbind(2)
        value = value.sum(1, keepdim=True) / value.shape[1] ** 0.5
        return _SHARPNESS * send, _SHARPNESS * take, _SHARPNESS * self.log_cost_weight.exp(), value


class StationPolicy(MaskableActorCriticPolicy):
    """A policy for MaskablePPO: `MaskablePPO(StationPolicy, env, policy_kwargs={"env": env})`.

    Under `VecFrameStack` it reads all the stacked observations. Masks may rule out sources, not single moves.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        env: Any,
        hidden: int = 32,
        forecast: bool = True,
        **kwargs: Any,
    ) -> None:
        self._scenario, self._hidden, self._forecast = Scenario.of(env), hidden, forecast
        self._frame = self._scenario.stations * len(self._scenario.columns)
        self._features = Features(self._scenario, spaces.flatdim(observation_space) // self._frame, forecast)
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        costs = self._scenario.costs
        self.network = StationNetwork(self._features.size, self._hidden)
        table = torch.tensor((costs.rate if costs.are_equal else costs.matrix()) / self._scenario.max_bid)
        self.costs: Tensor
        self.register_buffer("costs", table.float(), persistent=False)
        self.optimizer = self.optimizer_class(self.parameters(), **{"lr": lr_schedule(1), **self.optimizer_kwargs})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"env": self._scenario, "hidden": self._hidden, "forecast": self._forecast}
        return super()._get_constructor_parameters() | own

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._judge(obs, action_masks)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Tensor, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._judge(obs, action_masks)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Any:
        return self._judge(obs, action_masks)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._judge(obs, None)[1]

    def _judge(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        features = torch.as_tensor(self._features(obs.float().cpu().numpy()), device=obs.device)
        send, take, weight, values = self.network(features)
        can_send = obs[:, -self._frame :].reshape(*send.shape, -1)[..., HELD] > 0
        if masks is not None:
            can_send &= self._sources(torch.as_tensor(masks, device=obs.device).bool().reshape(len(obs), -1))
        return MoveDistribution(send, take, weight, self.costs, can_send, self._scenario), values

    def _sources(self, masks: Tensor) -> Tensor:
        actions = self._scenario.actions
        first, last = actions.mask_start, actions.mask_start + actions.stations * actions.mask_span
        by_source = masks[:, first:last].reshape(len(masks), actions.stations, -1)
        if not (masks[:, :first].all() and masks[:, last:].all() and (by_source == by_source[..., :1]).all()):
            raise ValueError("StationPolicy takes masks that rule out whole sources; for others use MlpPolicy")
        return by_source[..., 0]
