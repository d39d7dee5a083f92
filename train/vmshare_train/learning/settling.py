"""Keep a policy from moving for nothing.

Learnt values are not exact, so two placements can each look better from the other. Until a market shows something new,
a move that undoes earlier ones is therefore made only if it raises the revenue that is observed. Around a cycle the
revenue cannot rise at every move, so the policy comes to rest. No constant is tuned, and changing demand is unaffected.
"""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol.rollout import Memory
from vmshare_env import Observation
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Placements

_ROUNDING = 1e-4  # margins that differ by less than this share are the same


class Settling(NamedTuple):
    """What is remembered of N markets from one step to the next. Each part has a row for each station.

    Attributes:
        has_sent: whether it has sent a VM since the market last showed something new.
        has_taken: whether it has taken one since then.
        held: the placement that the last move led to.
        requested: the VMs that it was asked for.
        margins: those that were observed, shifted to lie around `held`.
        is_known: false for a margin that the shift brought into view.
    """

    has_sent: Bools
    has_taken: Bools
    held: Placements
    requested: Floats
    margins: Floats
    is_known: Bools

    @classmethod
    def split(cls, seen: Observation, memory: Memory) -> tuple["Settling", Memory]:
        """The `Settling` at the end of an agent's memory, brought up to `seen`, and the rest of that memory."""
        margins = _margins(seen)
        has_sent = has_taken = np.zeros(seen.held.shape, bool)
        if memory:
            last = cls(*memory[-len(cls._fields) :])
            memory = memory[: -len(cls._fields)]
            is_other = last.is_known & (np.abs(margins - last.margins) > _ROUNDING * np.abs(margins))
            has_news = is_other.any(2) | (seen.requested != last.requested) | (seen.held != last.held)
            is_same = ~has_news.any(1, keepdims=True)
            has_sent = last.has_sent & is_same
            has_taken = last.has_taken & is_same
        now = cls(has_sent, has_taken, seen.held, seen.requested.copy(), margins, np.ones(margins.shape, bool))
        return now, memory

    def allowed(self, seen: Observation, journeys: Moves) -> Moves:
        """`journeys`, with a stay in place of each that undoes earlier ones for no observed gain."""
        markets = np.arange(len(seen))
        source, destination = journeys.T
        is_idle = self.has_taken[markets, source] & self.has_sent[markets, destination]
        if seen.scenario.lookahead:
            loss = seen.losses[markets, source, 0]
            is_idle &= seen.gains[markets, destination, 0] <= loss + _ROUNDING * np.abs(loss)
        return np.where(is_idle[:, None], 0, journeys)

    def after(self, seen: Observation, journeys: Moves, moves: Moves) -> "Settling":
        """What to remember once `moves` are made. Where links are missing, they are the first moves of `journeys`."""
        intended = _changes(journeys, seen.scenario.stations)
        change = _changes(moves, seen.scenario.stations)
        places = np.arange(self.margins.shape[2]) + change[..., None]
        within = places.clip(0, self.margins.shape[2] - 1)
        return self._replace(
            has_sent=self.has_sent | (intended < 0),
            has_taken=self.has_taken | (intended > 0),
            held=self.held + change,
            margins=np.take_along_axis(self.margins, within, 2),
            is_known=places == within,
        )


def _margins(seen: Observation) -> Floats:
    """The margins around each holding, in order. A blind market shows only what the whole holding earned."""
    if not seen.scenario.lookahead:
        return seen.revenue[..., None]
    return np.concatenate([seen.losses[..., ::-1], seen.gains], 2)


def _changes(moves: Moves, stations: int) -> Ints:
    """What each market's move adds to each station's holding."""
    ends = (moves[..., None] == np.arange(stations)).astype(np.int64)
    return ends[:, 1] - ends[:, 0]
