"""The arrays that hold N markets."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array

AUCTIONS = ("opa", "puff", "uniform")
OPA, PUFF, UNIFORM = range(3)

BLOCK = 16  # markets that go through all stages of a step together, and stay in the processor's cache meanwhile

NOBODY = -1
FOREVER = 2**31 - 1

# Columns of a station's observation. The gains follow them, then the losses, then the clock.
HELD, REQUESTED, REVENUE, PRICE, GAINS = range(5)
OBSERVATION_BOUND = 2.0**24

_ROW_FIELDS = [("bid", "f8"), ("station", "i4"), ("vms", "i4"), ("start", "i4"), ("end", "i4")]
ROW = np.dtype(_ROW_FIELDS, align=True)

# `next` chains the users who arrive at one step, and later those at one station, highest bid first.
USER = np.dtype([*_ROW_FIELDS, ("next", "i4"), ("in_first_half", "?")], align=True)

STATION = np.dtype(
    [
        ("requested", "i8"),
        ("top", "i4"),  # the user with the highest bid
        ("users", "i4"),
        ("low", "i4"),  # the first supply of the station's window
        ("expiry", "i4"),  # the next step at which a user leaves
        ("changed", "?"),
    ],
    align=True,
)

RULES = np.dtype(
    [
        ("auction", "i8"),
        ("price", "f8"),
        ("vms", "i8"),
        ("last_step", "i8"),
        ("lookahead", "i8"),
        ("per_max_bid", "f8"),
        ("has_clock", "i8"),
        ("cost_kind", "i8"),
        ("cost_rate", "f8"),
        ("mask_start", "i8"),
        ("mask_span", "i8"),
    ],
    align=True,
)


class State(NamedTuple):
    """N markets of K stations each."""

    rules: Array  # (1,) RULES
    cost_table: Array
    clock: Array  # (horizon + 1, 2)
    keys: Array  # (N,)
    steps: Array  # (N,)
    users: Array  # (N, capacity) USER
    arrivals: Array  # (N, horizon + 1): the first user who arrives at each step
    next_change: Array  # (N,): no user comes or goes before this step
    stations: Array  # (N, K) STATION
    windows: Array  # (N, K, 2, width): φ and the VMs sold, at the supplies from the station's `low` on
    coming: Array  # (N, K, 2): the revenue and the price of the coming auction
    listed: Array  # (BLOCK × K, 2), scratch: the markets and stations that a stage of the step has touched
    placement: Array  # (N, K)
    observation: Array  # (N, K, columns)
    mask: Array  # (N, mask size)
    totals: Array  # (N, 2): the episode's revenue and migration costs so far
    # What the last step did:
    prices: Array  # (N, K)
    money: Array  # (3, N): reward, revenue, migration cost
    moved: Array  # (N,)
    ended: Array  # (N,)
