"""A SciPy distribution as a table of quantiles. It is known by its methods, so SciPy is never imported."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.demand.bids.quantiles import SIZE, Quantiles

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
