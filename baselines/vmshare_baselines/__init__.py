"""What needs no learning: cMAP, simple agents, the optimum, and the theory of the Markov chain."""

from vmshare_baselines._chain import MAP
from vmshare_baselines._cmap import CMAP
from vmshare_baselines._gibbs import Gibbs
from vmshare_baselines._hindsight import hindsight
from vmshare_baselines._optimum import best_placement
from vmshare_baselines._perturbation import Perturbation
from vmshare_baselines._planner import Greedy, Planner

__all__ = ["CMAP", "MAP", "Gibbs", "Greedy", "Perturbation", "Planner", "best_placement", "hindsight"]
