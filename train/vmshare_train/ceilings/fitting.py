"""Learn the value function by fitted value iteration, on training episodes alone.

Only differences in value decide a move, so the loss is on the differences between nearby placements.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Curves, Ints, Placements
from vmshare_train.ceilings.features import MarketStates, StateEncoder, ValueFunction
from vmshare_train.ceilings.greedy import move_all
from vmshare_train.ceilings.limits import MARKETS, training_episodes
from vmshare_train.io.randomness import seeded_generators

_LEARNING_RATE = 0.004
_EXPLORATION = 0.02  # the share of steps after which a market goes on from a shifted placement
_SHIFTS = 16
_SHORT_RUN = 0.55  # the chance that a shift stops at each further VM
_UNITS = 64
_OUTPUT_SCALE = 3  # a VM's value is several steps' marginal revenue, and outputs near 1 are learnt soonest


def fit_value_function(encoder: StateEncoder, updates: int, seed: int, on_update: Callable[[], None]) -> ValueFunction:
    """Train a new network for `updates` gradient steps. Torch's global random state is left as it was."""
    with seeded_generators(seed % 2**63):
        fitting = _Fitting(encoder, updates, seed)
    for update in range(updates):
        fitting.update(_LEARNING_RATE * min(1.3 * (1 - update / updates), 1))
        on_update()
    return fitting.network.values


class _Fitting:
    """The state of training: a batch of markets that play greedily, each at its own step of an episode."""

    def __init__(self, encoder: StateEncoder, updates: int, seed: int) -> None:
        scenario = encoder.scenario
        self._encoder = encoder
        self._rng = np.random.default_rng([seed, Purpose.TRAIN])
        self._episodes = Purpose.TRAIN.episodes(scenario, seed, training_episodes(scenario, updates))
        first = [next(self._episodes) for _ in range(MARKETS)]
        self._states = MarketStates(*map(np.stack, zip(*map(encoder.states, first), strict=True)))
        self._starts = np.array([episode.start for episode in first], np.int64)
        self._held = self._starts.copy()
        self._steps = self._rng.integers(scenario.horizon, size=MARKETS)
        self.network = ContinuationNetwork(self._states.features.shape[-1], encoder.width, scenario.bid_scale)
        self._optimizer = torch.optim.Adam(self.network.parameters(), fused=True)

    def update(self, learning_rate: float) -> None:
        """Play one step in every market, and take one gradient step towards the values of the next step."""
        scenario = self._encoder.scenario
        now = self._at(self._steps)
        later = self.network(torch.from_numpy(now.features))
        values_now = now.curves + scenario.bid_scale * later.detach().numpy()
        move_all(values_now, self._held.reshape(MARKETS, 1, -1), self._encoder.rules)
        placements, runs = self._shifted()

        goes_on = self._steps + 1 < scenario.horizon
        values = move_all(self.network.values(self._at(self._steps + goes_on)), placements.copy(), self._encoder.rules)
        targets = torch.from_numpy((values * goes_on[:, None] / scenario.bid_scale).astype(np.float32))
        errors = later.gather(2, torch.from_numpy(placements).transpose(1, 2)).sum(1) - targets
        loss = ((errors[:, 1:] - errors[:, :1]) ** 2 / torch.from_numpy(runs.clip(1))).mean()
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()

        explores = self._rng.random(MARKETS) < _EXPLORATION
        self._held[explores] = placements[explores, 1]
        self._steps += 1
        self._restart(np.flatnonzero(~goes_on))

    def _at(self, steps: Ints) -> MarketStates:
        return MarketStates(*(array[np.arange(MARKETS), steps] for array in self._states))

    def _shifted(self) -> tuple[Placements, Ints]:
        """Each market's placement, then copies with some VMs shifted between two stations; and how many VMs."""
        stations = self._held.shape[1]
        market = np.arange(MARKETS)[:, None]
        source = self._rng.integers(stations, size=(MARKETS, _SHIFTS))
        destination = (source + self._rng.integers(1, stations, source.shape)) % stations
        room = np.minimum(self._held[market, source], (self._encoder.rules.most - self._held)[market, destination])
        runs = np.minimum(self._rng.geometric(_SHORT_RUN, source.shape), room)
        placements = np.repeat(self._held[:, None], 1 + _SHIFTS, 1)
        shift = 1 + np.arange(_SHIFTS)
        placements[market, shift, source] -= runs
        placements[market, shift, destination] += runs
        return placements, runs

    def _restart(self, markets: Ints) -> None:
        """Restart these markets. Only one gets a new episode, so that short episodes do not slow training."""
        if len(markets) and (episode := next(self._episodes, None)):
            market = self._rng.choice(markets)
            self._states.curves[market], self._states.features[market] = self._encoder.states(episode)
            self._starts[market] = episode.start
        self._steps[markets] = 0
        self._held[markets] = self._starts[markets]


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
