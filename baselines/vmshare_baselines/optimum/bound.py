"""A proven upper bound on an episode's return, by Lagrangian relaxation.

Let each station plan alone: at step t it pays `rent[t]` for each VM that it holds, `leave[k, t]` to give one up
and `enter[k, t]` to get one. A broker collects the rent of all V VMs and may, at each step, take the two fees
of one move and pay its true cost. In a real plan these payments cancel, so the stations and the broker together
never earn less on their own than the best real plan does, whatever the prices. Subgradient steps on the prices
then lower that total.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from vmshare_env.arrays import Array
from vmshare_env.checks import fits
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.scenario import Scenario

# Above this many stations² × steps, the broker's search of all pairs takes too long.
_MOST_PAIR_STEPS = 2**26


def upper_bound(episode: Episode) -> tuple[float, Array]:
    """The bound, and the revenue at each step of the relaxed plan behind it."""
    relaxation, costs = _Relaxation(episode), episode.scenario.costs
    by_pair = not (costs.are_equal or is_loose(episode.scenario))
    rent, fee = relaxation.settle_shared_fee(costs.nearest().min(), rounds=100 if by_pair else 400)
    if by_pair:
        relaxation.settle_own_fees(costs.matrix(), rent, fee, rounds=300)
    # Where the bound is tight, rounding must not take it below the optimum.
    return relaxation.bound * (1 + 1e-9), relaxation.revenue


def is_loose(scenario: Scenario) -> bool:
    """Whether the bound charges every move the cheapest cost, although costs differ."""
    return not scenario.costs.are_equal and scenario.stations**2 * scenario.horizon > _MOST_PAIR_STEPS


def curve_widths(episode: Episode) -> Array:
    """How much of each station's curve the bound holds. Refuses an episode that would not fit."""
    widths = _most_worth_holding(episode) + 1
    fits("the bound's curves", 8 * widths.sum() * episode.scenario.horizon, "lower horizon or vms")
    return widths


def _most_worth_holding(episode: Episode) -> Array:
    """For each station, a holding that some best plan never exceeds."""
    scenario = episode.scenario
    reachable = np.minimum(episode.start + scenario.horizon, scenario.vms)
    if scenario.auction == "puff" or not scenario.costs.obey_triangle_inequality():
        return reachable
    # A VM above a station's peak demand earns nothing there. If curves never fall and detours never pay,
    # it could as well have waited at its source and later gone straight to its next station.
    return np.minimum(reachable, np.maximum(episode.saturation(), episode.start))


class _Relaxation:
    """The stations' curves, end to end in one array, and the lowest bound that any prices have given."""

    def __init__(self, episode: Episode) -> None:
        scenario, widths = episode.scenario, curve_widths(episode)
        self._start, self._vms, self._max_bid = episode.start, scenario.vms, scenario.max_bid
        self._offsets = np.concatenate([[0], np.cumsum(widths * scenario.horizon)])
        self._curves = np.empty(self._offsets[-1])
        by_station = [part.reshape(scenario.horizon, -1) for part in np.split(self._curves, self._offsets[1:-1])]
        for steps, block in episode.blocks(widths.max()):
            for k, curves in enumerate(by_station):
                curves[steps] = block[:, k, : widths[k]]
        self.bound, self.revenue = np.inf, np.zeros(scenario.horizon)

    def settle_shared_fee(self, cost: float, rounds: int) -> tuple[Array, Array]:
        """Every fee is half of the cheapest `cost` plus a toll, so the broker earns at most the toll."""
        rent, toll = np.full_like(self.revenue, 0.3 * self._max_bid), np.zeros_like(self.revenue)
        rent_slope, toll_slope = _Direction(), _Direction()
        for size in self._step_sizes(0.01, rounds):
            fee = np.tile((cost + toll) / 2, (len(self._start), 1))
            changes = self._plan(rent, fee, fee, broker=toll.sum())
            rent = rent + 0.1 * size * rent_slope.steady(changes.sum(0).cumsum())
            toll = np.maximum(toll + 0.5 * size * toll_slope.steady(np.abs(changes).sum(0) / 2 - 1), 0)
        return rent, fee

    def settle_own_fees(self, costs: Array, rent: Array, fee: Array, rounds: int) -> None:
        np.fill_diagonal(costs, np.inf)
        fees, rent_slope = np.stack([fee, fee]), _Direction()
        for size in self._step_sizes(0.02, rounds):
            broker, brokered = _broker(fees[0], fees[1], costs)
            changes = self._plan(rent, fees[0], fees[1], broker)
            rent = rent + 0.01 * size * rent_slope.steady(changes.sum(0).cumsum())
            # A station dodges a fee by moving a step later, so neighbouring steps' fees change together.
            unmet: Array = np.stack([changes < 0, changes > 0]) - brokered
            fees += size * (0.2 * unmet + 3 * uniform_filter1d(uniform_filter1d(unmet, 15), 15))

    def _step_sizes(self, last: float, rounds: int) -> Array:
        return self._max_bid * np.geomspace(1, last, rounds)

    def _plan(self, rent: Array, leave: Array, enter: Array, broker: float) -> Array:
        earned, changes, revenue = _plan_alone(self._curves, self._offsets, self._start, rent, leave, enter)
        if (bound := earned + broker + self._vms * rent.sum()) < self.bound:
            self.bound, self.revenue = float(bound), revenue
        return changes


