"""How our objects are pickled: by names that stay when files move.

Public classes and functions go by the package that exports them. A built-in demand is its kind and its settings. The
parts of an environment in play are their class's bare name and their state. So a pickle names no inner module, but
only `vmshare_env._built` and `vmshare_env._empty`.
"""

import copyreg
from typing import Any

from vmshare_env.demand.base import Demand, TimeOfDay
from vmshare_env.demand.bid_laws import Quantiles
from vmshare_env.demand.from_json import KINDS
from vmshare_env.demand.recorded import Recorded
from vmshare_env.demand.synthetic import City, Disrupted, city_positions
from vmshare_env.engine.markets import MarketMix, Markets
from vmshare_env.engine.sales import LastSales, StationSale
from vmshare_env.env_mixin import HorizonSpec
from vmshare_env.fork import Fork, ForkedMarkets
from vmshare_env.kernel.extended_step import Budget, Extras, Transit
from vmshare_env.kernel.lending_step import Loans
from vmshare_env.kernel.state import State
from vmshare_env.model.actions import Actions, FlatActions
from vmshare_env.model.network import Costs, Network
from vmshare_env.viewer import Viewer
from vmshare_env.wrappers.context import VectorMarketContext
from vmshare_env.wrappers.scaled import MixScaling, VectorScaledObservation
from vmshare_env.wrappers.shaped import LendingShaping, Shaping, VectorShapedReward, _Transit

_SETTINGS: dict[str, Any] = {**KINDS, "bids": Quantiles, "time_of_day": TimeOfDay}
_PARTS: dict[str, Any] = {
    part.__name__: part
    for part in (
        *(Markets, MarketMix, State, Extras, Budget, Transit, Loans, LastSales, StationSale, Viewer, HorizonSpec),
        *(Fork, ForkedMarkets, Actions, FlatActions, Costs, Network),
        *(Shaping, LendingShaping, _Transit, VectorShapedReward),
        *(MixScaling, VectorMarketContext, VectorScaledObservation),
    )
}


def _built(kind: str, settings: dict[str, Any]) -> Any:
    """A demand, or a part of one. No constructor here reads a file, so an untrusted zip may call this."""
    return _SETTINGS[kind](**settings)


def _empty(name: str, *fields: Any) -> Any:
    """A part of an environment, for pickle to fill. A named tuple gets its `fields` at once."""
    return _PARTS[name].__new__(_PARTS[name], *fields)


def _reduce_demand(demand: Demand) -> tuple[Any, ...]:
    (kind,) = (name for name, built_in in KINDS.items() if built_in is type(demand))
    settings = demand.settings() if isinstance(demand, Recorded | Disrupted) else demand.to_json()
    settings.pop("kind", None)
    if isinstance(demand, City):
        settings["positions"] = city_positions(demand.phases)
    # Readers and users may have set any public attribute, such as `notes`.
    return _built, (kind, settings), {name: value for name, value in vars(demand).items() if name[0] != "_"}


def _reduce_bids(law: Quantiles) -> tuple[Any, ...]:
    return _built, ("bids", {"bids": law.bids, "levels": law.levels, "source": law.source, "notes": law.notes})


def _reduce_part(part: Any) -> tuple[Any, ...]:
    _, (kind, *fields), *state = part.__reduce_ex__(2)
    return _empty, (kind.__name__, *fields), *state


def register() -> None:
    """Tell pickle of all this. A user's subclass is pickled as usual."""
    for demand in KINDS.values():
        copyreg.pickle(demand, _reduce_demand)
    copyreg.pickle(Quantiles, _reduce_bids)
    copyreg.pickle(TimeOfDay, lambda clock: (_built, ("time_of_day", clock._asdict())))
    for part in _PARTS.values():
        copyreg.pickle(part, _reduce_part)
