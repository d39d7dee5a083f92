"""Which moves are legal. Kernels pass single numbers, and `Network` passes arrays."""

import math
from typing import Any

import numpy as np

from vmshare_env.kernel.jit import inlined


@inlined
def movable(held: Any, incoming: Any, budget_left: Any) -> Any:
    """How many of its VMs a station could send: those that have landed, as far as the budget of moves lasts."""
    return np.minimum(held - incoming, budget_left)


@inlined
def can_send(movable_vms: Any, vms: int) -> Any:
    """Whether a station can give up `vms` VMs. Without transit or a budget, all that it holds are movable."""
    return movable_vms >= vms


@inlined
def can_take(held: Any, capacity: Any, vms: int) -> Any:
    """Whether a station that holds `held` VMs has room for `vms` more."""
    return held + vms <= capacity


@inlined
def is_link(cost: Any) -> Any:
    """Whether a move of this cost can be made. A missing link costs infinity."""
    return cost < math.inf


@inlined
def is_legal(movable_at_source: Any, held_at_destination: Any, capacity: Any, cost: Any) -> Any:
    """Whether one VM may move between two different stations. `capacity` is the destination's."""
    return can_send(movable_at_source, 1) & can_take(held_at_destination, capacity, 1) & is_link(cost)
