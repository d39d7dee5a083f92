"""cMAP, the paper's Markov approximation."""

import math
from typing import Any

import numpy as np

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.estimators.margins import estimator_grid, margins_for
from vmshare_baselines.move_selection import EVERY_STATION, NO_DISCOUNTS, Discounts, race, tabulated
from vmshare_baselines.protocol import Memory
from vmshare_baselines.tuner import COST_WEIGHTS, Grid, Rng, Setting, has_transit_or_budget, rng_from, setting
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Ints, Moves, Placements
from vmshare_env.checks import choice, number, positive
from vmshare_env.model.network import Network
from vmshare_env.model.observation import StationView, action_of

CLOCKS = ("station", "all")
_DTS = (1e-6, 1e-4, 0.001, 0.01, 0.1, 1, 10, math.inf)
# A short step acts as a threshold of −2 log(dt) ÷ β on the gain. It rations moves that have no cost to weigh.
_RATIONING_DTS = (1e-48, 1e-32, 1e-24, 1e-16, 1e-12, 1e-9, *_DTS)


def log_rate_factors(
    loss: Floats, gain: Floats, held: Placements, beta: Setting, network: Network, movable: Placements | None = None
) -> tuple[Floats, Floats]:
    """A move's rate exp(β ΔΦ / 2) is a factor of its source times a factor of its destination."""
    return network.restrict(held, -beta / 2 * loss, beta / 2 * gain, movable=movable)


def wake(clocks: str, markets: int, stations: int, rng: Rng) -> Ints:
    """The station whose clocks race in each market: a random one, or `EVERY_STATION`."""
    return rng.integers(stations, size=markets) if clocks == "station" else np.full(markets, EVERY_STATION)


def log_chance_to_ring(log_rate: Floats, dt: Setting) -> Floats:
    """log(1 − exp(−rate × dt)), the log probability that a clock rings within `dt`."""
    log_rings = log_rate + np.where(log_rate > -np.inf, np.log(dt), 0)  # a stopped clock never rings, even in dt = ∞
    rings = np.exp(np.minimum(np.maximum(log_rings, -40), 10))
    # A tiny chance equals the expected number of rings.
    return np.where(log_rings < -40, log_rings, np.log(-np.expm1(-rings)))


class CMAP(Agent):
    """The paper's Markov approximation (Algorithm 4): a random move, likelier the more revenue it gains.

    Each move has an exponential clock of rate exp(β (ΔΦ − `cost_weight` × cost) / 2), where ΔΦ is its change in total
    revenue. The first clock to ring moves its VM, if it rings within the step. The defaults are the algorithm as
    printed.

    Args:
        env: a VMShare environment, its id, or its `Scenario`.
        beta: the inverse temperature β, per unit of the user's currency. The higher, the greedier.
        dt: how long a step lasts on the clocks. As it shrinks, the distribution of the placement tends to `Gibbs`.
        clocks: "station" races the moves into and out of one random station; "all" races every move.
        cost_weight: the share of a move's cost that is set against its gain per auction.
        forgetting: from 0 to 1. Where `lookahead=0`, ΔΦ is estimated from past auctions, and each loses this
            share of its weight at every later one.
        optimism: from 0 to 1, how much that estimate expects of supplies that have not been tried.
        seed: for the clocks.
    """

    tunes_in_batches = True

    def __init__(
        self,
        env: Any,
        beta: float = 10.0,
        *,
        dt: float = math.inf,
        clocks: str = "station",
        cost_weight: float = 0.0,
        forgetting: float = 0.45,
        optimism: float = 0.2,
        seed: int | None = None,
    ) -> None:
        super().__init__(env)
        self.beta = setting(number, "beta", beta)
        self.dt = setting(positive, "dt", dt, math.inf)
        self.clocks = choice("clocks", clocks, CLOCKS)
        self.cost_weight = setting(number, "cost_weight", cost_weight)
        self._margins = margins_for(self.scenario, 1, forgetting, optimism)
        self._costs = tabulated(self.scenario.network.costs)
        self._discounts = NO_DISCOUNTS
        self._discounted: Setting = math.nan  # the weight that `_discounts` was computed for
        self._rng = rng_from(seed)

    def predict_station(self, observation: Floats) -> int:
        """Choose one station's action in the PettingZoo environment.

        Args:
            observation: that station's own observation.

        Returns:
            Its action, which is 0 if it stays or is not awake.

        Raises:
            ValueError: unless `clocks` is "station".
        """
        if self.clocks != "station":
            raise ValueError('a station races only its own clocks: use clocks="station"')
        view = StationView.of(observation, self.scenario)
        if not view.is_awake[0]:
            return 0
        station = int(view.is_self.argmax())
        loss, gain = np.array([[view.loss], [view.gain]], np.float64)
        # A station is not shown the others' holdings. These allow the same moves.
        held = np.where(view.has_room, view.has_vm, self.scenario.network.most_held(self.scenario.vms))
        held, movable = np.array([[held], [view.has_vm]], np.int64)
        source, destination = self._race(loss, gain, held, movable, np.array([station]))[0].tolist()
        return action_of(source, destination, station, self.scenario.stations)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        window, memory = self._margins(seen, memory)
        woken = wake(self.clocks, len(seen), self.scenario.stations, self._rng)
        return self._race(window[..., 0], window[..., 1], seen.held, seen.movable, woken), memory

    def _race(self, loss: Floats, gain: Floats, held: Placements, movable: Placements, woken: Ints) -> Moves:
        beta = np.asarray(self.beta * self.scenario.max_bid)[..., None]
        send, take = log_rate_factors(loss, gain, held, beta, self.scenario.network, movable)
        uniforms = self._rng.random((len(held), 3))
        weight = self.beta / 2 * self.cost_weight
        if self.clocks == "all" and not np.array_equal(weight, self._discounted):
            self._discounts = Discounts.of(weight, self._costs)
            self._discounted = weight
        moves, log_rate = race(send, take, weight, self._costs, woken, uniforms, self._discounts)
        is_too_late = uniforms[:, 2] >= np.exp(log_chance_to_ring(log_rate, self.dt))
        moves[is_too_late] = 0
        return moves

    @classmethod
    def grid(cls, scenario: Scenario) -> Grid:
        scenario.refresh()
        return {
            "beta": [beta / scenario.last_bid_scale for beta in (3, 10, 20, 50, 100, 200, 1000, 10_000)],
            "dt": _RATIONING_DTS if has_transit_or_budget(scenario) else _DTS,
            "clocks": CLOCKS,
            "cost_weight": (0,) if scenario.network.costs.are_free else COST_WEIGHTS,
            **estimator_grid(scenario),
        }
