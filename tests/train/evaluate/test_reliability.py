import warnings

import numpy as np
import pytest
from scipy import stats

from vmshare_baselines.protocol import EpisodeTotals
from vmshare_env import Demand, Scenario, opa, read_bids
from vmshare_env.model.presets import PRESETS
from vmshare_train import score
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import OptimalReturns, Replayed
from vmshare_train.evaluate.reliability import UnreliableScoreWarning, interval_caveats
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.results import summarise
from vmshare_train.play.loading import BASELINES
from vmshare_train.report.tables import answer, result_tables, training_notes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def results_of(share, episodes=50, env="VMShare-v0", optimum=100.0, shaping=(False,), **settings):
    """Results in which "mine" earns `share` of the optimum, and every baseline 20 less than the optimum."""
    eval_set = EvaluationSet(Scenario(env, **settings), episodes, 0)
    rng = np.random.default_rng(0)
    optima = optimum + rng.normal(0, 1, episodes)

    def outcome(returns, **fields):
        record = EpisodeTotals.empty(eval_set.scenario, episodes)
        record.revenue += returns
        return Replayed(record, moves="some", **fields)

    outcomes = {name: [outcome(optima - 20 + rng.normal(0, 1, episodes))] for name in BASELINES}
    outcomes["mine"] = [outcome(share * optima, shaping=known) for known in shaping]
    return summarise(Measured(eval_set, OptimalReturns(optima, np.arange(episodes), np.zeros(1)), outcomes))


def caveats_of(eval_set):
    """The caveats on its intervals, each of which must also be a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        caveats = interval_caveats(eval_set.scenario, eval_set.episodes)
    assert [str(one.message) for one in caught if one.category is UnreliableScoreWarning] == caveats
    return caveats


@pytest.mark.parametrize("env", PRESETS)
def test_our_ids_at_their_defaults_raise_no_doubt(env):
    assert not caveats_of(EvaluationSet(Scenario(env), None, 0))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"episodes": 9}, "too few"),
        ({"episodes": 200, "demand": {"bids": stats.pareto(1.5)}}, "heavy-tailed"),
        ({"episodes": 10, "demand": {"users": (1, 1)}}, "differs this much"),
    ],
)
def test_an_unreliable_interval_gives_a_warning_a_caveat_and_no_verdict(options, cause):
    with pytest.warns(UnreliableScoreWarning, match=cause):
        results = results_of(0.9, **options)
    assert cause in results["caveats"][-1]
    assert results["agents"][-1]["vs_cmap_tuned"]["verdict"] == "undecided"
    assert "no verdict against tuned cMAP" in answer(results)
    with pytest.warns(UnreliableScoreWarning, match=cause):
        score("VMShare-v0", "stay", horizon=2, **options)


def test_enough_episodes_keep_their_verdict():
    assert results_of(0.95, episodes=200)["agents"][-1]["vs_cmap_tuned"]["verdict"] == "better"


@pytest.mark.parametrize(("recorded", "is_enough"), [(20, False), (50, True)])
def test_replaying_a_few_recorded_episodes_does_not_make_them_many(recorded, is_enough, tmp_path):
    rows = [f"{episode},{station},1,{1 + episode / 100}" for episode in range(recorded) for station in "ab"]
    (tmp_path / "bids.csv").write_text("\n".join(["episode,station,vms,bid", *rows]))
    doubts = caveats_of(EvaluationSet(Scenario(demand=read_bids(tmp_path / "bids.csv")), 200, 0))
    assert (not doubts) == is_enough


def test_a_rare_rich_episode_is_a_heavy_tail_until_episodes_are_many():
    def draw(rng):
        return [(0, 1, rng.uniform(0, 100 if rng.random() < 0.03 else 1))]

    scenario = Scenario(demand=Demand(draw, 2, 100))
    assert "heavy-tailed" in caveats_of(EvaluationSet(scenario, 200, 0))[0]
    assert not caveats_of(EvaluationSet(scenario, 3000, 0))


@pytest.mark.parametrize(("share", "limit"), [(1, "the ceiling"), (1.5, "above 1")])
def test_a_score_too_good_to_be_true_is_flagged(share, limit):
    with pytest.warns(UnreliableScoreWarning, match=f"mine: .*{limit}"):
        results = results_of(share, env="VMShareDynamic-v0")
    assert limit in results["caveats"][-1]


def test_a_score_at_the_ceiling_is_not_flagged():
    assert not results_of(0.97, env="VMShareDynamic-v0")["caveats"]
    assert not results_of(1)["caveats"]


def test_a_negative_optimum_is_judged_by_returns():
    results = results_of(1.05, optimum=-100.0, auction=lambda *book: opa(*book))
    mine = results["agents"][-1]
    assert mine["score"] == 0
    assert mine["vs_cmap_tuned"]["value"] == pytest.approx(15, abs=0.5)
    assert "judged by their returns" in answer(results)
    assert "beats tuned cMAP" in answer(results)
    assert result_tables(results)[1].title == "Paired differences in return"


@pytest.mark.parametrize(("seeds", "shaping"), [((None, False), None), ((None, True), True), ((False,), False)])
def test_unknown_shaping_stays_unknown(seeds, shaping):
    results = results_of(0.9, shaping=seeds)
    assert results["agents"][-1]["shaping"] is shaping
    assert results["agents"][0]["shaping"] is False
    assert ("unknown: mine" in " ".join(training_notes(results))) == (shaping is None)
