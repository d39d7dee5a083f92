"""Put a policy of one's own in the comparison: any function from observation to action will do."""

import numpy as np

from vmshare_train import compare


def follow_demand(observation: np.ndarray) -> tuple[int, int]:
    """Move a VM from the station with the most to spare to the one that is most short of them."""
    held, requested = observation.reshape(5, -1).T[:2]
    shortage = requested - held
    source, destination = int(np.where(held > 0, shortage, np.inf).argmin()), int(shortage.argmax())
    return (source, destination) if shortage[destination] - shortage[source] > 1 else (source, source)


if __name__ == "__main__":
    compare("VMShare-v0", {"follow-demand": follow_demand}, actions="pair", episodes=50)
