"""Any distribution of bids, as one table of quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import amounts, known
from vmshare_env.demand.bids.scale import bid_scale

SIZE = 4096  # the most rows of a table that we build

_HIGHEST_KEPT = 1024  # of too many different bids, those that stay as they are: a heavy tail's mean rests on them


class Quantiles:
    """A share `levels[i]` of all bids is at most `bids[i]`. No bid lies between two rows.

    Attributes:
        source: where the bids come from, in words.
        notes: what was assumed or left out on the way.
    """

    def __init__(self, bids: Any, levels: Any, source: str, notes: Sequence[str] = ()) -> None:
        self.bids = amounts("bids.quantiles", bids)
        self.levels = amounts("bids.levels", levels, 1)
        if self.bids.ndim != 1 or self.bids.shape != self.levels.shape or not self.bids.size:
            raise ValueError("bids.quantiles and bids.levels must be lists of one length")
        if (np.diff(self.bids) < 0).any() or (np.diff(self.levels) < 0).any() or self.levels[-1] != 1:
            raise ValueError("bids.quantiles and bids.levels must both rise, and the last level must be 1")
        self.bids.flags.writeable = self.levels.flags.writeable = False  # scenarios share the table
        self.highest = float(self.bids[-1])
        if self.highest == 0:
            raise ValueError(f"bids from {source} are never above 0, so nothing could be earned")
        self.source = source
        self.notes = tuple(notes)

    @classmethod
    def of_weights(cls, bids: Floats, weights: Floats, source: str, notes: Sequence[str] = ()) -> "Quantiles":
        """The table of `bids` that are drawn in proportion to `weights`. Exact for up to `SIZE` different bids."""
        bids, row = np.unique(bids[weights > 0], return_inverse=True)
        weights = np.bincount(row, weights[weights > 0]).astype(float)
        if len(bids) > SIZE:
            pooled_bids, pooled_weights = _pooled(bids[:-_HIGHEST_KEPT], weights[:-_HIGHEST_KEPT])
            bids = np.append(pooled_bids, bids[-_HIGHEST_KEPT:])
            weights = np.append(pooled_weights, weights[-_HIGHEST_KEPT:])
        levels = weights.cumsum()
        return cls(bids, levels / levels[-1], source, notes)

    @classmethod
    def of_observed(cls, observed: Floats, place: str = "", notes: Sequence[str] = ()) -> "Quantiles":
        """The empirical distribution of `observed`, without NaNs. `place` says in messages where they come from."""
        is_missing = np.isnan(observed)
        bids = amounts("bids", np.where(is_missing, 0, observed))[~is_missing]
        if not len(bids):
            raise ValueError(f"bids holds no number{place}")
        if is_missing.any():
            notes = (*notes, f"left out {is_missing.sum():,} of the observed bids, which are NaN")
        return cls.of_weights(bids, np.ones(len(bids)), f"{len(bids):,} observed bid(s){place}", notes)

    @classmethod
    def from_json(cls, form: Mapping[str, Any]) -> "Quantiles":
        known("key of bids", form, ("quantiles", "levels", "source"))
        return cls(form.get("quantiles", ()), form.get("levels", ()), str(form.get("source", "a table of quantiles")))

    def to_json(self) -> dict[str, Any]:
        return {"quantiles": self.bids.tolist(), "levels": self.levels.tolist(), "source": self.source}

    def at(self, levels: Floats) -> Floats:
        """The bids that uniform numbers on [0, 1) stand for."""
        return self.bids[self.levels.searchsorted(levels, "right")]

    @property
    def scale(self) -> float:
        return bid_scale(self.at((np.arange(SIZE) + 0.5) / SIZE), self.highest)

    def __str__(self) -> str:
        mean = self.bids @ np.diff(self.levels, prepend=0)
        return f"{self.bids[0]:g} to {self.highest:g}, {mean:.4g} on average, drawn from {self.source}"

    def __repr__(self) -> str:
        return f"<{self.source}>"


def _pooled(bids: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Pools of about equal weight, each at its bid nearest its mean. A frequent bid is a pool of its own."""
    middles = (weights.cumsum() - weights / 2) / weights.sum()
    pools = SIZE - _HIGHEST_KEPT
    _, pool = np.unique(np.minimum((middles * pools).astype(np.int64), pools - 1), return_inverse=True)
    pooled_weights = np.bincount(pool, weights).astype(float)
    means = np.bincount(pool, weights * bids) / pooled_weights
    halfway = (bids[1:] + bids[:-1]) / 2
    return bids[halfway.searchsorted(means)], pooled_weights
