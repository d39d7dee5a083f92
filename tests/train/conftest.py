from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from vmshare_train.evaluate import runner


@pytest.fixture
def no_processes(monkeypatch, tmp_path):
    """In an empty folder, a benchmark's jobs run one by one in a thread, which need not import anything again."""
    monkeypatch.chdir(tmp_path)
    thread = ThreadPoolExecutor(1)
    monkeypatch.setattr(
        runner, "single_worker", lambda: SimpleNamespace(submit=thread.submit, shutdown=lambda **_: None)
    )
    yield
    thread.shutdown()
