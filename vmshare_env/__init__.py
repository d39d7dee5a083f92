"""Base stations that share VMs. Importing this package registers its Gymnasium environments."""

import gymnasium as _gym

from vmshare_env import old_pickles as _old_pickles
from vmshare_env.auctions import icat, opa, puff, uniform
from vmshare_env.demand.base import Demand
from vmshare_env.engine.episode import Episode
from vmshare_env.files.bids import read_bids
from vmshare_env.files.positions import read_positions
from vmshare_env.files.traffic import read_traffic
from vmshare_env.model.observation import Observation
from vmshare_env.model.presets import PRESETS as _PRESETS
from vmshare_env.model.scenario import Scenario

__all__ = [
    "Demand",
    "Episode",
    "Observation",
    "Scenario",
    "icat",
    "opa",
    "puff",
    "read_bids",
    "read_positions",
    "read_traffic",
    "uniform",
]

_old_pickles.register()

for _id in _PRESETS:
    # Stored specs name these entry points, so they stay where they are.
    _gym.register(
        _id,
        entry_point="vmshare_env._env:VMShareEnv",
        vector_entry_point="vmshare_env._vector:VMShareVectorEnv",
        kwargs={"preset": _id},
    )
