import itertools
import json
import math

import numpy as np
import pytest

from vmshare_baselines import Agent, Greedy, Planner
from vmshare_baselines.agents.simple import Fixed
from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Demand, Scenario, read_traffic
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_train import Wrapped, size
from vmshare_train.studies.pools import FixedPools
from vmshare_train.studies.sizing import best_pool, largest_pool

EPISODES = 48
HORIZON = 12
RING = {"stations": 3, "users_per_station": 1, "stay": 3, "period": 12}
SMALL = Scenario("VMShareDynamic-v0", demand=RING, horizon=HORIZON, vms=4, migration_cost=0.1)


@pytest.fixture(autouse=True)
def few_training_episodes(monkeypatch):
    for module in "estimators.forecast", "tuner":
        monkeypatch.setattr(f"vmshare_baselines.{module}.affordable_episodes", lambda *_, **__: EPISODES)


class Untuned(Greedy):
    @classmethod
    def grid(cls, scenario):
        return {}


def sized(env=SMALL, **options):
    return size(env, **{"vm_cost": 0.2, "agent": Untuned, "episodes": EPISODES, "quiet": True, **options})


def stepped(scenario, agent=None, placement=None):
    """The mean return and each station's peak, from the plain environment's test episodes."""
    env = Purpose.TEST.scenario(scenario).make()
    total, peak = 0.0, 0
    for n in range(EPISODES):
        options = None if placement is None else {"placement": list(placement)}
        observation, _ = env.reset(seed=Purpose.TEST.seed(0) + n, options=options)
        for _ in range(scenario.steps):
            observation, reward, _, _, info = env.step(agent.predict(observation)[0] if agent else 0)
            total += reward
            peak = np.maximum(peak, info["placement"])
    return total / EPISODES, peak


def test_it_agrees_with_a_sweep_that_tunes_the_planner_for_every_pool():
    profits = {}
    for vms in range(1, 9):
        pool = SMALL.replace(vms=vms)
        returns = play(pool, Planner.tuned(pool).act, Purpose.TUNE.seed(0), EPISODES).returns
        profits[vms] = returns.mean() - 0.2 * vms * HORIZON
    found = sized(agent="planner", max_vms=8)
    assert 1 < found.vms == max(profits, key=profits.get) < 8
    assert found.vms in found.tuned_at
    assert len(found.tuned_at) < 4

    pool = SMALL.replace(vms=found.vms)
    earned, peak = stepped(pool, Planner.tuned(pool))
    assert found.profit.low < found.profit.value == pytest.approx(earned - 0.2 * found.vms * HORIZON)
    assert found.peak == dict(zip(SMALL.labels, peak, strict=True))
    assert sum(found.placement.values()) == found.vms


def test_the_pool_without_sharing_is_the_smallest_that_earns_as_much_from_its_own_placement():
    found = sized()
    target = found.profit.value + 0.2 * found.vms * HORIZON
    needed = found.vms_without_sharing
    earned, _ = stepped(SMALL.replace(vms=needed), placement=found.placement_without_sharing.values())
    smaller = FixedPools(SMALL.replace(vms=needed), 0, EPISODES).placement(needed - 1)
    assert earned >= target > stepped(SMALL.replace(vms=needed - 1), placement=smaller)[0]
    assert next(pool for pool in found.without_sharing if pool.vms == needed).returns.value == pytest.approx(earned)
    low, high = found.vms_without_sharing_interval
    assert low <= needed <= high


@pytest.mark.parametrize("auction", ["opa", "puff"])
def test_fixed_placements_are_the_best_on_training_episodes_within_capacity(auction):
    scenario = SMALL.replace(vms=7, capacity=[1, 4, 3], auction=auction)
    curves = sum(episode.block(0, HORIZON, 8).sum(0) for episode in Purpose.TRAIN.episodes(scenario, 0, EPISODES))
    fixed = FixedPools(scenario, 0, EPISODES)
    for vms in range(8):
        allowed = [one for one in itertools.product(range(2), range(5), range(4)) if sum(one) == vms]
        revenues = {one: curves[range(3), one].sum() for one in allowed}
        assert revenues[tuple(fixed.placement(vms))] == pytest.approx(max(revenues.values()))


