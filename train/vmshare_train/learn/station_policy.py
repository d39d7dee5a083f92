"""One small network shared by all stations."""

import inspect
from typing import Any, NoReturn, cast

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from vmshare_env import Observation, Scenario
from vmshare_env.compat.first_release import StandIn
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.learn.distribution import MoveDistribution, cost_tensor
from vmshare_train.learn.open_moves import OpenMoves
from vmshare_train.learn.station_features import Features, MarketSummary, scenario_of, summary_of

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
        send, take, station_values = self.heads(stations).unbind(2)
        value = station_values.sum(1, keepdim=True) / station_values.shape[1] ** 0.5
        cost_weight = self.log_cost_weight.exp()
        return _SHARPNESS * send, _SHARPNESS * take, _SHARPNESS * cost_weight, value


def _model_being_built(env: Any) -> BaseAlgorithm | None:
    """The model whose `policy_kwargs` hold `env`. SB3 gives a policy no link to it, so we look among the callers."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "_setup_model":
            model = frame.f_locals.get("self")
            if isinstance(model, BaseAlgorithm) and model.policy_kwargs.get("env") is env:
                return model
    return None


class _Arguments(dict[str, Any]):
    """A model's `policy_kwargs`, which it pickles into its zip. There the market's summary replaces `env`."""

    summary: MarketSummary

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({**self, "env": self.summary},)


def _check_raw(env: Any) -> None:
    if changers := [name for name in WrapperStack.of(env).observation_changers() if "FrameStack" not in name]:
        advice = "use norm_obs=False" if "VecNormalize" in changers else f"train it without {', '.join(changers)}"
        raise ValueError(f"StationPolicy reads raw observations: {advice}")


class StationPolicy(MaskableActorCriticPolicy):
    """A policy for MaskablePPO: `MaskablePPO(StationPolicy, env, policy_kwargs={"env": env})`.

    Under `VecFrameStack` it reads all the stacked observations. It makes only legal moves, with or without masks.
    Masks may also rule out sources and destinations, but no single move that is legal.
    Its saved files hold the market's shape and statistics, and none of your rows or code. It cannot be exported.

    Args:
        observation_space: passed by Stable-Baselines3.
        action_space: passed by Stable-Baselines3.
        lr_schedule: passed by Stable-Baselines3.
        env: the environment to play in, its id, or its `Scenario`.
        hidden: the units in each of the two hidden layers.
        forecast: whether it also reads the planner's forecast of demand.
        typical_money: whether it counts money in typical bids, rather than in `max_bid`.
        **kwargs: `optimizer_class` and `optimizer_kwargs`. Others, such as `net_arch`, do not apply.

    Attributes:
        scenario: the market that it was made for, without your data or code.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        env: Any,
        hidden: int = 32,
        forecast: bool = True,
        typical_money: bool = True,
        **kwargs: Any,
    ) -> None:
        if isinstance(env, dict):  # from a saved file
            self._summary = cast(MarketSummary, env)
            whole = self.scenario = scenario_of(self._summary)
        else:
            whole = Scenario.of(env)
            self._summary = summary_of(whole, forecast, typical_money)
            self.scenario = scenario_of(self._summary)
        if model := _model_being_built(env):
            model.policy_kwargs = _Arguments(model.policy_kwargs, env=env if isinstance(env, StandIn) else whole)
            model.policy_kwargs.summary = self._summary
            if model.env is not None:
                _check_raw(model.env)
        self._hidden = hidden
        self._unit = self._summary["unit"]
        self._history = spaces.flatdim(observation_space) // spaces.flatdim(self.scenario.observation_space())
        self._features = Features(self.scenario, self._history, self._unit, self._summary["curves"])
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = StationNetwork(self._features.size, self._hidden)
        self.costs: Tensor
        self.register_buffer("costs", cost_tensor(self.scenario.costs, self._unit), persistent=False)
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"env": self._summary, "hidden": self._hidden}

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._evaluate(obs, action_masks)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Tensor, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._evaluate(obs, action_masks)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Any:
        distribution, _ = self._evaluate(obs, action_masks)
        return distribution

    def predict_values(self, obs: Any) -> Tensor:
        _, values = self._evaluate(obs, None)
        return values

    def __prepare_scriptable__(self) -> NoReturn:  # what `torch.jit.script` calls first
        self._refuse_export()

    def _refuse_export(self) -> NoReturn:
        raise ValueError(
            "StationPolicy cannot be traced or exported, since it computes its inputs and moves in NumPy: "
            "play it with predict or a Controller, or export an MlpPolicy"
        )

    def _evaluate(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        """The distribution over moves, and the critic's values, (N, 1)."""
        # A trace would keep all that NumPy computes as constants, and so repeat one action for ever.
        if torch.jit.is_tracing() or torch.compiler.is_exporting() or isinstance(obs, torch.fx.Proxy):
            self._refuse_export()
        stacked = obs.float().cpu().numpy()
        frames = Observation(self.scenario, stacked.reshape(len(obs), self._history, -1))
        features = torch.as_tensor(self._features(frames), device=obs.device)
        send, take, weight, values = self.network(features)
        if masks is not None:
            masks = torch.as_tensor(masks).bool().reshape(len(obs), -1).cpu().numpy()
        open_moves = OpenMoves.of(Observation(self.scenario, frames.rows[:, -1].reshape(len(obs), -1)), masks)
        return MoveDistribution(send, take, weight, self.costs, open_moves, self.scenario, self._unit), values


class FirstStationPolicy(StationPolicy):
    """What the name `StationPolicy` means in a zip of the first release. Zips that are saved again name this class."""

    def __init__(self, *arguments: Any, typical_money: bool = False, **settings: Any) -> None:
        super().__init__(*arguments, **{**settings, "typical_money": typical_money})
