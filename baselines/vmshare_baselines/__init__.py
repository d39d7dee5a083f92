"""What needs no learning: cMAP, simple agents, the optimum, and the theory of the Markov chain."""

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.agents.cmap import CMAP
from vmshare_baselines.agents.mpc import MPC
from vmshare_baselines.agents.planner import Greedy, Lyapunov, Planner
from vmshare_baselines.optimum.hindsight import hindsight
from vmshare_baselines.optimum.placement import best_placement
from vmshare_baselines.theory.chain import MAP
from vmshare_baselines.theory.gibbs import Gibbs
from vmshare_baselines.theory.perturbation import Perturbation

__all__ = [
    "CMAP",
    "MAP",
    "MPC",
    "Agent",
    "Gibbs",
    "Greedy",
    "Lyapunov",
    "Perturbation",
    "Planner",
    "best_placement",
    "hindsight",
]
