"""The network of the value function."""

import numpy as np
import torch
from torch import Tensor, nn

from vmshare_env.arrays import Curves
from vmshare_train.ceilings.features import MarketStates

_UNITS = 64
_OUTPUT_SCALE = 3  # a VM's value is several steps' marginal revenue, and outputs near 1 are learnt soonest


class ContinuationNetwork(nn.Module):
    """Predicts the continuation value: what holding v VMs at a station adds to the return after this step.

    All stations share the weights. Each also sees the two before it on the ring, and the mean of all.
    """

    def __init__(self, features: int, width: int, unit: float) -> None:
        super().__init__()
        self._unit = unit
        self._own = nn.Linear(features, _UNITS)
        self._others = nn.Linear(_UNITS, _UNITS, bias=False)
        self._near = nn.Linear(2 * _UNITS, _UNITS)
        self._deep = nn.Linear(_UNITS, _UNITS)
        self._out = nn.Linear(_UNITS, width)
        nn.init.zeros_(self._out.weight)
        nn.init.zeros_(self._out.bias)

    def forward(self, features: Tensor) -> Tensor:
        """The continuation values in multiples of `unit`, with shape (states, K, width)."""
        own = self._own(features).relu()
        half = own[..., : _UNITS // 2]
        near = torch.cat([own, half.roll(1, 1), half.roll(2, 1)], 2)
        hidden = (self._near(near) + self._others(own.mean(1, keepdim=True))).relu()
        out = self._out(hidden + self._deep(hidden).relu())
        # The first output says for how long the present margins will last.
        margins = out[..., 1:] + out[..., :1] * features[..., : out.shape[2] - 1]
        return nn.functional.pad(_OUTPUT_SCALE * margins.cumsum(2), (1, 0))

    def values(self, states: MarketStates) -> Curves:
        """The value function, in money: this step's revenue plus the continuation value."""
        with torch.no_grad():
            return states.curves + self._unit * self(torch.from_numpy(states.features)).numpy().astype(np.float64)
