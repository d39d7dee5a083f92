"""What sizing finds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from vmshare_train.evaluation.statistics import Estimate


class PoolResult(NamedTuple):
    """One pool on the test episodes. Money is per episode.

    Attributes:
        vms: the size of the pool.
        returns: revenue less the cost of moves.
        profit: the return less the cost of the VMs.
        served: the share of the requested VMs that were sold.
    """

    vms: int
    returns: Estimate
    profit: Estimate
    served: Estimate


@dataclass(frozen=True)
class Sizing:
    """The result of `size`. Every figure is from test episodes, and every `Estimate` has a 95% interval.

    Attributes:
        vms: the pool with the most profit on tuning episodes. It is 0 if no pool repays its cost.
        profit: its return less the cost of its VMs, per episode.
        placement: each station's usual holding, by name: its mean, rounded so that the holdings add up to `vms`.
        peak: the most VMs that each station held at any time, by name.
        vms_without_sharing: the smallest pool whose best fixed placement earns the same return, or None if no pool
            up to `max_vms` does.
        vms_without_sharing_interval: its 95% interval. An end that lies beyond `max_vms` is None.
        placement_without_sharing: that fixed placement, by name, or None.
        best_without_sharing: the most profitable pool for an operator who never moves a VM.
        gain: `profit` less the profit of that pool, paired by episode.
        with_sharing, without_sharing: a `PoolResult` for each of some pools, in order of size.
        agent: the name of the agent that shares.
        vm_cost: the cost of one VM for one auction.
        max_vms: the largest pool of the search.
        tuned_at: the pools for which the agent was tuned.
        episodes: how many episodes the search used, and how many others the test.
        is_reliable: false if the episodes are too few, or the bids too heavy-tailed, to trust the intervals.
        caveats: what a reader of these figures must know.
    """

    vms: int
    profit: Estimate
    placement: dict[str, int]
    peak: dict[str, int]
    vms_without_sharing: int | None
    vms_without_sharing_interval: tuple[int | None, int | None]
    placement_without_sharing: dict[str, int] | None
    best_without_sharing: int
    gain: Estimate
    with_sharing: list[PoolResult] = field(repr=False)
    without_sharing: list[PoolResult] = field(repr=False)
    agent: str
    vm_cost: float
    max_vms: int
    tuned_at: list[int]
    episodes: int
    is_reliable: bool
    caveats: list[str]

    def to_json(self) -> dict[str, Any]:
        """Convert to the form that sizing.json holds.

        Returns:
            The attributes as plain data. An estimate is a dict with the keys `value`, `low` and `high`.
        """
        return {name: _plain(value) for name, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Estimate | PoolResult):
        return {name: _plain(part) for name, part in value._asdict().items()}
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value