def test_a_rare_high_bid_counts_in_full_for_a_fixed_placement():
    users = [(0, 1, 1.0, t, t + 1) for t in range(30)] + [(1, 1, 100.0, 7, 8)]
    scenario = Scenario(demand=Demand(lambda rng: users, 2, 100), horizon=30, vms=1)
    assert Fixed(scenario).placement.tolist() == [0, 1]
    found = sized(scenario, agent="stay", episodes=10, max_vms=3)
    assert [pool.returns.value for pool in found.without_sharing] == pytest.approx([100, 130, 130])


def test_a_pool_at_which_no_move_pays_does_not_hide_a_larger_one_at_which_one_does():
    users = [(k, 3, 1.0, 0, 12) for k in (0, 1)] + [(2, 2, 50.0, 5, 6)]

    class Lender(Agent):
        """Sends VMs from the first two stations to the last, which pays only in a large pool."""

        def __init__(self, env, lends=0):
            super().__init__(env)
            self.lends = lends

        @classmethod
        def grid(cls, scenario):
            return {"lends": [1, 0]}

        def decide(self, seen, memory):
            is_due = self.lends * (seen.held[:, 2] < 2) * (seen.held.sum(1) > 3)
            return np.stack([seen.held[:, :2].argmax(1), np.full(len(seen), 2)], 1) * is_due[:, None], None

    scenario = Scenario(demand=Demand(lambda rng: users, 3, 50), horizon=12, vms=2, migration_cost=0.1)
    found = sized(scenario, agent=Lender, vm_cost=1.1, episodes=10, max_vms=8)
    assert (found.best_without_sharing, found.vms) == (2, 4)


def test_the_start_follows_the_users_unless_it_is_given():
    options = {"demand": {"users": [2, 0, 2]}, "horizon": 5, "agent": "stay", "max_vms": 12}
    assert sized("VMShare-v0", **options).peak["1"] == 0
    assert sized("VMShare-v0", start="random", **options).peak["1"] > 0


def days_of_bids(users, ends):
    """Each day has that many users at each of two stations, who bid 1 for one VM until its end."""
    tables = [
        {"station": [0, 1] * n, "vms": [1] * 2 * n, "bid": [1] * 2 * n, "start": [0] * 2 * n, "end": [end] * 2 * n}
        for n, end in zip(users, ends, strict=True)
    ]
    return BidTables(tables, ["a", "b"])


@pytest.mark.filterwarnings("ignore:.*intervals")
def test_the_range_widens_where_later_days_are_busier():
    found = sized("VMShare-v0", demand=days_of_bids([1, 5, 5], [4] * 3), agent="stay", episodes=10)
    assert found.vms == found.best_without_sharing == 10
    assert found.placement_without_sharing == {"a": 5, "b": 5}


@pytest.mark.filterwarnings("ignore:.*intervals")
def test_vms_are_paid_for_as_long_as_the_episodes_that_are_played():
    found = sized("VMShare-v0", demand=days_of_bids([2] * 3, [4, 6, 9]), agent="fixed", episodes=10)
    assert (found.vms, found.profit.value, found.gain.value) == pytest.approx((4, 4 * 9 * (1 - 0.2), 0))


def test_a_class_with_a_grid_is_tuned_as_the_baseline_is():
    by_name = sized(agent="greedy", max_vms=8)
    for agent in Greedy, Wrapped(Greedy):
        found = sized(agent=agent, max_vms=8)
        assert (found.with_sharing, found.tuned_at) == (by_name.with_sharing, by_name.tuned_at)
    assert 0 < len(by_name.tuned_at) < 4


def test_a_grid_that_depends_on_the_pool_is_searched_for_every_pool():
    class Sized(Greedy):
        def __init__(self, env, pool=0):
            super().__init__(env)
            assert pool == self.scenario.vms

        @classmethod
        def grid(cls, scenario):
            return {"pool": [scenario.vms]}

    assert sized(agent=Sized, max_vms=8).tuned_at == list(range(1, 9))


