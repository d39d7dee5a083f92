"""A stored run: a folder with settings as JSON and weights as safetensors. Loading one runs no code."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from typing_extensions import TypedDict

from vmshare_env import Demand, Scenario
from vmshare_env.checks import number, whole
from vmshare_env.model.presets import PRESETS
from vmshare_train.learn.recipe import Recipe
from vmshare_train.store.files import latest, read_json, reporting_damage_in, versions
from vmshare_train.store.identity import ScenarioRecord, as_recorded

SETTINGS = "run.json"
WEIGHTS = "policy.safetensors"
OPTIMIZER = "optimizer.safetensors"
RESUMED = "; resumed by "  # joins the commands of a run


class TuningCurve(TypedDict):
    """Pairs of steps trained and the mean return on so many tuning episodes, whose `tuning_key` is `key`."""

    episodes: int
    key: str
    returns: list[tuple[int, float]]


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
        tuning_curve: None if the training was too short for one, or is of an earlier release.
        trained_days: a digest of each day of a file that it trained on. None if the run does not record them.
    """

    scenario: ScenarioRecord
    recipe: Recipe
    command: str
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)
    columns: list[str] = field(default_factory=list)
    tuning_curve: TuningCurve | None = None
    trained_days: list[str] | None = None

    def __post_init__(self) -> None:
        whole("steps", self.steps)
        number("seconds", self.seconds)

    @property
    def lending_cost(self) -> float | None:
        """The fee that it trained with, if any."""
        return (PRESETS.get(self.scenario["id"], {}) | self.scenario["settings"]).get("lending_cost")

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
        return read_json(path, cls)
