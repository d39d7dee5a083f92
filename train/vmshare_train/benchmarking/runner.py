"""Send the jobs that are not yet done through an executor, and store each result as it comes."""

import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path

from vmshare_env.checks import needs_extra
from vmshare_train.benchmarking.plan import Job, Plan
from vmshare_train.benchmarking.work import RESULT, pack, unpack, work
from vmshare_train.storage import read_json, write_json

SETTINGS = "benchmark.json"


def job_folder(out: Path, job: Job) -> Path:
    return out / "jobs" / job.key


def pending_jobs(plan: Plan, out: Path) -> list[Job]:
    """Take `out` for this plan, unless it holds anything else."""
    settings = json.loads(json.dumps(plan.settings()))  # as they would be read back
    if (out / SETTINGS).exists():
        stored = read_json(out / SETTINGS)
        others = [name for name in settings if stored.get(name) != settings[name]]
        if others:
            raise ValueError(f"{out} holds a benchmark with other settings ({', '.join(others)}): choose another --out")
    elif out.exists() and any(out.iterdir()):
        raise FileExistsError(f"{out} is not empty and holds no benchmark: choose another --out")
    else:
        write_json(out / SETTINGS, settings)
    return [job for job in plan.jobs if not (job_folder(out, job) / RESULT).exists()]


def run_jobs(jobs: list[Job], out: Path, executor: Executor, command: str, on_done: Callable[[], None]) -> None:
    independent = [job for job in jobs if not job.source]
    transfers = [job for job in jobs if job.source]
    _run_wave(independent, out, executor, command, on_done)
    # Transfers wait for the policies that they test.
    _run_wave(transfers, out, executor, command, on_done)


def _run_wave(jobs: list[Job], out: Path, executor: Executor, command: str, on_done: Callable[[], None]) -> None:
    job_of = {}
    for job in jobs:
        policy = pack(job_folder(out, job.source)) if job.source else {}
        future = executor.submit(work, job, policy, command)
        job_of[future] = job
    failures = []
    for future in as_completed(job_of):
        job = job_of[future]
        if error := future.exception():
            failures.append((job, error))  # the others' results are still worth keeping
        else:
            unpack(future.result(), job_folder(out, job))
            on_done()
    if failures:
        job, error = failures[0]
        raise ValueError(f"{len(failures)} job(s) failed, first {job.key}: {error!r}; the rest are stored") from error


@contextmanager
def executor_for(scheduler: str | None, workers: int | None) -> Iterator[Executor]:
    """Local processes, or the Dask cluster at the address `scheduler`."""
    if scheduler is not None:
        with needs_extra("cluster"):
            from distributed import Client

        with Client(scheduler, timeout=10, set_as_default=False) as client:
            yield client.get_executor(pure=False)
        return
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # one core per job; new processes inherit this
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent) as executor:
        try:
            yield executor
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _end_with_parent() -> None:
    """A worker whose parent was killed would otherwise run, and then wait, for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=watch, daemon=True).start()
