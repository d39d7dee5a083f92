import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from vmshare_train.store.pickles import stored_pickle


class Slow:
    """It lets other threads run while it is pickled."""

    def __reduce__(self):
        time.sleep(0.001)
        return int, (7,)


def test_threads_may_pickle_at_once():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            stored = list(threads.map(stored_pickle, [Slow()] * 16))
    finally:
        sys.setswitchinterval(interval)
    assert list(map(pickle.loads, stored)) == [7] * 16
