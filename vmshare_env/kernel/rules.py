"""The rules of a step: which moves are legal, what they cost, and the reward."""

import math
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.jit import compiled_no_alloc, inlined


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


EQUAL, MATRIX, DISTANCE = range(3)


@inlined
def move_cost(kind: int, rate: float, table: Floats, source: int, destination: int) -> float:
    """`table` is a K×K matrix of costs, or the stations' positions in three dimensions."""
    if kind == EQUAL:
        return rate
    if kind == MATRIX:
        return table[source, destination]
    x = table[source, 0] - table[destination, 0]
    y = table[source, 1] - table[destination, 1]
    z = table[source, 2] - table[destination, 2]
    return rate * math.sqrt(x * x + y * y + z * z)


@compiled_no_alloc
def fill_costs(kind: int, rate: float, table: Floats, sources: Ints, costs: Floats) -> None:
    for row, source in enumerate(sources):
        for destination in range(costs.shape[1]):
            costs[row, destination] = move_cost(kind, rate, table, source, destination)
        costs[row, source] = 0.0


@inlined
def net_revenue(revenue: Any, cost: Any) -> Any:
    """Revenue less migration costs: of one step its reward, and of an episode its return. Python may pass arrays."""
    return revenue - cost


@inlined
def record_step(money: Any, revenue: float) -> None:
    """Enter a step in a market's `MONEY` record, which already holds the cost of its move."""
    money.revenue = revenue
    money.reward = net_revenue(revenue, money.cost)
    money.total_revenue += revenue
    money.total_cost += money.cost
