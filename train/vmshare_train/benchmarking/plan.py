"""What a benchmark runs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

from vmshare_env.checks import known, whole
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.exam import Exam
from vmshare_train.learning.recipe import Recipe, describe

# Each learner's algorithm and network.
LEARNERS = {"ppo": ("ppo", "station"), "ppo-mlp": ("ppo", "mlp"), "a2c": ("a2c", "mlp"), "dqn": ("dqn", "mlp")}
OPTIMUM = "optimum"
TRANSFER = "ppo-transfer"


@dataclass(frozen=True)
class Job:
    """Solve the optimum, tune and test a baseline, train and test a `recipe`, or test the policy of a `source`."""

    scenario: str
    agent: str
    key: str
    exam: Exam
    recipe: Recipe | None = None
    source: "Job | None" = None


class Plan:
    """Training seeds count up from `seed`. `transfer_from` names a scenario whose ppo also plays the others."""

    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        learners: Sequence[str],
        seeds: int,
        hyper: Mapping[str, Any],
        episodes: int | None,
        seed: int,
        transfer_from: str | None = None,
    ) -> None:
        known("agent", learners, LEARNERS)
        self.exams = {name: Exam(scenario, episodes, seed) for name, scenario in scenarios.items()}
        self.seeds = whole("seeds", seeds, 0)
        self._transfer_from = transfer_from
        self.jobs: list[Job] = []
        for name, exam in self.exams.items():
            for agent in OPTIMUM, *BASELINES:
                self.jobs.append(Job(name, agent, self._key(name, agent), exam))
            for agent in dict.fromkeys(learners):
                algorithm, network = LEARNERS[agent]
                for training_seed in range(seed, seed + self.seeds):
                    recipe = Recipe.build(exam.scenario, algorithm, network, training_seed, hyper)
                    key = self._key(name, f"{agent}-{recipe.seed}")
                    self.jobs.append(Job(name, agent, key, exam, recipe))
        if transfer_from is not None:
            known("scenario to transfer from", [transfer_from], self.exams)
            self.jobs += self._transfers(transfer_from)

    def settings(self) -> dict[str, Any]:
        """All that decides a job's result. More seeds only add jobs, so their number is left out."""
        recipes = {}
        for job in self.jobs:
            if job.recipe:
                recipes[f"{job.scenario}, {job.agent}"] = asdict(job.recipe) | {"seed": None}
        return {
            "vmshare": metadata.version("vmshare"),
            "scenarios": [{"name": name, **describe(exam.scenario)} for name, exam in self.exams.items()],
            "episodes": [exam.episodes for exam in self.exams.values()],
            "seed": [exam.seed for exam in self.exams.values()],
            "training": recipes,
            "transfer": self._transfer_from,
        }

    def _transfers(self, origin: str) -> list[Job]:
        sources = [job for job in self.jobs if job.scenario == origin and job.agent == "ppo"]
        lookahead = self.exams[origin].scenario.lookahead
        jobs = []
        for name, exam in self.exams.items():
            # A policy can read only the lookahead that it was trained with.
            if name == origin or exam.scenario.lookahead != lookahead:
                continue
            for index, source in enumerate(sources):
                key = self._key(name, f"{TRANSFER}-{index}")
                jobs.append(Job(name, TRANSFER, key, exam, source=source))
        return jobs

    def _key(self, scenario: str, job: str) -> str:
        safe_name = re.sub(r"[^A-Za-z0-9.-]+", "_", scenario)[:60]
        number = list(self.exams).index(scenario) + 1
        return f"{number}-{safe_name}/{job}"
