"""The generalist's network in NumPy, for play. `torch_network` is the same network, for training."""

from collections.abc import Mapping

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.kernel.jit import compiled
from vmshare_train.learning.fvi.inputs import REACH, WINDOW
from vmshare_train.learning.generalist.context import SIZE, Context

FEATURES = 83  # of a station, from `GeneralistInputs`
WINDOWS = 7  # the first features: margins now, remembered, after users' travel, and forecast
HEAD = WINDOW + WINDOWS  # a head gives each VM an offset, and each window a weight
KNOTS = 3  # as in `Values.delays`
CONTEXT_HIDDEN = 64
LAYERS = 2  # that the context scales and shifts
MOST_MARGIN = 30  # typical bids: what is above counts in the coming auction alone
EPSILON = 1e-5


def layer_shapes(hidden: int) -> dict[str, tuple[int, int]]:
    """The outputs and inputs of each linear layer."""
    return {
        "context": (CONTEXT_HIDDEN, SIZE),
        "modulation": (2 * LAYERS * hidden, CONTEXT_HIDDEN),
        "encode": (hidden, FEATURES),
        "own": (hidden, hidden),
        "others": (hidden, 2 * hidden),
        "future": (HEAD, hidden),
        "delay": (KNOTS * HEAD, hidden),
        "price": (1, hidden),
    }


def usual_loss(features: Floats) -> Floats:
    """What each station's last VM earns per auction by the longest forecast: (N, K), in bids."""
    return np.maximum(features[..., (WINDOWS - 1) * WINDOW + REACH - 1] + 0.75, 0) / 3


class Network:
    """The network in one market, whose context it applies once."""

    def __init__(self, weights: Mapping[str, Floats], context: Context, has_transit: bool, has_budget: bool) -> None:
        self._weights = {name: np.ascontiguousarray(array.T) for name, array in weights.items()}
        self._scale = context.scale
        self._has_transit = has_transit
        self._has_budget = has_budget
        summary = np.maximum(self._linear("context", context.numbers), 0)
        gains, self._shifts = self._linear("modulation", summary).reshape(2, LAYERS, -1)
        self._gains = 1 + gains

    def __call__(self, features: Floats) -> tuple[Floats, Floats]:
        """In bids: the values of the VMs that a station could send or be sent, (N, K, `WINDOW`), and a move's price."""
        markets = len(features)
        margins = features[..., :WINDOW]
        centred = features.copy()
        centred[..., :WINDOW] = 3 * margins.clip(-4, 4) - 0.75
        stations = self._activated(0, "encode", centred, np.zeros((markets, 1), np.float32))
        summary = np.concatenate([stations.sum(1) / stations.shape[1], stations.max(1)], 1)
        stations = self._activated(1, "own", stations, self._linear("others", summary))

        future = self._linear("future", stations)
        window = margins + _values(future, features, self._scale)
        if self._has_transit:
            delayed = future + self._linear("delay", stations)[..., -HEAD:]
            window[..., REACH:] = _values(delayed, features, self._scale)[..., REACH:]
        if not self._has_budget:
            return window, np.zeros(markets)
        return window, self._scale * self._linear("price", stations.mean(1))[:, 0]

    def _linear(self, layer: str, inputs: Floats) -> Floats:
        return self._product(layer, inputs) + self._weights[f"{layer}.bias"]

    def _product(self, layer: str, inputs: Floats) -> Floats:
        rows = inputs.reshape(-1, inputs.shape[-1])  # one large product is faster than one for each market
        return (rows @ self._weights[f"{layer}.weight"]).reshape(*inputs.shape[:-1], -1)

    def _activated(self, depth: int, layer: str, inputs: Floats, by_market: Floats) -> Floats:
        outputs = self._product(layer, inputs)
        _activate(outputs, by_market + self._weights[f"{layer}.bias"], self._gains[depth], self._shifts[depth])
        return outputs


@compiled
def _activate(layer: Floats, biases: Floats, gains: Floats, shifts: Floats) -> None:
    """In place: add each market's biases, normalise each station's units, modulate them, and apply a ReLU."""
    markets, stations, width = layer.shape
    for n in range(markets):
        bias = biases[n]
        for k in range(stations):
            units = layer[n, k]
            for j in range(width):
                units[j] += bias[j]
            factor = np.float32(1 / np.sqrt(np.dot(units, units) / width + EPSILON))
            for j in range(width):
                units[j] = max(units[j] * factor * gains[j] + shifts[j], np.float32(0))


@compiled
def _values(head: Floats, features: Floats, scale: float) -> Floats:
    """The learnt value of each VM in the window: its offset, plus its weighted margins."""
    markets, stations, _ = head.shape
    values = np.empty((markets, stations, WINDOW))
    for n in range(markets):
        for k in range(stations):
            for place in range(WINDOW):
                margin = min(max(features[n, k, place], -MOST_MARGIN), MOST_MARGIN)
                value = head[n, k, place] + head[n, k, WINDOW] * (3 * margin - 0.75)
                for window in range(1, WINDOWS):
                    value += head[n, k, WINDOW + window] * features[n, k, window * WINDOW + place]
                values[n, k, place] = scale * value
    return values
