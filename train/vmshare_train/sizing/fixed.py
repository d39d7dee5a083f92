"""Pools without sharing: the VMs start in the best fixed placement, and never move."""

from dataclasses import replace

import numpy as np

from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.optimum.placement import best_totals, within_capacity
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Scenario
from vmshare_env.arrays import Curves, Floats, Placements
from vmshare_env.checks import fits
from vmshare_env.engine.tally import tally
from vmshare_env.model.starts import apportion


class FixedPools:
    """The best fixed placement of each pool up to the scenario's, by the mean revenue curves of training episodes."""

    def __init__(self, scenario: Scenario, seed: int, episodes: int) -> None:
        self._scenario = scenario
        self._seed = seed
        self._episodes = episodes
        by_phase, shares = usual_curves(scenario, Purpose.TRAIN, seed)
        fits("the usual curves", 8 * scenario.stations * (scenario.vms + 1), "lower max_vms")
        usual = _padded(np.tensordot(shares, by_phase, 1), scenario.vms + 1)
        self._usual = within_capacity(usual, scenario.network)
        self._best_totals = best_totals(self._usual)
        self._revenues = {purpose: self._episode_curves(purpose) for purpose in (Purpose.TUNE, Purpose.TEST)}

    def placement(self, vms: int) -> Placements:
        """The best placement. VMs that training episodes have no use for are spread as the others are."""
        best = self._traced(vms)
        useful = int(self._best_totals[-1].argmax())
        if vms <= useful:
            return best
        spread = self._traced(useful)
        spread += apportion(vms - useful, 1.0 * spread, self._scenario.network.most_held(vms) - spread)
        # A curve may fall, so that a spare VM does harm.
        return max(spread, best, key=lambda held: self._usual[np.arange(len(held)), held].sum())

    def _traced(self, vms: int) -> Placements:
        """Trace the knapsack recursion back from a pool of `vms`. One table serves every pool."""
        placement = np.zeros(self._scenario.stations, np.int64)
        for k in reversed(range(len(placement))):
            placement[k] = np.argmax(self._usual[k, : vms + 1] + self._best_totals[k, vms::-1])
            vms -= placement[k]
        return placement

    def returns(self, vms: int, purpose: Purpose) -> Floats:
        """The return of each episode. With no move, it is the sum of the stations' curves at their holdings."""
        curves = self._revenues[purpose]
        _, stations, width = curves.shape
        return curves[:, np.arange(stations), np.minimum(self.placement(vms), width - 1)].sum(1)

    def served(self, vms: int) -> Floats:
        """The share of the requested VMs that is sold in each test episode."""
        placement = self.placement(vms)
        stays = np.zeros((Purpose.TEST.scenario(self._scenario).steps, 2), np.int64)
        shares = []
        for episode in Purpose.TEST.episodes(self._scenario, self._seed, self._episodes):
            totals = tally(replace(episode, start=placement), stays)
            requested = totals["requested"].sum()
            shares.append(totals["sold"].sum() / requested if requested else 1.0)
        return np.array(shares)

    def _episode_curves(self, purpose: Purpose) -> Curves:
        """Each station's revenue over each episode, of shape (episodes, K, width) and flat beyond."""
        curves = []
        for episode in purpose.episodes(self._scenario, self._seed, self._episodes):
            most = np.minimum(episode.saturation(), self._scenario.network.most_held(self._scenario.vms)).max()
            curves.append(np.sum([block.sum(0) for _, block in episode.blocks(int(most) + 1)], axis=0))
            fits("the episodes' curves", self._episodes * curves[-1].nbytes, "lower episodes or max_vms")
        width = max(one.shape[1] for one in curves)
        return np.array([_padded(one, width) for one in curves])


def _padded(curves: Curves, width: int) -> Curves:
    return np.pad(curves, ((0, 0), (0, max(width - curves.shape[1], 0))), "edge")[:, :width]
