"""The network behind G: from all stations' books, what each number of VMs is worth later at each station."""

import numpy as np
import torch
from torch import Tensor, nn

from vmshare_env.arrays import Curves
from vmshare_train.ceilings.features import Books

_UNITS = 64
_STEPS_OF_WORTH = 3  # a VM is worth several steps' margins, and outputs near 1 are learnt soonest


class LaterWorth(nn.Module):
    """All stations share the weights. Each also sees the two before it on the ring, and the mean of all."""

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
        """In units, with the shape of the curves."""
        own = self._own(features).relu()
        half = own[..., : _UNITS // 2]
        near = torch.cat([own, half.roll(1, 1), half.roll(2, 1)], 2)
        hidden = (self._near(near) + self._others(own.mean(1, keepdim=True))).relu()
        out = self._out(hidden + self._deep(hidden).relu())
        # The first output says for how long the present margins will last.
        margins = out[..., 1:] + out[..., :1] * features[..., : out.shape[2] - 1]
        return nn.functional.pad(_STEPS_OF_WORTH * margins.cumsum(2), (1, 0))

    def worth(self, books: Books) -> Curves:
        """G, in money."""
        with torch.no_grad():
            return books.curves + self._unit * self(torch.from_numpy(books.features)).numpy().astype(np.float64)
