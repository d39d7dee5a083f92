"""The training within `vmshare train` and `compare`, and its resumption after an interrupt."""

import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from vmshare_env.checks import needs_extra
from vmshare_env.model.scenario import Scenario
from vmshare_train.api.compare import FILES
from vmshare_train.benchmarking.work import pack
from vmshare_train.evaluation.labels import DEFAULT_LEARNER
from vmshare_train.io.locks import LOCK, locked, refuse_overwrite
from vmshare_train.io.progress import progress
from vmshare_train.io.scenario_record import describe
from vmshare_train.learning.memory import check_training_fits
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import RESUMED, SETTINGS, WEIGHTS, Run

RUN_FILES = (SETTINGS, WEIGHTS)

_UNFINISHED_FOLDER = "ppo-unfinished"


@dataclass(frozen=True)
class TrainingJob:
    """A training run that a command asks for. It is checked when made, before any slow work."""

    scenario: Scenario
    recipe: Recipe
    command: str

    def __post_init__(self) -> None:
        self.recipe.check()
        check_training_fits(self.recipe, self.scenario)

    def run(self, folder: Path, resume: bool) -> None:
        with needs_extra("train"):
            from vmshare_train.learning.training import train

        with progress("Training", self.recipe.hyper["steps"]) as advance:
            train(self.scenario, self.recipe, folder, self.command, resume, advance)

    def was_interrupted_in(self, out: Path) -> bool:
        """Whether this very command left a policy in `out`, and no report."""
        stored = None if _has_report(out) else self._stored_in(out / DEFAULT_LEARNER)
        return stored is not None and stored.command.partition(RESUMED)[0] == self.command

    def for_comparison(self, out: Path, overwrite: bool, report: Callable[[Path, Mapping[str, bytes]], None]) -> None:
        """Train or resume. Then call `report` with the run's folder, and the files to write together with its own."""
        if not _has_report(out):
            with locked(out / DEFAULT_LEARNER) as folder, resume_hint(folder, "the same command"):
                self._complete(folder, overwrite)
                report(folder, {})
            return
        # An earlier report keeps its policy until both are replaced.
        folder = out / _UNFINISHED_FOLDER
        with locked(out / DEFAULT_LEARNER), locked(folder), resume_hint(folder, "the same command"):
            self._complete(folder, overwrite)
            report(folder, {f"{DEFAULT_LEARNER}/{name}": data for name, data in pack(folder).items() if name != LOCK})
        shutil.rmtree(folder)

    def _complete(self, folder: Path, overwrite: bool) -> None:
        """Train in `folder` up to the recipe's steps, resuming a run of the same recipe if one is there."""
        stored = self._stored_in(folder)
        if stored is None:
            refuse_overwrite(folder, RUN_FILES, overwrite)
        else:
            print(f"Going on from the policy in {folder}, which has trained for {stored.steps:,} steps.", flush=True)
        if stored is None or stored.steps < self.recipe.hyper["steps"]:
            self.run(folder, resume=stored is not None)

    def _stored_in(self, folder: Path) -> Run | None:
        """The run in `folder`, if it has this job's scenario and recipe."""
        try:
            stored = Run.read(folder)
        except (OSError, ValueError):
            return None
        asked = describe(stored.as_made(self.scenario))
        is_same_market = all(stored.scenario[key] == asked[key] for key in ("id", "settings"))
        return stored if is_same_market and stored.recipe == self.recipe else None


@contextmanager
def resume_hint(folder: Path, again: str) -> Iterator[None]:
    """If the block is interrupted after a checkpoint, say that the command `again` resumes it."""
    try:
        yield
    except KeyboardInterrupt:
        if (folder / SETTINGS).exists():
            print(f"Interrupted. The policy so far is in {folder}. To go on, run {again}.", file=sys.stderr)
        raise


def _has_report(out: Path) -> bool:
    return any((out / name).exists() for name in FILES)
