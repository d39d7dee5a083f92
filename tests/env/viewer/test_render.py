import copy
import pickle
import sys

import gymnasium as gym
import numpy as np
import pygame
import pytest
from moviepy import VideoFileClip
from stable_baselines3.common.vec_env import VecVideoRecorder

from vmshare_env import Demand, Sale
from vmshare_env.viewer import METADATA
from vmshare_train import make_vec_env

BLUE, ORANGE = (0, 114, 178), (213, 94, 0)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("vmshare_env.viewer.time.sleep", lambda seconds: None)


def users(rng):
    return [(0, 2, 0.9), (0, 1, 0.2), (1, 1, 0.5)]


def after_one_step(mode, action=1):
    demand = Demand(users, ["<b>", "$x_1"], 1)
    env = gym.make("VMShare-v0", demand=demand, vms=5, migration_cost=0.25, render_mode=mode)
    env.reset(options={"placement": [5, 0]})
    env.step(action)
    return env


def pixels(picture, colour):
    return (picture == colour).all(2).sum()


def test_text_shows_vms_bids_prices_the_move_and_revenue():
    assert [" ".join(line.split()) for line in after_one_step("ansi").render().splitlines()[:4]] == [
        "step 1/50 revenue 2.30 net 2.05",
        "move: <b> → $x_1",
        "← <b> ■■□□ 0.9×2 [0.9] 0.2×1",
        "→ $x_1 ■ 0.5×1 [0.5]",
    ]


def test_a_picture_shows_the_arrow_and_the_rented_vm():
    moved, stayed = after_one_step("rgb_array").render(), after_one_step("rgb_array", action=0).render()
    assert (moved.dtype, moved.shape) == (np.uint8, stayed.shape)
    assert pixels(moved, ORANGE) > pixels(stayed, ORANGE) + 200
    assert pixels(moved, BLUE) > pixels(stayed, BLUE)


def test_the_window_shows_the_picture_and_the_environment_can_still_be_copied():
    env = after_one_step("human")
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert np.array_equal(shown, after_one_step("rgb_array").render())
    assert pickle.loads(pickle.dumps(env)).step(1)[1] == copy.deepcopy(env).step(1)[1] == env.step(1)[1]
    env.close()
    assert pygame.display.get_surface() is None


def test_without_pygame_a_human_gets_text_and_a_hint(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pygame", None)
    after_one_step("human").close()
    out, err = capsys.readouterr()
    assert ("step 1/50" in out, err.count("[render]")) == (True, 1)


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_a_vector_environment_renders_each_copy(mode):
    envs, env = (gym.make_vec("VMShareCity-v0", 2, render_mode=mode), gym.make("VMShareCity-v0", render_mode=mode))
    envs.reset(seed=0)
    env.reset(seed=1)
    envs.step(np.array([7, 900]))
    env.step(900)
    assert np.array_equal(envs.render()[1], env.render())


def test_both_recorders_write_playable_files(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make("VMShare-v0", horizon=7, render_mode="rgb_array"), tmp_path / "gym")
    envs = VecVideoRecorder(make_vec_env("VMShare-v0", 2), str(tmp_path / "sb3"), lambda step: step == 0, 7)
    env.reset()
    envs.reset()
    for action in range(7):
        env.step(action)
        envs.step(np.array([action, 0]))
    env.close()
    envs.close()
    for folder in "gym", "sb3":
        with VideoFileClip(next((tmp_path / folder).glob("*.mp4"))) as clip:
            assert (clip.fps, len(list(clip.iter_frames()))) == (METADATA["render_fps"], 8)
            assert clip.get_frame(1).std() > 20


def lowest_bid_for_nothing(vms, bids, supply):
    return Sale.at(0.0, np.minimum(vms, supply) * (bids == bids.min(initial=1)))


def test_text_shows_capacities_steps_between_auctions_and_a_users_sale():
    settings = {"vms": 5, "capacity": [4, 3], "moves_per_auction": 2, "auction": lowest_bid_for_nothing}
    env = gym.make("VMShare-v0", demand=Demand(users, ["a", "b"], 1), render_mode="ansi", **settings)
    env.reset(options={"placement": [4, 1]})
    frames = []
    for action in 1, 0:
        env.step(action)
        frames.append([" ".join(line.split()) for line in env.render().splitlines()[:4]])
    assert frames == [
        ["move 1/2 before auction 1 revenue 0 net 0", "move: a → b", "← a □□□·| 0.9×2 0.2×1", "→ b □□·| 0.5×1"],
        ["auction 1/50 revenue 0 net 0", "move: none", "a ■□□·| 0.2×1 [0] 0.9×2", "b ■□·| 0.5×1 [0]"],
    ]


def test_a_picture_shows_capacities():
    green = []
    for capacity in None, 3, 4:
        env = gym.make("VMShare-v0", capacity=capacity, render_mode="rgb_array")
        env.reset(seed=0)
        green.append(pixels(env.render(), (0, 158, 115)))
    assert 0 == green[0] < green[1] < green[2]
