"""What pools of VMs earn: without sharing, in the best fixed placement, and with an agent that moves them."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_baselines import Agent
from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.optimum.placement import best_totals, within_capacity
from vmshare_baselines.protocol import EpisodeTotals, Purpose
from vmshare_env import Scenario
from vmshare_env.arrays import Curves, Floats, Placements
from vmshare_env.checks import fits
from vmshare_env.engine.sales import tally
from vmshare_env.model.network import apportion
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.learn.generalist.agent import FarOutsideWarning, Generalist
from vmshare_train.play.loading import GENERALIST, load_seeds
from vmshare_train.play.player import Player
from vmshare_train.play.training import is_sb3_model
from vmshare_train.play.wrapped import Wrapped, as_wrapped, members, name_of


class FixedPools:
    """The best fixed placement of each pool up to the scenario's, by the mean revenue curves of training episodes.

    Lending is a way of sharing, so these pools do not lend. That also keeps their revenue a sum over the stations.
    """

    def __init__(self, scenario: Scenario, seed: int, episodes: int) -> None:
        if scenario.lending_cost is not None:
            scenario = scenario.replace(lending_cost=None)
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


@dataclass
class SharedPools:
    """Builds an agent for each pool, and plays it. A tuned rule takes the settings of the nearest tuned pool.

    Attributes:
        test: the test episodes. As many tuning episodes are played.
        on_play: called each time that a pool has been played.
        name: the agent's, for messages and reports.
        tuned: by pool, the agents that were tuned for it, one for each seed.
    """

    scenario: Scenario
    agent: Any
    test: EvaluationSet
    env_stack: WrapperStack | None
    on_play: Callable[[], None]

    def __post_init__(self) -> None:
        given = as_wrapped(self.agent)
        seeds = given.agent if isinstance(given.agent, list | tuple) else [given.agent]
        self._seeds = [_for_any_pool(given.around(one)) for one in seeds]
        self.name = name_of(self._seeds[0]) if seeds else ""
        self.tuned: dict[int, list[Wrapped]] = {}
        self._tuning_returns: dict[tuple[int, int | None], float] = {}

    def tune(self, vms: int) -> None:
        """Tune a baseline, or a class with a grid, for this pool, just as `compare` does."""
        if vms not in self.tuned and all(isinstance(one.agent, str | Path | type) for one in self._seeds):
            with self._building(vms):
                agents = self._loaded(Purpose.TRAIN.scenario(self.scenario.replace(vms=vms)))
            if all(isinstance(one.agent, Agent) and one.agent.tuning for one in agents):
                self.tuned[vms] = agents

    def nearest_tuned(self, vms: int) -> int | None:
        return min(self.tuned, key=lambda tuned: abs(tuned - vms), default=None)

    def tuning_return(self, vms: int) -> float:
        """The mean return on the tuning episodes."""
        key = vms, self.nearest_tuned(vms)
        if key not in self._tuning_returns:
            self._tuning_returns[key] = float(np.mean([record.returns for record in self.play(vms, Purpose.TUNE)]))
        return self._tuning_returns[key]

    def play(self, vms: int, purpose: Purpose) -> list[EpisodeTotals]:
        """The totals of each of the agent's seeds."""
        records = [one.play(purpose.seed(self.test.seed), self.test.episodes) for one in self.players(vms, purpose)]
        self.on_play()
        return records

    def caveats(self, players: list[Player]) -> list[str]:
        """Why the agent may not do its best with the pool of these players."""
        caveats = []
        for player in players:
            if isinstance(player.agent, Generalist):
                caveats += player.agent.caveats
            elif any(hasattr(one, "run") or is_sb3_model(one) for one in player.members):
                caveats.append("It is not trained anew for each pool, so pools unlike its own may look too poor.")
        return [f"{self.name}: {caveat}" for caveat in dict.fromkeys(caveats)]

    @contextmanager
    def _building(self, vms: int) -> Iterator[None]:
        try:
            # The generalist would warn at every far pool. `caveats` has that warning for the pool that is chosen.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FarOutsideWarning)
                yield
        except ValueError as error:
            raise ValueError(f"the agent {self.name!r} cannot play a pool of {vms:,}: {error}") from error

    def players(self, vms: int, purpose: Purpose) -> list[Player]:
        """One for each of the agent's seeds. An agent that does not fit the pool is refused."""
        with self._building(vms):
            pool = self.scenario.replace(vms=vms)
            agents = self._agents(Purpose.TRAIN.scenario(pool))
            return [Player(agent, purpose.scenario(pool), self.env_stack) for agent in agents]

    def _agents(self, scenario: Scenario) -> list[Wrapped]:
        vms = scenario.vms
        if (nearest := self.nearest_tuned(vms)) is None:
            return self._loaded(scenario)
        # Settings from a grid that depends on the pool need not suit another pool.
        grids = [(one.agent.grid(one.agent.scenario), one.agent.grid(scenario)) for one in self.tuned[nearest]]
        if nearest != vms and any(repr(there) != repr(here) for there, here in grids):
            self.tuned[vms] = self._loaded(scenario)
            nearest = vms
        return [replace(one, agent=_rebuilt(one.agent, scenario, self.test.seed)) for one in self.tuned[nearest]]

    def _loaded(self, scenario: Scenario) -> list[Wrapped]:
        agents = [as_wrapped(agent) for agent in load_seeds(self._seeds, scenario, self.test.seed)]
        for member in chain.from_iterable(members(agent.agent) for agent in agents):
            # An agent that holds a scenario reads observations by that scenario's pool.
            own = getattr(member, "scenario", None)
            if isinstance(own, Scenario) and own.vms != scenario.vms:
                raise ValueError(
                    f"it was built for {own.vms:,} VMs, and fits no other pool. "
                    "Give its class, its run's folder or a baseline's name, from which one is built for each pool"
                )
        return agents


def _for_any_pool(given: Wrapped) -> Wrapped:
    """The generalist in place of "pretrained", which would be the id's own policy at one pool alone."""
    return replace(given, agent=GENERALIST) if isinstance(given.agent, str) and given.agent == "pretrained" else given


def _rebuilt(tuned: Agent, scenario: Scenario, seed: int) -> Agent:
    assert tuned.tuning
    kind: Callable[..., Agent] = type(tuned)
    seeding = {"seed": seed} if "seed" in inspect.signature(kind).parameters else {}
    return kind(scenario, **{**seeding, **tuned.tuning.chosen})