class _Direction:
    """Running means that turn jumpy subgradients into steps of about unit size, as Adam does."""

    def __init__(self) -> None:
        self._mean = self._square = np.zeros(())
        self._weight = 0.0

    def steady(self, slope: Array) -> Array:
        self._mean = 0.7 * self._mean + 0.3 * slope
        self._weight = 0.9 * self._weight + 1
        self._square = self._square + (slope**2 - self._square) / self._weight
        return self._mean / np.sqrt(self._square + 0.1)


@compiled
def _broker(leave: Array, enter: Array, costs: Array) -> tuple[float, Array]:
    """The broker's best profit, and a 1 for each fee that it takes."""
    stations, steps = leave.shape
    onward = np.full((stations, steps), -np.inf)  # the most that a VM fetches, once taken from a station
    for source in range(stations):
        best = onward[source]
        for destination in range(stations):
            fee, cost = enter[destination], costs[source, destination]
            for t in range(steps):
                best[t] = max(best[t], fee[t] - cost)
    profit, taken = 0.0, np.zeros((2, stations, steps))
    for t in range(steps):
        source = int(np.argmax(leave[:, t] + onward[:, t]))
        if leave[source, t] + onward[source, t] > 0:
            profit += leave[source, t] + onward[source, t]
            taken[0, source, t] = taken[1, np.argmax(enter[:, t] - costs[source]), t] = 1
    return profit, taken


@compiled
def _plan_alone(
    curves: Array, offsets: Array, start: Array, rent: Array, leave: Array, enter: Array
) -> tuple[float, Array, Array]:
    """Each station's own best plan: their total profit, their changes of holding, and their revenue by step."""
    stations, steps = leave.shape
    profit, changes, revenue = 0.0, np.zeros((stations, steps), np.int8), np.zeros(steps)
    # `to_go[t, v + 1]` is the profit from step t on, with v VMs after that step's move; −∞ flanks it.
    to_go = np.empty((steps, np.diff(offsets).max() // steps + 2))
    for k in range(stations):
        curve = curves[offsets[k] : offsets[k + 1]].reshape(steps, -1)
        width = curve.shape[1]
        to_go[:, 0] = to_go[:, width + 1] = -np.inf
        to_go[-1, 1 : width + 1] = curve[-1] - rent[-1] * np.arange(width)
        for t in range(steps - 1, 0, -1):
            leaving, entering, earlier_rent = leave[k, t], enter[k, t], rent[t - 1]
            for v in range(width):
                later = max(to_go[t, v] - leaving, to_go[t, v + 1], to_go[t, v + 2] - entering)
                to_go[t - 1, v + 1] = curve[t - 1, v] - earlier_rent * v + later
        v = start[k]
        for t in range(steps):
            fewer, same, more = to_go[t, v] - leave[k, t], to_go[t, v + 1], to_go[t, v + 2] - enter[k, t]
            if t == 0:
                profit += max(fewer, same, more)
            if same < max(fewer, more):
                changes[k, t] = 1 if more > fewer else -1
                v += changes[k, t]
            revenue[t] += curve[t, v]
    return profit, changes, revenue
