"""Choose the most profitable pools on tuning episodes, and measure them on test episodes."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.protocol import EpisodeTotals, Purpose, affordable_episodes
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import number, whole
from vmshare_env.demand.recorded import Trace
from vmshare_env.demand.table import peak_requested
from vmshare_env.model.network import apportion, capacities
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.reliability import interval_caveats
from vmshare_train.evaluate.statistics import Estimate, difference, ratio
from vmshare_train.studies.pools import FixedPools, SharedPools


class PoolResult(NamedTuple):
    """One pool on the test episodes. Money is per episode.

    Attributes:
        vms: the size of the pool.
        returns: revenue less the cost of moves and the fees for loans.
        profit: the return less the cost of the VMs.
        served: the share of the requested VMs that were sold.
    """

    vms: int
    returns: Estimate
    profit: Estimate
    served: Estimate


@dataclass(frozen=True)
class Sizing:
    """The result of `size`. Every figure is from test episodes, and every `Estimate` has a 95% interval.

    Attributes:
        vms: the pool with the most profit on tuning episodes. It is 0 if no pool repays its cost.
        profit: its return less the cost of its VMs, per episode.
        placement: each station's usual holding, by name: its mean, rounded so that the holdings add up to `vms`.
        peak: the most VMs that each station held at any time, by name.
        vms_without_sharing: the smallest pool whose best fixed placement earns the same return, or None if no pool
            up to `max_vms` does.
        vms_without_sharing_interval: its 95% interval. An end that lies beyond `max_vms` is None.
        placement_without_sharing: that fixed placement, by name, or None.
        best_without_sharing: the most profitable pool for an operator who never moves or lends a VM.
        gain: `profit` less the profit of that pool, paired by episode.
        with_sharing, without_sharing: a `PoolResult` for each of some pools, in order of size.
        agent: the name of the agent that shares.
        vm_cost: the cost of one VM for one auction.
        max_vms: the largest pool of the search.
        tuned_at: the pools for which the agent was tuned.
        episodes: how many episodes the search used, and how many others the test.
        is_reliable: false if the episodes are too few, or the bids too heavy-tailed, to trust the intervals.
        caveats: what a reader of these figures must know.
    """

    vms: int
    profit: Estimate
    placement: dict[str, int]
    peak: dict[str, int]
    vms_without_sharing: int | None
    vms_without_sharing_interval: tuple[int | None, int | None]
    placement_without_sharing: dict[str, int] | None
    best_without_sharing: int
    gain: Estimate
    with_sharing: list[PoolResult] = field(repr=False)
    without_sharing: list[PoolResult] = field(repr=False)
    agent: str
    vm_cost: float
    max_vms: int
    tuned_at: list[int]
    episodes: int
    is_reliable: bool
    caveats: list[str]

    def to_json(self) -> dict[str, Any]:
        """Convert to the form that sizing.json holds.

        Returns:
            The attributes as plain data. An estimate is a dict with the keys `value`, `low` and `high`.
        """
        return {name: _plain(value) for name, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Estimate | PoolResult):
        return {name: _plain(part) for name, part in value._asdict().items()}
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


MAX_POOL = 20_000

_SAMPLED_EPISODES = 32
_FULL_SWEEP = 32  # a range up to this is tried pool by pool
_GRID_POINTS = 16
_SMALL_POOLS = (1, 2, 3, 4)  # in every grid, however wide the range
_PEAKS = 3  # local maxima of the grid that are refined
_RESOLUTION = 0.005  # as a share of the pool


def pool_limit(scenario: Scenario, max_vms: int | None) -> int:
    """The pool beyond which the range is never widened."""
    most = MAX_POOL if max_vms is None else whole("max_vms", max_vms, 1, MAX_POOL)
    return min(most, total_capacity(scenario) or most)


def largest_pool(scenario: Scenario, max_vms: int | None) -> int:
    """The range's first end: `max_vms`, or else enough for every station's peak at once. Capacities limit both."""
    if max_vms is not None:
        return pool_limit(scenario, max_vms)
    episodes = Purpose.TRAIN.episodes(scenario, 0, _SAMPLED_EPISODES)
    peaks = [peak_requested(episode.users, scenario.stations, episode.scenario.horizon) for episode in episodes]
    most = max(int(np.max(peaks, axis=0).sum()), scenario.vms)
    most = min(most, total_capacity(scenario) or most)
    if most > MAX_POOL:
        raise ValueError(
            f"the search would reach {most:,} VMs, over the limit of {MAX_POOL:,}: "
            "set max_vms (--max-vms), or count VMs in larger units"
        )
    return most


def total_capacity(scenario: Scenario) -> int | None:
    """The most VMs that the stations can hold together, or None if any has no limit."""
    # A station without a limit takes the pool as its capacity, so it shows by differing between two pools.
    of_none, of_one = (capacities(scenario.settings.get("capacity"), scenario.labels, vms) for vms in (0, 1))
    if of_none is None or of_one is None or (of_none != of_one).any():
        return None
    return int(of_one.sum())


def best_pool(profit: Callable[[int], float], most: int, guesses: Iterable[int] = ()) -> int:
    """The pool from 0 to `most` with the highest profit, or the smallest of equals. No VMs make no profit.

    Profit need not be concave, so a grid covers the whole range, and its highest peaks are all refined.
    """
    profits = {0: 0.0}

    def best_of(pools: Iterable[int]) -> int:
        ordered = sorted(pools)
        profits.update({vms: profit(vms) for vms in ordered if vms not in profits})
        return max(ordered, key=profits.__getitem__)

    if most <= _FULL_SWEEP:
        return best_of(range(most + 1))
    # Denser among small pools, where one VM matters more.
    spaced = np.ceil(most * np.linspace(0, 1, _GRID_POINTS + 1) ** 2).astype(int).tolist()
    grid = sorted({*_SMALL_POOLS, *spaced, *(vms for vms in guesses if vms <= most)})
    neighbourhoods = zip([0, *grid[:-1]], grid, [*grid[1:], most], strict=True)
    peaks = [around for around in neighbourhoods if best_of(around) == around[1]]
    peaks.sort(key=lambda around: -profits[around[1]])
    for low, peak, high in peaks[:_PEAKS]:
        while max(peak - low, high - peak) > max(1, _RESOLUTION * peak):
            probe = (low + peak) // 2 if peak - low > high - peak else (peak + high) // 2
            tried = {low, peak, probe, high}
            peak = best_of([peak, probe])
            low = max((vms for vms in tried if vms < peak), default=peak)
            high = min((vms for vms in tried if vms > peak), default=peak)
    return best_of(profits)


_STATION_STEPS = 2**19  # of one pool's episodes, by default
_MOST_SEARCHES = 3
_NEAR = 0.1  # a pool within this share of a tuned one is well served by its settings
_LEAST_GAIN = 0.01  # as a share of the profit without sharing
_OTHER_POOLS = (0.5, 2, 4)  # as multiples of the best
_SHOWN_POOLS = 10
_ROUNDING = 1e-9


class Study:
    """The sizing of one market. Making it checks the arguments, and `run` does the work."""

    def __init__(
        self, scenario: Scenario, vm_cost: float, max_vms: int | None, episodes: int | None, seed: int
    ) -> None:
        if isinstance(scenario.demand, Trace) and scenario.demand.is_scale_assumed:
            raise ValueError(
                "the pool depends on how many users the trace's load stands for, which nobody gave. Read it with "
                "load_per_user, the load of one user in the file's unit, or with users_per_station: "
                "read_traffic(path, load_per_user=X), or --read load_per_user=X"
            )
        if scenario.settings.get("start") is None:  # an id's own start may put VMs where no operator would
            scenario = scenario.replace(start="proportional")
        self.scenario = scenario
        self.vm_cost = number("vm_cost", vm_cost)
        if episodes is None:
            episodes = min(affordable_episodes(scenario, _STATION_STEPS, fewest=50), 200)
        self._test = EvaluationSet(scenario, episodes, seed)
        self._most = largest_pool(scenario, max_vms)
        self._horizons = {purpose: purpose.scenario(scenario).horizon for purpose in (Purpose.TUNE, Purpose.TEST)}
        self._limit = pool_limit(scenario, max_vms)
        days = np.array([episode.day for episode in self._test.each_episode()])
        self._groups = days if np.ptp(days) else None

    def run(self, agent: Any, env_stack: WrapperStack | None, on_play: Callable[[], None]) -> Sizing:
        """Size the pool for `agent`. `on_play` is called each time that it has played a pool."""
        episodes = self._test.episodes
        shared = SharedPools(self.scenario, agent, self._test, env_stack, on_play)
        while True:
            fixed = FixedPools(self.scenario.replace(vms=self._most), self._test.seed, episodes)
            best, best_fixed = self._best_pools(shared, fixed)
            if self._most not in (best, best_fixed) or self._most == self._limit:
                break
            self._most = min(2 * self._most, self._limit)

        records = shared.play(best, Purpose.TEST) if best else []
        returns = np.array([record.returns for record in records]) if best else np.zeros(episodes)
        low, same_return, high = self._fixed_pools_that_match(fixed, returns) if best else (0, 0, 0)
        fixed_profits = fixed.returns(best_fixed, Purpose.TEST) - self._cost(best_fixed)
        pools = self._pools_to_show(best, best_fixed, same_return or 0)
        with_sharing = {}
        for vms in pools:
            played = records if vms == best else shared.play(vms, Purpose.TEST)
            served = np.array([record.service.served for record in played if record.service])
            with_sharing[vms] = self._result(vms, np.array([record.returns for record in played]), served)
        usual, peak = self._holdings(best, records)

        doubts = interval_caveats(self._test.scenario, episodes)
        players = shared.players(best, Purpose.TEST) if best else []
        cautions = self._edge_cautions(best, best_fixed) + shared.caveats(players)
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        notes = self._test.data_caveats()
        if any(player.forks for player in players):
            notes.append(f"{shared.name} simulated ahead, seeing the present bids and the demand's law.")
        if self.scenario.lending_cost is not None:
            notes.append(
                "Sharing means both moves and loans here, and its profit is net of the fees. "
                "Without sharing no VM is lent either: for loans alone, size the agent stay."
            )
        if self.scenario.start != "proportional":
            notes.append(
                f'With start="{self.scenario.start}", the agent must first move the VMs to the users, while the fixed '
                "placement starts in place. That may understate the saving and raise the peaks."
            )
        return Sizing(
            vms=best,
            profit=with_sharing[best].profit if best else Estimate(0.0, 0.0, 0.0),
            placement=self._by_name(usual),
            peak=self._by_name(peak),
            vms_without_sharing=same_return,
            vms_without_sharing_interval=(low, high),
            placement_without_sharing=None if same_return is None else self._by_name(fixed.placement(same_return)),
            best_without_sharing=best_fixed,
            gain=self._lead(returns - self._cost(best), fixed_profits),
            with_sharing=list(with_sharing.values()),
            without_sharing=[self._result(vms, fixed.returns(vms, Purpose.TEST), fixed.served(vms)) for vms in pools],
            agent=shared.name,
            vm_cost=self.vm_cost,
            max_vms=self._most,
            tuned_at=sorted(shared.tuned),
            episodes=episodes,
            is_reliable=not doubts,
            caveats=[*cautions, *doubts, *notes],
        )

    def _cost(self, vms: int, purpose: Purpose = Purpose.TEST) -> float:
        return self.vm_cost * vms * self._horizons[purpose]

    def _best_pools(self, shared: SharedPools, fixed: FixedPools) -> tuple[int, int]:
        """The best pools with and without sharing."""

        def fixed_profit(vms: int) -> float:
            return float(fixed.returns(vms, Purpose.TUNE).mean()) - self._cost(vms, Purpose.TUNE)

        def shared_profit(vms: int) -> float:
            return shared.tuning_return(vms) - self._cost(vms, Purpose.TUNE) if vms else 0.0

        best_fixed = best_pool(fixed_profit, self._most)
        shared.tune(max(best_fixed, 1))
        for end in self._most, 1:  # an agent that does not fit is refused before the search
            shared.players(end, Purpose.TUNE)
        guesses = [best_fixed, self.scenario.vms]
        best = self._best_shared(shared, shared_profit, guesses)
        # Where sharing gains nothing, tuning may have found "never move", which would hide a gain at other pools.
        if shared.tuned and shared_profit(best) <= fixed_profit(best_fixed) * (1 + _LEAST_GAIN):
            for factor in _OTHER_POOLS:
                shared.tune(min(math.ceil(factor * max(best, 1)), self._most))
            best = self._best_shared(shared, shared_profit, guesses)
        return best, best_fixed

    def _best_shared(self, shared: SharedPools, profit: Callable[[int], float], guesses: list[int]) -> int:
        """Search, and tune at the best pool. Search again if that lies far from any tuned before."""
        for _ in range(_MOST_SEARCHES):
            best = best_pool(profit, self._most, guesses)
            guesses.append(best)
            to_tune = max(best, 1)
            nearest = shared.nearest_tuned(to_tune)
            shared.tune(to_tune)
            if nearest is None or abs(nearest - to_tune) <= _NEAR * to_tune:
                break
        return best

    def _fixed_pools_that_match(self, fixed: FixedPools, returns: Floats) -> list[int | None]:
        """The smallest fixed pools that may earn `returns`, that do in the mean, and that surely do.

        Each is where one part of the paired difference's interval first reaches zero, and None if it never does.
        """
        tolerance = _ROUNDING * np.abs(returns).mean()
        first: dict[str, int] = {}
        for vms in range(self._most + 1):
            for part, lead in self._lead(fixed.returns(vms, Purpose.TEST), returns)._asdict().items():
                if lead >= -tolerance:
                    first.setdefault(part, vms)
            if "low" in first:
                break
        return [first.get(part) for part in ("high", "value", "low")]

    def _pools_to_show(self, *found: int) -> list[int]:
        """The pools that were found, the market's own, and evenly spaced ones to well beyond them."""
        marked = {vms for vms in (*found, self.scenario.vms) if 0 < vms <= self._most}
        end = min(max(2 * max(found), _SHOWN_POOLS, *marked), self._most)
        spaced = np.ceil(end * np.arange(1, _SHOWN_POOLS + 1) / _SHOWN_POOLS).astype(int)
        return sorted({*marked, *spaced.tolist()})

    def _lead(self, own: Floats, other: Floats) -> Estimate:
        """The mean of `own` less `other`. Given no optimum, `difference` is one of money."""
        return difference(own, other, np.zeros(self._test.episodes), self._groups)

    def _result(self, vms: int, returns: Floats, served: Floats) -> PoolResult:
        ones = np.ones(self._test.episodes)
        mean_return = self._lead(returns, 0 * ones)
        profit = Estimate(*(part - self._cost(vms) for part in mean_return))
        return PoolResult(vms, mean_return, profit, ratio(served, ones, self._groups))

    def _holdings(self, vms: int, records: Sequence[EpisodeTotals]) -> tuple[Ints, Ints]:
        """Each station's usual and peak holding. A VM in transit counts at its destination."""
        peak = np.zeros(self.scenario.stations, np.int64)
        if not vms:
            return peak, peak
        scenario = Purpose.TEST.scenario(self.scenario.replace(vms=vms))
        steps = np.arange(scenario.steps)
        for n, episode in enumerate(Purpose.TEST.episodes(scenario, self._test.seed, self._test.episodes)):
            for record in records:
                assert record.log
                sources, destinations = record.log.moves(n).T
                changes = np.zeros((scenario.steps, scenario.stations), np.int32)
                changes[steps, sources] -= 1
                changes[steps, destinations] += 1
                peak = np.maximum(peak, episode.start + changes.cumsum(0).max(0))
        mean = np.mean([record.held_by_station for record in records], axis=0)
        return apportion(vms, mean, scenario.network.most_held(vms)), peak

    def _by_name(self, holdings: Ints) -> dict[str, int]:
        return dict(zip(self.scenario.labels, holdings.tolist(), strict=True))

    def _edge_cautions(self, best: int, best_fixed: int) -> list[str]:
        if self._most not in (best, best_fixed) or self._most == total_capacity(self.scenario):
            return []
        advice = "raise max_vms (--max-vms)" if self._most < MAX_POOL else "count VMs in larger units"
        which = "The best pool" if best == self._most else "The best pool without sharing"
        return [f"{which} is the largest that was tried, so a larger one may earn more: {advice}."]
