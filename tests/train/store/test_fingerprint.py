import os
import subprocess
import sys

import pytest

from vmshare_train.store.fingerprint import fingerprint

SOURCE = """
import dataclasses, enum, functools, logging
from random import random
import numpy as np
from numpy.random import rand

RATE = 0.1
TABLE = np.array([1, 2])
NAMES = {"north", "south", "west"}
UNUSED = 7
log = logging.getLogger("mine")

class Mode(enum.Enum):
    FAST = 11

@dataclasses.dataclass
class Config:
    width: int = 64

    @property
    def depth(self):
        return 12

    @staticmethod
    def noise():
        return 13 * random() * rand()

@functools.cache
def helper(n):
    return helper(n - 1) if n else 14

def make(gamma):
    def train(env, seed, steps=100, *, epochs=4):
        log.info("go")
        return [RATE * TABLE for _ in NAMES], Config(), Mode.FAST, helper(steps), gamma, 15, seed in {"a", "b"}
    return train

learner = functools.partial(make(0.9), epochs=5)
"""


def fingerprint_of(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return fingerprint(names["learner"])


@pytest.mark.parametrize(
    "old", ["0.1", "[1, 2]", "= 11", "= 64", "n 12", "n 13", "e 14", "=100", "=4", ", 15", "0.9", "=5"]
)
def test_whatever_a_learner_uses_changes_it(old):
    new = old.replace("]", ", 3]") if "]" in old else old + "1"
    assert fingerprint_of(SOURCE.replace(old, new)) != fingerprint_of(SOURCE)


def test_comments_unused_names_and_a_new_process_do_not():
    expected = fingerprint_of(SOURCE)
    assert fingerprint_of("# A comment\n" + SOURCE.replace("UNUSED = 7", "UNUSED = 8")) == expected
    script = f"{SOURCE}\nfrom {fingerprint.__module__} import fingerprint\nprint(fingerprint(learner))"
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "1"})
    assert printed.decode().strip() == expected


def test_the_line_of_a_class_inside_a_learner_does_not_count():
    # Python 3.13 adds the first statement itself. The line number may equal another constant.
    source = "def learner():\n    class Net:\n        __firstlineno__ = {line}\n        width = {width}\n"
    expected = fingerprint_of(source.format(line=2, width=3))
    assert fingerprint_of("# A comment\n" + source.format(line=3, width=3)) == expected
    assert fingerprint_of(source.format(line=2, width=4)) != expected


def test_objects_may_be_linked_to_any_depth():
    def chain(last):
        for _ in range(2 * sys.getrecursionlimit()):
            last = [last]
        return last

    assert fingerprint(chain(1)) == fingerprint(chain(1)) != fingerprint(chain(2))
