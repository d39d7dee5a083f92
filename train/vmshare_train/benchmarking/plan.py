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

LEARNERS = {"ppo": ("ppo", "station"), "ppo-mlp": ("ppo", "mlp"), "a2c": ("a2c", "mlp"), "dqn": ("dqn", "mlp")}
OPTIMUM, TRANSFER = "optimum", "ppo-transfer"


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
        self.seeds, self._transfer_from = whole("seeds", seeds, 0), transfer_from
        self.jobs: list[Job] = []
        for name, exam in self.exams.items():
            self.jobs += [Job(name, agent, self._key(name, agent), exam) for agent in (OPTIMUM, *BASELINES)]
            for agent in dict.fromkeys(learners):
                recipes = [Recipe.build(exam.scenario, *LEARNERS[agent], seed + i, hyper) for i in range(self.seeds)]
                self.jobs += [Job(name, agent, self._key(name, f"{agent}-{one.seed}"), exam, one) for one in recipes]
        if transfer_from is not None:
            known("scenario to transfer from", [transfer_from], self.exams)
            self.jobs += self._transfers(transfer_from)

    def settings(self) -> dict[str, Any]:
        """All that decides a job's result. More seeds only add jobs, so their number is left out."""
        recipes = {
            f"{job.scenario}, {job.agent}": asdict(job.recipe) | {"seed": None} for job in self.jobs if job.recipe
        }
        return {
            "vmshare": metadata.version("vmshare"),
            "scenarios": [{"name": name, **describe(exam.scenario)} for name, exam in self.exams.items()],
            "episodes": [exam.episodes for exam in self.exams.values()],
            "seed": [exam.seed for exam in self.exams.values()],
            "training": recipes,
            "transfer": self._transfer_from,
        }

    def _transfers(self, origin: str) -> list[Job]:
        sources = [job for job in self.jobs if (job.scenario, job.agent) == (origin, "ppo")]
        return [
            Job(name, TRANSFER, self._key(name, f"{TRANSFER}-{i}"), exam, source=source)
            for name, exam in self.exams.items()
            if name != origin and exam.scenario.lookahead == self.exams[origin].scenario.lookahead
            for i, source in enumerate(sources)
        ]

    def _key(self, scenario: str, job: str) -> str:
        safe_name = re.sub(r"[^A-Za-z0-9.-]+", "_", scenario)[:60]
        return f"{list(self.exams).index(scenario) + 1}-{safe_name}/{job}"
