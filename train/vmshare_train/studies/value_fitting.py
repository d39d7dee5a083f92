"""Learn the value function by fitted value iteration, on training episodes alone.

Only differences in value decide a move, so the loss is on the differences between nearby placements.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from vmshare_baselines.protocol import Purpose
from vmshare_env.arrays import Curves, Ints, Placements
from vmshare_train.store.process import seeded_generators
from vmshare_train.studies.ceiling_limits import MARKETS, training_episodes
from vmshare_train.studies.values import MarketStates, StateEncoder, ValueFunction, move_all

_LEARNING_RATE = 0.004
_EXPLORATION = 0.02  # the share of steps after which a market goes on from a shifted placement
_SHIFTS = 16
_SHORT_RUN = 0.55  # the chance that a shift stops at each further VM
_UNITS = 64
_OUTPUT_SCALE = 3  # a VM's value is several steps' marginal revenue, and outputs near 1 are learnt soonest


def fit_value_function(encoder: StateEncoder, updates: int, seed: int, on_update: Callable[[], None]) -> ValueFunction:
    """Train a new network for `updates` gradient steps. Torch's global random state is left as it was.

    A batch of markets plays greedily, each at its own step of an episode. An update plays one step in every market,
    and takes one gradient step towards the values of the next step.
    """
    scenario, rules = encoder.scenario, encoder.rules
    rng = np.random.default_rng([seed, Purpose.TRAIN])
    episodes = Purpose.TRAIN.episodes(scenario, seed, training_episodes(scenario, updates))
    with seeded_generators(seed % 2**63):
        first = [next(episodes) for _ in range(MARKETS)]
        curves, features = map(np.stack, zip(*map(encoder.states, first), strict=True))
        network = ContinuationNetwork(features.shape[-1], encoder.width, scenario.bid_scale)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    starts = np.array([episode.start for episode in first], np.int64)
    held = starts.copy()
    steps = rng.integers(scenario.horizon, size=MARKETS)
    markets = np.arange(MARKETS)

    for update in range(updates):
        later = network(torch.from_numpy(features[markets, steps]))
        move_all(curves[markets, steps] + scenario.bid_scale * later.detach().numpy(), held[:, None], rules)
        placements, runs = _shifted(held, rules.most, rng)

        goes_on = steps + 1 < scenario.horizon
        next_states = MarketStates(curves[markets, steps + goes_on], features[markets, steps + goes_on])
        values = move_all(network.values(next_states), placements.copy(), rules)
        targets = torch.from_numpy((values * goes_on[:, None] / scenario.bid_scale).astype(np.float32))
        errors = later.gather(2, torch.from_numpy(placements).transpose(1, 2)).sum(1) - targets
        loss = ((errors[:, 1:] - errors[:, :1]) ** 2 / torch.from_numpy(runs.clip(1))).mean()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(1.3 * (1 - update / updates), 1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

        explores = rng.random(MARKETS) < _EXPLORATION
        held[explores] = placements[explores, 1]
        # Of the markets that restart, only one gets a new episode, so that short episodes do not slow training.
        if not goes_on.all() and (episode := next(episodes, None)):
            market = rng.choice(markets[~goes_on])
            curves[market], features[market] = encoder.states(episode)
            starts[market] = episode.start
        steps = np.where(goes_on, steps + 1, 0)
        held[~goes_on] = starts[~goes_on]
        on_update()
    return network.values


def _shifted(held: Placements, most: Ints, rng: np.random.Generator) -> tuple[Placements, Ints]:
    """Each market's placement, then copies with some VMs shifted between two stations; and how many VMs."""
    stations = held.shape[1]
    market = np.arange(MARKETS)[:, None]
    source = rng.integers(stations, size=(MARKETS, _SHIFTS))
    destination = (source + rng.integers(1, stations, source.shape)) % stations
    room = np.minimum(held[market, source], (most - held)[market, destination])
    runs = np.minimum(rng.geometric(_SHORT_RUN, source.shape), room)
    placements = np.repeat(held[:, None], 1 + _SHIFTS, 1)
    shift = 1 + np.arange(_SHIFTS)
    placements[market, shift, source] -= runs
    placements[market, shift, destination] += runs
    return placements, runs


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
