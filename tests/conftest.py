import os
import sys

import pytest
from hypothesis import settings

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """A new cache for each run of the tests, and never the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VMSHARE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def charts_are_not_rendered(request, monkeypatch):
    """Rendering takes most of a small report's time. Charts are still drawn, and rendered in tests marked `renders`."""
    if "vmshare_train" in sys.modules and not request.node.get_closest_marker("renders"):
        monkeypatch.setattr("vmshare_train.report.document.image", lambda figure, kind: kind.encode())


@pytest.fixture
def vmshare(capsys, monkeypatch, tmp_path):
    """Run the command in an empty folder, and return its status, output and errors."""
    from vmshare_train.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["vmshare", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def short_tuning(monkeypatch, tmp_path_factory):
    """Baselines tune on few episodes, and so need a cache of their own."""
    monkeypatch.setenv("VMSHARE_CACHE", str(tmp_path_factory.mktemp("cache")))
    for module in "estimators.forecast", "estimators.inflows", "tuner":
        monkeypatch.setattr(f"vmshare_baselines.{module}.affordable_episodes", lambda *_, **__: 4)
