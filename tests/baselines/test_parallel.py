import threading
from concurrent.futures import CancelledError

import pytest

from vmshare_baselines import parallel


def test_results_keep_their_order_and_errors_reach_the_caller(monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: 2)
    both_started = threading.Barrier(2, timeout=20)
    assert parallel.in_parallel(lambda n: (both_started.wait(), n * n)[1], range(4)) == [0, 1, 4, 9]
    with pytest.raises(ZeroDivisionError):
        parallel.in_parallel(lambda n: 1 / n, range(-3, 3))


def test_one_thread_is_respected(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert set(parallel.in_parallel(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


def test_work_beside_a_block_gives_its_result_and_stops_when_the_block_is_left():
    with parallel.in_background(lambda check: 7) as result:
        assert result() == 7

    def endless(check):
        while True:
            check()

    with parallel.in_background(endless) as result:
        pass
    with pytest.raises(CancelledError):
        result()
