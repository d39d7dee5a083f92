"""A scored agent gets a fork by naming it, and its results say so."""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import Greedy
from vmshare_env import Scenario
from vmshare_env.wrappers import ScaledObservation
from vmshare_train import Controller, Wrapped, audit, benchmark, compare, score, size

MARKET = Scenario("VMShareDynamic-v0", horizon=4, vms=6, migration_cost=0)


def best_now(observation, fork):
    envs = fork(21)
    return envs.step(np.arange(21))[1].argmax()


class Noisy:
    """A model whose move depends on the futures."""

    def predict(self, observations, state=None, fork=None):
        envs = fork(21)
        assert (envs.reset()[0] == observations).all()
        return [(envs.step(np.arange(21))[1] + envs.step(np.zeros(21, int))[1]).argmax()], None


def test_a_search_of_one_move_earns_what_the_greedy_rule_does_also_under_wrappers(short_tuning):
    agents = {"search": best_now, "scaled": Wrapped(best_now, lambda env: gym.wrappers.FrameStackObservation(env, 2))}
    results = compare(MARKET, agents | {"rule": Greedy(MARKET)}, episodes=10, quiet=True)
    *_, search, scaled, rule = results["agents"]
    assert search["return"] == scaled["return"] == pytest.approx(rule["return"], rel=0.02)
    assert [row["name"] for row in results["agents"] if row["fork"]] == ["search", "scaled"]


def test_a_benchmarks_report_says_what_it_saw(short_tuning, no_processes, tmp_path, capsys):
    for _ in range(2):  # the second reads the stored job
        capsys.readouterr()
        benchmark(MARKET, {}, policies={"search": best_now}, episodes=10, out=tmp_path)
    assert "seeing the present bids and the demand's law: search." in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("agent", [best_now, "stay"])
def test_a_sizing_says_whether_its_agent_saw_the_law(agent):
    found = size(MARKET, vm_cost=0.3, agent=agent, max_vms=20, episodes=2, horizon=1, quiet=True)
    assert any("the demand's law" in caveat for caveat in found.caveats) == (agent is best_now)


def test_a_score_can_be_repeated():
    assert score(MARKET, Noisy(), episodes=10) == score(MARKET, Noisy(), episodes=10)


def test_a_wrapper_cannot_fork_unseen():
    class Peeking(ScaledObservation):
        def observation(self, observation):
            self.unwrapped.fork(2)

    with pytest.raises(ValueError, match="its wrappers cannot have"):
        score(MARKET, Wrapped(lambda observation: 0, Peeking), episodes=2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: score(MARKET.replace(lookahead=0), best_now, episodes=2),
        lambda: score(MARKET, Wrapped(best_now, per_station=True), episodes=2),
        lambda: Controller(MARKET, best_now),
        lambda: audit(MARKET, best_now, quiet=True),
    ],
)
def test_where_no_fork_can_be_given_the_agent_is_refused(call):
    with pytest.raises(ValueError, match="fork"):
        call()
