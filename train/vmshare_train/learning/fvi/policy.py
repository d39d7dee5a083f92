"""One small network, shared by all stations, that says what each VM near a station's holding is worth."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor, nn

from vmshare_baselines.protocol.rollout import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats
from vmshare_train.learning.fvi.inputs import REACH, WINDOW, Inputs
from vmshare_train.learning.moves.distribution import MoveDistribution
from vmshare_train.learning.moves.open_moves import OpenMoves
from vmshare_train.learning.moves.policy import MovePolicy

_SHARPNESS = 20.0  # logits for each typical bid that a move gains, before PPO


def with_inputs(inputs: Inputs, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
    """What `WorthPolicy` takes: for each station its features, and then its raw row."""
    features, memory = inputs(seen, memory)
    return np.concatenate([features, seen.rows], axis=2).reshape(len(seen), -1), memory


class WithInputs(VecEnvWrapper):
    """Keeps each copy's memory, so that PPO's shuffled batches need none."""

    def __init__(self, venv: VecEnv, scenario: Scenario, forecast: bool) -> None:
        self._scenario = scenario
        self.inputs = Inputs(scenario, forecast)
        size = scenario.stations * (self.inputs.size + len(scenario.columns))
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (size,), np.float32))
        self._memory: Memory = None

    def reset(self) -> Floats:
        self._memory = None
        return self._shown(self.venv.reset(), np.zeros(self.num_envs, bool))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for n in np.flatnonzero(ended):
            # Shaped rewards already hold the rest of the episode, so nothing is bootstrapped from it.
            infos[n].pop("terminal_observation", None)
        return self._shown(observations, ended), rewards, ended, infos

    def _shown(self, observations: Any, ended: Bools) -> Floats:
        for part in self._memory or ():
            part[ended] = 0
        shown, self._memory = with_inputs(self.inputs, Observation(self._scenario, observations), self._memory)
        return shown


class WorthNetwork(nn.Module):
    """No weight depends on the number of stations. `scale` is about how much the future adds to a VM's worth."""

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
        """Windows of worth, (N, K, `WINDOW`), in typical bids; and the stations' last hidden layer."""
        seen = features[..., :WINDOW]
        centred = torch.cat([3 * seen.clamp(-4, 4) - 0.75, features[..., WINDOW:]], 2)
        stations = self.encode(centred).relu_()
        summary = torch.cat([stations.mean(1), stations.amax(1)], 1)
        stations = (self.own(stations) + self.others(summary)[:, None]).relu_()
        return seen + self._scale * self.future(stations), stations


class WorthPolicy(MovePolicy):
    """A move's logit is the VM's worth at its destination, less that at its source and the cost. Staying's is 0."""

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
        self.network = WorthNetwork(features, self._hidden, scale=min(max(0.1 / (1.001 - self._gamma), 1), 10))
        self._keep_costs(scenario.costs, scenario.bid_scale)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def parts(self, obs: Tensor) -> tuple[Tensor, Observation]:
        """The features, and the raw observation, that `with_inputs` joined."""
        by_station = obs.reshape(len(obs), self._scenario.stations, -1)
        raw = len(self._scenario.columns)
        rows = by_station[..., -raw:].cpu().numpy()
        return by_station[..., :-raw], Observation(self._scenario, rows.reshape(len(obs), -1))

    def _judge(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        """The masks go unused, since it reads the legal moves off the observation."""
        features, seen = self.parts(obs)
        worth, stations = self.network(features)
        sharpness = self.network.log_sharpness.exp()
        send = -sharpness * worth[..., REACH - 1]
        take = sharpness * worth[..., REACH]
        # The critic only reads: its errors must not disturb what has been fitted.
        values = self.network.critic(stations.detach()).mean(1)
        unit = self._scenario.bid_scale
        return MoveDistribution(send, take, sharpness, self.costs, OpenMoves.of(seen), self._scenario, unit), values
