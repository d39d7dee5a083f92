"""Run a benchmark's jobs in loky's processes or on a Dask cluster, and store each result as it comes.

A job's inputs and outputs travel as bytes, so workers need no shared disk.
"""

import multiprocessing
import os
import pickle
import socket
import tempfile
import traceback
import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from types import FrameType, FunctionType
from typing import Any

import loky

from vmshare_env.checks import needs_extra
from vmshare_train.evaluate.folder import ERROR, RESULT, BenchmarkFolder, LearnerJob, RecipeJob, pack, unpack
from vmshare_train.evaluate.pipeline import Job, ReadyJob, Result
from vmshare_train.play.loading import NAMED_PACKAGES
from vmshare_train.store.files import shareable, write, write_json
from vmshare_train.store.fingerprint import OUR_PACKAGES, is_users_file, is_users_module
from vmshare_train.store.pickles import pickled
from vmshare_train.store.process import single_worker
from vmshare_train.store.terminal import progress


def is_bad_input(error: BaseException) -> bool:
    """Whether the error's message is enough to show. One that came through the user's code needs its traceback."""
    return isinstance(error, ValueError | OSError | ModuleNotFoundError | MemoryError) and not _is_users_error(error)


def _is_users_error(error: BaseException) -> bool:
    if any(_is_users_frame(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        return True
    return error.__cause__ is not None and _is_users_error(error.__cause__)


def _is_users_frame(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    if package in OUR_PACKAGES:
        return False
    # A script's or a notebook's code may have come in a pickle, without its file.
    return package in ("__main__", "<run_path>", *NAMED_PACKAGES) or is_users_file(frame.f_code.co_filename)


def allow_subprocesses() -> None:
    """Let this worker's next job start processes of its own, as it could outside a worker."""
    multiprocessing.set_start_method(None, force=True)  # loky, Dask or the last job has set its own
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may have no children
    ForkingPickler.reducer_override = _users_code_by_value  # type: ignore[method-assign, assignment]


def _users_code_by_value(pickler: ForkingPickler, value: Any) -> Any:
    """A user's function or class came with the job, so no process can find it by its name."""
    if isinstance(value, FunctionType | type) and is_users_module(value.__module__):
        return pickle.loads, (pickled(value),)
    return NotImplemented


GRACE_SECONDS = 5  # in which Dask starts a worker, or replaces one that died

Files = Mapping[str, bytes]


class JobsFailed(ValueError):
    """Some jobs failed. The message has many lines: the first error of each agent."""


@dataclass(frozen=True)
class FolderRunner:
    """Runs the jobs that `folder` lacks. `transfer` is as its `begin` takes it, and the rest as `benchmark` does."""

    folder: BenchmarkFolder
    transfer: Sequence[str]
    scheduler: str | None
    workers: int | None
    quiet: bool

    def __call__(self, jobs: Sequence[Job]) -> dict[Job, Result]:
        done = self.folder.begin(jobs, self.transfer)
        pending = [job for job in jobs if job not in done]
        for job in pending:
            if isinstance(job, RecipeJob):
                job.recipe.check(None if self.scheduler else job.origin)  # a cluster's machines may be larger
        self.folder.write_settings()
        if not self.quiet:
            print(f"{len(done)} of {len(jobs)} jobs are done already.", flush=True)
        if pending and (failures := self._run(pending)):
            first = {job.title: (self.folder.of(job) / ERROR, text) for job, text in reversed(failures)}
            head = f"{len(failures)} job(s) failed; the rest are stored, and will not be done again.\n"
            errors = [f"{agent!r}, in {path}:\n{text}" for agent, (path, text) in first.items()]
            raise JobsFailed("\n".join([head, *errors]).rstrip())
        return done | {job: self.folder.result(job) for job in pending}

    def _run(self, jobs: Sequence[Job]) -> list[tuple[Job, str]]:
        """Run the jobs and store their files. Return those that failed, with their errors."""
        folder = self.folder
        failures = []
        idle: list[Executor] = []
        with ExitStack() as stack:
            client = None
            if self.scheduler is not None:
                with needs_extra("cluster"):
                    from distributed import Client

                client = stack.enter_context(Client(self.scheduler, timeout=10, set_as_default=False))
            advance = stack.enter_context(progress("Jobs", len(jobs), self.quiet))
            width = len(jobs) if client else self.workers or loky.cpu_count()
            # Transfers wait for the policies that they play.
            for phase in [job for job in jobs if not job.source], [job for job in jobs if job.source]:
                possible = [job for job in phase if not job.source or folder.is_done(job.source)]
                for job, files in _finished(possible, folder, client, width, idle, stack):
                    unpack(files, folder.of(job))
                    if ERROR in files:
                        failures.append((job, files[ERROR].decode()))
                    else:
                        (folder.of(job) / ERROR).unlink(missing_ok=True)
                        advance()
        return failures


def _finished(
    jobs: Sequence[Job], folder: BenchmarkFolder, client: Any, width: int, idle: list[Executor], stack: ExitStack
) -> Iterator[tuple[Job, Files]]:
    """Yield each job with its files as it ends. Up to `width` are sent at a time, and ready agents play meanwhile."""
    local = deque(job for job in jobs if isinstance(job, ReadyJob))
    waiting = deque(job for job in jobs if not isinstance(job, ReadyJob))
    running: dict[Future[Files], tuple[Job, Executor]] = {}
    has_warned = False
    while local or waiting or running:
        while waiting and len(running) < width:
            executor = idle.pop() if idle else _new_executor(client, stack)
            job = waiting.popleft()
            source = pack(folder.of(job.source)) if job.source else {}
            running[executor.submit(_in_worker, _process_id(), pickled(job), source)] = job, executor
        done, _ = wait(running, timeout=0 if local else GRACE_SECONDS, return_when=FIRST_COMPLETED)
        for future in done:
            job, executor = running.pop(future)
            if not future.cancelled() and not isinstance(future.exception(), BrokenExecutor):
                idle.append(executor)
            yield job, _files_of(future)
        if done:
            continue
        if local:
            yield local[0], _work(local.popleft(), {})
        elif client:
            has_warned = _warn_if_no_worker(client, len(running), has_warned)


def _new_executor(client: Any, stack: ExitStack) -> Any:
    """One for each job in flight, since a local worker that crashes fails all the jobs of its executor."""
    if client:
        return client.get_executor(pure=False)
    executor = single_worker()
    stack.callback(executor.shutdown, kill_workers=True)  # no one is left to store their results
    return executor


def _warn_if_no_worker(client: Any, waiting: int, has_warned: bool) -> bool:
    """Warn once each time that the cluster is left without workers. More may come, as from a SLURM queue."""
    with suppress(OSError):  # a lost scheduler cancels the jobs, which reports it
        if client.status == "running" and not client.nthreads():
            if not has_warned:
                address = client.scheduler.address
                warnings.warn(
                    f"the Dask cluster at {address} has no worker, and {waiting} job(s) wait for one. "
                    f"Start one with `dask worker {address}`, or stop with Ctrl-C: finished jobs are stored, "
                    "and the rest can run without the scheduler",
                    stacklevel=2,
                )
            return True
    return False


def _files_of(future: Future[Files]) -> Files:
    if future.cancelled():
        return {ERROR: b"The Dask scheduler was closed or lost: start another, or run without one.\n"}
    if error := future.exception():  # the worker died, or could not read the job
        return {ERROR: "".join(traceback.format_exception(error)).encode(errors="backslashreplace")}
    return future.result()


def _in_worker(caller: tuple[str, int], job: bytes, source: Files) -> Files:
    if _process_id() != caller:  # a Dask worker may be a thread of the user's own process
        allow_subprocesses()
    return _work(pickle.loads(job), source)


def _work(job: Job, source_files: Files) -> Files:
    """Do the job, and return its files. If it fails, an error file replaces the result, beside any trained model."""
    with tempfile.TemporaryDirectory() as scratch:
        source, folder = Path(scratch, "in"), Path(scratch, "out")
        unpack(source_files, source)
        try:
            write_json(folder / RESULT, shareable(job.play_in(folder, source).to_json()))
        except (Exception, SystemExit) as error:
            # A learner's error always gets a traceback: if it is installed, its code looks like a library's.
            is_plain = is_bad_input(error) and not isinstance(job, LearnerJob)
            write(folder / ERROR, shareable(f"{error}\n" if is_plain else traceback.format_exc()))
        return pack(folder)


def _process_id() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
