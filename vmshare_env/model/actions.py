"""The two forms of an action. Inside, a move is (source, destination), and equal entries stay."""

from typing import Any

import numpy as np
from gymnasium import spaces

from vmshare_env.arrays import Array, Ints, Masks, Moves, Placements
from vmshare_env.checks import MAX_FLAT_STATIONS
from vmshare_env.kernel.jit import compiled_no_alloc
from vmshare_env.model.network import Network, all_moves


class Actions:
    """`MultiDiscrete([K, K])`: the move itself. The mask lists the sources, then the destinations."""

    name = "pair"
    # Station k's entries of the mask, as a source, begin at start + k × span.
    mask_start = 0
    mask_span = 1

    def __init__(self, stations: int) -> None:
        self.stations = stations
        self.mask_size = 2 * stations
        self._count = stations
        self._shape: tuple[int, ...] = (2,)

    def space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete([self.stations, self.stations])

    def encode(self, moves: Moves) -> Ints:
        """The actions that make `moves`."""
        return moves

    def decode(self, actions: Any, count: int) -> Moves:
        """Validate one action for each of `count` markets, and return the moves."""
        return self._validate(actions, (count, *self._shape))

    def decode_one(self, action: Any) -> Moves:
        """Validate a single action, and return its move as a batch of one."""
        return self._validate(action, self._shape)[None]

    def masks_for(self, network: Network, held: Placements, movable: Placements) -> Masks:
        """The masks of a batch of placements."""
        sources = network.can_send(movable)
        destinations = network.can_take(held)
        # To stay takes a station that is both. Where none is, the full ones stay open: a move to them stays too.
        cannot_stay = ~(sources & destinations).any(axis=1, keepdims=True)
        masks = np.hstack([sources, destinations | (sources & cannot_stay)])
        # Where no station can send, only the pair (0, 0) is open.
        masks[~sources.any(axis=1)] = np.arange(self.mask_size) % self.stations == 0
        return masks

    def by_source(self, masks: Any) -> Any:
        """The entries of a batch of masks that belong to each source, as a view of shape (N, K, `mask_span`)."""
        last = self.mask_start + self.stations * self.mask_span
        return masks[:, self.mask_start : last].reshape(len(masks), self.stations, self.mask_span)

    def info_mask(self, mask: Ints) -> Any:
        """One market's mask in the form that `action_space.sample` takes."""
        return mask[: self.stations], mask[self.stations :]

    def info_masks(self, masks: Ints) -> Array:
        return np.fromiter(map(self.info_mask, masks), object, len(masks))

    def _validate(self, actions: Any, shape: tuple[int, ...]) -> Ints:
        array = np.asarray(actions)
        if array.dtype.kind not in "iu" or array.shape != shape:
            wanted = f"integers of shape {shape}" if shape else "one integer"
            raise ValueError(f"the action for {self.space()} must be {wanted}, not {actions!r:.80}")
        # Seen as unsigned, a negative action is a huge one, so one comparison checks both ends.
        unsigned = array.astype(np.uint64, order="C")
        if unsigned.max() >= self._count:
            raise ValueError(f"the action {array[unsigned >= self._count][0]} is outside {self.space()}")
        return unsigned.view(np.int64)


class FlatActions(Actions):
    """`Discrete(1 + K(K − 1))`: 0 stays, then the moves in lexicographic order."""

    name = "flat"
    mask_start = 1

    def __init__(self, stations: int) -> None:
        if stations > MAX_FLAT_STATIONS:
            raise ValueError(f'flat actions serve {MAX_FLAT_STATIONS} stations, not {stations}: use actions="pair"')
        self.stations = stations
        self.mask_span = stations - 1
        self._moves = np.vstack([[0, 0], all_moves(stations)]).copy(order="C")
        self.mask_size = self._count = len(self._moves)
        self._shape = ()

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self._count)

    def encode(self, moves: Moves) -> Ints:
        source = moves[..., 0]
        destination = moves[..., 1]
        place_among_others = destination - (destination > source)
        return (1 + source * self.mask_span + place_among_others) * (source != destination)

    def decode(self, actions: Any, count: int) -> Moves:
        moves = np.empty((count, 2), np.int64)
        is_plain = isinstance(actions, np.ndarray) and actions.dtype == np.int64 and actions.shape == (count,)
        if is_plain and look_up(self._moves, actions.view(np.uint64), moves):
            return moves
        return self._moves[super().decode(actions, count)]

    def decode_one(self, action: Any) -> Moves:
        if type(action) not in (int, np.int64) or not 0 <= action < self._count:
            action = int(self._validate(action, ()))
        return self._moves[action : action + 1]

    def masks_for(self, network: Network, held: Placements, movable: Placements) -> Masks:
        source, destination = self._moves.T
        masks = network.can_send(movable)[:, source] & network.can_take(held)[:, destination]
        masks &= network.is_linked(self._moves)
        masks[:, 0] = True
        return masks

    def info_mask(self, mask: Ints) -> Ints:
        return mask

    def info_masks(self, masks: Ints) -> Ints:
        return masks


@compiled_no_alloc
def look_up(table: Moves, actions: Ints, moves: Moves) -> bool:
    """Set `moves` to `table[actions]`, for unsigned `actions`. Return False at one that is out of range."""
    for n, action in enumerate(actions):
        if action >= len(table):
            return False
        moves[n, 0] = table[action, 0]
        moves[n, 1] = table[action, 1]
    return True


ACTION_FORMS = {"flat": FlatActions, "pair": Actions}
