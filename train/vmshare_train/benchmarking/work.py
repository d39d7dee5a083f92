"""Do one job. Its inputs and outputs travel as bytes, so workers need no shared disk."""

import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_baselines.protocol.play import Record
from vmshare_env.checks import extra
from vmshare_train.benchmarking.plan import OPTIMUM, Job
from vmshare_train.evaluation.entrants import BASELINES, load_policy
from vmshare_train.evaluation.exam import Outcome, Yardstick
from vmshare_train.storage import read_json, write, write_json

RESULT = "result.json"

Files = Mapping[str, bytes]


def work(job: Job, policy: Files, command: str) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        folder, source, exam = Path(scratch, "out"), Path(scratch, "in"), job.exam
        if job.agent == OPTIMUM:
            result = asdict(exam.yardstick())
        elif job.recipe:
            extra("vmshare_train.learning.training", "train").train(exam.scenario, job.recipe, folder, command)
            result = asdict(exam.sit(load_policy(folder, exam.scenario)))
        elif job.source:
            unpack(policy, source)
            result = asdict(exam.sit(load_policy(source, exam.scenario)))
        else:
            result = asdict(exam.sit(BASELINES[job.agent](exam.scenario, exam.seed)))
        write_json(folder / RESULT, _converted(result, np.ndarray, np.ndarray.tolist))
        return pack(folder)


def pack(folder: Path) -> Files:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def unpack(files: Files, folder: Path) -> None:
    """The result goes last: once it exists, the job is whole."""
    for name in sorted(files, key=lambda name: name == RESULT):
        write(folder / name, files[name])


def read_yardstick(folder: Path) -> Yardstick:
    return Yardstick(**_converted(read_json(folder / RESULT, "optimum"), list, np.array))


def read_outcome(folder: Path) -> Outcome:
    data = read_json(folder / RESULT, "record")
    return Outcome(Record(**_converted(data.pop("record"), list, np.array)), **data)


def _converted(data: Any, kind: type, convert: Any) -> Any:
    if isinstance(data, dict):
        return {key: _converted(value, kind, convert) for key, value in data.items()}
    return convert(data) if isinstance(data, kind) else data
