"""A benchmark's jobs, and the folder that holds its settings, their results and its earlier reports."""

import json
import pickle
import re
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NotRequired, cast

import gymnasium as gym
import numpy as np
from typing_extensions import TypedDict

from vmshare_baselines.protocol import Purpose
from vmshare_env import MixedMarkets, Scenario
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import OptimalReturns, Outcome
from vmshare_train.evaluate.pipeline import OPTIMUM, Job, Result
from vmshare_train.evaluate.result_types import TrainingFacts
from vmshare_train.learn.recipe import DEFAULT_LEARNER, Recipe
from vmshare_train.learn.shipped import load_policy
from vmshare_train.play.loading import load_agent
from vmshare_train.play.training import is_sb3_model
from vmshare_train.play.wrapped import Wrapped
from vmshare_train.store.files import (
    contents,
    is_empty,
    json_text,
    read_json,
    reporting_damage_in,
    shareable,
    validated,
    versions,
    write,
    write_all_or_none,
    write_json,
)
from vmshare_train.store.identity import ScenarioRecord, describe
from vmshare_train.store.migration import is_same_market
from vmshare_train.store.pickles import stored_pickle
from vmshare_train.store.process import seeded_generators

_OTHER_OUTCOMES = "transfers.json"


@dataclass(frozen=True, eq=False)
class RecipeJob(Job):
    """Trains a built-in learner on `origin`, and plays it."""

    recipe: Recipe
    origin: Scenario
    command: str

    def play_in(self, folder: Path, source: Path) -> Outcome:
        from vmshare_train.learn.training import train  # needs torch

        train(self.origin, self.recipe, folder, self.command)
        return self.eval_set.evaluate(load_policy(folder, self.eval_set.scenario))


@dataclass(frozen=True, eq=False)
class LearnerJob(Job):
    """Trains a user's learner on `origins`, and plays the agent that it returns.

    Attributes:
        code: the pickled function `train(env, seed)`, so that each job starts from the same state.
        seed: the learner's.
        sample: whether its agent samples actions, instead of taking the likeliest.
        origins: the markets that it trains on.
        other_sets: further markets to play, by name. A user's agent may not survive pickling for other jobs to play.
    """

    code: bytes
    seed: int
    sample: bool
    origins: Sequence[Scenario]
    other_sets: Mapping[str, EvaluationSet]

    def play_in(self, folder: Path, source: Path) -> Outcome:
        function = pickle.loads(self.code)
        env, counter = _counted_env([Purpose.TRAIN.scenario(scenario) for scenario in self.origins])
        env.reset(seed=Purpose.TRAIN.seed(self.seed))  # for a learner that does not seed it
        with seeded_generators(self.seed):
            began = time.perf_counter()
            agent = function(env, self.seed)
            seconds = time.perf_counter() - began
        counter.remove()
        if agent is None:
            raise ValueError("the learner returned None: it must return the agent that it trained")

        model = agent
        while isinstance(model, Wrapped):
            model = model.agent
        caveats = _save_model(model, folder) if is_sb3_model(model) else _save_agent(agent, folder)
        # One that took no step in `env` may have trained in environments of its own.
        steps = int(model.num_timesteps) if hasattr(model, "num_timesteps") else counter.calls or None
        measured = cast(TrainingFacts, {"steps": steps, "seconds": seconds, "curve": []})
        if self.sample:
            agent = Wrapped(agent, deterministic=False)

        def outcome_on(eval_set: EvaluationSet) -> Outcome:
            outcome = eval_set.evaluate(load_agent(agent, eval_set.scenario, eval_set.seed))
            outcome.caveats += caveats
            return replace(outcome, training=outcome.training or measured)

        own = outcome_on(self.eval_set)
        if others := {name: outcome_on(eval_set).to_json() for name, eval_set in self.other_sets.items()}:
            write_json(folder / _OTHER_OUTCOMES, {"by_scenario": shareable(others)})
        return own


class TransferJob(Job):
    """Plays the policy that its source has trained, or fetches the outcome where the source has played it."""

    def play_in(self, folder: Path, source: Path) -> Outcome:
        if isinstance(self.source, LearnerJob):
            return Outcome.from_json(read_json(source / _OTHER_OUTCOMES)["by_scenario"][self.market])
        return self.eval_set.evaluate(load_policy(source, self.eval_set.scenario))


class _CallCounter:
    """Counts the calls of an object's `step`, until it is removed."""

    def __init__(self, stepped: Any) -> None:
        self._stepped = stepped
        self._step = stepped.step
        self.calls = 0
        stepped.step = self

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self._step(*arguments)

    def remove(self) -> None:
        del self._stepped.step


def _counted_env(scenarios: Sequence[Scenario]) -> tuple[gym.Env[Any, Any], _CallCounter]:
    """An environment of the scenarios, and a counter of its steps. A counting wrapper would be copied into the test."""
    first, *others = scenarios
    env = MixedMarkets(scenarios) if others else gym.make(first.preset, **first.settings)
    return env, _CallCounter(env if others else env.get_wrapper_attr("markets"))


