"""The generalist as an agent, stored as JSON and safetensors. This needs no torch, and loading runs no code."""

import copy
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.agents.planner import budget_pressure
from vmshare_baselines.move_selection import EVERY_STATION, best_runs, mean_changes, race, routes_of
from vmshare_baselines.protocol import Memory
from vmshare_env import Observation
from vmshare_env.arrays import Floats, Moves
from vmshare_env.family.ranges import RANGES, far_outside
from vmshare_train.learn.fvi.inputs import REACH
from vmshare_train.learn.generalist.network import Context, GeneralistInputs, Network, layer_shapes, usual_loss
from vmshare_train.learn.open_moves import OpenMoves
from vmshare_train.learn.run import Run
from vmshare_train.learn.settling import Settling, settled, value_share
from vmshare_train.store.files import json_text, latest, write_all_or_none

ANY = "any"  # the id in its run, in place of one market's
SETTINGS = "generalist.json"
WEIGHTS = "generalist.safetensors"


def holds_generalist(folder: Path) -> bool:
    return latest(folder / SETTINGS).is_file()


def save(folder: Path, run: Run, weights: Mapping[str, Floats]) -> None:
    write_all_or_none(folder, {WEIGHTS: safetensors.numpy.save(dict(weights)), SETTINGS: json_text(run)})


def load(folder: Path) -> tuple[Run, dict[str, Floats]]:
    """The run and the weights. Damaged files are refused by name."""
    run = Run.from_file(latest(folder / SETTINGS))
    path = folder / WEIGHTS
    try:
        stored = safetensors.numpy.load(latest(path).read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    shapes: dict[str, tuple[int, ...]] = {}
    for layer, shape in layer_shapes(run.recipe.hyper["hidden"]).items():
        shapes |= {f"{layer}.weight": shape, f"{layer}.bias": shape[:1]}
    if shapes != {name: array.shape for name, array in stored.items()}:
        raise ValueError(f"{path} does not hold the network that {SETTINGS} describes")
    # In a fixed order, since a benchmark's key is a hash of them.
    weights = {name: stored[name].astype(np.float32) for name in shapes}
    for name, array in weights.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{path} is not finite: {name} holds NaN or infinity")
    return run, weights


_SHARPNESS = 20.0  # logits for each typical bid that a move gains, when it samples

# Fitting leaves lasting gains too low and a move's price too high. Both weights were chosen on the validation markets.
_COST_WEIGHT = 0.88
_PRICE_WEIGHT = 0.85


class FarOutsideWarning(UserWarning):
    """The market is far outside those that the generalist trained on."""


class Generalist(Agent):
    """One policy for any market. It starts the run of moves that gains most by its values, if that repays the cost.

    It reads the market's settings and training episodes as the planner does. No weight changes, and nothing is tuned.

    Args:
        folder: where it is stored.
        env: the environment to play in, its id, or its `Scenario`.

    Attributes:
        run: how it was trained.
        is_greedy: whether it takes the best move, rather than sampling one.
        caveats: what its results must say, if the market is far outside those that it was trained on.
    """

    is_greedy = True

    def __init__(self, folder: Path, env: Any) -> None:
        super().__init__(env)
        scenario = self.scenario
        self.run, weights = load(folder)
        context = Context.of(scenario)
        self._inputs = GeneralistInputs(scenario, context)
        has_budget = scenario.move_budget is not None
        self._network = Network(weights, context, scenario.migration_time > 0, has_budget)
        self._routes = routes_of(scenario)
        # Its values are those of the nearest market of the family. What a move loses beyond that is charged on top.
        shortness = max(RANGES["horizon"].low / scenario.training_horizon, 1)
        self._cost_weight = _COST_WEIGHT * shortness / scenario.bid_scale
        transit = scenario.migration_time
        self._further_wait = shortness * transit - min(transit, RANGES["migration time"].high)
        self.caveats = []
        if reasons := far_outside(scenario):
            self.caveats = [f"This market is far outside those that the generalist trained on ({'; '.join(reasons)})."]
            advice = "Compare it with the planner, or train on this market."
            warnings.warn(f"{self.caveats[0]} {advice}", FarOutsideWarning, stacklevel=4)

    def sampling(self) -> "Generalist":
        """A copy that draws its moves, from a softmax over their gains."""
        twin = copy.copy(self)
        twin.is_greedy = False
        return twin

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        """Each market's move, of shape (N, 2), and the next memory. See `Agent.decide`."""
        if self.run.recipe.hyper.get("settles"):
            last, memory = Settling.split(memory)
            moves, memory = self._by_values(seen, memory)
            moves, last = settled(seen, moves, last)
            memory = (*(memory or ()), *last)
        else:  # a generalist that was stored without the rule plays as it did
            moves, memory = self._by_values(seen, memory)
        if self.scenario.actions.name == "pair":
            # Its mask allows only some stations as the way to stay.
            moves = np.where(moves[:, :1] == moves[:, 1:], OpenMoves.of(seen).stays.argmax(1)[:, None], moves)
        return moves, memory

    def _by_values(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        """The moves that the network's values ask for."""
        features, memory = self._inputs.features(seen, memory)
        window, price = self._network(features)
        losses = window[..., :REACH]
        if self.scenario.move_budget is not None:
            # Lower still while the budget is spent more slowly than the time.
            losses += (_PRICE_WEIGHT * np.minimum(budget_pressure(seen), 1) * np.maximum(price, 0))[:, None, None]
        if self._further_wait:
            losses += self._further_wait * usual_loss(features)[..., None]
        journeys, net_gains = self._choose(window * value_share(self.scenario), seen)
        return self._routes.first_moves(seen, np.where(net_gains[:, None] > 0, journeys, 0)), memory

    def _choose(self, window: Floats, seen: Observation) -> tuple[Moves, Floats]:
        """A journey in each market, and a score that is above 0 if it is to be made."""
        if self.is_greedy:
            return best_runs(window, seen, 0, self._cost_weight, self._routes.costs)
        send, take = self.scenario.network.restrict(seen.held, *mean_changes(window, 1), movable=seen.movable)
        # The global generator, which an evaluation seeds.
        uniforms = np.random.random((len(send), 2))  # noqa: NPY002
        noise = np.random.logistic(size=len(send))  # noqa: NPY002
        scores = _SHARPNESS * send, _SHARPNESS * take, _SHARPNESS * self._cost_weight
        journeys, log_odds = race(*scores, self._routes.costs, np.full(len(send), EVERY_STATION), uniforms)
        return journeys, log_odds + noise
