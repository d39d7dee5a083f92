"""Base stations that share VMs. Importing this package registers its Gymnasium environments."""

from vmshare_env.auctions import Sale, icat, opa, puff, uniform
from vmshare_env.compat import modules as _old_modules
from vmshare_env.demand.base import Demand
from vmshare_env.engine.episode import Episode
from vmshare_env.family.markets import random_scenario
from vmshare_env.mixed import MixedMarkets
from vmshare_env.model import presets as _registry
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario
from vmshare_env.model.scenario import set_bid_loader as _set_bid_loader
from vmshare_env.pickling import _built, _empty  # noqa: F401
from vmshare_env.pickling import register as _register_pickling
from vmshare_env.readers.bids import read_bid_law as _read_bid_law
from vmshare_env.readers.bids import read_bids
from vmshare_env.readers.positions import read_positions
from vmshare_env.readers.sessions.reader import read_sessions
from vmshare_env.readers.traffic.reader import read_traffic

__all__ = [
    "Demand",
    "Episode",
    "MixedMarkets",
    "Observation",
    "Sale",
    "Scenario",
    "icat",
    "opa",
    "puff",
    "random_scenario",
    "read_bids",
    "read_positions",
    "read_sessions",
    "read_traffic",
    "uniform",
]

for _name in *__all__, "_built", "_empty":
    globals()[_name].__module__ = __name__  # which pickles then name

_register_pickling()
_old_modules.register()
_set_bid_loader(_read_bid_law)
_registry.register()