def _save_model(model: Any, folder: Path) -> list[str]:
    """Save a Stable-Baselines3 model. A failure only returns a caveat, since the score is still valid."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        model.save(folder / "model.zip")
        if normalizer := model.get_vec_normalize_env():
            normalizer.save(folder / "vecnormalize.pkl")
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        (folder / "model.zip").unlink(missing_ok=True)
        return [f"Its model could not be stored: {error}"]
    return []


def _save_agent(agent: Any, folder: Path) -> list[str]:
    """Likewise, pickle any other agent."""
    try:
        data = stored_pickle(agent)
    except Exception as error:  # an object's own pickling may fail in any way
        return [f"It could not be stored: {error}"]
    write(folder / "agent.pkl", data)
    return []


SETTINGS = "benchmark.json"
RESULT = "result.json"
ERROR = "error.txt"


class _NamedScenario(ScenarioRecord):
    name: str


class _Settings(TypedDict):
    """benchmark.json: all that decides a job's result and is not in its key."""

    vmshare: str
    scenarios: list[_NamedScenario]
    episodes: list[int]  # by scenario, as is `seed`
    seed: list[int]
    training: dict[str, dict[str, Any]]  # by scenario and built-in learner: the recipe, without a seed
    transfer: str | None  # what identifies the markets of `transfer_from`
    versions: list[dict[str, str]]  # those that have done jobs
    reported: list[str]  # the jobs of the last report
    written: list[str]  # its files
    default: str  # the name of the default learner
    behaviour: NotRequired[dict[str, str]]  # for scenarios without a key: a digest of what the user's functions gave


class BenchmarkFolder:
    """A folder that is locked, and that holds a benchmark or nothing.

    Attributes:
        path: where it is.
        settings: what it holds. Those of a new benchmark are empty until `begin`.
        default_learner: the name of its default learner.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._keys: list[str] = []
        self.settings: _Settings = {
            "vmshare": versions()["vmshare"],
            "scenarios": [],
            "episodes": [],
            "seed": [],
            "training": {},
            "transfer": None,
            "versions": [],
            "reported": [],
            "written": [],
            "default": DEFAULT_LEARNER,
        }
        if (path / SETTINGS).exists():
            self.settings = _read_settings(path / SETTINGS)
        elif not is_empty(path):
            raise FileExistsError(f"{path} is not empty and holds no benchmark: choose another --out")
        self.default_learner = self.settings["default"]

    def stored(self, market: str) -> tuple[ScenarioRecord | None, int | None]:
        """The market's description and its episodes, if it is stored."""
        by_market = zip(self.settings["scenarios"], self.settings["episodes"], strict=True)
        return next(((record, episodes) for record, episodes in by_market if record["name"] == market), (None, None))

    def recipe(self, market: str, agent: str) -> Recipe | None:
        stored = self.settings["training"].get(f"{market}, {agent}")
        return Recipe.from_json(stored | {"seed": 0}) if stored else None

    def of(self, job: Job) -> Path:
        return self.path / "jobs" / self._key(job)

    def is_done(self, job: Job) -> bool:
        return (self.of(job) / RESULT).exists()

    def result(self, job: Job) -> Result:
        path = self.of(job) / RESULT
        kind = OptimalReturns if job.agent == OPTIMUM else Outcome
        try:
            data: Any = read_json(path)
            with reporting_damage_in(path):
                return kind.checked(data, job.eval_set.scenario, job.eval_set.episodes)
        except ValueError as error:
            raise ValueError(f"{error}. Delete it, and its job is done again") from None

    def begin(self, jobs: Sequence[Job], transfer: Sequence[str]) -> dict[Job, Result]:
        """Take on these settings unless they conflict, and return the results of the jobs that are done.

        `transfer` has the labels that the markets of `transfer_from` may be stored under, today's first.
        """
        settings = self.settings
        if not settings["scenarios"]:
            for name, eval_set in _markets(jobs).items():
                settings["scenarios"].append({"name": name, **describe(eval_set.scenario)})
                settings["episodes"].append(eval_set.episodes)
                settings["seed"].append(eval_set.seed)
        elif conflicts := self._conflicts(jobs, transfer):
            raise ValueError(
                f"{self.path} holds a benchmark with other settings ({', '.join(conflicts)}): "
                f"{'; '.join(conflicts.values())}. Choose another --out"
            )
        self._keys = [self._key(job) for job in jobs]
        done = {job: self.result(job) for job in jobs if self.is_done(job)}  # damage is found before the work
        settings["training"] = _recipes(jobs) | settings["training"]
        settings["transfer"] = settings["transfer"] or next(iter(transfer), None)
        if len(done) < len(jobs) and versions() not in settings["versions"]:
            settings["versions"].append(versions())
        return done

    def write_settings(self) -> None:
        # Unlike `write_json`, this leaves no temporary file after a kill, which would make the folder look foreign.
        write_all_or_none(self.path, {SETTINGS: json_text(self.settings)})

    def caveats(self) -> list[str]:
        ours = dict.fromkeys(used["vmshare"] for used in self.settings["versions"])
        return [f"The jobs were done by several versions of VMShare: {', '.join(ours)}."] if len(ours) > 1 else []

    def write_report(self, files: Mapping[str, bytes]) -> Path | None:
        """Replace the report. If other jobs' results or a user's file would be lost, keep them, and return where."""
        kept = None
        earlier = {}
        has_others = (self.path / "results.json").exists() and not set(self.settings["reported"]) <= set(self._keys)
        if has_others or any((self.path / name).exists() for name in files.keys() - self.settings["written"]):
            kept = (
                self.path / "earlier" / next(n for n in map(str, count(1)) if not (self.path / "earlier" / n).exists())
            )
            report = [path for path in contents(self.path) if path.is_file() and path.name != SETTINGS]
            earlier = {f"earlier/{kept.name}/{path.name}": path.read_bytes() for path in report}
        self.settings["reported"] = self._keys
        self.settings["written"] = sorted({*self.settings["written"], *files})
        write_all_or_none(self.path, {**earlier, **files, SETTINGS: json_text(self.settings)})
        return kept

    def _key(self, job: Job) -> str:
        number = [record["name"] for record in self.settings["scenarios"]].index(job.market) + 1
        return f"{number}-{safe_name(job.market)}/{job.key}"

    def _conflicts(self, jobs: Sequence[Job], transfer: Collection[str]) -> dict[str, str]:
        """What differs, by the setting's name."""
        settings = self.settings
        names = [record["name"] for record in settings["scenarios"]]
        markets = _markets(jobs)
        if names != list(markets):
            return {"scenarios": f"it has {', '.join(names)}"}
        conflicts = {}
        for name, stored in ("episodes", settings["episodes"]), ("seed", settings["seed"]):
            if stored != [getattr(eval_set, name) for eval_set in markets.values()]:
                conflicts[name] = f"it has {name}={stored[0]}"
        for record, (name, eval_set) in zip(settings["scenarios"], markets.items(), strict=True):
            scenario, stay = eval_set.scenario, Job(name, "stay", "stay", eval_set, None)
            if not is_same_market(record, scenario) or not (conflicts or "key" in record or self._gives_same(stay)):
                functions = ", or its demand or auction function now gives other results" * scenario.has_user_code
                conflicts["scenarios"] = f"its {stay.market} has other settings, data or code{functions}"
        for name, recipe in _recipes(jobs).items():
            old = _flat(settings["training"].get(name, recipe))
            for option, value in _flat(recipe).items():
                if old.get(option) != value:
                    conflicts["training"] = f"its {name} has {option}={old.get(option)}, not {value}"
        if transfer and settings["transfer"] not in (None, *transfer):
            conflicts["transfer"] = f"it transfers from {settings['transfer']}"
        return conflicts

    def _gives_same(self, stay: Job) -> bool:
        """Whether the user's functions give what they gave. One that reads a changed file has the same code."""
        if not stay.eval_set.scenario.has_user_code:
            return True
        if digest := self.settings.get("behaviour", {}).get(stay.market):
            return digest == stay.eval_set.scenario.refresh()
        if not self.is_done(stay):
            return not any(self.of(stay).parent.glob(f"*/{RESULT}"))
        then, now = (outcome.to_json()["record"]["revenue"] for outcome in (self.result(stay), stay.play()))
        return np.allclose(now, then, rtol=1e-9, atol=0)


