import time
import warnings

import pytest
from distributed import LocalCluster

from vmshare_train import benchmark
from vmshare_train.benchmarking import executors

LOOPBACK = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(executors, "_GRACE_SECONDS", 0)
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


def test_a_benchmark_says_that_it_has_no_worker_and_goes_on_when_one_comes(cluster, tmp_path):
    said = []

    def start_a_worker(message, *_):
        said.append(str(message))
        if "no worker" in said[-1]:
            cluster.scale(1)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = start_a_worker
        address = cluster.scheduler_address
        results = benchmark("VMShare-v0", horizon=3, episodes=4, out=tmp_path, scheduler=address, workers=2)
    assert "workers (--workers) has no effect" in said[0]
    assert f"has no worker, and 9 job(s) wait for one. Start one with `dask worker {address}`" in said[1]
    assert len(results["scenarios"][0]["agents"]) == 8


def test_losing_the_last_worker_is_said_once(cluster):
    cluster.scale(1)
    cluster.wait_for_workers(1)
    with executors.executor_for(cluster.scheduler_address, None) as executor, warnings.catch_warnings(action="error"):
        executor.warn_if_no_worker(3)
        cluster.sync(cluster.workers[0].close)
        while cluster.scheduler.workers:
            time.sleep(0.01)
        with pytest.raises(UserWarning, match="has no worker, and 3 job"):
            executor.warn_if_no_worker(3)
        executor.warn_if_no_worker(3)
