"""A stored run: a folder with settings as JSON and weights as safetensors. Loading one runs no code."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Demand, Scenario
from vmshare_env.checks import number, whole
from vmshare_env.demand.table import COLUMNS
from vmshare_train.io import cache
from vmshare_train.io.atomic import latest
from vmshare_train.io.scenario_record import as_recorded
from vmshare_train.io.schema import OrNull, check_schema, reporting_damage_in
from vmshare_train.io.storage import read_json, versions
from vmshare_train.learning.recipe import Recipe

SETTINGS = "run.json"
WEIGHTS = "policy.safetensors"
OPTIMIZER = "optimizer.safetensors"
RESUMED = "; resumed by "  # joins the commands of a run
TUNING_SEED = 0  # picks the episodes of a tuning curve

SCENARIO = {"id": str, "settings": dict, "summary": str, "stations": int, "lookahead": int, "actions": str}
CURVE = [(float, float)]
TUNING_CURVE = OrNull({"episodes": int, "key": str, "returns": CURVE})
_SHAPE = {
    "scenario": SCENARIO,
    "recipe": dict,
    "command": str,
    "steps": int,
    "seconds": float,
    "curve": CURVE,
    "versions": {str: str},
    "columns": [str],
    "tuning_curve": TUNING_CURVE,
    "trained_days": OrNull([str]),
}


def tuning_key(scenario: Scenario, episodes: int) -> str:
    """A digest of the rules and of the first tuning episodes. It tells whether a tuning curve is of this market."""
    digest = hashlib.sha256(cache.rules_key(Purpose.TUNE.scenario(scenario)).encode())
    for episode in Purpose.TUNE.episodes(scenario, TUNING_SEED, episodes):
        for column in *(episode.users[name] for name in COLUMNS), episode.start:
            digest.update(column.tobytes())
        if scenario.own_auction:  # a function is known only by what it earns
            for _, curves in episode.blocks(scenario.vms + 1):
                digest.update(curves.tobytes())
    return digest.hexdigest()


def trained_days(demand: Demand) -> list[str]:
    """The training days' digests. A day that the file itself repeats among its held-out days tells of no leak."""
    if not demand.recorded_days:
        return []
    digests = demand.day_digests()
    training = demand.days_of("train")
    return sorted({digests[day] for day in training}.difference(np.delete(digests, training)))


@dataclass
class Run:
    """The contents of `run.json`.

    Attributes:
        scenario: the id, settings and summary of the market trained in.
        recipe: the learner and its hyperparameters.
        command: the command line that made the run.
        steps: the environment steps trained so far.
        seconds: the time that they took.
        curve: pairs of steps trained and the mean return per episode at that time, exploration included.
        versions: the version of each package used.
        columns: the observation's columns. A run that lists none had only the usual ones.
        tuning_curve: under "returns", pairs of steps trained and the mean return on "episodes" tuning episodes,
            whose `tuning_key` is "key". None if the training recorded none.
        trained_days: a digest of each day of a file that it trained on. None if the run does not record them.
    """

    scenario: dict[str, Any]
    recipe: Recipe
    command: str
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)
    columns: list[str] = field(default_factory=list)
    tuning_curve: dict[str, Any] | None = None
    trained_days: list[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Stored benchmarks find a loaded policy's job by a hash of this, from before runs recorded their days.
        return {name: value for name, value in vars(self).items() if name != "trained_days" or value is not None}

    def own_demand(self, demand: Demand) -> Demand | None:
        """The demand that it trained on, with the split and defaults of that time, if `demand` is of the same file."""
        stored = self.scenario["settings"].get("demand")
        if not (stored and demand.recorded_days) or demand.is_user_code:
            return None
        return next((one for one in (demand, demand.as_released()) if as_recorded(one.to_json()) == stored), None)

    def as_made(self, scenario: Scenario) -> Scenario:
        """`scenario` with its `own_demand`, if it has one."""
        own = self.own_demand(scenario.demand)
        return scenario if own in (None, scenario.demand) else scenario.replace(demand=own)

    def days_seen(self, demand: Demand) -> list[str] | None:
        """`trained_days`, or what `demand` tells of them if none are recorded. None if they cannot be known."""
        if self.trained_days is not None:
            return self.trained_days
        stored = self.scenario["settings"].get("demand")
        if not isinstance(stored, dict) or stored.keys().isdisjoint({"sha256", "labels"}):
            return []  # it trained on no file
        own = self.own_demand(demand)
        return trained_days(own) if own else None

    def check_held_out(self, scenario: Scenario) -> None:
        """Refuse to play as held out a day that it trained on. A split that shares the training days holds none out."""
        demand = scenario.demand
        held_out = np.setdiff1d(demand.days_of(scenario.split), demand.days_of("train"))
        if not (demand.recorded_days and len(held_out)):
            return
        if seen := np.isin(np.take(demand.day_digests(), held_out), self.days_seen(demand) or []).sum():
            raise ValueError(
                f"it trained on {seen:,} of the {len(held_out):,} days or episodes that "
                f"{demand.source or 'this file'} holds out to {scenario.split}: "
                "train it again on this file, or give one whose last days are new to it"
            )

    @classmethod
    def read(cls, folder: Path) -> "Run":
        path = latest(folder / SETTINGS)
        if not path.is_file():
            raise FileNotFoundError(f"{folder} is not a stored run: it has no {SETTINGS}")
        run = cls.from_file(path)
        with reporting_damage_in(path):
            run.recipe.check()
        return run

    @classmethod
    def from_file(cls, path: Path) -> "Run":
        """Read a run's JSON. This needs no torch, and so leaves Stable-Baselines3's hyperparameters unchecked."""
        data = read_json(path)
        with reporting_damage_in(path):
            data.setdefault("columns", [])
            data.setdefault("tuning_curve", None)
            data.setdefault("trained_days", None)
            check_schema(data, _SHAPE)
            whole("steps", data["steps"])
            number("seconds", data["seconds"])
            data["recipe"] = Recipe.from_json(data["recipe"])
        return cls(**{name: data[name] for name in cls.__annotations__})
