"""Survival analysis of dwell times: when a group of users will leave, given its age at the station."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats

_MOST_HAZARD = 0.99  # no stay is taken to end with certainty: the distribution is an estimate
_REACH = 6  # times `steps`: auctions further ahead count for nothing
_FURTHEST = 4096


class Outlook(NamedTuple):
    """Shares of the coming auctions, the nearer ones weighing more. Each is by [kind, age], as `survival` is."""

    gone: Floats  # for which a group will have left
    at_next: Floats  # for which it will be at its next station, if it goes on


def survival(stays: Floats) -> Floats:
    """`[kind, age]` is the chance that a group is still there `age` auctions after it was first seen.

    Kind 0 was seen to arrive. Kind 1 was there when the episode began, somewhere in its stay. The last age is 0.
    """
    longer = np.append(np.trim_zeros(stays[:0:-1].cumsum()[::-1], "b"), 0)
    under_way = longer[::-1].cumsum()[::-1]
    return np.stack([longer / longer[0], under_way / under_way[0]])


def odds_of_leaving(alive: Floats) -> Floats:
    """By [kind, age], the hazard as odds: that a group is gone at the next auction."""
    chance = 1 - alive[:, 1:] / alive[:, :-1]
    chance = chance.clip(1 - _MOST_HAZARD, _MOST_HAZARD)
    return chance / (1 - chance)


def outlook(alive: Floats, steps: float, lag: int) -> Outlook:
    """The `Outlook` with exponential weights on a scale of `steps` auctions, from `lag` after the last observed."""
    ahead = np.arange(int(min(_REACH * steps, _FURTHEST)) + lag + 2)
    weights = np.exp(-np.maximum(ahead - lag, 0) / steps) * (ahead >= lag)
    weights /= weights.sum()
    # By the auction at which a group leaves: the weight from then on, and that of its next stay.
    from_then = weights[::-1].cumsum()[::-1]
    next_stay = _ahead(weights, alive[0])
    ends = alive[:, :-1] - alive[:, 1:]
    gone, at_next = (np.stack([_ahead(end, later[1:]) for end in ends]) for later in (from_then, next_stay))
    return Outlook(gone / alive[:, :-1], at_next / alive[:, :-1])


def _ahead(values: Floats, weights: Floats) -> Floats:
    """`[i]` is Σ `values[i + j]` × `weights[j]`."""
    return np.correlate(np.pad(values, (0, len(weights) - 1)), weights)
