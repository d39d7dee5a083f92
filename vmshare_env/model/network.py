"""Which moves are legal, and what they cost. The compiled step has a twin of the rule, tested against this."""

import numpy as np

from vmshare_env.arrays import Bools, Floats, Moves, Placements
from vmshare_env.model.costs import Costs


class Network:
    """A move takes one VM from a station that holds one to another station. Any other action stays, for free."""

    def __init__(self, stations: int, costs: Costs) -> None:
        self.stations = stations
        self.costs = costs

    @classmethod
    def free(cls, stations: int) -> "Network":
        """The paper's network, where moves cost nothing."""
        return cls(stations, Costs.build(0, None, stations))

    def can_send(self, held: Placements, vms: int = 1) -> Bools:
        """Which stations can give up `vms` VMs."""
        return held >= vms

    def is_legal(self, held: Placements, moves: Moves) -> Bools:
        """Whether each move migrates a VM. The leading axes of `held` and `moves` broadcast against each other."""
        source = moves[..., 0]
        destination = moves[..., 1]
        return (source != destination) & _at(self.can_send(held), source)

    def restrict(self, held: Placements, send: Floats, take: Floats, vms: int = 1) -> tuple[Floats, Floats]:
        """The stations' scores as sources and as destinations of `vms` VMs, with −∞ where they cannot be that."""
        return np.where(self.can_send(held, vms), send, -np.inf), take

    def all_moves(self) -> Moves:
        """Every pair of different stations, in lexicographic order."""
        return all_moves(self.stations)


def all_moves(stations: int) -> Moves:
    return np.argwhere(~np.eye(stations, dtype=bool))


def _at(by_station: Bools, station: Moves) -> Bools:
    batch = np.broadcast_shapes(by_station.shape[:-1], station.shape)
    by_station = np.broadcast_to(by_station, (*batch, by_station.shape[-1]))
    return np.take_along_axis(by_station, np.broadcast_to(station, batch)[..., None], -1)[..., 0]
