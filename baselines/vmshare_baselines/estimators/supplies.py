"""The supply of the auction that an observation reports, which leaves out the VMs in transit."""

import numpy as np

from vmshare_env import Observation
from vmshare_env.arrays import Ints, Placements


def no_history(observation: Observation) -> Ints:
    """The history to start from. It is empty where `reported_supplies` needs none."""
    scenario = observation.scenario
    if scenario.lookahead or not scenario.migration_time:
        return np.zeros((len(observation), 0), np.int64)
    return np.stack([observation.held, observation.incoming], axis=1)


def reported_supplies(observation: Observation, history: Ints) -> tuple[Placements, Ints]:
    """The VMs behind each station's `revenue` just after an auction, and the next history. Call it at every step.

    With a lookahead, that is the coming auction. In blind play it is the last one, and some VMs may have landed since.
    So the history keeps the previous step's `held` and `incoming`.
    """
    held = observation.held
    if not observation.scenario.migration_time:
        return held, history
    if observation.scenario.lookahead:
        return held - observation.incoming, history
    just_sent = np.maximum(held - history[:, 0], 0)
    return held - history[:, 1] - just_sent, no_history(observation)
