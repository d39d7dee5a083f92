"""A backhaul from NetworkX: VMs move only along its links, and the small cells hold few."""

import networkx as nx
import numpy as np

from vmshare_train import compare

backhaul = nx.Graph()
backhaul.add_weighted_edges_from([(0, 1, 0.1), (1, 2, 0.1), (1, 3, 0.3), (3, 4, 0.1)], weight="cost")
costs = nx.to_numpy_array(backhaul, nodelist=range(5), weight="cost", nonedge=np.inf)

compare("VMShare-v0", migration_cost=costs, capacity=[3, 8, 3, 6, 2], moves_per_auction=2, horizon=25, episodes=50)
