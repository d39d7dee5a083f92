"""The classes that an untrusted zip or normaliser may name.

A pickle can call each with any arguments, and set any attributes of the result. So none may open a file, import a
module or call what a text names. Optimizers and schedules are not here, since play needs none.
"""

from collections import OrderedDict, deque

import numpy as np
from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TQC, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, NatureCNN
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from vmshare_env import Demand, Scenario, _built  # noqa: PLC2701
from vmshare_env.auctions import icat, opa, puff, uniform
from vmshare_env.compat import first_release
from vmshare_env.demand.bids.quantiles import Quantiles
from vmshare_env.demand.disrupted import Disrupted
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.demand.road import Road
from vmshare_env.demand.sessions import Sessions
from vmshare_env.demand.synthetic import City, Residents, Ring
from vmshare_env.demand.user_distribution import UserDistribution
from vmshare_env.kernel.sampling.convoys import Convoys
from vmshare_env.kernel.sampling.users import Ranges
from vmshare_train.learning.station.policy import FirstStationPolicy, StationPolicy

# NumPy pickles through private functions, whose modules differ between its versions.
_GENERATOR = np.random.default_rng(0)
_SAMPLES = np.zeros(1), np.float32(0), _GENERATOR, _GENERATOR.bit_generator, np.random.SeedSequence(0)
_NUMPY = [sample.__reduce_ex__(protocol)[0] for sample in _SAMPLES for protocol in (4, 5)]

DATA = (
    *(dict, list, tuple, set, frozenset, range, deque, OrderedDict),
    *(np.ndarray, np.dtype, np.random.PCG64, np.random.SeedSequence, *_NUMPY),
    *(spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Dict, spaces.Tuple),
)
NORMALIZER = (*DATA, VecNormalize, RunningMeanStd)

_ALGORITHMS = PPO, DQN, SAC, TD3, ARS, QRDQN, TQC, CrossQ, MaskablePPO, RecurrentPPO
POLICY_CLASS = (
    *(policy for algorithm in _ALGORITHMS for policy in algorithm.policy_aliases.values()),
    *(StationPolicy, FirstStationPolicy),
)

_ACTIVATIONS = nn.Identity, *(getattr(nn, name) for name in nn.modules.activation.__all__)
# Released zips of `StationPolicy` hold its scenario.
_SCENARIO = (
    *(Scenario, Demand, Residents, Ring, City, Road, BidTables, Trace, Sessions, Disrupted),
    *(_built, UserDistribution, Quantiles, Ranges, Convoys, icat, opa, puff, uniform),
    *first_release.CLASSES.values(),
)
POLICY_KWARGS = (
    *(*DATA, *_ACTIVATIONS, FlattenExtractor, CombinedExtractor, NatureCNN),
    *(kind for kind in _SCENARIO if kind is not first_release.StandIn),
)
