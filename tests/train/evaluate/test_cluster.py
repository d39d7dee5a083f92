import warnings

import pytest
from distributed import LocalCluster

from vmshare_train import benchmark
from vmshare_train.evaluate import runner

LOOPBACK = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(runner, "GRACE_SECONDS", 0.05)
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
        results = benchmark("VMShare-v0", horizon=3, episodes=4, out=tmp_path, scheduler=address)
    (warning,) = (text for text in said if "no worker" in text)
    assert f"has no worker, and 9 job(s) wait for one. Start one with `dask worker {address}`" in warning
    assert len(results["scenarios"][0]["agents"]) == 8
