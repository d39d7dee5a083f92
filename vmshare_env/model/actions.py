"""The two forms of an action. Inside, a move is (source, destination), and equal entries stay."""

from typing import Any

import numpy as np
from gymnasium import spaces

from vmshare_env.arrays import Array
from vmshare_env.checks import MAX_FLAT_STATIONS
from vmshare_env.kernel.actions import look_up


class Actions:
    """`MultiDiscrete([K, K])`: the move itself. The mask lists the sources, then the destinations."""

    name = "pair"
    mask_start, mask_span = 0, 1  # station k's entries of the mask begin at start + k × span

    def __init__(self, stations: int) -> None:
        self.stations = self._count = stations
        self.mask_size = 2 * stations
        self._shape: tuple[int, ...] = (2,)

    def space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete([self.stations, self.stations])

    def encode(self, moves: Array) -> Array:
        return moves

    def decode(self, actions: Any, count: int) -> Array:
        """Validate one action for each of `count` markets, and return the moves."""
        return self._validate(actions, (count, *self._shape))

    def decode_one(self, action: Any) -> Array:
        """Validate a single action, and return its move as a batch of one."""
        return self._validate(action, self._shape)[None]

    def masks(self, held: Array) -> Array:
        """The masks of a batch of placements."""
        masks = np.ones((len(held), self.mask_size), bool)
        sources = slice(self.mask_start, self.mask_start + self.stations * self.mask_span)
        masks[:, sources] = np.repeat(held > 0, self.mask_span, axis=1)
        return masks

    def info_mask(self, mask: Array) -> Any:
        """One market's mask in the form that `action_space.sample` takes."""
        return mask[: self.stations], mask[self.stations :]

    def info_masks(self, masks: Array) -> Array:
        return np.fromiter(map(self.info_mask, masks), object, len(masks))

    def _validate(self, actions: Any, shape: tuple[int, ...]) -> Array:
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

    def __init__(self, stations: int) -> None:
        if stations > MAX_FLAT_STATIONS:
            raise ValueError(f'flat actions serve {MAX_FLAT_STATIONS} stations, not {stations}: use actions="pair"')
        self.stations, self._shape = stations, ()
        self.mask_start, self.mask_span = 1, stations - 1
        self._moves = np.vstack([[0, 0], np.argwhere(~np.eye(stations, dtype=bool))]).copy(order="C")
        self.mask_size = self._count = len(self._moves)

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self._count)

    def encode(self, moves: Array) -> Array:
        source, destination = moves[..., 0], moves[..., 1]
        return (1 + source * self.mask_span + destination - (destination > source)) * (source != destination)

    def decode(self, actions: Any, count: int) -> Array:
        moves = np.empty((count, 2), np.int64)
        is_plain = isinstance(actions, np.ndarray) and actions.dtype == np.int64 and actions.shape == (count,)
        if not (is_plain and look_up(self._moves, actions.view(np.uint64), moves)):
            return self._moves[super().decode(actions, count)]
        return moves

    def decode_one(self, action: Any) -> Array:
        if type(action) not in (int, np.int64) or not 0 <= action < self._count:
            action = int(self._validate(action, ()))
        return self._moves[action : action + 1]

    def info_mask(self, mask: Array) -> Array:
        return mask

    def info_masks(self, masks: Array) -> Array:
        return masks


ACTION_FORMS = {"flat": FlatActions, "pair": Actions}
