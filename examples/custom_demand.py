"""A demand of one's own: every day, commuters move from the suburb to the centre and back."""

import numpy as np

from vmshare_env import Demand
from vmshare_train import compare

DAY = 48


def commuters(rng: np.random.Generator) -> list[tuple[str, int, float, int, int]]:
    rows = []
    for _ in range(rng.poisson(6)):
        vms = int(rng.integers(1, 4))
        bid = rng.uniform(2, 10)
        leaves = int(rng.integers(12, 20))
        returns = int(rng.integers(32, 40))
        # A user who moves is one row for each stay: (station, vms, bid, start, end).
        rows += [
            ("suburb", vms, bid, 0, leaves),
            ("centre", vms, bid, leaves, returns),
            ("suburb", vms, bid, returns, DAY),
        ]
    return rows


demand = Demand(commuters, stations=["suburb", "centre"], max_bid=10, period=DAY, horizon=DAY)
compare("VMShare-v0", demand=demand, vms=8, migration_cost=5, start="proportional", episodes=50)
