"""Compiled helpers over one row of scores, or of log weights."""

import math

from vmshare_env.arrays import Floats
from vmshare_env.kernel.jit import inlined

# A term this far below the largest is lost in a float's rounding.
NEGLIGIBLE = 40.0


@inlined
def any_above(values: Floats, floor: float) -> bool:
    """Counting vectorises, where a maximum or an early exit would not."""
    count = 0
    for i in range(len(values)):
        count += values[i] > floor
    return count > 0


@inlined
def argmax(values: Floats) -> int:
    best = 0
    largest = values[0]
    for i in range(1, len(values)):
        best = i if values[i] > largest else best
        largest = max(largest, values[i])
    return best


@inlined
def log_sum_exp(values: Floats) -> float:
    largest = values[argmax(values)]
    total = 0.0
    for value in values:
        if value > largest - NEGLIGIBLE:
            total += math.exp(value - largest)
    return largest + math.log(total) if total else largest


@inlined
def draw(log_weights: Floats, die: float) -> tuple[int, float]:
    """An index drawn by its weight, and the log of the total weight."""
    log_total = log_sum_exp(log_weights)
    for i in range(len(log_weights)):
        if log_weights[i] > log_total - NEGLIGIBLE:
            die -= math.exp(log_weights[i] - log_total)
            if die < 0:
                return i, log_total
    return argmax(log_weights), log_total
