import io
import json
import subprocess
import sys

from vmshare_train import Controller

REQUEST = {"step": 0, "placement": [2, 2, 2, 2, 2], "users": [{"station": "0", "vms": 3, "bid": 0.5}]}


def test_each_line_gets_one_answer_and_a_bad_one_stops_nothing(vmshare, monkeypatch, tmp_path):
    (tmp_path / "mine.py").write_text("def fetch(observation):\n    print('thinking')\n    return 5\n")
    odd = [{"users": None}, {"users": [{"station": {}, "vms": [], "bid": 1}]}, {"placement": "x"}, {"stp": 1}]
    bad = [b"{", b"", b"\xff", b"[1]", b"{}", *(json.dumps(REQUEST | change).encode() for change in odd)]
    hard = [[["0", 10**400, 1]], [["0", 1, float("inf")]], [["0", 1, 1], REQUEST["users"][0]]]
    bad += [b"[" * 100_000, *(json.dumps(REQUEST | {"users": users}).encode() for users in hard)]
    good = json.dumps(REQUEST).encode()
    lines = [*bad, good, good, b'{"reset": true}', good]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"\n".join(lines))))
    status, out, err = vmshare("advise", "--policy", "mine.py:fetch", "--set", "move_budget=5")
    *errors, first, repeated, reset, again = map(json.loads, out.splitlines())
    assert status == 0
    assert [error["line"] for error in errors] == list(range(1, len(bad) + 1))
    assert (first["source"], first["destination"], first["allocation"]) == ("1", "0", [3])
    assert first["sales"]["0"] == {"supply": 3, "sold": 3, "revenue": 1.5}
    assert "1 comes next" in repeated["error"]
    assert reset["reset"]
    assert again == first
    assert "thinking" in err
    assert "5 stations" in err


def test_the_generalist_answers_before_the_input_ends_and_needs_no_torch(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    script = "import sys; sys.modules['torch'] = None; from vmshare_train.cli import main; main()"
    command = [sys.executable, "-c", script, "advise", "--policy", "generalist"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        print(json.dumps(REQUEST), file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["prices"]["0"] == 0.5
    assert process.returncode == 0


NOISY = """
import atexit, ctypes, os, sys

os.write(1, b"loading\\n")
atexit.register(print, "leaving")
failures = [KeyError("lost"), SystemExit(3)]

def fetch(observation):
    ctypes.CDLL(None).puts(b"from C")
    if failures:
        raise failures.pop()
    return 5
"""


def test_a_restart_goes_on_from_the_state_and_writes_only_json_whatever_the_agent_does(tmp_path):
    (tmp_path / "mine.py").write_text(NOISY)
    first = Controller("VMShare-v0", lambda observation: 5, move_budget=1).advise(**REQUEST)
    request = REQUEST | {"step": 4, "placement": first.placement}
    lines = "\n".join(map(json.dumps, [request, *[request | {"state": first.state}] * 3]))
    command = [sys.executable, "-m", "vmshare_train", "advise", "--policy", "mine.py:fetch", "--set", "move_budget=1"]
    done = subprocess.run(command, input=lines, cwd=tmp_path, capture_output=True, text=True, check=True)
    unknown, exited, raised, answer = map(json.loads, done.stdout.splitlines())
    assert "--fresh-start" in unknown["error"]
    assert (exited["error"], raised["error"]) == ("SystemExit(3)", "KeyError('lost')")
    assert (answer["source"], answer["state"]["budget_left"]) == (None, 0)
    assert all(word in done.stderr for word in ("loading", "from C", "leaving"))
