"""The usual revenue curves at each time of the demand's period."""

from functools import lru_cache

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.checks import fits

_MOST_PHASES = 100


@lru_cache(maxsize=4)
def usual_curves(scenario: Scenario, purpose: Purpose, seed: int = 0) -> tuple[Curves, Floats]:
    """Mean curves by phase, of shape (phases, K, width) and flat beyond, and each phase's share of an episode."""
    period = scenario.demand.period or 1
    phases = min(period, _MOST_PHASES)
    phase_of_step = np.arange(scenario.horizon) % period * phases // period
    count = affordable_episodes(scenario, 2**22, fewest=8)
    totals = np.zeros((phases, scenario.stations, 2))
    for episode in purpose.episodes(scenario, seed, count):
        width = max(totals.shape[2], int(episode.saturation().max()) + 1)
        fits("the usual curves", 8 * phases * scenario.stations * width, "lower vms or the number of stations")
        totals = np.pad(totals, ((0, 0), (0, 0), (0, width - totals.shape[2])), "edge")
        for steps, curves in episode.blocks(width):
            is_in_phase = phase_of_step[steps] == np.arange(phases)[:, None]
            totals += np.tensordot(is_in_phase, curves, 1)
    visits = np.bincount(phase_of_step, minlength=phases)
    curves = totals / (count * np.maximum(visits, 1))[:, None, None]
    curves[visits == 0] = totals.sum(0) / (count * scenario.horizon)
    return curves, visits / scenario.horizon


class Forecast:
    """What each VM usually earns over the next `steps` steps or so, averaged from training episodes."""

    def __init__(self, scenario: Scenario, steps: float) -> None:
        curves, _ = usual_curves(scenario, Purpose.TRAIN)
        self._period = scenario.demand.period or 1
        phases = len(curves)
        phases_ahead = (np.arange(phases) - np.arange(phases)[:, None]) % phases
        weights = np.exp(-phases_ahead * self._period / phases / steps)
        ahead = np.tensordot(weights / weights.sum(1, keepdims=True), curves, 1)
        # Level 0 and the last level are worth nothing: levels out of range are clipped to them.
        self._margins = np.diff(ahead, prepend=0, append=ahead[..., -1:]) / scenario.max_bid

    def at(self, seen: Observation, levels: Ints) -> Floats:
        """The worth of VM number `levels[n, k, j]` at station k, at the time on market n's clock."""
        phases, stations, width = self._margins.shape
        phase = seen.step_of_period * phases // self._period
        curve = phase[:, None] * stations + np.arange(stations)
        return self._margins.take(curve[..., None] * width + levels.clip(0, width - 1))
