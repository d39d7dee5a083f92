import json
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.namespace import get_namespace_metadata, list_local_namespaces, update_namespace_metadata
from PIL import Image

from vmshare_baselines import hindsight
from vmshare_env import Scenario, opa, read_bids, read_positions
from vmshare_train import Wrapped, record, watch

RING = [[1 if (i - j) % 5 in (1, 4) else "inf" for j in range(5)] for i in range(5)]
EPISODE_LIMIT = ["--set", "capacity=3", "--set", "moves_per_auction=3", "--set", f"migration_cost={json.dumps(RING)}"]
TRANSIT_AND_BUDGET = ["--set", "migration_time=2", "--set", "move_budget=2"]


def test_watch_shows_two_agents_on_one_episode(vmshare):
    status, out, _ = vmshare("watch", "--agent", "stay", "--agent", "hindsight", "--steps", 9)
    (headline,) = [line.split() for line in out.splitlines() if "step 9/50" in line]
    assert status == 0
    assert float(headline[3]) < float(headline[9])


def test_watch_writes_a_gif_and_keeps_an_existing_one(vmshare):
    assert vmshare("watch", "--steps", 5, "--gif", "race.gif")[0] == 0
    with Image.open("race.gif") as gif:
        assert (gif.n_frames, gif.width) == (6, 2 * 496)
    assert vmshare("watch", "--gif", "race.gif")[0] == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ["VMShareDynamic-v0", "--set", "horizon=12", "--agent", "hindsight"],
        ["VMShareCity-v0", "--set", "horizon=12", "--set", "actions=pair", "--agent", "cmap-paper"],
        ["--bids", "bids.csv", "--set", "horizon=12", "--agent", "random"],
        [*EPISODE_LIMIT, "--set", "horizon=4", "--agent", "hindsight"],
        ["VMShareBudget-v0", "--set", "horizon=12", "--set", "move_budget=3", "--agent", "random"],
        ["VMShareBudget-v0", "--set", "horizon=12", "--set", "move_budget=null", "--agent", "random"],
        ["--bids", "bids.csv", "--set", "horizon=12", *TRANSIT_AND_BUDGET, "--agent", "hindsight"],
    ],
)
def test_minari_loads_the_episodes_and_they_replay_in_the_recovered_environment(vmshare, monkeypatch, arguments):
    Path("bids.csv").write_text("station,vms,bid\nnorth,2,30\nsouth,4,12.5\n")
    command = [
        "record",
        *arguments,
        "--episodes",
        3,
        "--dataset",
        "lab/expert-v0",
        "--out",
        "datasets",
        "--embed-files",
    ]
    assert [vmshare(*command)[0], vmshare(*command)[0], vmshare(*command, "--overwrite")[0]] == [0, 2, 0]
    monkeypatch.setenv("MINARI_DATASETS_PATH", "datasets")
    assert list(minari.list_local_datasets()) == ["lab/expert-v0"]
    dataset = minari.load_dataset("lab/expert-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (3, 36)
    env = dataset.recover_environment()
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(range(3)), strict=True):
        first, _ = env.reset(seed=int(metadata["seed"]))
        steps = [env.step(action) for action in episode.actions]
        assert np.array_equal(episode.observations, [first, *(step[0] for step in steps)])
        assert list(episode.rewards) == [step[1] for step in steps]
        assert list(episode.terminations) == [step[2] for step in steps]
        assert list(episode.truncations) == [step[3] for step in steps]
        if "hindsight" in arguments:
            assert episode.rewards.sum() == pytest.approx(hindsight(env).value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("record VMShareCity-v0 --out data", "no exact hindsight plan"),
        ("record --dataset ../up --out data", "dataset id"),
    ],
)
def test_bad_input_is_named(vmshare, arguments, cause):
    status, _, err = vmshare(*arguments.split())
    assert (status, cause in err) == (2, True)


def test_watch_counts_steps_between_auctions(vmshare):
    status, out, _ = vmshare("watch", *EPISODE_LIMIT, "--set", "horizon=4", "--agent", "random", "--steps", 8)
    assert (status, "move 2/3 before auction 3" in out) == (0, True)


