"""Do one job. Its inputs and outputs travel as bytes, so workers need no shared disk."""

import pickle
import tempfile
import traceback
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_baselines.protocol.play import Record
from vmshare_env.checks import needs_extra
from vmshare_train.benchmarking.plan import OPTIMUM, Job
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.exam import Outcome, Yardstick
from vmshare_train.learning.shipped import load_policy
from vmshare_train.storage import read_json, write, write_json

RESULT = "result.json"
ERROR = "error.txt"

Files = Mapping[str, bytes]


def work_on_pickled(job: bytes, policy: Files, command: str) -> Files:
    return work(pickle.loads(job), policy, command)


def work(job: Job, policy: Files, command: str) -> Files:
    """The job's files. Where it fails, its traceback takes the result's place, beside any model that it trained."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "in")
        folder = Path(scratch, "out")
        unpack(policy, source)
        try:
            result = asdict(_result(job, source, folder, command))
            write_json(folder / RESULT, _converted(result, np.ndarray, np.ndarray.tolist))
        except (Exception, SystemExit):
            write(folder / ERROR, traceback.format_exc())
        return pack(folder)


def _result(job: Job, source: Path, folder: Path, command: str) -> Yardstick | Outcome:
    if job.agent == OPTIMUM:
        return job.exam.yardstick()
    if job.learner:
        return job.learner.train_and_test(job.exam, job.seed, folder)
    if job.policy:
        return job.exam.sit(job.policy.agent)
    return job.exam.sit(_agent_for(job, source, folder, command))


def _agent_for(job: Job, source: Path, folder: Path, command: str) -> Any:
    """Train the job's agent into `folder`, load it from `source`, or tune it."""
    scenario = job.exam.scenario
    if job.recipe:
        with needs_extra("train"):
            from vmshare_train.learning.training import train

        train(scenario, job.recipe, folder, command)
        return load_policy(folder, scenario)
    if job.source:
        return load_policy(source, scenario)
    build = BASELINES[job.agent]
    return build(scenario, job.exam.seed)


def pack(folder: Path) -> Files:
    files = {}
    for path in folder.rglob("*"):
        if path.is_file():
            name = path.relative_to(folder).as_posix()
            files[name] = path.read_bytes()
    return files


def unpack(files: Files, folder: Path) -> None:
    """The result goes last: once it exists, the job is whole."""
    for name in sorted(files, key=lambda name: name == RESULT):
        write(folder / name, files[name])


def read_yardstick(folder: Path) -> Yardstick:
    data = read_json(folder / RESULT, "optimum")
    return Yardstick(**_converted(data, list, np.array))


def read_outcome(folder: Path) -> Outcome:
    data = read_json(folder / RESULT, "record")
    totals = _converted(data.pop("record"), list, np.array)
    return Outcome(Record(**totals), **data)


def _converted(data: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """`data`, with `convert` applied to each value of type `kind` in its nested dicts."""
    if isinstance(data, dict):
        return {key: _converted(value, kind, convert) for key, value in data.items()}
    return convert(data) if isinstance(data, kind) else data
