import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Scenario, uniform
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.metrics import score_curve, timeline_facts
from vmshare_train.evaluate.outcomes import Outcome
from vmshare_train.learn import training
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.run import SETTINGS, WEIGHTS, Run
from vmshare_train.learn.stored_policy import StoredPolicy
from vmshare_train.learn.training import train
from vmshare_train.play.loading import BASELINES
from vmshare_train.report.charts import timeline_sections
from vmshare_train.report.document import plot_style
from vmshare_train.store.identity import tuning_key

DYNAMIC = "VMShareDynamic-v0"


def played(scenario, episodes):
    """The timeline of `stay`, and of a random agent under the name "mine", with that agent's actions by step."""
    eval_set = EvaluationSet(scenario, episodes, 0)
    actions = []
    generator = np.random.default_rng(0)

    def act(observations, masks, state, starts):
        actions.append([generator.choice(np.flatnonzero(mask)) for mask in masks()])
        return np.array(actions[-1]), None

    stay = BASELINES["stay"](eval_set.scenario, 0, None)
    outcomes = {}
    for name, policy in ("stay", stay.act), ("mine", act):
        outcome = Outcome(play(eval_set.scenario, policy, eval_set.first_seed, episodes, widest=2))
        outcomes[name] = [Outcome.from_json(json.loads(json.dumps(outcome.to_json())))]
    return eval_set, timeline_facts(eval_set, outcomes, "stay"), actions


@pytest.mark.parametrize("settings", [{"horizon": 103}, {"horizon": 5, "moves_per_auction": 2}])
def test_the_timeline_is_that_of_the_environment(settings):
    eval_set, timeline, actions = played(Scenario.of(DYNAMIC, **settings), 3)
    steps = eval_set.scenario.steps
    by_episode = np.hstack([actions[:steps], actions[steps:]]).T
    rows = np.array(timeline["auctions"]) * eval_set.scenario.moves_per_auction - 1
    assert rows[-1] == steps - 1
    env = gym.make(DYNAMIC, **settings)
    stay = eval_set.scenario.actions.encode(np.zeros((steps, 2), np.int64))

    def replay(episode, actions):
        env.reset(seed=eval_set.first_seed + episode)
        _, rewards, _, _, infos = zip(*map(env.step, actions), strict=True)
        return np.cumsum(rewards)[rows], [infos[row]["placement"].tolist() for row in rows]

    gains = [replay(episode, by_episode[episode])[0] - replay(episode, stay)[0] for episode in range(3)]
    assert timeline["gain"]["mine"] == pytest.approx(np.mean(gains, axis=0))
    assert timeline["held"]["mine"] == replay(0, by_episode[0])[1]
    users = env.unwrapped.episode().users
    for auction, requested in zip(timeline["auctions"], timeline["requested"], strict=True):
        present = [user for user in users if user["start"] <= auction - 1 < user["end"]]
        assert requested == [sum(user["vms"] for user in present if user["station"] == k) for k in range(5)]


@pytest.mark.filterwarnings("error:.*layout")
@pytest.mark.parametrize("stations", [5, 25, 70])
def test_holdings_stay_bounded_and_legible(stations):
    eval_set, timeline, _ = played(Scenario.of(DYNAMIC, demand={"stations": stations}, horizon=6), 2)
    assert np.shape(timeline["held"]["mine"]) == np.shape(timeline["requested"]) == (6, min(stations, 64))
    results = {
        "timeline": timeline,
        "agents": [{"name": name, "label": name, "return": 1.0} for name in ("stay", "mine")],
        "baselines": ["stay"],
        "best_unlearned": "stay",
        "scenario": {"labels": eval_set.scenario.labels, "stations": stations},
        "optimum": 2.0,
        "exact": True,
    }
    with plot_style():
        figure = timeline_sections(results, {"stay": "k", "mine": "r"})[1].blocks[0].draw()
        FigureCanvasAgg(figure).draw()
        boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("network", [None, "station"])
def test_training_records_scores_and_learns_the_same(tmp_path, monkeypatch, network):
    scenario = Scenario.of(DYNAMIC, horizon=8, vms=6)
    hyper = {"steps": 384, "n_envs": 16} | ({"n_steps": 4, "batch_size": 64} if network else {})
    recipe = Recipe.build(scenario, network=network, hyper=hyper)
    curve = train(scenario, recipe, tmp_path / "with").tuning_curve
    monkeypatch.setattr(training, "_MOST_INTERVALS", 0)
    assert train(scenario, recipe, tmp_path / "without").tuning_curve is None
    assert (tmp_path / "with" / WEIGHTS).read_bytes() == (tmp_path / "without" / WEIGHTS).read_bytes()

    policy = StoredPolicy(tmp_path / "with", scenario)
    tuning_set = EvaluationSet(scenario, curve["episodes"], 0, Purpose.TUNE)
    outcome = tuning_set.evaluate(policy)
    scores = score_curve(EvaluationSet(scenario, 5, 3), outcome)
    assert len(scores) == 4
    assert scores[0][0] == 0
    final = outcome.record.returns.sum() / tuning_set.optimal_returns().optimum.sum()
    assert scores[-1] == [policy.run.steps, pytest.approx(final)]
    assert score_curve(EvaluationSet(scenario.replace(vms=7), 5, 3), outcome) == []

    path = tmp_path / "with" / SETTINGS
    stored = json.loads(path.read_text())
    del stored["tuning_curve"]
    path.write_text(json.dumps(stored))
    assert Run.read(path.parent).tuning_curve is None


def test_a_tuning_curve_belongs_to_one_auction_of_your_own():
    def key(price):
        def posted(vms, bids, supply):
            return uniform(vms, bids, supply, price)

        return tuning_key(Scenario(DYNAMIC, horizon=4, vms=6, auction=posted), 2)

    assert key(0.3) == key(0.3) != key(0.4)
