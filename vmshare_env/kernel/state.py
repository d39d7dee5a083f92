"""The arrays that hold N markets."""

from typing import NamedTuple

from vmshare_env.arrays import Bools, Floats, Ints, Keys, Placements, Records
from vmshare_env.kernel.jit import record

OPA, PUFF, UNIFORM = range(3)
AUCTION_CODES = {"opa": OPA, "puff": PUFF, "uniform": UNIFORM}

BLOCK = 16  # markets that go through all stages of a step together, and stay in the processor's cache meanwhile

NOBODY = -1
FOREVER = 2**31 - 1

# The compiled twin of `column_names`. The losses follow the gains, and the clock comes last.
HELD, REQUESTED, REVENUE, PRICE, GAINS = range(5)
CLOCK_SIN = -2
CLOCK_COS = -1
OBSERVATION_BOUND = 2.0**24

CURVE, SOLD = range(2)  # the two rows of a station's window

_ROW_FIELDS = [("bid", "f8"), ("station", "i4"), ("vms", "i4"), ("start", "i4"), ("end", "i4")]
ROW = record(_ROW_FIELDS)

# `next` chains the users who arrive at one step, and later those at one station, highest bid first.
USER = record([*_ROW_FIELDS, ("next", "i4"), ("in_first_half", "?")])

STATION = record(
    [
        ("requested", "i8"),
        ("top", "i4"),  # the user with the highest bid
        ("latest", "i4"),  # the user who arrived last
        ("users", "i4"),
        ("low", "i4"),  # the first supply of the station's window
        ("expiry", "i4"),  # the next step at which a user leaves
        ("changed", "?"),
    ]
)

SALE = record([("revenue", "f8"), ("price", "f8")])

LISTING = record([("market", "u4"), ("station", "u4")])

# The last step's money, then the episode's so far.
MONEY = record([("reward", "f8"), ("revenue", "f8"), ("cost", "f8"), ("total_revenue", "f8"), ("total_cost", "f8")])

RULES = record(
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
    ]
)


class Books(NamedTuple):
    """The part of `State` that no move changes. The fewer arrays a helper takes, the sooner it compiles."""

    rules: Records
    keys: Keys
    steps: Ints
    users: Records
    arrivals: Ints
    next_change: Ints
    stations: Records


class State(NamedTuple):
    """N markets of K stations each."""

    rules: Records  # (1,) RULES
    cost_table: Floats
    clock: Floats  # (horizon + 1, 2): sine and cosine
    keys: Keys
    steps: Ints  # (N,)
    users: Records  # (N, room) USER
    arrivals: Ints  # (N, horizon + 1): the first user who arrives at each step
    next_change: Ints  # (N,): no user comes or goes before this step
    stations: Records  # (N, K) STATION
    windows: Floats  # (N, K, 2, width): φ and the VMs sold, at the supplies from the station's `low` on
    coming: Records  # (N, K) SALE: the coming auction, if no VM moves
    listed: Records  # (BLOCK × K,) LISTING, scratch: the stations that a stage of the step has touched
    placement: Placements
    observation: Floats  # (N, K, columns)
    mask: Ints  # (N, mask size)
    # What the last step did:
    prices: Floats  # (N, K)
    money: Records  # (N,) MONEY
    moved: Bools  # (N,)
    ended: Bools  # (N,)
