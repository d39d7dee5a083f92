"""Racing: find the best of some trials, and stop early those that are significantly worse."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from vmshare_baselines.tuning.trials import Settings, Trials
from vmshare_env.arrays import Bools, Floats

_SIGNIFICANCE = 0.001


class Racing:
    """Trials play in rounds, against each other and against the best of all earlier ones."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._incumbent: Floats = np.empty((0, trials.episodes))  # the best trial's returns, once there is one

    def values(self, candidates: Sequence[Settings]) -> list[float]:
        """Each one's mean return over all tuning episodes, or −∞ if it was dropped on the way."""
        episodes = self._trials.episodes
        returns = np.empty((len(candidates), episodes))
        left = np.arange(len(candidates))
        played = 0
        while len(left) and played < episodes:
            has_rival = len(left) + len(self._incumbent) > 1
            coming = self._trials.next_round(played, len(left)) if has_rival else range(played, episodes)
            played = coming.stop
            returns[left, coming.start : played] = self._trials.returns([candidates[i] for i in left.tolist()], coming)
            if played < episodes:
                left = left[~self._are_eliminated(returns[left, :played])]
        self._incumbent = _leader(np.vstack([self._incumbent, returns[left]]))
        return [float(returns[i].mean()) if i in left else -math.inf for i in range(len(candidates))]

    def _are_eliminated(self, returns: Floats) -> Bools:
        rivals = np.vstack([self._incumbent[:, : returns.shape[1]], _leader(returns)])
        return np.any(cannot_catch_up(returns[:, None] - rivals, self._trials.episodes), axis=1)


def cannot_catch_up(leads: Floats, episodes: int) -> Bools:
    """A paired t-test: whether the leads so far, on the last axis, rule out a lead over all `episodes`."""
    played = leads.shape[-1]
    error = leads.std(-1, ddof=1) * math.sqrt(1 / played - 1 / episodes)
    return leads.mean(-1) + stdtrit(played - 1, 1 - _SIGNIFICANCE) * error < 0


def _leader(returns: Floats) -> Floats:
    return returns[[returns.mean(1).argmax()]]
