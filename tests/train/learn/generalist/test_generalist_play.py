"""The shipped generalist plays any market legally, in NumPy, and results say that it played."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
import torch

from vmshare_baselines.agents.simple import Stay
from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Observation, Scenario
from vmshare_env.engine.markets import Markets
from vmshare_env.model.presets import PRESETS
from vmshare_train import Controller, compare, load_policy, pretrained
from vmshare_train.evaluate.plan import agent_key
from vmshare_train.learn.fvi.inputs import REACH
from vmshare_train.learn.generalist.agent import SETTINGS, WEIGHTS, Generalist
from vmshare_train.learn.generalist.network import FEATURES, SIZE, Context, Network
from vmshare_train.learn.generalist.torch_network import TorchNetwork
from vmshare_train.learn.shipped import PRETRAINED, unchanged_id
from vmshare_train.play.loading import load_agent
from vmshare_train.report.tables import training_notes

DYNAMIC = "VMShareDynamic-v0"
SMALL = Scenario(horizon=20)
LINE = np.where(abs(np.subtract.outer(range(5), range(5))) == 1, 0.05, np.inf)
ALL_RULES = {"capacity": 4, "migration_cost": LINE, "moves_per_auction": 2, "migration_time": 2, "move_budget": 6}


@pytest.mark.parametrize("has_transit", [False, True])
@pytest.mark.parametrize("has_budget", [False, True])
def test_the_numpy_network_equals_the_torch_one(has_transit, has_budget):
    torch.manual_seed(0)
    network = TorchNetwork(16)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    features = 2 * torch.randn(3, 7, FEATURES)
    features[0, 0, :6] = 50  # a huge bid, which both must clip alike
    context = Context(torch.randn(SIZE).numpy(), gamma=0.9, scale=1.7, move_chance=1, slowness=1)
    with torch.no_grad():
        values = network(features, context, has_transit, has_budget)
    window, price = Network(network.arrays(), context, has_transit, has_budget)(features.numpy())
    np.testing.assert_allclose(price, values.price.numpy(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(window[..., :REACH], values.landed[..., :REACH].numpy(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(window[..., REACH:], values.sent[..., REACH:].numpy(), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"lookahead": 0, "actions": "pair", **ALL_RULES},
        {"lookahead": 1, **ALL_RULES},
        {"lookahead": 5, "actions": "pair", "auction": "puff", "vms": 3, "demand": {"users": [3, 0]}},
    ],
)
def test_it_plays_within_the_masks_under_every_rule(settings):
    scenario = SMALL.replace(**settings)
    greedy = pretrained(scenario)
    for agent in greedy, greedy.sampling():
        markets = Markets(scenario, 8)
        markets.reset(0)
        state = None
        moved = 0
        for _ in range(scenario.steps):
            seen = Observation(scenario, markets.observations())
            actions, state = agent.predict(markets.observations(), state)
            entries = np.add(actions, [0, scenario.stations]) if actions.ndim == 2 else actions[:, None]
            assert np.take_along_axis(scenario.masks(seen.held, seen.movable), entries, 1).all()
            moves = scenario.actions.decode(actions, 8)
            markets.step(moves)
            assert list(markets.state.moved) == list(moves[:, 0] != moves[:, 1])
            moved += markets.state.moved.sum()
        assert moved


def test_only_the_settings_in_effect_make_an_id():
    assert [unchanged_id(Scenario(env_id, actions="pair")) for env_id in PRESETS] == list(PRESETS)
    assert unchanged_id(Scenario(DYNAMIC, vms=20, migration_cost=2 - 2 * np.eye(5), demand={"stay": 10})) == DYNAMIC
    assert unchanged_id(Purpose.TEST.scenario(Scenario(DYNAMIC, lookahead=0))) == "VMShareBlind-v0"
    assert unchanged_id(Scenario("VMShareBudget-v0", move_budget=None, migration_time=0, migration_cost=0.5)) == (
        "VMShareRoad-v0"
    )
    changes = {"vms": 21, "horizon": 199, "auction": "puff", "start": "even", "lookahead": 2, "demand": {"stay": 11}}
    for name, value in (changes | ALL_RULES | {"capacity": 9}).items():
        assert unchanged_id(Scenario(DYNAMIC, **{name: value})) is None, name


def test_pretrained_keeps_the_ids_own_policies():
    assert pretrained("VMShare-v0").run.scenario["id"] == "VMShare-v0"
    assert pretrained(SMALL, "VMShare-v0").run.scenario["id"] == "VMShare-v0"
    assert pretrained(SMALL).run.scenario["id"] == "any"
    assert isinstance(load_agent("generalist", Scenario()), Generalist)


def test_a_users_own_folder_of_that_name_needs_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(PRETRAINED / "VMShare-v0", "generalist")
    assert [load_agent(name, SMALL).run.scenario["id"] for name in ("generalist", "./generalist")] == [
        "any",
        "VMShare-v0",
    ]


def test_a_benchmarks_key_tells_it_from_an_ids_policy_and_repeats():
    own = pretrained(SMALL, "VMShare-v0")
    old, new, again = (agent_key("p", load_agent(given, SMALL.replace())) for given in (own, *["pretrained"] * 2))
    assert old != new == again


def test_results_say_that_it_played_how_it_trained_and_that_the_market_is_far_outside():
    with pytest.warns(UserWarning, match="far outside .*cost in high bids: 100"):
        results = compare(SMALL.replace(migration_cost=100), {"pretrained": "pretrained"}, episodes=10, quiet=True)
    row = next(agent for agent in results["agents"] if agent["name"] == "pretrained")
    assert (row["label"], row["shaping"], row["privileged_margins"]) == ("pretrained (generalist)", False, True)
    text = " ".join(training_notes(results))
    assert "pretrained (generalist): This market is far outside" in " ".join(results["caveats"])
    assert "Trained by fitted value iteration: pretrained (generalist)." in text
    assert "random markets: pretrained (generalist)." in text


@pytest.mark.filterwarnings("ignore:This market is far outside")
@pytest.mark.parametrize(
    "settings", [{"migration_cost": 8}, {"migration_cost": 500}, {"horizon": 3}, {"migration_time": 40}]
)
def test_it_does_not_lose_to_staying_where_moves_hardly_pay(settings):
    scenario = Scenario(DYNAMIC, **{"horizon": 60, **settings})
    ours, stay = (play(scenario, agent.act, 0, 32).returns.sum() for agent in (pretrained(scenario), Stay(scenario)))
    assert ours > 0.995 * stay


def moves_in(controller, users, steps, placement):
    """The steps at which it moves, while its advice is followed and `users` stay, and where the VMs end."""
    moved = []
    for step in steps:
        advice = controller.advise(users, placement, step=step)
        placement = advice.placement
        moved += [step] * (advice.source is not None)
    return moved, placement


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("VMShare-v0", {"migration_cost": 0.05}),
        ("VMShare-v0", {"migration_cost": 0, "lookahead": 0, "actions": "pair"}),
        ("VMSharePUFF-v0", {"migration_cost": 0.01}),
        (DYNAMIC, {"migration_cost": 0.1, "vms": 10, "horizon": 80}),  # its forecast changes with the clock
    ],
)
def test_it_comes_to_rest_in_an_empty_market_and_moves_again_for_users(env_id, settings):
    controller = Controller(Scenario(env_id, **settings), "generalist")
    moved, placement = moves_in(controller, [], range(70), [2] * 5)
    assert max(moved, default=0) <= 40
    crowd = [(int(np.argmin(placement)), 1, 0.9)] * 10
    assert moves_in(controller, crowd, range(70, 75), placement)[0]


def test_it_stops_following_a_forecast_that_unchanging_users_refute():
    controller = Controller(Scenario(DYNAMIC, migration_cost=0.1, vms=10, horizon=80), "generalist")
    assert 0 < max(moves_in(controller, [(0, 1, 0.5)], range(80), [2] * 5)[0]) < 50


def test_it_stops_going_to_and_fro_at_no_loss_but_one_that_was_stored_without_the_rule_plays_as_it_did(tmp_path):
    folder = shutil.copytree(PRETRAINED / "any", tmp_path / "earlier")
    run = json.loads((folder / SETTINGS).read_text())
    del run["recipe"]["hyper"]["settles"]
    (folder / SETTINGS).write_text(json.dumps(run))
    market = Scenario("VMShare-v0")
    ours, earlier = (play(market, load_policy(one, market).act, 0, 200) for one in (PRETRAINED / "any", folder))
    assert ours.migrations.max() < 20 < earlier.migrations.max() == market.steps
    assert ours.returns.mean() >= earlier.returns.mean()


def test_advice_that_was_not_followed_is_given_again():
    controller = Controller("VMShare-v0", "generalist")
    assert [controller.advise([(0, 1, 0.9)] * 8, [2] * 5).destination for _ in range(3)] == ["0"] * 3


def test_it_plays_without_torch():
    source = """
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
from vmshare_env import Scenario
from vmshare_train import pretrained
env = Scenario(horizon=20).make()
pretrained(env).predict(env.reset(seed=0)[0])
"""
    subprocess.run([sys.executable, "-c", source], check=True)


def test_damaged_files_are_refused_by_name(tmp_path):
    folder = shutil.copytree(PRETRAINED / "any", tmp_path / "copy")
    weights = safetensors.numpy.load_file(folder / WEIGHTS)
    for content, message in [
        (b"no tensors", "is damaged"),
        (safetensors.numpy.save(weights | {"own.bias": weights["own.bias"][1:]}), "does not hold the network"),
        (safetensors.numpy.save(weights | {"own.bias": weights["own.bias"] * np.nan}), "is not finite: own.bias"),
    ]:
        (folder / WEIGHTS).write_bytes(content)
        with pytest.raises(ValueError, match=f"{WEIGHTS} {message}"):
            load_policy(folder, SMALL)
    (folder / SETTINGS).write_text(json.dumps(json.loads((folder / SETTINGS).read_text()) | {"format": 2}))
    with pytest.raises(ValueError, match=f"{SETTINGS} has format 2"):
        load_policy(folder, SMALL)
