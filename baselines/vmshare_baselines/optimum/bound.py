"""A proven upper bound on an episode's return, by Lagrangian relaxation.

Let each station plan alone: at step t it pays `rent[t]` for each VM that it holds, `leave[k, t]` to give one up
and `enter[k, t]` to get one. A broker collects the rent of all V VMs and may, at each step, take the two fees
of one move and pay its true cost. In a real plan these payments cancel, so the stations and the broker together
never earn less on their own than the best real plan does, whatever the prices. Subgradient steps on the prices
then lower that total.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from vmshare_env.arrays import Floats, Ints, Placements
from vmshare_env.checks import fits
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.scenario import Scenario

# Above this many stations² × steps, the broker's search of all pairs takes too long.
_MOST_PAIR_STEPS = 2**26


def upper_bound(episode: Episode) -> tuple[float, Floats]:
    """The bound, and the revenue at each step of the relaxed plan behind it."""
    relaxation = _Relaxation(episode)
    costs = episode.scenario.costs
    by_pair = not (costs.are_equal or is_loose(episode.scenario))
    rent, fee = relaxation.settle_shared_fee(costs.nearest().min(), rounds=100 if by_pair else 400)
    if by_pair:
        relaxation.settle_own_fees(costs.matrix(), rent, fee, rounds=300)
    # Where the bound is tight, rounding must not take it below the optimum.
    return relaxation.bound * (1 + 1e-9), relaxation.revenue


def is_loose(scenario: Scenario) -> bool:
    """Whether the bound charges every move the cheapest cost, although costs differ."""
    return not scenario.costs.are_equal and scenario.stations**2 * scenario.horizon > _MOST_PAIR_STEPS


def curve_widths(episode: Episode) -> Ints:
    """How much of each station's curve the bound holds. Refuses an episode that would not fit."""
    widths = _most_worth_holding(episode) + 1
    fits("the bound's curves", 8 * widths.sum() * episode.scenario.horizon, "lower horizon or vms")
    return widths


def _most_worth_holding(episode: Episode) -> Ints:
    """For each station, a holding that some best plan never exceeds."""
    scenario = episode.scenario
    reachable = np.minimum(episode.start + scenario.horizon, scenario.vms)
    if not (scenario.auction_traits.never_falls and scenario.costs.obey_triangle_inequality()):
        return reachable
    # A VM above a station's peak demand earns nothing there. If curves never fall and detours never pay,
    # it could as well have waited at its source and later gone straight to its next station.
    return np.minimum(reachable, np.maximum(episode.saturation(), episode.start))


