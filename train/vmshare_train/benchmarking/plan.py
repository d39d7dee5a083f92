"""What a benchmark runs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vmshare_env.checks import known, whole
from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.adapters.loading import load_name
from vmshare_train.benchmarking.fingerprint import fingerprint
from vmshare_train.benchmarking.user_agents import Learner, Policy
from vmshare_train.evaluation.evaluation_set import EvaluationSet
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
    transfer_from: str | None = None
    sample: bool = False
    caveats: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by scenario


@dataclass(frozen=True)
class Job:
    """One unit of work, whose result is stored under its `key`.

    It trains and evaluates a `recipe` or a `learner`, or evaluates a `policy` or the one that a `source` job trained.
    With none of these, it solves the optimum, or tunes and evaluates a baseline.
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


class BenchmarkPlan:
    """The jobs of a request. Settings that the request leaves open come from `stored`, those of its folder."""

    def __init__(self, request: Request, stored: Mapping[str, Any]) -> None:
        _check_names(request)
        self.request = request
        self.seeds = SEEDS if request.seeds is None else whole("seeds", request.seeds, 1)
        if request.seeds is not None and not request.learners:
            warnings.warn("seeds (--seeds) has no effect: there is no learner to train", stacklevel=4)
        if request.transfer_from is not None:
            known("scenario to transfer from", [request.transfer_from], request.scenarios)
        self._stored_recipes = stored.get("training", {})
        names = [scenario["name"] for scenario in stored.get("scenarios", [])]
        stored_episodes = dict(zip(names, stored.get("episodes", []), strict=True))
        self.eval_sets: dict[str, EvaluationSet] = {}
        for name, scenario in request.scenarios.items():
            episodes = stored_episodes.get(name) if request.episodes is None else request.episodes
            caveats = list(request.caveats.get(name, ()))
            if not self._can_transfer_to(name):
                caveats.append(f"{TRANSFER} does not play here: it was trained with another lookahead.")
            self.eval_sets[name] = EvaluationSet(scenario, episodes, request.seed, caveats=caveats)
        learners = {name: _learner(name, given, request.sample) for name, given in request.learners.items()}
        if request.hyper and not any(isinstance(learner, str) for learner in learners.values()):
            raise ValueError(f"only built-in learners take {', '.join(request.hyper)}, and none is asked for")

        self.jobs: list[Job] = []
        for name, eval_set in self.eval_sets.items():
            for agent in OPTIMUM, *eval_set.baselines:
                self.jobs.append(Job(name, agent, self._key(name, agent), eval_set))
            for agent, learner in learners.items():
                for seed in range(eval_set.seed, eval_set.seed + self.seeds):
                    self.jobs.append(self._training(name, agent, learner, seed))
            for agent, given in request.policies.items():
                self.jobs += self._tests(name, agent, given)
        if request.transfer_from is not None:
            self.jobs += self._transfers(request.transfer_from)

    def _training(self, scenario: str, agent: str, learner: Learner | str, seed: int) -> Job:
        eval_set = self.eval_sets[scenario]
        if isinstance(learner, Learner):
            key = self._key(scenario, f"{_safe(agent)}-{seed}-{learner.fingerprint}")
            return Job(scenario, agent, key, eval_set, learner=learner, seed=seed)
        algorithm, network = LEARNERS[learner]
        if stored := self._stored_recipes.get(recipe_name(scenario, agent)):
            recipe = Recipe(**stored).with_options(algorithm, network, seed, self.request.hyper)
        else:
            recipe = Recipe.build(eval_set.scenario, algorithm, network, seed, self.request.hyper)
        folder = f"{agent}-{seed}" if agent == learner else f"{_safe(agent)}-{seed}-{fingerprint(agent)}"
        return Job(scenario, agent, self._key(scenario, folder), eval_set, recipe)

    def _tests(self, scenario: str, agent: str, given: Any) -> list[Job]:
        eval_set = self.eval_sets[scenario]
        seeds = list(given) if isinstance(given, list | tuple) else [given]
        if not seeds:
            raise ValueError(f"the policy {agent!r} is an empty list")
        jobs = []
        for index, one in enumerate(seeds):
            policy = Policy.of(agent, one, eval_set.scenario, eval_set.seed)
            key = self._key(scenario, f"{_safe(agent)}-{index}-{policy.fingerprint}")
            jobs.append(Job(scenario, agent, key, eval_set, policy=policy))
        return jobs

    def _transfers(self, origin: str) -> list[Job]:
        """Jobs that evaluate the policies trained on `origin` on the other scenarios."""
        sources = [job for job in self.jobs if job.scenario == origin and job.agent == "ppo" and job.recipe]
        jobs = []
        for name, eval_set in self.eval_sets.items():
            if name == origin or not self._can_transfer_to(name):
                continue
            for index, source in enumerate(sources):
                key = self._key(name, f"{TRANSFER}-{index}")
                jobs.append(Job(name, TRANSFER, key, eval_set, source=source))
        if not jobs:
            lacking = "another scenario with the same lookahead" if sources else 'the built-in learner, named "ppo"'
            warnings.warn(f"transfer_from (--transfer-from) has no effect: it needs {lacking}", stacklevel=5)
        return jobs

    def _can_transfer_to(self, scenario: str) -> bool:
        """A policy can read only the lookahead that it was trained with."""
        scenarios = self.request.scenarios
        origin = self.request.transfer_from
        return origin is None or scenarios[origin].lookahead == scenarios[scenario].lookahead

    def _key(self, scenario: str, job: str) -> str:
        number = list(self.eval_sets).index(scenario) + 1
        return f"{number}-{_safe(scenario)}/{job}"


def recipe_name(scenario: str, agent: str) -> str:
    return f"{scenario}, {agent}"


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
