"""Do one job. Its inputs and outputs travel as bytes, so workers need no shared disk."""

import pickle
import tempfile
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vmshare_env.checks import needs_extra
from vmshare_train.benchmarking.plan import OPTIMUM, Job
from vmshare_train.benchmarking.user_code import is_bad_input
from vmshare_train.evaluation.outcomes import OptimalReturns, Outcome
from vmshare_train.io.sharing import shareable
from vmshare_train.io.storage import read_json, write, write_json
from vmshare_train.learning.shipped import load_policy

RESULT = "result.json"
ERROR = "error.txt"
_OTHER_RESULTS = "transfers.json"

Files = Mapping[str, bytes]


def work_on_pickled(job: bytes, policy: Files, command: str) -> Files:
    return work(pickle.loads(job), policy, command)


def work(job: Job, policy: Files, command: str) -> Files:
    """Do the job, and return its files. If it fails, an error file replaces the result, beside any trained model."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "in")
        folder = Path(scratch, "out")
        unpack(policy, source)
        try:
            write_json(folder / RESULT, shareable(_result(job, source, folder, command).to_json()))
        except (Exception, SystemExit) as error:
            # A learner's error always gets a traceback: if it is installed, its code looks like a library's.
            is_plain = is_bad_input(error) and not job.learner
            write(folder / ERROR, shareable(f"{error}\n" if is_plain else traceback.format_exc()))
        return pack(folder)


def _result(job: Job, source: Path, folder: Path, command: str) -> OptimalReturns | Outcome:
    if job.agent == OPTIMUM:
        return job.eval_set.optimal_returns()
    if job.learner:
        eval_sets = [job.eval_set, *job.other_sets.values()]
        outcome, *others = job.learner.train_and_test(job.trains_on, eval_sets, job.seed, folder)
        if others:
            by_scenario = dict(zip(job.other_sets, map(Outcome.to_json, others), strict=True))
            write_json(folder / _OTHER_RESULTS, {"by_scenario": shareable(by_scenario)})
        return outcome
    if job.source and job.source.learner:
        return Outcome.from_json(read_json(source / _OTHER_RESULTS)["by_scenario"][job.scenario])
    if job.policy:
        return job.eval_set.evaluate(job.policy.agent, env_stack=job.policy.env_stack)
    if job.recipe or job.source:
        return job.eval_set.evaluate(_stored_policy(job, source, folder, command))
    return job.eval_set.baseline(job.agent)


def _stored_policy(job: Job, source: Path, folder: Path, command: str) -> Any:
    """Train the job's agent into `folder`, or load it from `source`."""
    scenario = job.eval_set.scenario
    if job.recipe:
        with needs_extra("train"):
            from vmshare_train.learning.training import train

        train(job.trains_on[0], job.recipe, folder, command)
        return load_policy(folder, scenario)
    return load_policy(source, scenario)


def pack(folder: Path) -> Files:
    """The content of each file under `folder`, by its relative path."""
    files = {}
    for path in folder.rglob("*"):
        if path.is_file():
            name = path.relative_to(folder).as_posix()
            files[name] = path.read_bytes()
    return files


def unpack(files: Files, folder: Path) -> None:
    """Write the files into `folder`. The result goes last, because it marks the job as done."""
    for name in sorted(files, key=lambda name: name == RESULT):
        write(folder / name, files[name])
