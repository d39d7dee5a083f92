"""The generalist's network in torch, for training. `network` is the same network, for play."""

import torch
from torch import Tensor, nn

from vmshare_env.arrays import Floats
from vmshare_train.learn.fvi.inputs import WINDOW
from vmshare_train.learn.fvi.policy import Values
from vmshare_train.learn.generalist.network import EPSILON, HEAD, LAYERS, MOST_MARGIN, WINDOWS, Context, layer_shapes


class TorchNetwork(nn.ModuleDict):
    """The fvi network, with hidden layers that a market's context scales and shifts (FiLM).

    A VM's future value is a weighted sum of its margins, plus an offset. The network sets both for each station.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__({name: nn.Linear(inputs, outputs) for name, (outputs, inputs) in layer_shapes(hidden).items()})
        for name in "modulation", "future", "delay", "price":
            for weights in self[name].parameters():
                nn.init.zeros_(weights)

    def forward(self, features: Tensor, context: Context, has_transit: bool, has_budget: bool) -> Values:
        summary = self["context"](torch.from_numpy(context.numbers)).relu()
        modulation = self["modulation"](summary).view(2 * LAYERS, -1).unbind()

        def activated(depth: int, layer: Tensor) -> Tensor:
            normalised = layer * (layer.square().mean(2, keepdim=True) + EPSILON).rsqrt()
            return torch.addcmul(modulation[LAYERS + depth], normalised, 1 + modulation[depth]).relu_()

        margins = features[..., :WINDOW]
        centred = torch.cat([3 * margins.clamp(-4, 4) - 0.75, features[..., WINDOW:]], 2)
        stations = activated(0, self["encode"](centred))
        pooled = torch.cat([stations.mean(1), stations.amax(1)], 1)
        stations = activated(1, self["own"](stations) + self["others"](pooled)[:, None])

        windows = features[..., : WINDOWS * WINDOW].unflatten(2, (WINDOWS, WINDOW)).clone()
        windows[:, :, 0] = 3 * margins.clamp(-MOST_MARGIN, MOST_MARGIN) - 0.75

        def values(head: str) -> Tensor:
            offsets, weights = self[head](stations).unflatten(2, (-1, HEAD)).split([WINDOW, WINDOWS], 3)
            return context.scale * (offsets + weights @ windows)

        future = values("future")[:, :, 0]
        delays = values("delay") if has_transit else None
        price = context.scale * self["price"](stations.mean(1))[:, 0] if has_budget else torch.zeros(len(features))
        return Values(margins + future, future, delays, price)

    def arrays(self) -> dict[str, Floats]:
        """A copy of the weights, as `Network` takes them."""
        return {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}
