"""What one migration costs."""

import math

from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.jit import compiled_no_alloc, inlined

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
