"""What a benchmark runs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vmshare_env.checks import known, whole
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.adapters.loading import load_name
from vmshare_train.benchmarking.fingerprint import fingerprint
from vmshare_train.benchmarking.suites import suite_named
from vmshare_train.benchmarking.sweeps import Point, SweptSetting
from vmshare_train.benchmarking.transfer import Origins, as_stored
from vmshare_train.benchmarking.user_agents import Learner, Policy
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.io.cache import market_key
from vmshare_train.learning.recipe import Recipe

# Each built-in learner's algorithm and network.
LEARNERS: dict[str, tuple[str, str | None]] = {
    "ppo": ("ppo", None),
    "ppo-station": ("ppo", "station"),
    "ppo-mlp": ("ppo", "mlp"),
    "a2c": ("a2c", "mlp"),
    "dqn": ("dqn", "mlp"),
}
OPTIMUM = "optimum"
TRANSFER = "ppo-transfer"
SEEDS = 5

_MADE_UP = "Its recorded days are made up: the family of random markets drew them."


@dataclass(frozen=True)
class Request:
    """What the user asks for, in the terms of `benchmark`. `sample` plays their own agents sampled."""

    scenarios: Mapping[str, Scenario]
    learners: Mapping[str, Any]
    policies: Mapping[str, Any]
    seeds: int | None
    hyper: Mapping[str, Any]
    episodes: int | None
    seed: int
    transfer_from: Any = None
    sample: bool = False
    wrappers: Mapping[str, WrapperStack] = field(default_factory=dict)  # of the given environments, by scenario
    suite: str | None = None  # whose markets `scenarios` are
    sweeps: Sequence[SweptSetting] = ()
    points: Mapping[str, Point] = field(default_factory=dict)  # of the sweeps, by scenario


@dataclass(frozen=True)
class Job:
    """One unit of work, whose result is stored under its `key`.

    It trains and evaluates a `recipe` or a `learner`, or evaluates a `policy` or the one that a `source` job trained.
    With none of these, it solves the optimum, or tunes and evaluates a baseline.

    It trains on its `origins`, if it has any. A user's agent cannot be stored, so the job that trains it for a transfer
    also plays the `other_sets`, and the jobs of those scenarios only fetch their results from it.
    """

    scenario: str
    agent: str
    key: str
    eval_set: EvaluationSet
    recipe: Recipe | None = None
    source: "Job | None" = None
    learner: Learner | None = None
    policy: Policy | None = None
    seed: int = 0  # the learner's
    origins: tuple[Scenario, ...] = ()
    other_sets: Mapping[str, EvaluationSet] = field(default_factory=dict)  # by scenario

    @property
    def trains_on(self) -> tuple[Scenario, ...]:
        return self.origins or (self.eval_set.scenario,)


class BenchmarkPlan:
    """The jobs of a request. Settings that the request leaves open come from `stored`, those of its folder."""

    def __init__(self, request: Request, stored: Mapping[str, Any]) -> None:
        _check_names(request)
        self.request = request
        self.seeds = SEEDS if request.seeds is None else whole("seeds", request.seeds, 1)
        if request.seeds is not None and not request.learners:
            warnings.warn("seeds (--seeds) has no effect: there is no learner to train", stacklevel=4)
        self.origins = None if request.transfer_from is None else Origins.of(request.transfer_from, request.scenarios)
        suite = None if request.suite is None else suite_named(request.suite)
        is_held_out = suite is not None and suite.is_held_out
        learners = {name: _learner(name, given, request.sample) for name, given in request.learners.items()}
        if request.hyper and not any(isinstance(learner, str) for learner in learners.values()):
            raise ValueError(f"only built-in learners take {', '.join(request.hyper)}, and none is asked for")
        aids = [name for stack in request.wrappers.values() for name in stack.learning_aids()]
        if aids and learners:
            raise ValueError(
                f"a learner is handed the market without {aids[0]}: give env.unwrapped, and wrap it in your learner"
            )
        self._transferred = _transferred(request, learners, self.origins)
        if is_held_out:
            self._check_held_out()
        self._stored_recipes = stored.get("training", {})
        records = {record["name"]: record for record in stored.get("scenarios", [])}
        stored_episodes = dict(zip(records, stored.get("episodes", []), strict=True))
        self.eval_sets: dict[str, EvaluationSet] = {}
        for name, scenario in request.scenarios.items():
            episodes = stored_episodes.get(name) if request.episodes is None else request.episodes
            caveats = self._transfer_caveats(scenario)
            if suite:
                episodes = suite.episodes_of(name)
                caveats += [_MADE_UP] if scenario.demand.recorded_days else []
            scenario = as_stored(scenario, records.get(name))
            self.eval_sets[name] = EvaluationSet(scenario, episodes, request.seed, caveats=caveats)
        self._training_seeds = range(request.seed, request.seed + self.seeds)

        self.jobs: list[Job] = []
        for name, eval_set in self.eval_sets.items():
            for agent in OPTIMUM, *eval_set.baselines:
                self.jobs.append(Job(name, agent, self._key(name, agent), eval_set))
            for agent, learner in () if is_held_out else learners.items():
                self.jobs += [self._training(name, agent, learner, seed) for seed in self._training_seeds]
            for agent, given in request.policies.items():
                self.jobs += self._tests(name, agent, given)
        if self.origins:
            self.jobs += self._transfers(self.origins)

    def _training(
        self, scenario: str, agent: str, learner: Learner | str, seed: int, origins: tuple[Scenario, ...] = ()
    ) -> Job:
        eval_set = self.eval_sets[scenario]
        if isinstance(learner, Learner):
            key = self._key(scenario, f"{_safe(agent)}-{seed}-{learner.fingerprint}")
            return Job(scenario, agent, key, eval_set, learner=learner, seed=seed, origins=origins)
        algorithm, network = LEARNERS[learner]
        if stored := self._stored_recipes.get(recipe_name(scenario, agent)):
            recipe = Recipe(**stored).with_options(algorithm, network, seed, self.request.hyper)
        else:
            recipe = Recipe.build(
                origins[0] if origins else eval_set.scenario, algorithm, network, seed, self.request.hyper
            )
        folder = f"{agent}-{seed}" if agent == learner else f"{_safe(agent)}-{seed}-{fingerprint(agent)}"
        return Job(scenario, agent, self._key(scenario, folder), eval_set, recipe, origins=origins)

    def _tests(self, scenario: str, agent: str, given: Any) -> list[Job]:
        eval_set = self.eval_sets[scenario]
        seeds = list(given) if isinstance(given, list | tuple) else [given]
        if not seeds:
            raise ValueError(f"the policy {agent!r} is an empty list")
        jobs = []
        for index, one in enumerate(seeds):
            policy = Policy.of(agent, one, eval_set.scenario, eval_set.seed, self.request.wrappers.get(scenario))
            key = self._key(scenario, f"{_safe(agent)}-{index}-{policy.fingerprint}")
            jobs.append(Job(scenario, agent, key, eval_set, policy=policy))
        return jobs

    def _transfers(self, origins: Origins) -> list[Job]:
        """The jobs in which agents that were trained on `origins` play the benchmark's other scenarios."""
        jobs = []
        for agent, learner in self._transferred.items():
            targets = [
                name
                for name, scenario in self.request.scenarios.items()
                if name != origins.name and not _obstacle(learner, origins, scenario)
            ]
            for seed in self._training_seeds if targets else ():
                if isinstance(learner, Learner):
                    jobs += self._learner_transfers(agent, learner, seed, origins, targets)
                else:
                    jobs += self._built_in_transfers(learner, seed, origins, targets)
        if not jobs:
            lacking = 'a learner of your own, or one scenario and the built-in learner, named "ppo"'
            if self._transferred:
                lacking = "another scenario that the trained agent can play"
            raise ValueError(f"transfer_from (--transfer-from) needs {lacking}")
        return jobs

    def _learner_transfers(
        self, agent: str, learner: Learner, seed: int, origins: Origins, targets: list[str]
    ) -> list[Job]:
        first, *others = targets
        source = self._training(first, agent, learner, seed, origins.scenarios)
        source = replace(source, other_sets={name: self.eval_sets[name] for name in others})
        folder = source.key.partition("/")[2]
        fetches = [Job(name, agent, self._key(name, folder), self.eval_sets[name], source=source) for name in others]
        return [source, *fetches]

    def _built_in_transfers(self, learner: str, seed: int, origins: Origins, targets: list[str]) -> list[Job]:
        jobs = []
        if origins.name is None:
            first, *targets = targets
            source = self._training(first, TRANSFER, learner, seed, origins.scenarios)
            jobs.append(source)
        else:
            source = self._training(origins.name, "ppo", learner, seed)  # which the plan has already
        for name in targets:
            key = self._key(name, f"{TRANSFER}-{self._training_seeds.index(seed)}")
            jobs.append(Job(name, TRANSFER, key, self.eval_sets[name], source=source))
        return jobs

    def _transfer_caveats(self, scenario: Scenario) -> list[str]:
        caveats = []
        for agent, learner in self._transferred.items():
            if self.origins and (obstacle := _obstacle(learner, self.origins, scenario)):
                caveats.append(f"{agent} does not play here: it was trained with {obstacle}.")
        return caveats

    def _check_held_out(self) -> None:
        """Refuse a learner that would train on one of the suite's markets."""
        request = self.request
        rule = f"no training may see the markets of {request.suite}"
        for name in request.learners:
            if _transfer_name(name) not in self._transferred:
                raise ValueError(
                    f"{rule}, so the learner {name!r} needs others in transfer_from (--transfer-from): "
                    'any number for a learner of your own, or one for the built-in "ppo"'
                )
        if self.origins:
            keys = {market_key(scenario) for scenario in self.origins.scenarios}
            if seen := [name for name, scenario in request.scenarios.items() if market_key(scenario) in keys]:
                raise ValueError(f"{rule}, but transfer_from (--transfer-from) has {', '.join(seen)}")

    def _key(self, scenario: str, job: str) -> str:
        number = list(self.eval_sets).index(scenario) + 1
        return f"{number}-{_safe(scenario)}/{job}"


