"""What each move of a played episode gained. It is worked out from the stored moves, which fix the whole episode."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from vmshare_env import Episode
from vmshare_env.arrays import Bools, Curves, Floats, Ints, Moves, Records
from vmshare_env.auctions import TOLERANCE
from vmshare_env.kernel.jit import chunks
from vmshare_env.kernel.lending import lend
from vmshare_train.evaluate.result_types import MoveFacts

WINDOW = 10  # the auctions, from a VM's landing on, by which its move is judged

MOVE = np.dtype(
    [
        *((name, np.int32) for name in ("step", "source", "destination")),
        *((name, float) for name in ("cost", "gain_now", "gain_later")),
        *((name, bool) for name in ("repaid", "undone")),
    ]
)


def judged_moves(episode: Episode, plays: Sequence[Moves]) -> list[Records]:
    """A `MOVE` for each move of each play. A play has a pair of stations for each step, which are equal for a stay.

    A move's gain is the revenue with it, less that without it, if no other move followed. Fees for loans count.
    """
    scenario = episode.scenario
    window = min(scenario.migration_time + WINDOW, scenario.horizon)
    judged = [_PlayedMoves(episode, play) for play in plays]
    width = int(episode.saturation().max()) + 1  # beyond which all curves are flat
    cells = scenario.stations * (width + window) * scenario.moves_per_auction
    for auctions in chunks(scenario.horizon, 16 * cells):  # the factor bounds the memory
        curves = episode.block(auctions.start, min(auctions.stop + window, scenario.horizon), width)
        for played in judged:
            played.add_gains(auctions, curves, window)
    for played in judged:
        moves = played.moves
        moves["repaid"] = moves["gain_later"] - moves["cost"] > TOLERANCE * window * scenario.demand.highest_bid
        moves["undone"] = played.undone(window)
    return [played.moves for played in judged]


def move_facts(by_episode: Sequence[Records]) -> MoveFacts | None:
    """The means over an agent's moves, or None if it made none."""
    moves = np.concatenate(by_episode)
    if not len(moves):
        return None
    return {
        "cost": float(moves["cost"].mean()),
        "gain_now": float(moves["gain_now"].mean()),
        "gain_later": float(moves["gain_later"].mean()),
        "repaid": float(moves["repaid"].mean()),
        "undone": float(moves["undone"].mean()),
    }


class _PlayedMoves:
    """One play's moves, in their order."""

    def __init__(self, episode: Episode, play: Moves) -> None:
        scenario = self._scenario = episode.scenario
        steps = np.flatnonzero(play[:, 0] != play[:, 1])
        self._ends = play[steps].astype(np.int64)
        self._auctions = steps // scenario.moves_per_auction
        sources, destinations = self._ends.T
        self.moves = np.zeros(len(steps), MOVE)
        self.moves["step"], self.moves["source"], self.moves["destination"] = steps, sources, destinations
        self.moves["cost"] = scenario.network.costs.rows(sources.copy())[range(len(steps)), destinations]
        # Row j counts the first j moves.
        counts = np.zeros((2, len(steps) + 1, scenario.stations), np.int32)
        counts[[0, 1], np.arange(1, len(steps) + 1)[:, None], self._ends] = 1
        sent, self._received = counts.cumsum(1, np.int32)
        self._kept = episode.start - sent

    def add_gains(self, auctions: slice, curves: Curves, window: int) -> None:
        """Fill in the gains of the moves made at `auctions`. `curves` start there, and reach a `window` beyond."""
        which = np.arange(*self._auctions.searchsorted([auctions.start, auctions.stop]))
        coming = self._auctions[which, None] + np.arange(window)
        is_played = coming < self._scenario.horizon
        coming = np.minimum(coming, self._scenario.horizon - 1)
        with_it, without = (self._revenues(which, made, coming, curves, auctions.start) for made in (which + 1, which))
        gains = (with_it - without) * is_played
        self.moves["gain_now"][which] = gains[:, 0]
        self.moves["gain_later"][which] = gains.sum(1)

    def undone(self, window: int) -> Bools:
        """Which moves the opposite move followed within `window` auctions. Each of those undoes one, the latest."""
        undone = np.zeros(len(self.moves), bool)
        standing: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        auctions = self._auctions.tolist()
        for place, (source, destination) in enumerate(self._ends.tolist()):
            if (opposite := standing[destination, source]) and auctions[place] - auctions[opposite[-1]] < window:
                undone[opposite.pop()] = True
            standing[source, destination].append(place)
        return undone

    def _revenues(self, which: Ints, made: Ints, coming: Ints, curves: Curves, first: int) -> Floats:
        """For each of the moves `which`, the revenue of its `coming` auctions if only the first `made` are made."""
        fee = self._scenario.lending_cost
        landed_moves = (self._auctions + self._scenario.migration_time).searchsorted(coming, "right")
        # Without lending, a move changes only what its two stations earn.
        stations = self._ends[which, None] if fee is None else np.arange(self._scenario.stations)
        made = made[:, None, None]
        landed = self._kept[made, stations] + self._received[np.minimum(made, landed_moves[..., None]), stations]
        rows = coming - first
        if fee is None:
            return curves[rows[..., None], stations, np.minimum(landed, curves.shape[2] - 1)].sum(2)
        return np.transpose([lend(curves[row], landed[:, n].copy(), fee)[1] for n, row in enumerate(rows.T)])
