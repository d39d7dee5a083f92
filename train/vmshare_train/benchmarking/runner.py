"""Send the jobs that are not yet done through an executor, and store each result as it comes."""

import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path

from vmshare_train.benchmarking.executors import DaskCluster
from vmshare_train.benchmarking.folder import is_done, job_folder
from vmshare_train.benchmarking.plan import Job
from vmshare_train.benchmarking.user_code import pickled
from vmshare_train.benchmarking.work import ERROR, Files, pack, unpack, work, work_on_pickled


class JobsFailed(ValueError):
    """Some jobs failed. The message has many lines: the first error of each agent."""


def run_jobs(jobs: list[Job], out: Path, executor: Executor, command: str, on_done: Callable[[], None]) -> None:
    """Run the jobs and store their files in `out`. Any failures are raised together, once all jobs have ended."""
    independent = [job for job in jobs if not job.source]
    # Transfers wait for the policies that they test.
    transfers = [job for job in jobs if job.source]
    failures: list[tuple[Job, str]] = []
    for phase in independent, transfers:
        possible = [job for job in phase if not job.source or is_done(out, job.source)]
        for job, files in _finished(possible, out, executor, command):
            folder = job_folder(out, job)
            unpack(files, folder)
            if ERROR in files:
                failures.append((job, files[ERROR].decode()))
            else:
                (folder / ERROR).unlink(missing_ok=True)
                on_done()
    if failures:
        raise JobsFailed(_failure_message(failures, out))


def _finished(jobs: list[Job], out: Path, executor: Executor, command: str) -> Iterator[tuple[Job, Files]]:
    """Yield each job with its files as it ends. Policies play in this process, and the rest in the executor."""
    sent = {}
    for job in jobs:
        if not job.policy:
            source = pack(job_folder(out, job.source)) if job.source else {}
            sent[executor.submit(work_on_pickled, pickled(job), source, command)] = job
    for job in jobs:
        if job.policy:
            yield job, work(job, {}, command)
            for future in [future for future in sent if future.done()]:
                yield sent.pop(future), _files_of(future)
    while sent:
        done, _ = wait(sent, timeout=1, return_when=FIRST_COMPLETED)
        for future in done:
            yield sent.pop(future), _files_of(future)
        if not done and isinstance(executor, DaskCluster):
            executor.warn_if_no_worker(len(sent))


def _files_of(future: Future[Files]) -> Files:
    if future.cancelled():
        return {ERROR: b"The Dask scheduler was closed or lost: start another, or run without one.\n"}
    if error := future.exception():  # the worker died, or could not read the job
        return {ERROR: "".join(traceback.format_exception(error)).encode(errors="backslashreplace")}
    return future.result()


def _failure_message(failures: list[tuple[Job, str]], out: Path) -> str:
    by_agent: dict[str, str] = {}
    for job, text in failures:
        by_agent.setdefault(job.agent, f"{job.agent!r} on {job.scenario}, in {job_folder(out, job) / ERROR}:\n{text}")
    head = f"{len(failures)} job(s) failed; the rest are stored, and will not be done again.\n"
    return "\n".join([head, *by_agent.values()]).rstrip()
