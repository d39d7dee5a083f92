import io
import json
import os
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from vmshare_train import compare

compare_module = sys.modules[compare.__module__]

QUICK = ["--episodes", 4, "--set", "horizon=6"]
TINY = ["--hyper", "n_envs=4", "--hyper", "batch_size=100", "--hyper", "n_steps=25"]
COMPARE = ["compare", *QUICK, *TINY, "--steps", 400]
EACH_STEP = [f"{learner} {step}" for learner in ("fvi", "ppo") for step in range(4, 401, 4)]


@pytest.fixture
def plain_reports(monkeypatch):
    """Drawing takes most of a small comparison's time."""

    def report(results, *_):
        return SimpleNamespace(files=lambda: {"results.json": json.dumps(results).encode()}, print=lambda: None)

    monkeypatch.setattr(compare_module, "comparison_report", report)


@pytest.fixture
def trained(monkeypatch):
    """The steps that trainings take, as "fvi 4". SIGTERM comes at each of `stops`."""

    class Steps(list):
        stops = ()

    steps = Steps()

    @contextmanager
    def progress(title, total, quiet):
        def advance(step):
            steps.append(f"{title.split()[-1]} {step}")
            if steps[-1] in steps.stops:
                signal.raise_signal(signal.SIGTERM)

        yield advance

    monkeypatch.setattr(compare_module, "progress", progress)
    return steps


@pytest.mark.parametrize("out", [[], ["--out", "runs/compare"]])
def test_after_sigterm_the_same_comparison_goes_on(vmshare, trained, plain_reports, monkeypatch, out):
    trained.stops = ["fvi 200"]
    status, _, err = vmshare(*COMPARE, *out)
    assert (status, "the same command" in err) == (143, True)
    assert json.loads(Path("runs/compare/fvi/run.json").read_text())["steps"] == 200
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert "exists" in vmshare(*COMPARE, "--seed", 1, "--out", "runs/compare")[2]

    with monkeypatch.context() as patch:
        patch.setattr(compare_module, "summarise", lambda *arguments: signal.raise_signal(signal.SIGTERM))
        assert vmshare(*COMPARE, *out)[0] == 143
    assert vmshare(*COMPARE, *out)[0] == 0
    assert trained == EACH_STEP
    assert os.listdir("runs") == ["compare"]

    trained.stops = []
    finished = Path("runs/compare/results.json").read_text()
    assert vmshare(*COMPARE, *out)[0] == (2 if out else 0)
    assert Path("runs/compare/results.json").read_text() == finished


def test_an_old_report_keeps_its_policy_until_both_are_replaced(vmshare, trained, plain_reports):
    assert vmshare(*COMPARE, "--out", "out")[0] == 0
    old = Path("out/fvi/run.json").read_text()
    again = [*COMPARE, "--out", "out", "--seed", 1, "--overwrite"]
    trained.stops = ["ppo 200"]
    assert vmshare(*again)[0] == 143
    assert Path("out/fvi/run.json").read_text() == old
    assert vmshare(*again)[0] == 0
    assert trained == 2 * EACH_STEP
    assert json.loads(Path("out/ppo/run.json").read_text())["recipe"]["seed"] == 1
    assert sorted(os.listdir("out")) == ["fvi", "ppo", "results.json"]


@pytest.mark.filterwarnings("ignore:TensorBoard cannot")
@pytest.mark.renders
def test_names_that_are_not_utf8_work(vmshare, no_processes):
    name = os.fsdecode(b"caf\xe9")
    Path(f"{name}.csv").write_text("station,vms,bid\nnorth,2,30\nsouth,4,12.5\n")
    Path(f"{name}.py").write_text("idle = lambda observation: 0\n")
    bids = ["--bids", f"{name}.csv"]
    agent = f"{name}.py:idle"
    assert vmshare(*COMPARE, *bids, "--policy", f"{name}={agent}", "--out", name)[0] == 0
    assert vmshare("benchmark", *QUICK, *bids, "--policy", f"{name}={agent}")[0] == 0
    for folder in name, "runs/benchmark":
        for file in "report.html", "episodes.csv", "scores.csv":
            assert r"caf\xe9" in Path(folder, file).read_text(encoding="utf-8")
    assert vmshare("watch", *bids, "--agent", name + "/fvi", "--steps", 1, "--gif", f"{name}.gif")[0] == 0
    assert vmshare("record", *bids, "--agent", agent, "--episodes", 1, "--out", name)[0] == 0


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_in_a_narrow_encoding_is_escaped(vmshare, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        assert vmshare("--help")[0] == 0
        assert vmshare("watch", "--agent", "random", "--steps", 3)[0] == 0
        compare(agents={"a→基": lambda observation: 0}, episodes=4, horizon=6)
    assert rb"a\u2192\u57fa" in stream.buffer.getvalue()
    assert stream.errors == "strict"


@pytest.mark.parametrize("command", ["compare --steps 0 --episodes 2 --policy", "watch --agent"])
@pytest.mark.parametrize(
    ("code", "kind"),
    [
        ("act = int('x')", ValueError),
        ("act = open('nowhere')", OSError),
        ("import nowhere", ModuleNotFoundError),
        ("act = lambda observation: observation.reshape(7, 7)", ValueError),
        ("act = lambda observation: open('nowhere')", OSError),
        ("def act(observation): raise EOFError", EOFError),
    ],
)
def test_the_users_own_errors_keep_their_traceback(vmshare, command, code, kind):
    Path("mine.py").write_text(code)
    with pytest.raises(kind):
        vmshare(*command.split(), "mine.py:act")


@pytest.mark.parametrize(("action", "cause"), [("99", "99 is outside"), ("float('nan')", "not finite")])
def test_our_refusal_of_the_users_agent_stays_one_line(vmshare, action, cause):
    Path("mine.py").write_text(f"act = lambda observation: {action}")
    status, _, err = vmshare(*COMPARE, "--policy", "mine.py:act")
    assert (status, err.count("\n")) == (2, 1)
    assert "'act'" in err
    assert cause in err
