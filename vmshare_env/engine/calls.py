"""The calls from `Markets` into the kernels. They skip Numba's dispatch, and are cut short enough for Ctrl-C."""

from collections.abc import Callable
from functools import cache

import numpy as np

from vmshare_env.arrays import Ints, Keys, Moves, Placements, Users
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.engine.allocate import allocate
from vmshare_env.kernel import step as kernel
from vmshare_env.kernel.chunks import chunks
from vmshare_env.kernel.jit import entry_for
from vmshare_env.kernel.sampling.users import draw_placements
from vmshare_env.kernel.state import ROW, State
from vmshare_env.model.scenario import Scenario

_MOST_START_DRAWS = 10**10
_USER_WORK = 8  # to enter a user in a book, beside the work on the window


@cache
def step_entry() -> Callable[[State, Moves], int]:
    """The compiled step without Numba's dispatch on argument types, which takes longer than a step."""
    return entry_for(kernel.step, allocate(Scenario(), 1, 1), np.zeros((1, 2), np.int64))


def step_pieces(state: State) -> list[slice]:
    """Slices of the markets, each small enough for one compiled call."""
    return chunks(len(state.steps), _market_work(state))


def begin(state: State, markets: Ints, tables: EpisodeTables, starts: Placements) -> None:
    """Load an episode's table and start placement into each of `markets`."""
    # The entry checks no types.
    markets = np.ascontiguousarray(markets, np.int64)
    rows = np.ascontiguousarray(tables.rows, ROW)
    bounds = np.ascontiguousarray(tables.bounds, np.int64)
    for piece in chunks(len(markets), _market_work(state) + state.arrivals.shape[1]):
        _begin_entry()(state, markets[piece], rows, bounds[piece.start :], starts[piece])


def draw_starts(keys: Keys, vms: int, starts: Placements) -> None:
    """Fill zeroed `starts` at random, which takes a draw for each VM and station."""
    draws = vms + starts.shape[1]
    if len(keys) * draws > _MOST_START_DRAWS:
        raise ValueError(
            f"random starts of {vms:,} VMs in {len(keys):,} environments would take over {_MOST_START_DRAWS:,} "
            'draws: lower num_envs or vms, or use start="even"'
        )
    for piece in chunks(len(keys), draws):
        draw_placements(keys[piece], vms, starts[piece])


@cache
def _begin_entry() -> Callable[[State, Ints, Users, Ints, Placements], None]:
    state = allocate(Scenario(), 1, 1)
    return entry_for(kernel.begin, state, state.steps, np.zeros(1, ROW), state.steps, state.placement)


def _market_work(state: State) -> int:
    """The most that a step can take, which is when all users are present and every book changes."""
    _, stations, _, width = state.windows.shape
    return (state.users.shape[1] + stations) * (width + _USER_WORK)
