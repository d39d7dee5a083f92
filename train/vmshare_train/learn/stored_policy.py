"""A stored run as an agent, and its tensors: the policy's weights and the optimizer's moments."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn
from torch.optim import Optimizer

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.protocol import Memory
from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Moves
from vmshare_env.model.observation import Observation
from vmshare_env.model.presets import is_money
from vmshare_train.learn.finite import first_not_finite
from vmshare_train.learn.fvi.policy import ValuePolicy
from vmshare_train.learn.model import Frames, build_policy
from vmshare_train.learn.open_moves import OpenMoves
from vmshare_train.learn.run import OPTIMIZER, SETTINGS, WEIGHTS, Run
from vmshare_train.learn.settling import Settling, settled, value_share
from vmshare_train.store.files import json_text, latest, shareable, write_all_or_none
from vmshare_train.store.process import seeded_generators, uninterrupted


def save_checkpoint(folder: Path, run: Run, policy: nn.Module, optimizer: Optimizer) -> None:
    """Store all that is needed to play the policy, or to resume its training."""
    with uninterrupted():
        tensors = {OPTIMIZER: _as_bytes(_moments(optimizer)), WEIGHTS: _as_bytes(policy.state_dict())}
        write_all_or_none(folder, {**tensors, SETTINGS: json_text(asdict(run) | {"command": shareable(run.command)})})


def is_finite(policy: nn.Module, optimizer: Optimizer) -> bool:
    return first_not_finite({**policy.state_dict(), **_moments(optimizer)}) is None


def load_weights(folder: Path, policy: nn.Module) -> None:
    tensors = _read_tensors(folder / WEIGHTS)
    try:
        # The fvi network of earlier releases has a critic, which no move depends on.
        policy.load_state_dict({name: tensor for name, tensor in tensors.items() if "network.critic" not in name})
    except RuntimeError:
        raise ValueError(f"{folder / WEIGHTS} does not hold the network that {SETTINGS} describes") from None


def load_optimizer(folder: Path, optimizer: Optimizer) -> None:
    stored = optimizer.state_dict()
    shapes = {str(index): weights.shape for index, weights in enumerate(optimizer.param_groups[0]["params"])}
    for key, tensor in _read_tensors(folder / OPTIMIZER).items():
        index, _, name = key.partition(".")
        if index not in shapes or (name != "step" and tensor.shape != shapes[index]):
            raise ValueError(f"{folder / OPTIMIZER} does not belong to the network that {SETTINGS} describes")
        stored["state"].setdefault(int(index), {})[name] = tensor
    optimizer.load_state_dict(stored)


def _moments(optimizer: Optimizer) -> dict[str, torch.Tensor]:
    state = optimizer.state_dict()["state"]
    return {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}


def _as_bytes(tensors: Mapping[str, torch.Tensor]) -> bytes:
    return safetensors.torch.save({key: tensor.cpu().contiguous() for key, tensor in tensors.items()})


def _read_tensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        tensors = safetensors.torch.load(latest(path).read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if name := first_not_finite(dict(sorted(tensors.items()))):
        raise ValueError(f"{path} is not finite: {name} holds NaN or infinity")
    return tensors


_SETTING_OF_COLUMN = {
    "room": "a capacity",
    "moves_left": "moves_per_auction above 1",
    "incoming": "a migration_time",
    "budget_left": "a move_budget",
    "borrowed": "a lending_cost",
}


class RunPolicy(Agent):
    """A run's network as an agent. Its weights are fresh until some are loaded or copied."""

    is_greedy = True

    def __init__(self, run: Run, env: Any) -> None:
        super().__init__(env)
        self.run = run
        # Building draws fresh weights, which must not disturb the caller's random numbers.
        with seeded_generators(0):
            if run.recipe.is_fvi:
                self._policy: Any = ValuePolicy(self.scenario, run.recipe.hyper)
            else:
                self._policy = build_policy(run.recipe, self.scenario)
                self._inputs = Frames(self.scenario, run.recipe)

    def copy_weights(self, policy: torch.nn.Module) -> None:
        self._policy.load_state_dict(policy.state_dict())

    @torch.no_grad()
    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        """Each market's move, of shape (N, 2), and the next memory. See `Agent.decide`."""
        if self.run.recipe.network != "fvi":  # "worth" too, which plays as it was stored
            return self._choose(seen, memory)
        last, memory = Settling.split(memory)
        chosen, memory = self._choose(seen, memory)
        moves, last = settled(seen, chosen, last)
        return _or_stay(chosen, (moves == chosen).all(1), seen), (*(memory or ()), *last)

    def _choose(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        recipe = self.run.recipe
        inputs, memory = self._policy.inputs.features(seen, memory) if recipe.is_fvi else self._inputs(seen, memory)
        moves = self.scenario.actions.decode(self._actions(torch.from_numpy(inputs), seen).numpy(), len(seen))
        if recipe.network == "mlp" and self.scenario.rules:
            # A2C and DQN learn without masks, and pair masks show no links: to them, an illegal move is a stay.
            moves = _or_stay(moves, self.scenario.network.is_legal(seen.held, moves, seen.movable), seen)
        return moves, memory

    def _actions(self, inputs: torch.Tensor, seen: Observation) -> torch.Tensor:
        recipe = self.run.recipe
        if recipe.algorithm == "dqn":
            return self._policy(inputs, deterministic=True)
        if recipe.is_fvi:
            distribution = self._policy.distribution(inputs, seen, value_share(self.scenario, self.run.lending_cost))
        elif (recipe.algorithm, recipe.network) == ("ppo", "mlp"):
            masks = self.scenario.masks(seen.held, seen.movable)
            distribution = self._policy.get_distribution(inputs, action_masks=masks)
        else:
            distribution = self._policy.get_distribution(inputs)
        return distribution.get_actions(deterministic=self.is_greedy)


def _or_stay(moves: Moves, is_made: Bools, seen: Observation) -> Moves:
    """`moves` where they are made, and elsewhere a stay that the mask allows."""
    return moves if is_made.all() else np.where(is_made[:, None], moves, OpenMoves.of(seen).stays.argmax(1)[:, None])


class StoredPolicy(RunPolicy):
    """A stored run as an agent. It takes its most likely action, and masks illegal ones itself.

    Args:
        folder: the run's folder.
        env: the environment to play in, its id, or its `Scenario`.

    Attributes:
        run: the run's settings and learning curve.
        is_greedy: whether it takes the likeliest action, rather than sampling one.
        caveats: what its results must say, if it cannot be known which days of a file it trained on.
    """

    caveats: Sequence[str] = ()
    _made: Scenario | None = None  # the market as it was trained on, if its file is now read with other defaults

    def __init__(self, folder: Path, env: Any) -> None:
        run = Run.read(folder)
        scenario = Scenario.of(env)
        _check_scenario(run, scenario, folder)
        # The network keeps the unit of money and the forecast that it trained with, in the market that is played.
        made = run.as_made(scenario)
        super().__init__(run, made if made is scenario else made.replace(vms=scenario.vms))
        load_weights(folder, self._policy)
        if made is not scenario:
            self._made, self.scenario = self.scenario, scenario
        if scenario.demand.recorded_days and run.days_seen(scenario.demand) is None:
            self.caveats = ["It trained on other data, and its run does not record whether the test days were in it."]

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        """Each market's move, of shape (N, 2), and the next memory. See `Agent.decide`."""
        if made := self._made:
            factors = [self.scenario.max_bid / made.max_bid if is_money(name) else 1 for name in made.columns]
            seen = Observation(made, (seen.rows * factors).reshape(len(seen), -1))
        return super().decide(seen, memory)

    def sampling(self) -> "StoredPolicy":
        """A copy that samples its actions. A DQN has no distribution to sample, so its copy plays as it does."""
        twin = copy.copy(self)
        twin.is_greedy = self.run.recipe.algorithm == "dqn"
        return twin


def _check_scenario(run: Run, scenario: Scenario, folder: Path) -> None:
    """Refuse a market whose observations or actions the stored network does not fit."""
    shares_weights = run.recipe.network != "mlp"
    offered: dict[str, Any] = {"lookahead": scenario.lookahead}
    # The shared networks serve any number of stations, both forms of action, and any further columns.
    if not shares_weights:
        offered["stations"] = scenario.stations
        offered["actions"] = scenario.actions.name
    for name, value in offered.items():
        trained = dict(run.scenario)[name]
        if trained != value:
            raise ValueError(f"the policy in {folder} needs {name}={trained}, not {value}")
    for column, setting in _SETTING_OF_COLUMN.items():
        was_seen = column in run.columns
        if not shares_weights and was_seen != (column in scenario.columns):
            needs = "with" if was_seen else "without"
            raise ValueError(f"the policy in {folder} needs a market {needs} {setting} (the column {column})")
