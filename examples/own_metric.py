"""Metrics of your own. Each gets one auction's sales, a station each, and the step's `info`, and gives a number.

vmshare compare VMShareLending-v0 --steps 0 --metric examples/own_metric.py:energy
"""

import numpy as np

from vmshare_train import compare


def energy(sales, info):
    """Watt-hours: a VM takes 10 while idle and 25 while sold, and a move takes 40."""
    sold = sum(sale.allocation.sum() for sale in sales)
    return 10 * info["placement"].sum() + 15 * sold + 40 * info["moved"]


def latency(sales, info):
    """The mean over the VMs sold, in milliseconds: 5 from a station's own VM, and 20 from a borrowed one."""
    sold = np.array([sale.allocation.sum() for sale in sales])
    own = np.array([sale.supply for sale in sales]) - info.get("borrowed", 0)
    return 5 + 15 * np.maximum(sold - own, 0).sum() / max(sold.sum(), 1)


def fairness_now(sales, info):
    """Jain's index of the stations' served shares at this auction. That of an episode's totals hides the peaks."""
    shares = np.array([sale.allocation.sum() / sale.users["vms"].sum() for sale in sales if len(sale.users)])
    return shares.sum() ** 2 / (len(shares) * (shares @ shares)) if shares.any() else 1.0


if __name__ == "__main__":
    metrics = {"energy": energy, "latency": latency, "fairness_now": fairness_now}
    compare("VMShareLending-v0", baselines=["stay", "greedy"], metrics=metrics, episodes=10, horizon=50)
