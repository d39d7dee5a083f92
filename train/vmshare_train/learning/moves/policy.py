"""The base class of policies whose actions come from a `MoveDistribution`."""

from abc import abstractmethod
from typing import Any, NoReturn

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor

from vmshare_env.model.costs import Costs
from vmshare_train.learning.moves.distribution import MoveDistribution


class MovePolicy(MaskableActorCriticPolicy):
    """A MaskablePPO policy that scores stations as sources and destinations, instead of listing all moves."""

    costs: Tensor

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

    def _evaluate(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        # A trace would keep all that NumPy computes as constants, and so repeat one action for ever.
        if torch.jit.is_tracing() or torch.compiler.is_exporting() or isinstance(obs, torch.fx.Proxy):
            self._refuse_export()
        return self._distribution_and_values(obs, masks)

    def _refuse_export(self) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} cannot be traced or exported, since it computes its inputs and moves in NumPy: "
            "play it with predict or a Controller, or export an MlpPolicy"
        )

    @abstractmethod
    def _distribution_and_values(self, obs: Tensor, masks: Any) -> tuple[MoveDistribution, Tensor]:
        """The distribution over moves, and the critic's values, (N, 1)."""

    def _keep_costs(self, costs: Costs, unit: float) -> None:
        """Keep the migration costs in `unit`s, for `MoveDistribution`. They are not stored with the weights."""
        table = costs.rate if costs.are_equal else costs.matrix()
        self.register_buffer("costs", torch.tensor(table / unit).float(), persistent=False)
