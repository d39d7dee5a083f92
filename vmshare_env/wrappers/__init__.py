"""Aids to training, for any library. Each wraps a single environment or a Gymnasium vector environment."""

from vmshare_env.wrappers.context import MarketContext
from vmshare_env.wrappers.scaled import ScaledObservation, Scaling
from vmshare_env.wrappers.shaped import ShapedReward

__all__ = ["MarketContext", "ScaledObservation", "Scaling", "ShapedReward"]

for _name in __all__:
    globals()[_name].__module__ = __name__  # which pickles and specs then name
