"""Frames set VMs in transit apart, and show the budget."""

import gymnasium as gym
import numpy as np

from tests.env.kernel.test_transit_and_budget import Reference, tiny_market
from vmshare_env import Scenario
from vmshare_env.viewer.picture import as_picture
from vmshare_env.viewer.scene import scene_of


def test_a_scene_shows_the_supply_and_the_sales_of_its_auction():
    for seed in range(60):
        env = Scenario("VMShareDynamic-v0", **tiny_market(seed)).make()
        scenario = env.scenario
        env.reset(seed=seed)
        reference = Reference(env)
        for move in np.random.default_rng(seed).integers(scenario.stations, size=(scenario.steps, 2)):
            auction = reference.auction
            env.step(scenario.actions.encode(move))
            reference.step(*move)
            scene = scene_of(env.markets, 0)
            missing = [sum(first > auction for first in vms) for vms in reference.vms]
            assert [station.incoming for station in scene.stations] == missing
            if reference.auction > auction and scenario.auction != "puff":
                rented = [sale.allocation.sum() for sale in env.last_sales()]
                assert [station.rented for station in scene.stations] == rented
            if scenario.move_budget is not None:
                assert scene.headline.endswith(f"budget left {scenario.move_budget - reference.moves}")


def test_a_vm_is_drawn_in_transit_for_the_auctions_that_it_misses():
    env = gym.make("VMShareBudget-v0", render_mode="ansi").unwrapped
    env.reset(seed=0)
    in_text = []
    in_picture = []
    for action in 1, 0, 0:
        env.step(action)
        *lines, legend = env.render().splitlines()
        in_text.append("".join(lines).count("▷"))
        cards = as_picture(scene_of(env.markets, 0))[:-32]
        in_picture.append(bool((cards == (0xF5, 0xC9, 0xA8)).all(-1).sum() > 20))
    assert (in_text, in_picture) == ([1, 1, 0], [True, True, False])
    assert "▷ in transit" in legend
