"""Batches of actions, checked and decoded in one pass."""

from vmshare_env.arrays import Ints, Moves
from vmshare_env.kernel.jit import compiled_no_alloc


@compiled_no_alloc
def look_up(table: Moves, actions: Ints, moves: Moves) -> bool:
    """Set `moves` to `table[actions]`, for unsigned `actions`. Return False at one that is out of range."""
    for n, action in enumerate(actions):
        if action >= len(table):
            return False
        moves[n, 0] = table[action, 0]
        moves[n, 1] = table[action, 1]
    return True
