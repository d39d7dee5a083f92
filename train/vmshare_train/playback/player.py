"""The actions of any agent, or of the hindsight plan, to replay in an environment for watching or recording."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from vmshare_baselines import hindsight
from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_baselines.protocol.rollout import rollout
from vmshare_env import Scenario
from vmshare_env.arrays import Ints
from vmshare_train.adapters.adapter import Player
from vmshare_train.adapters.loading import errors_naming_agent, load_agent
from vmshare_train.adapters.naming import name_of
from vmshare_train.adapters.wrapped import as_wrapped

HINDSIGHT = "hindsight"


def actions_of(agent: Any, scenario: Scenario, seed: int, episodes: Iterable[int], steps: int) -> list[Ints]:
    """The environment's actions in the first `steps` steps of each of `episodes`, which are the environment's seeds."""
    given = as_wrapped(agent).agent
    if isinstance(given, str) and given == HINDSIGHT:
        if not is_solvable(scenario):
            raise ValueError(f"there is no exact hindsight plan for {scenario}")
        return [_planned(scenario, episode)[:steps] for episode in episodes]
    with errors_naming_agent(name_of(agent)):
        player = Player(load_agent(agent, scenario, seed), scenario)
        with player.seeded(seed):
            return [_played(player, episode, steps) for episode in episodes]


def _planned(scenario: Scenario, episode: int) -> Ints:
    env = scenario.make()
    env.reset(seed=episode)
    return np.asarray(hindsight(env).actions)


def _played(player: Player, episode: int, steps: int) -> Ints:
    batch = player.batch(1)
    market = batch.markets[0]
    moves = [market.last_moves[0].copy() for _ in islice(rollout(batch, player.act, episode), 1, steps + 1)]
    if market.steps_taken()[0] != len(moves):
        raise ValueError("its wrappers repeat or skip steps, so it can only be scored")
    return player.scenario.actions.encode(np.array(moves))
