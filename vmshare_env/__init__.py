"""Base stations that share VMs. Importing this package registers its Gymnasium environments."""

from vmshare_env import old_pickles as _old_pickles
from vmshare_env.auctions import Sale, icat, opa, puff, uniform
from vmshare_env.demand.base import Demand
from vmshare_env.engine.episode import Episode
from vmshare_env.files.bids import read_bids
from vmshare_env.files.positions import read_positions
from vmshare_env.files.sessions.reader import read_sessions
from vmshare_env.files.traffic import read_traffic
from vmshare_env.model import registry as _registry
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario

__all__ = [
    "Demand",
    "Episode",
    "Observation",
    "Sale",
    "Scenario",
    "icat",
    "opa",
    "puff",
    "read_bids",
    "read_positions",
    "read_sessions",
    "read_traffic",
    "uniform",
]

_old_pickles.register()
_registry.register()
