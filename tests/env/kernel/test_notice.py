"""The line that says that Numba is compiling."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import io, sys
import numpy as np
from vmshare_env.model.actions import look_up
from vmshare_env.kernel.draws import episode_keys

kind = sys.argv[1]
module = "ipykernel.iostream" if kind == "notebook" else "io"
sys.stderr = type("Stream", (io.StringIO,), {"isatty": lambda self: kind == "terminal", "__module__": module})()
keys = np.zeros(1, np.uint64)
moves = np.zeros((1, 2), np.int64)
episode_keys(keys, keys, keys.copy())
look_up(moves, keys, moves)
print(sys.stderr.getvalue(), end="")
"""


@pytest.mark.parametrize(("kind", "lines"), [("terminal", [1, 0]), ("notebook", [1]), ("pipe", [0])])
def test_a_person_is_told_once_and_not_on_a_cache_hit(kind, lines, tmp_path):
    variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    for expected in lines:
        output = subprocess.check_output([sys.executable, "-c", SCRIPT, kind], env=variables, text=True)
        assert output.count("compiling") == output.count("\n") == expected
