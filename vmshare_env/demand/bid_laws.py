"""Any distribution of bids, observed or from SciPy, as one table of quantiles."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import amounts, known

_LEFT_OUT = 0.05  # the share of the highest bids


def bid_scale(bids: Floats, otherwise: float) -> float:
    """The highest bid that is at most twice a typical one: for bids from a uniform range, the highest of all.

    Typical is the bid below which half of the money is offered. A plain median would sink to a mass of tiny bids.
    """
    bids = np.sort(bids[bids > 0])
    if not len(bids):
        return otherwise
    left_out = min(math.ceil(_LEFT_OUT * len(bids)), len(bids) - 1)
    money = bids[: len(bids) - left_out].cumsum()
    typical = bids[np.searchsorted(money, money[-1] / 2)]
    return float(bids[bids <= 2 * typical][-1])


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


_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # whose values' mean is nearly that of the unit interval
_MOST_ATOMS = 2**16  # of a discrete distribution, that are weighed one by one


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def quantiles_of(law: Any) -> Quantiles:
    """Tabulate a SciPy distribution: a frozen one, such as `lognorm(1)`, or a new one, such as `Normal()`."""
    name = _name(law)
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    try:
        median = quantile(0.5)
    except TypeError:
        raise ValueError(f"bids={name} needs its parameters, as in scipy.stats.lognorm(1)") from None
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"bids={name} must be one distribution with valid parameters, but its median is {median}")
    with np.errstate(all="ignore"):
        mean = float(law.mean())
        if not math.isfinite(mean):
            raise ValueError(
                f"bids={name} has no finite mean, so results would depend on where bids are cut: "
                "give a distribution with a highest bid, such as scipy.stats.truncpareto, or a capped sample"
            )
        bids, weights = _atoms(law, quantile, mean) if _is_discrete(law) else _slices(law, quantile, mean)
    if not np.isfinite(bids).all():
        raise ValueError(f"bids={name} has quantiles that are NaN or infinite")
    if bids.max() <= 0:
        raise ValueError(f"bids={name} is almost never above 0, so nothing could be earned")
    notes = []
    if negative := weights[bids < 0].sum():
        # At any price, such a user pays what one who bids 0 does: nothing.
        notes.append(f"{100 * negative:.3g}% of the bids from {name} are negative, and count as 0")
    if law.support()[1] == math.inf:
        notes.append(f"{name} has no highest bid: its top bids count as their mean, {bids.max():g}")
    return Quantiles.of_weights(np.maximum(bids, 0), weights, name, notes)


def _is_discrete(law: Any) -> bool:
    # Every distribution of the new kind has both a `pmf` and a `pdf`.
    is_of_new_kind = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return is_of_new_kind or (hasattr(law, "pmf") and not hasattr(law, "pdf"))


def _slices(law: Any, quantile: Callable[[Any], Floats], mean: float) -> tuple[Floats, Floats]:
    """Equally likely slices, each at its mean."""
    bids = quantile((np.arange(SIZE)[:, None] + _GAUSS_POINTS) / SIZE).mean(axis=1)
    lowest, highest = law.support()
    if math.isfinite(lowest):
        # Two points miss most of a heavy tail, but the whole mean tells what it holds.
        bids[-1] = np.clip(SIZE * mean - bids[:-1].sum(), bids[-1], highest)
    return bids, np.full(SIZE, 1 / SIZE)


def _atoms(law: Any, quantile: Callable[[Any], Floats], mean: float) -> tuple[Floats, Floats]:
    """The values of a discrete distribution and their probabilities. A long tail is pooled into one value."""
    lowest, highest = map(float, law.support())
    listed = getattr(law, "dist", law)
    if hasattr(listed, "xk"):  # rv_discrete(values=...), which may be shifted
        return listed.xk + (lowest - listed.xk[0]), listed.pk
    if not math.isfinite(lowest):
        lowest = float(quantile(1e-9))
    bids = lowest + np.arange(min(highest - lowest + 1, _MOST_ATOMS))
    weights = law.pmf(bids)
    body = int(weights.cumsum().searchsorted(1 - 1 / SIZE)) + 1
    if body > len(bids):
        bids, weights = _slices(law, quantile, mean)
        return lowest + np.round(bids - lowest), weights
    bids = bids[:body]
    weights = weights[:body]
    tail = 1 - weights.sum()
    if tail < 1e-9:
        return bids, weights
    tail_mean = (mean - bids @ weights) / tail
    top = np.clip(lowest + np.round(tail_mean - lowest), bids[-1], highest)
    return np.append(bids, top), np.append(weights, tail)


def _name(law: Any) -> str:
    """A distribution's name. It must be the same in every process, since stored settings hold it."""
    if hasattr(law, "dist"):
        arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
        return f"{law.dist.name}({', '.join(arguments)})"
    text = " ".join(str(getattr(law, "name", None) or getattr(law, "__name__", law)).split())
    return type(law).__name__ if " at 0x" in text or len(text) > 80 else text
