import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from vmshare_train import benchmark, compare
from vmshare_train.store.files import (
    LOCK,
    InUseError,
    claimed,
    latest,
    locked,
    locked_beside,
    own_folder,
    write_all_or_none,
)

OLD = {"a": b"old", "b": b"old", "c": b"old"}
NEW = {"a": b"new", "b": b"new" * 400_000, "c": b"new"}


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_lock_keeps_others_out_until_its_holder_is_killed(tmp_path):
    script = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    out = tmp_path / "runs"
    command = [sys.executable, "-c", script, out / LOCK]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InUseError, match="runs is in use"):
            compare(out=out, overwrite=True)
        with pytest.raises(InUseError):
            benchmark("VMShare-v0", out=out)
        holder.kill()
    assert (out / LOCK).exists()
    with own_folder(out) as folder:
        assert folder == out
    assert not list(out.iterdir())


@pytest.mark.parametrize("command", ["compare --steps 0", "train", "paper", "benchmark VMShare-v0"])
def test_every_command_respects_the_lock(vmshare, command):
    with locked(Path("out")):
        status, _, err = vmshare(*command.split(), "--out", "out")
    assert (status, err.count("\n"), "out is in use" in err) == (2, 1, True)


def test_a_gif_and_a_dataset_are_locked_too(vmshare):
    with locked_beside(Path("race.gif")), locked_beside(Path("data/lab/x-v0")):
        assert "in use" in vmshare("watch", "--gif", "race.gif")[2]
        assert "in use" in vmshare("record", "--dataset", "lab/x-v0", "--out", "data")[2]
    assert not list(Path().iterdir())


def test_commands_without_a_folder_get_one_each(tmp_path):
    stem = tmp_path / "run"
    with own_folder(stem) as first, own_folder(stem, lambda folder: True) as second, locked(first):
        (first / "result").touch()
    with own_folder(stem) as third:
        assert [first.name, second.name, third.name] == ["run", "run-2", "run-2"]
    with locked(tmp_path / "run-2"), own_folder(stem) as fourth:
        assert fourth.name == "run-3"
    assert os.listdir(tmp_path) == ["run"]


def test_a_full_disk_names_the_file_and_leaves_the_old_results(tmp_path):
    write_all_or_none(tmp_path, OLD)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write {tmp_path / 'b'}: File too large"):
            write_all_or_none(tmp_path, NEW)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files(tmp_path) == OLD
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("move", range(7))
def test_a_failure_or_a_kill_at_any_move_mixes_no_results(tmp_path, monkeypatch, move):
    out = tmp_path / "out"
    killed = tmp_path / "killed"
    write_all_or_none(out, OLD)
    moves = iter(range(99))
    replace = Path.replace

    def fail_once(source, target):
        if next(moves) == move:
            shutil.copytree(out, killed)
            raise OSError(errno.EACCES, "Permission denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_once)
        with pytest.raises(PermissionError, match="cannot write"):
            write_all_or_none(out, NEW)
    assert files(out) == OLD

    whole = NEW if move else OLD
    assert files(killed).items() <= OLD.items() or files(killed).items() <= NEW.items()
    assert {name: latest(killed / name).read_bytes() for name in whole} == whole
    with pytest.raises(FileExistsError), claimed(killed, ["c"], overwrite=False):
        pass
    assert files(killed) == whole
    assert len(list(killed.iterdir())) == 3


def test_ctrl_c_waits_for_a_replacement(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            write_all_or_none(tmp_path, OLD)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert files(tmp_path) == OLD


def test_a_folder_in_a_results_place_is_never_replaced(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(IsADirectoryError, match="report.html"):
        compare(out=tmp_path, overwrite=True)


def no_flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


def test_a_filelock_that_would_delete_markers_refuses_a_disk_without_locks(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", no_flock)
    monkeypatch.setattr("filelock.__version__", "3.32.7")
    with pytest.raises(OSError, match="cannot write in"), locked(tmp_path):
        pass


@pytest.mark.skipif(filelock.__version__.startswith(("3.", "4.0.")), reason="this filelock refuses such a disk")
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_another_hosts_marker_is_named_and_deleting_it_frees_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", no_flock)
    (tmp_path / LOCK).write_text("12345\nanother-host\n")
    with pytest.raises(InUseError, match="was killed") as refusal, locked(tmp_path):
        pass
    Path(str(refusal.value).partition("delete ")[2]).unlink()
    with locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())
