"""Information relaxation with a penalty (Brown, Smith and Sun, Operations Research, 2010).

A step's luck is what a holding turns out to be worth there, less its mean over redraws of that step. It is charged to
the holding of the step before. An agent that cannot see ahead pays nothing on average, whatever G is.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.exact import best_plan
from vmshare_baselines.optimum.problem import Problem
from vmshare_env import Episode
from vmshare_env.arrays import Curves, Ints, Placements
from vmshare_train.ceilings.features import Reader, ValueFunction
from vmshare_train.ceilings.greedy import Rules, next_gains, play_greedily
from vmshare_train.evaluation.statistics import mean

_CELLS = 2**18  # of curves and users, in the redraws that are held at once
_SHARE_OF_MOVE = 0.75  # below 1, because both ends of a move count its gain
_STRENGTHS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)


class Relaxed(NamedTuple):
    """An episode's returns, less luck."""

    optimum: float
    greedy: float

    @property
    def gap(self) -> float:
        return self.optimum - self.greedy


def relax(reader: Reader, episode: Episode, worth: ValueFunction, penalty: Curves) -> Relaxed:
    books = reader.books(episode)
    play = play_greedily(worth(books), episode.start, Rules.of(reader.scenario))
    shifted = books.curves - penalty

    def curves(auctions: slice, lows: Ints, width: int) -> Curves:
        supplies = np.minimum(lows[:, None] + np.arange(width), reader.width - 1)
        return np.ascontiguousarray(np.take_along_axis(shifted[auctions], supplies[None], 2))

    most = reader.scenario.network.most_held(reader.scenario.vms)
    problem = replace(Problem.of(episode), curves=curves, saturation=lambda: most, never_falls=False)
    return Relaxed(best_plan(problem).value, play.earned(shifted))


def best_strength(
    reader: Reader, episodes: Iterable[Episode], worth: ValueFunction, redraws: int, rng: np.random.Generator
) -> float:
    """The share of luck to charge, or 0 if none clearly helps. Any is valid, but hindsight plays on G's errors."""
    gaps = []
    for episode in episodes:
        lucks = luck(reader, episode, worth, redraws, rng)
        gaps.append([relax(reader, episode, worth, strength * lucks).gap for strength in _STRENGTHS])
    savings = np.array(gaps)[:, :1] - gaps
    helps = any(mean(saving).low > 0 for saving in savings.T)
    return _STRENGTHS[savings.mean(0).argmax()] if helps else 0.0


def luck(reader: Reader, episode: Episode, worth: ValueFunction, redraws: int, rng: np.random.Generator) -> Curves:
    """`[t, k, v]` is the luck of step t + 1 for a station that holds v at step t."""
    rules = Rules.of(reader.scenario)
    true_worth = worth(reader.books(episode))
    # The greedy policy's placement at step t is known by then, so the penalty may depend on it.
    held = play_greedily(true_worth, episode.start, rules).held
    last_step = len(held) - 1
    lucks = np.zeros(true_worth.shape)
    lucks[:-1] = _before_moving(true_worth[1:], held[:-1], rules)

    snapshots = reader.snapshots(episode)
    at_once = max(1, _CELLS // (true_worth[0].size + len(snapshots.snapshot) // len(held)))
    stride = max(1, at_once // redraws)
    for first in range(0, last_step, stride):
        last = min(first + stride, last_step)
        for done in range(0, redraws, at_once):
            times = min(at_once, redraws - done)
            books = reader.redrawn(episode, snapshots.repeated(first, last, times), rng)
            values = _before_moving(worth(books), np.tile(held[first:last], (times, 1)), rules)
            lucks[first:last] -= values.reshape(times, *lucks[first:last].shape).sum(0) / redraws
    return lucks


def _before_moving(worth: Curves, held: Placements, rules: Rules) -> Curves:
    """G with the option to move, station by station: each is valued as if the others held what `held` says."""
    return worth + _SHARE_OF_MOVE * next_gains(worth, held, rules)
