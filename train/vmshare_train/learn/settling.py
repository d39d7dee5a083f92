"""Keep a policy from moving for nothing.

Learnt values are not exact, so two placements can each look better from the other, and a policy would go to and fro
for ever. Two rules stop that, and leave all other play as it is:

- Until a market shows something new, no move is made more than twice from one placement. A policy may need to go back
  once: to see what lies beyond its lookahead, or because its forecast has changed.
- Once a market that is empty, or should follow a period, has long shown neither news nor a higher revenue, no move is
  made: the forecast that asks for it is not coming true.
"""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Placements

_LONGEST_CYCLE = 64  # moves
_MOST_REPEATS = 2
_PATIENCE = 40  # steps
_USUAL_SPREAD = 0.3  # of margins between stations, in typical bids; chosen on tuning episodes of Road and Dynamic


def value_share(scenario: Scenario, trained_fee: float | None = None) -> float:
    """The share of its learnt values that holds under a lower `lending_cost` than a policy trained with.

    A loan could stand in for any move, so no move gains more than the fee at an auction.
    """
    usual = _USUAL_SPREAD * scenario.last_bid_scale
    learnt = usual if trained_fee is None else min(trained_fee, usual)
    return 1.0 if scenario.lending_cost is None or scenario.lending_cost >= learnt else scenario.lending_cost / learnt


class Settling(NamedTuple):
    """What is remembered of N markets from one step to the next. All zeros stand for a new episode.

    Attributes:
        made: (N, `_LONGEST_CYCLE`): a hash of each move since the last news, with its placement. The latest is first.
        idle_steps: (N,): for how many steps in a row its forecast has not come true.
        best: (N,): the highest revenue of an auction since the last news.
        held: the placement that the last move led to.
        requested: the VMs that each station was asked for.
        margins: those that were observed, shifted to lie around `held`.
        is_known: false for a margin that the shift brought into view.
    """

    made: Ints
    idle_steps: Ints
    best: Floats
    held: Placements
    requested: Floats
    margins: Floats
    is_known: Bools

    @classmethod
    def split(cls, memory: Memory) -> tuple["Settling | None", Memory]:
        """This part of an agent's memory, which comes last, and the rest."""
        size = len(cls._fields)
        return (None, None) if memory is None else (cls(*memory[-size:]), memory[:-size] or None)


def settled(seen: Observation, moves: Moves, last: Settling | None) -> tuple[Moves, Settling]:
    """`moves`, with (0, 0) in place of each that would be for nothing, and what to remember."""
    scenario = seen.scenario
    margins = _margins(seen)
    made = np.zeros((len(seen), _LONGEST_CYCLE), np.int64)
    idle_steps = np.zeros(len(seen), np.int64)
    best = revenue = seen.revenue.sum(1)
    if last:
        has_news = _has_news(seen, margins, last)
        made = np.where(has_news[:, None], 0, last.made)
        best = np.where(has_news, revenue, np.maximum(revenue, last.best))
        should_change = bool(scenario.demand.period) | ~seen.requested.any(1)
        idle_steps = np.where(should_change & ~has_news & (revenue <= last.best), last.idle_steps + 1, 0)
    keys = _hashes(np.hstack([seen.held, moves]))
    is_cycle = (made == keys[:, None]).sum(1) >= _MOST_REPEATS
    is_futile = is_cycle | (idle_steps >= _PATIENCE + scenario.moves_per_auction)
    moves = np.where(is_futile[:, None], 0, moves)

    is_move = moves[:, :1] != moves[:, 1:]
    made = np.where(is_move, np.hstack([keys[:, None], made[:, :-1]]), made)
    ends = (moves[..., None] == np.arange(scenario.stations)).astype(np.int64)
    change = ends[:, 1] - ends[:, 0]
    places = np.arange(margins.shape[2]) + change[..., None]
    within = places.clip(0, margins.shape[2] - 1)
    shifted = np.take_along_axis(margins, within, 2)
    held = seen.held + change
    return moves, Settling(made, idle_steps, best, held, seen.requested.copy(), shifted, places == within)


def _has_news(seen: Observation, margins: Floats, last: Settling) -> Bools:
    """Whether each market shows other demand, or a placement that the policy did not choose."""
    is_other = last.is_known & (abs(margins - last.margins) > 1e-4 * abs(margins))
    return is_other.any((1, 2)) | ((seen.requested != last.requested) | (seen.held != last.held)).any(1)


def _margins(seen: Observation) -> Floats:
    """The margins around each holding, in order. A blind market shows only what the whole holding earned."""
    if not seen.scenario.lookahead:
        return seen.revenue[..., None]
    return np.concatenate([seen.losses[..., ::-1], seen.gains], 2)


def _hashes(rows: Ints) -> Ints:
    """A polynomial hash of each row, which wraps around at 64 bits."""
    return rows @ np.cumprod(np.full(rows.shape[1], 6364136223846793005))