def test_watch_plays_a_budget_to_its_end(vmshare):
    status, out, _ = vmshare("watch", *TRANSIT_AND_BUDGET, "--set", "horizon=9", "--agent", "random")
    assert (status, "step 9/9" in out, "budget left 0" in out) == (0, True, True)


def test_a_users_auction_cannot_be_recorded(tmp_path):
    with pytest.raises(ValueError, match="cannot hold the function opa"):
        record(Scenario(auction=opa), "stay", out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_agent_under_wrappers_is_recorded_with_the_environments_own_observations_and_actions(tmp_path, monkeypatch):
    def wrapper(env):
        env = gym.wrappers.TransformAction(env, lambda action: 20 - action, env.action_space)
        return gym.wrappers.FrameStackObservation(env, 2)

    def rule(frames):
        return int(frames.sum() * 9) % 21

    record(agent=Wrapped(rule, wrapper), episodes=2, horizon=5, out=tmp_path, quiet=True)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = minari.load_dataset("vmshare/vmshare-rule-v0")
    env = wrapper(gym.make("VMShare-v0", horizon=5))
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(range(2)), strict=True):
        frames, _ = env.reset(seed=int(metadata["seed"]))
        for step in range(5):
            assert np.array_equal(episode.observations[step], frames[-1])
            assert episode.actions[step] == 20 - rule(frames)
            frames, *_ = env.step(rule(frames))


def test_wrappers_that_repeat_steps_cannot_be_watched():
    skipping = Wrapped(lambda observation: 0, lambda env: gym.wrappers.MaxAndSkipObservation(env, 2))
    with pytest.raises(ValueError, match="repeat or skip steps"):
        watch(agents=[skipping], horizon=4)


def recorded(vmshare, monkeypatch, arguments, name="lab/mine-v0"):
    """The dataset of a command, and the text of its metadata. Each day of bids.csv has a bid of its own."""
    Path("bids.csv").write_text(
        "episode,station,vms,bid\n" + "".join(f"{n},a,2,0.{n}7531\n{n},b,1,1\n" for n in range(5))
    )
    Path("observed.csv").write_text("bid\n0.17531\n0.5\n0.9\n")
    Path("places.csv").write_text("station,x,y\na,0.17531,0\nb,1,1\n")
    command = f"record --agent random --episodes 2 --set horizon=3 --dataset {name} --out sets {arguments}"
    assert vmshare(*command.split())[0] == 0
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("sets").absolute()))
    return minari.load_dataset(name), Path("sets", name, "data", "metadata.json").read_text()


@pytest.mark.parametrize(
    ("arguments", "data"),
    [
        ("--set demand.bids=observed.csv", lambda: {"demand": {"bids": "observed.csv"}}),
        (
            "--bids bids.csv --positions places.csv --set migration_cost=1",
            lambda: {"demand": read_bids("bids.csv"), "positions": read_positions("places.csv")},
        ),
    ],
)
def test_a_dataset_embeds_no_file_and_is_rebuilt_with_it(vmshare, monkeypatch, arguments, data):
    dataset, metadata = recorded(vmshare, monkeypatch, arguments)
    assert "7531" not in metadata
    assert "recover_environment(demand=..." in dataset.storage.metadata["description"]
    with pytest.raises(ValueError, match="left out: call recover_environment"):
        dataset.recover_environment()
    env = dataset.recover_environment(**data())
    (first,) = dataset.storage.get_episode_metadata([0])
    env.reset(seed=int(first["seed"]))
    assert [env.step(action)[1] for action in dataset[0].actions] == list(dataset[0].rewards)


def test_an_embedded_file_has_only_its_training_days(vmshare, monkeypatch):
    _, metadata = recorded(vmshare, monkeypatch, "--bids bids.csv --embed-files")
    assert [f"0.{day}7531" in metadata for day in range(5)] == [True, True, True, False, False]


def test_minari_knows_the_namespaces_and_keeps_their_metadata(vmshare, monkeypatch):
    recorded(vmshare, monkeypatch, "", "lab/team/one-v0")
    update_namespace_metadata("lab/team", "ours")
    recorded(vmshare, monkeypatch, "", "lab/team/two-v0")
    assert list_local_namespaces() == ["lab", "lab/team"]
    assert get_namespace_metadata("lab/team") == {"description": "ours"}