class _Relaxation:
    """The stations' curves, end to end in one array, and the lowest bound that any prices have given."""

    def __init__(self, episode: Episode) -> None:
        scenario = episode.scenario
        widths = curve_widths(episode)
        self._start = episode.start
        self._vms = scenario.vms
        self._max_bid = scenario.max_bid
        self._offsets = np.concatenate([[0], np.cumsum(widths * scenario.horizon)])
        self._curves = np.empty(self._offsets[-1])
        parts = np.split(self._curves, self._offsets[1:-1])
        by_station = [part.reshape(scenario.horizon, -1) for part in parts]
        for steps, block in episode.blocks(widths.max()):
            for k, curves in enumerate(by_station):
                curves[steps] = block[:, k, : widths[k]]
        self.bound = np.inf
        self.revenue: Floats = np.zeros(scenario.horizon)

    def settle_shared_fee(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Every fee is half of the cheapest `cost` plus a toll, so the broker earns at most the toll."""
        rent = np.full_like(self.revenue, 0.3 * self._max_bid)
        toll = np.zeros_like(self.revenue)
        rent_slope = _Direction()
        toll_slope = _Direction()
        for size in self._step_sizes(0.01, rounds):
            fee = np.tile((cost + toll) / 2, (len(self._start), 1))
            changes = self._plan(rent, fee, fee, broker=toll.sum())
            excess_vms = changes.sum(0).cumsum()
            excess_moves = np.abs(changes).sum(0) / 2 - 1
            rent = rent + 0.1 * size * rent_slope.steady(excess_vms)
            toll = np.maximum(toll + 0.5 * size * toll_slope.steady(excess_moves), 0)
        return rent, fee

    def settle_own_fees(self, costs: Floats, rent: Floats, fee: Floats, rounds: int) -> None:
        """From the shared `fee`, give each station a fee of its own to leave and another to enter."""
        np.fill_diagonal(costs, np.inf)
        fees = np.stack([fee, fee])
        leave, enter = fees  # views, which follow the steps on `fees`
        rent_slope = _Direction()
        for size in self._step_sizes(0.02, rounds):
            broker, brokered = _broker(leave, enter, costs)
            changes = self._plan(rent, leave, enter, broker)
            excess_vms = changes.sum(0).cumsum()
            rent = rent + 0.01 * size * rent_slope.steady(excess_vms)
            wanted = np.stack([changes < 0, changes > 0])
            unmet = wanted - brokered
            # A station dodges a fee by moving a step later, so neighbouring steps' fees change together.
            unmet_nearby = uniform_filter1d(uniform_filter1d(unmet, 15), 15)
            fees += size * (0.2 * unmet + 3 * unmet_nearby)

    def _step_sizes(self, last: float, rounds: int) -> Floats:
        return self._max_bid * np.geomspace(1, last, rounds)

    def _plan(self, rent: Floats, leave: Floats, enter: Floats, broker: float) -> Ints:
        """Keep the bound that these prices give if it is the lowest yet. Return each station's change by step."""
        earned, changes, revenue = _plan_alone(self._curves, self._offsets, self._start, rent, leave, enter)
        bound = earned + broker + self._vms * rent.sum()
        if bound < self.bound:
            self.bound = float(bound)
            self.revenue = revenue
        return changes


class _Direction:
    """Running means that turn jumpy subgradients into steps of about unit size, as Adam does."""

    def __init__(self) -> None:
        self._mean: Floats = np.zeros(())
        self._square: Floats = np.zeros(())
        self._weight = 0.0

    def steady(self, slope: Floats | Ints) -> Floats:
        self._mean = 0.7 * self._mean + 0.3 * slope
        self._weight = 0.9 * self._weight + 1
        self._square = self._square + (slope**2 - self._square) / self._weight
        return self._mean / np.sqrt(self._square + 0.1)


@compiled
def _broker(leave: Floats, enter: Floats, costs: Floats) -> tuple[float, Floats]:
    """The broker's best profit, and a 1 for each fee that it takes: those to leave, then those to enter."""
    stations, steps = leave.shape
    onward = np.full((stations, steps), -np.inf)  # the most that a VM fetches, once taken from a station
    for source in range(stations):
        best = onward[source]
        for destination in range(stations):
            fee = enter[destination]
            cost = costs[source, destination]
            for t in range(steps):
                best[t] = max(best[t], fee[t] - cost)
    profit = 0.0
    taken = np.zeros((2, stations, steps))
    for t in range(steps):
        source = int(np.argmax(leave[:, t] + onward[:, t]))
        margin = leave[source, t] + onward[source, t]
        if margin > 0:
            profit += margin
            destination = int(np.argmax(enter[:, t] - costs[source]))
            taken[0, source, t] = 1
            taken[1, destination, t] = 1
    return profit, taken


@compiled
def _plan_alone(
    curves: Floats, offsets: Ints, start: Placements, rent: Floats, leave: Floats, enter: Floats
) -> tuple[float, Ints, Floats]:
    """Each station's own best plan: their total profit, their changes of holding, and their revenue by step."""
    stations, steps = leave.shape
    profit = 0.0
    changes = np.zeros((stations, steps), np.int8)
    revenue = np.zeros(steps)
    # `to_go[t, v + 1]` is the profit from step t on, with v VMs after that step's move; −∞ flanks it.
    widest = np.diff(offsets).max() // steps
    to_go = np.empty((steps, widest + 2))
    for k in range(stations):
        curve = curves[offsets[k] : offsets[k + 1]].reshape(steps, -1)
        width = curve.shape[1]
        to_go[:, 0] = to_go[:, width + 1] = -np.inf
        to_go[-1, 1 : width + 1] = curve[-1] - rent[-1] * np.arange(width)
        for t in range(steps - 1, 0, -1):
            leaving = leave[k, t]
            entering = enter[k, t]
            earlier_rent = rent[t - 1]
            for v in range(width):
                later = max(to_go[t, v] - leaving, to_go[t, v + 1], to_go[t, v + 2] - entering)
                to_go[t - 1, v + 1] = curve[t - 1, v] - earlier_rent * v + later
        v = start[k]
        for t in range(steps):
            fewer = to_go[t, v] - leave[k, t]
            same = to_go[t, v + 1]
            more = to_go[t, v + 2] - enter[k, t]
            if t == 0:
                profit += max(fewer, same, more)
            if same < max(fewer, more):
                changes[k, t] = 1 if more > fewer else -1
                v += changes[k, t]
            revenue[t] += curve[t, v]
    return profit, changes, revenue