def safe_name(name: str) -> str:
    """The name as part of a folder's name."""
    return re.sub(r"[^A-Za-z0-9.-]+", "_", name)[:60]


def pack(folder: Path) -> dict[str, bytes]:
    """The content of each file under `folder`, by its relative path."""
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def unpack(files: Mapping[str, bytes], folder: Path) -> None:
    """Write the files into `folder`. The result goes last, because it marks the job as done."""
    for name in sorted(files, key=lambda name: name == RESULT):
        write(folder / name, files[name])


def _read_settings(path: Path) -> _Settings:
    settings: _Settings = read_json(path)
    with reporting_damage_in(path):
        validated(_Settings, settings)
        if not len(settings["scenarios"]) == len(settings["episodes"]) == len(settings["seed"]) > 0:
            raise ValueError("episodes and seed must each have an entry for each scenario")
        if not all("vmshare" in used for used in settings["versions"]):
            raise ValueError("versions lacks that of vmshare")
        for recipe in settings["training"].values():
            Recipe.from_json(recipe | {"seed": 0})  # each job has its own
    return settings


def _markets(jobs: Sequence[Job]) -> dict[str, EvaluationSet]:
    return {job.market: job.eval_set for job in jobs}


def _recipes(jobs: Sequence[Job]) -> dict[str, dict[str, Any]]:
    trainings = (job for job in jobs if isinstance(job, RecipeJob))
    recipes = {f"{job.market}, {job.title}": asdict(job.recipe) | {"seed": None} for job in trainings}
    return json.loads(json.dumps(recipes))  # as they would be read back


def _flat(recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {"algorithm": recipe["algorithm"], "network": recipe["network"], **recipe["hyper"]}
