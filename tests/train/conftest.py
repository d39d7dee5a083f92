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


@pytest.fixture
def short_tuning(monkeypatch):
    """Baselines tune on few episodes. Only for markets with a user's code, which never reach the shared cache."""
    for module in "estimators.forecast", "estimators.inflows", "tuner":
        monkeypatch.setattr(f"vmshare_baselines.{module}.affordable_episodes", lambda *_, **__: 4)
