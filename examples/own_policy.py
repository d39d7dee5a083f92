"""Put a policy of one's own in the comparison: any function from observation to action will do."""

import numpy as np

from vmshare_env import Observation, Scenario
from vmshare_train import compare

SCENARIO = Scenario("VMShare-v0", actions="pair")


def follow_demand(observation: np.ndarray) -> tuple[int, int]:
    """Move a VM from the station with the most to spare to the one that is most short of them."""
    seen = Observation(SCENARIO, observation)
    shortage = seen.requested - seen.held
    source = int(np.where(seen.held > 0, shortage, np.inf).argmin())
    destination = int(shortage.argmax())
    return (source, destination) if shortage[destination] - shortage[source] > 1 else (source, source)


if __name__ == "__main__":
    compare(SCENARIO, {"follow-demand": follow_demand}, episodes=50)
