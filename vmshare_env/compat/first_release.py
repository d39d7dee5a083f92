"""Rebuilds the objects in the Stable-Baselines3 zips of the first release.

A zip of `StationPolicy` pickles the policy's class and the `env` of its `policy_kwargs`, with all that is inside,
under the names that their modules had then. The policy wants only that environment's scenario. So scenarios and
demands are built anew by today's constructors, which leaves their attributes free to change, and all else becomes
a `StandIn`.
"""

from typing import Any, NoReturn

from vmshare_env.demand.base import Demand
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.demand.synthetic import City, Residents, Ring, city_phases, city_positions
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
        self.become(City, city_positions(city_phases(old["_rates"][0])), **_wave_settings(old))


def _wave_settings(old: Attributes) -> dict[str, Any]:
    return {name: value for name, value in old["_settings"].items() if name != "kind"}


class _Tastes:
    """Unpickles as the arguments that a demand's constructor takes."""

    def __new__(cls, fewest_vms: int, most_vms: int, lowest_bid: float, highest_bid: float) -> Any:
        return {"requests": (fewest_vms, most_vms), "bids": (lowest_bid, highest_bid)}


# What each name in a module of the first release stands for.
CLASSES: dict[str, type] = {
    **dict.fromkeys(("Actions", "FlatActions", "Costs", "State", "Markets", "Viewer"), StandIn),
    **dict.fromkeys(("StationsEnv", "VMShareVecEnv"), StandIn),
    "Scenario": _Scenario,
    "Demand": _Demand,
    "BidTables": _BidTables,
    "Trace": _Trace,
    "Residents": _Residents,
    "Ring": _Ring,
    "City": _City,
    "Tastes": _Tastes,
}
MODULES = {
    *(f"vmshare_env.{name}" for name in ("_actions", "_costs", "_markets", "_parallel", "_scenario", "_viewer")),
    *(f"vmshare_env._demand.{name}" for name in ("base", "recorded", "synthetic")),
    *("vmshare_env._kernel.draw", "vmshare_env._kernel.state", "vmshare_train._learn.vec_env"),
}