def recipe_name(scenario: str, agent: str) -> str:
    return f"{scenario}, {agent}"


def _transfer_name(learner: str) -> str:
    return f"{learner}-transfer"


def _transferred(
    request: Request, learners: Mapping[str, Learner | str], origins: Origins | None
) -> dict[str, Learner | str]:
    """The learners that train on `origins`, by the names of their rows. A built-in one trains on one market."""
    transferred = {}
    for name, learner in learners.items():
        if origins and (isinstance(learner, Learner) or (name == "ppo" and len(origins.scenarios) == 1)):
            row = _transfer_name(name)
            if row in learners or row in request.policies:
                raise ValueError(f"{row!r} names both an agent and the transfer of {name!r}")
            transferred[row] = learner
    return transferred


def _obstacle(learner: Learner | str, origins: Origins, scenario: Scenario) -> str | None:
    """What keeps an agent that was trained on `origins` from playing `scenario`, if anything does."""
    if isinstance(learner, Learner):
        return None if origins.have_shape_of(scenario) else "other stations, columns or actions"
    return None if origins.scenarios[0].lookahead == scenario.lookahead else "another lookahead"


def _safe(name: str) -> str:
    """The name as part of a folder's name."""
    return re.sub(r"[^A-Za-z0-9.-]+", "_", name)[:60]


def _check_names(request: Request) -> None:
    for name in *request.learners, *request.policies:
        if name in (OPTIMUM, TRANSFER, *baselines_of(*request.scenarios.values())):
            raise ValueError(f"the agent {name!r} has the name of a built-in, which is scored without being asked for")
        if name in request.learners and name in request.policies:
            raise ValueError(f"{name!r} names both a learner and a policy")


def _learner(name: str, given: Any, sample: bool) -> Learner | str:
    """A user's learner, or the name of a built-in one."""
    if isinstance(given, str) and ":" in given:
        given = load_name(given)
    if isinstance(given, str):
        known("agent", [given], LEARNERS)
        return given
    return Learner.of(name, given, sample)