def test_an_agent_that_stays_in_the_best_placement_equals_the_fixed_pool():
    alike = Trace(np.ones((5, HORIZON, 2)) * [1, 0], ["busy", "idle"], load_per_user=0.5)
    found = sized("VMShare-v0", demand=alike, agent="stay")
    assert found.placement == found.peak == {"busy": found.vms, "idle": 0}
    assert found.vms_without_sharing == found.best_without_sharing == found.vms
    assert np.allclose([pool[1:] for pool in found.with_sharing], [pool[1:] for pool in found.without_sharing])


@pytest.mark.parametrize("centre", [3, 41, 333, 700, 990])
def test_the_search_finds_the_higher_of_two_peaks_with_few_trials(centre):
    tried = []

    def profit(vms):
        tried.append(vms)
        return max(10 - abs(vms - 150) / 100, 11 - 10 * abs(math.log(vms / centre)))

    assert best_pool(profit, 1000) == pytest.approx(centre, rel=0.005)
    assert len(tried) == len(set(tried)) < 60


def test_a_cost_that_no_vm_repays_buys_none(tmp_path):
    found = sized(vm_cost=5, max_vms=4, out=tmp_path)
    assert (found.vms, found.profit.value, found.vms_without_sharing) == (0, 0, 0)
    assert "no pool repays its cost" in (tmp_path / "sizing.html").read_text()


def test_free_vms_fill_the_range_and_no_fixed_pool_matches():
    with pytest.warns(UserWarning, match="raise max_vms"):
        found = sized(vm_cost=0, max_vms=3)
    assert (found.vms, found.vms_without_sharing, found.placement_without_sharing) == (3, None, None)


def test_capacities_end_the_range():
    found = sized(vm_cost=0.01, vms=2, capacity=1, max_vms=50)
    assert (found.vms, found.caveats) == (3, [])
    assert largest_pool(SMALL.replace(capacity=[1, 1, np.inf]), 50) == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agent": Greedy(SMALL)}, "'Greedy' cannot play a pool of .*built for 4 VMs"),
        ({"agent": Greedy(SMALL), "max_vms": 4}, "built for 4 VMs"),
        ({"vm_cost": -1}, "vm_cost must be"),
        ({"vm_cost": math.nan}, "vm_cost must be"),
        ({"max_vms": 0}, "max_vms must be"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sized(**options)


def test_few_episodes_are_warned_of():
    with pytest.warns(UserWarning, match="3 episodes.*intervals may be too narrow"):
        assert not sized(episodes=3, max_vms=10).is_reliable


def traffic(path, scale):
    rows = scale * np.random.default_rng(0).uniform(10, 30, (12, 2))
    np.savetxt(path, rows, "%.3f", ",", header="<b>north,=south", comments="")
    return path


def test_ten_times_the_load_asks_for_about_ten_times_the_pool(tmp_path):
    def pool(scale):
        demand = read_traffic(traffic(tmp_path / "load.csv", scale), load_per_user=1)
        return sized("VMShare-v0", demand=demand, agent="stay", episodes=10).vms

    assert 8 < pool(10) / pool(1) < 12


def test_the_command_writes_a_report_once_the_traces_scale_is_given(vmshare, tmp_path):
    command = ["size", "--traffic", traffic(tmp_path / "load.csv", 1), "--vm-cost", 0.2, "--policy", "stay"]
    command += ["--episodes", EPISODES, "--out", "out"]
    with pytest.raises(ValueError, match="load_per_user.*users_per_station"):
        sized("VMShare-v0", demand=read_traffic(tmp_path / "load.csv"), agent="stay")
    status, _, errors = vmshare(*command)
    assert status == 2
    assert "--read load_per_user" in errors
    command += ["--read", "users_per_station=3", "--trust"]
    status, printed, _ = vmshare(*command)
    results = json.loads((tmp_path / "out/sizing.json").read_text())
    page = (tmp_path / "out/sizing.html").read_text()
    assert (status, results["format"]) == (0, 1)
    for text in printed, page:
        assert f"the best pool is {results['vms']} VMs" in text
    assert "<b>" not in page
    assert "\n'=south," in (tmp_path / "out/stations.csv").read_text()
    status, _, errors = vmshare(*command)
    assert status == 2
    assert "overwrite" in errors
