"""Names for arrays, by what they hold. N counts markets, K stations and V VMs."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # where the type of the entries varies
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[Any]  # entries with named fields

Curves: TypeAlias = Floats  # (..., K, supplies): φ_k(v), from v = 0 up
Placements: TypeAlias = Ints  # (..., K): the VMs that each station holds
Moves: TypeAlias = Ints  # (..., 2): a source and a destination; equal entries stay
Masks: TypeAlias = Bools  # (..., mask size): the flat form that MaskablePPO reads
Observations: TypeAlias = Floats  # (..., K × columns), as the environment hands them out
Users: TypeAlias = Records  # (users,): station, vms, bid, start, end
Keys: TypeAlias = NDArray[np.uint64]  # (N,): each fixes all the chance in one episode
