"""Rebuilds the objects in the Stable-Baselines3 zips of the first release.

A zip of `StationPolicy` pickles the policy's class and the `env` of its `policy_kwargs`, with all that is inside,
under the names that their modules had then. The policy wants only that environment's scenario. So scenarios and
demands are built anew by today's constructors, which leaves their attributes free to change, and all else becomes
a `StandIn`.
"""

from typing import Any, NoReturn

import numpy as np

from vmshare_env.demand.base import Demand
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.demand.synthetic import City, Residents, Ring
from vmshare_env.model.scenario import Scenario

Attributes = dict[str, Any]


class StandIn:
    """An old object, of which only the scenario is kept. A model that is saved again names this class."""

    def __new__(cls, *fields: Any) -> "StandIn":
        # A named tuple is unpickled by passing its fields.
        return super().__new__(cls)

    def __setstate__(self, old: Attributes) -> None:
        if "scenario" in old:
            self.scenario = old["scenario"]

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        """How a `VecEnv`, or a wrapper of one, is asked for its scenario."""
        return [getattr(self, name)]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"an environment stored by VMShare 0.1.0 keeps only its scenario, and has no {name!r}: "
            "to play, make a new one with make_vec_env(env)"
        )


class _Rebuilt:
    """Pickle makes an empty object and then hands it the old attributes. It then turns into one of today's."""

    def become(self, kind: type[Any], /, *arguments: Any, **settings: Any) -> None:
        self.__class__ = kind
        kind.__init__(self, *arguments, **settings)


class _Scenario(_Rebuilt):
    def __setstate__(self, old: Attributes) -> None:
        self.__class__ = Scenario  # type: ignore[assignment]
        self.__setstate__(old)


class _Demand(_Rebuilt):
    def __setstate__(self, old: Attributes) -> None:
        self.rebuild(old)
        self.notes = old.get("notes", ())

    def rebuild(self, old: Attributes) -> None:
        stations = old["labels"] if old["_named"] else old["stations"]
        self.become(Demand, old["_draw"], stations, old["max_bid"], old["period"], old["horizon"])


class _BidTables(_Demand):
    def rebuild(self, old: Attributes) -> None:
        tables = [{name: rows[name] for name in rows.dtype.names} for rows in old["_rows"]]
        self.become(BidTables, tables, old["labels"])


class _Trace(_Demand):
    def rebuild(self, old: Attributes) -> None:
        self.become(Trace, old["_load"], old["labels"], old["_crowd"], old["_stay"], **old["_tastes"])


class _Residents(_Demand):
    def rebuild(self, old: Attributes) -> None:
        self.become(Residents, old["_users"], **old["_tastes"])


class _Ring(_Demand):
    def rebuild(self, old: Attributes) -> None:
        self.become(Ring, **_wave_settings(old))


class _City(_Demand):
    def rebuild(self, old: Attributes) -> None:
        # A city did not keep its positions. They only told the centre from the outskirts, whose wave starts by
        # falling, so any with the same outskirts serve: these are on a circle, with the rest in the middle.
        wave = np.sin(2 * np.pi * np.arange(old["period"]) / old["period"])
        is_outer = wave @ old["_rates"][0] < 0
        angles = np.linspace(0, 2 * np.pi, is_outer.sum(), endpoint=False)
        positions = np.zeros((old["stations"], 2))
        positions[is_outer] = np.column_stack([np.cos(angles), np.sin(angles)])
        self.become(City, positions, **_wave_settings(old))


def _wave_settings(old: Attributes) -> dict[str, Any]:
    return {name: value for name, value in old["_settings"].items() if name != "kind"}


class _Tastes:
    """Unpickles as the arguments that a demand's constructor takes."""

    def __new__(cls, fewest_vms: int, most_vms: int, lowest_bid: float, highest_bid: float) -> Any:
        return {"requests": (fewest_vms, most_vms), "bids": (lowest_bid, highest_bid)}


# What each old module offers. A text names one of today's objects, which is imported only when a pickle asks.
MODULES: dict[str, dict[str, type | str]] = {
    "vmshare_env._actions": {"Actions": StandIn, "FlatActions": StandIn},
    "vmshare_env._costs": {"Costs": StandIn},
    "vmshare_env._demand": {},
    "vmshare_env._demand.base": {"Demand": _Demand},
    "vmshare_env._demand.recorded": {"BidTables": _BidTables, "Trace": _Trace},
    "vmshare_env._demand.synthetic": {"City": _City, "Residents": _Residents, "Ring": _Ring},
    "vmshare_env._kernel": {},
    "vmshare_env._kernel.draw": {"Tastes": _Tastes},
    "vmshare_env._kernel.state": {"State": StandIn},
    "vmshare_env._markets": {"Markets": StandIn},
    "vmshare_env._parallel": {"StationsEnv": StandIn},
    "vmshare_env._scenario": {"Scenario": _Scenario},
    "vmshare_env._viewer": {"Viewer": StandIn},
    "vmshare_train._learn": {},
    "vmshare_train._learn.station_policy": {
        "StationPolicy": "vmshare_train.learning.station.policy:FirstStationPolicy"
    },
    "vmshare_train._learn.vec_env": {"VMShareVecEnv": StandIn},
    # A user's wrapper or function is pickled with the public functions that it calls.
    "vmshare_env._auctions": {name: f"vmshare_env:{name}" for name in ("icat", "opa", "puff", "uniform")},
    "vmshare_env._files": {},
    "vmshare_env._files.bids": {"read_bids": "vmshare_env:read_bids"},
    "vmshare_env._files.positions": {"read_positions": "vmshare_env:read_positions"},
    "vmshare_env._files.traffic": {"read_traffic": "vmshare_env:read_traffic"},
}
