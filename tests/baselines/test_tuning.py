"""Tuning's short cuts give what playing every trial alone and in full would give."""

import numpy as np
import pytest
from scipy import stats

from vmshare_baselines import CMAP, Greedy, Planner
from vmshare_baselines import tuner as trials_module
from vmshare_baselines.protocol import Purpose, play
from vmshare_baselines.tuner import BatchedTrials, Racing, cannot_catch_up
from vmshare_env import Scenario

POSITIONS = [(0, 0), (1, 0), (0, 2), (3, 1), (1, 1)]


def short(**settings):
    return Scenario("VMShareDynamic-v0", horizon=20, start="random", **settings)


def batched(cls, scenario):
    return BatchedTrials(scenario, 3, lambda **settings: cls(scenario, **settings), cls is CMAP)


def alone(cls, scenario, settings):
    agent = cls(scenario, **settings, **({"seed": 3} if cls is CMAP else {}))
    return play(Purpose.TUNE.scenario(scenario), agent.act, Purpose.TUNE.seed(3), 256).returns


@pytest.mark.parametrize(
    ("cls", "named"), [(Greedy, {}), (Planner, {}), (CMAP, {"clocks": "station"}), (CMAP, {"clocks": "all"})]
)
@pytest.mark.parametrize("settings", [{"positions": POSITIONS}, {"lookahead": 0}, {"auction": "puff"}])
def test_batched_trials_earn_exactly_what_each_earns_alone(cls, named, settings, monkeypatch):
    monkeypatch.setattr(trials_module, "_MOST_STATIONS", 500)
    scenario = short(**settings)
    rng = np.random.default_rng(0)
    grid = cls.grid(scenario)
    trials = [{name: values[rng.integers(len(values))] for name, values in grid.items()} | named for _ in range(7)]
    expected = np.array([alone(cls, scenario, trial) for trial in trials])
    assert len(np.unique(expected.sum(1))) > 2
    assert np.array_equal(batched(cls, scenario).returns(trials, range(10, 50)), expected[:, 10:50])


def test_racing_drops_trials_but_not_the_best():
    scenario = short()
    trials = [{"threshold": threshold} for threshold in Greedy.grid(scenario)["threshold"]]
    means = np.array([alone(Greedy, scenario, trial).mean() for trial in trials])
    racing = Racing(batched(Greedy, scenario))
    values = np.array(racing.values(trials[:9]) + racing.values(trials[9:]))
    finished = np.isfinite(values)
    assert finished[means.argmax()]
    assert not finished.all()
    assert np.array_equal(values[finished], means[finished])


def test_with_endless_episodes_the_rule_for_dropping_is_a_t_test():
    leads = np.random.default_rng(0).normal(-1.5, 1, (200, 8))
    expected = stats.ttest_1samp(leads, 0, axis=1, alternative="less").pvalue < 0.001
    assert 0 < expected.sum() < 200
    assert np.array_equal(cannot_catch_up(leads, 10**12), expected)
    assert not cannot_catch_up(np.zeros(8), 16)


def test_a_search_is_reused_and_neither_order_nor_cores_change_a_result(monkeypatch):
    first = Scenario(horizon=10)
    local = CMAP.tuned(first, clocks="station").tuning
    whole = CMAP.tuned(first).tuning
    monkeypatch.setattr(trials_module, "in_parallel", lambda function, items: list(map(function, items)))
    second = Scenario(horizon=10)
    assert CMAP.tuned(second).tuning == whole
    assert CMAP.tuned(second, 1).tuning.mean_return != whole.mean_return
    monkeypatch.delattr(BatchedTrials, "_play")
    assert CMAP.tuned(second, clocks="station").tuning == local


def test_a_subclass_gets_plain_settings_and_the_same_result():
    class Mine(CMAP):
        def decide(self, seen, memory):
            assert isinstance(self.beta, float)
            return super().decide(seen, memory)

    scenario = Scenario(horizon=10)
    assert Mine.tuned(scenario, dt=1).tuning == CMAP.tuned(scenario, dt=1).tuning
