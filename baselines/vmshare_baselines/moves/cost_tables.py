"""Tables that agents compute from the migration costs once, and not at each decision."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.tuning.batching import Setting
from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.costs import DISTANCE, MATRIX
from vmshare_env.model.costs import Costs

# A factor whose log is lower counts as 0, so that a product of two never underflows.
LEAST_LOG = -320.0

_MOST_TABULATED = 512  # stations


def tabulated(costs: Costs) -> Costs:
    """The same costs, with distances as a table where that is small."""
    if costs.kind == DISTANCE and len(costs.table) <= _MOST_TABULATED:
        return Costs(MATRIX, 1.0, costs.matrix())
    return costs


class Discounts(NamedTuple):
    """`factors[which[n], destination, source]` is exp(−weight × cost) in market n, and 0 for staying or no link."""

    factors: Floats
    which: Ints

    @classmethod
    def of(cls, weight: Setting, costs: Costs) -> "Discounts":
        if costs.kind != MATRIX or len(costs.table) > _MOST_TABULATED:
            return NO_DISCOUNTS
        weights, which = np.unique(np.atleast_1d(weight), return_inverse=True)
        is_linked = np.isfinite(costs.table.T)
        logs = -weights[:, None, None] * np.where(is_linked, costs.table.T, 0)
        is_kept = (logs > LEAST_LOG) & is_linked & ~np.eye(len(costs.table), dtype=bool)
        return cls(np.exp(logs, out=np.zeros(logs.shape), where=is_kept), which)


NO_DISCOUNTS = Discounts(np.zeros((1, 0, 0)), np.zeros(1, np.int64))
