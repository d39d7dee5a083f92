"""Potential-based reward shaping, and its single and vector wrappers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorRewardWrapper, VectorWrapper

from vmshare_env.arrays import Bools, Curves, Floats, Ints, Placements
from vmshare_env.checks import fits, number
from vmshare_env.engine.markets import Markets
from vmshare_env.env_mixin import HiddenMarkets
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.lending import lend
from vmshare_env.kernel.rules import net_revenue
from vmshare_env.model.given_env import scenarios_of
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import WrapperStack, check_gymnasium, check_unmixed, nested_envs

_LESS_SHAPING = "lower n_envs or horizon, or train without shaping"


class _Transit(NamedTuple):
    """The copies' VMs in transit. Where moves are instant, `auctions` is 0 and `landings` is empty."""

    auctions: int  # that a moved VM misses
    landings: Ints  # `[n, t, k]`: the VMs whose first auction at station k is t. The last t stands for all later ones.


def discount_per_step(gamma: float, scenario: Scenario) -> float:
    """What a learner must discount each step by, to discount each auction by `gamma`."""
    return gamma ** (1 / scenario.moves_per_auction)


def discounts_per_auction(gamma: Any, scenarios: Sequence[Scenario]) -> list[float]:
    """Each market's discount per auction, such that all have one discount per step, as a learner does.

    `gamma` is that of the markets with the most moves to an auction.
    """
    gamma = number("the shaping's gamma", gamma, 0, 1)
    most = max(scenario.moves_per_auction for scenario in scenarios)
    return [gamma ** (scenario.moves_per_auction / most) for scenario in scenarios]


class Shaping:
    """Follows `count` copies, and pays a move at once all that it would add, discounted, if no other move followed.

    This is potential-based shaping (Ng, Harada and Russell, 1999), where the potential is the discounted revenue
    of staying put. `gamma` is the discount per auction, and `step_gamma` the same per step.
    """

    _transit = _Transit(0, np.zeros((0, 0, 0), np.int32))

    def __init__(self, scenario: Scenario, count: int, gamma: Any) -> None:
        self.gamma = number("the shaping's gamma", gamma, 0, 1)
        self.step_gamma = discount_per_step(self.gamma, scenario)
        self._vms = scenario.vms
        # For each move before an auction, the discount over the steps that it has to wait for it.
        self._waits = self.step_gamma ** np.arange(scenario.moves_per_auction - 1, -1, -1.0)
        # `[n, t, k, u]` is the discounted revenue of station k's u-th VM from auction t on. The last level is 0.
        self._values = np.zeros((count, scenario.horizon, scenario.stations, 0), np.float32)
        self._held = np.zeros((count, scenario.stations), np.int64)
        self._steps = np.zeros(count, np.int64)
        self._last_steps = np.zeros(count, np.int64)
        if scenario.migration_time:
            landings = np.zeros((count, scenario.horizon + 1, scenario.stations), np.int32)
            self._transit = _Transit(scenario.migration_time, landings)

    def begin(self, copy: int, markets: Markets, n: int, limit: int | None = None) -> None:
        """Let `copy` follow the episode that market n is in, which a wrapper may end after `limit` steps."""
        last_step = min(markets.last_step, limit or markets.last_step)
        self._held[copy] = markets.state.placement[n]
        self._steps[copy] = markets.steps_taken()[n]
        self._last_steps[copy] = last_step
        self._value_episode(copy, markets, n, last_step // len(self._waits))

    def _value_episode(self, copy: int, markets: Markets, n: int, auctions: int) -> None:
        episode = markets.episode(n)
        most_held = markets.scenario.network.most_held(self._vms)
        width = int(np.minimum(episode.saturation(), most_held).max()) + 1
        if width >= self._values.shape[3]:
            self._widen(width)
        if auctions:
            _discount(episode.block(0, auctions, width), self.gamma, self._values[copy])
        self._values[copy, auctions:] = 0  # a time limit may leave moves that no auction follows
        if self._transit.auctions:
            landings = self._transit.landings[copy]
            landings[:] = 0
            for station, first_auction in markets.in_transit(n):
                landings[min(first_auction, len(landings) - 1), station] += 1

    def pay(self, placements: Placements, costs: Floats) -> Floats:
        """The rewards of a step that led to `placements`. A copy that has finished is paid 0."""
        progress = self._held, self._steps, self._last_steps
        return _pay(self._values, self.gamma, self._waits, self._transit, *progress, placements, costs)

    def finished(self) -> Bools:
        """Which copies have been paid for all of their episode, so that nothing is left to bootstrap."""
        return self._steps >= self._last_steps

    def _widen(self, width: int) -> None:
        # Some room to spare, so that few later episodes need another copy.
        levels = min(width + width // 8, self._vms + 1) + 1
        size = self._values.itemsize * levels * math.prod(self._values.shape[:3])
        fits("reward shaping", size, _LESS_SHAPING)
        added = levels - self._values.shape[3]
        self._values = np.pad(self._values, [(0, 0), (0, 0), (0, 0), (0, added)])


class LendingShaping(Shaping):
    """With lending, revenue is no sum over stations. So a move is valued by making all later auctions' loans again."""

    def __init__(self, scenario: Scenario, count: int, gamma: Any) -> None:
        super().__init__(scenario, count, gamma)
        self._fee, self._delay = scenario.lending_cost, scenario.migration_time
        # By copy: each auction's curves, its landed VMs if no move follows, and what they earn net of fees.
        self._futures: dict[int, tuple[Curves, Placements, Floats]] = {}

    def _value_episode(self, copy: int, markets: Markets, n: int, auctions: int) -> None:
        assert self._fee is not None
        curves = markets.episode(n).whole(0, max(auctions, 1))[:auctions]
        fits("reward shaping", curves.nbytes * len(self._held), _LESS_SHAPING)
        landed = np.tile(self._held[copy], (auctions, 1))
        for station, first_auction in markets.in_transit(n):
            landed[:first_auction, station] -= 1
        self._futures[copy] = curves, landed, lend(curves, landed, self._fee)[1]

    def pay(self, placements: Placements, costs: Floats) -> Floats:
        assert self._fee is not None
        is_playing = ~self.finished()
        rewards = np.where(is_playing, -costs, 0.0)
        changes = placements - self._held
        for copy in np.flatnonzero(is_playing & changes.any(1)).tolist():
            auction, move = divmod(self._steps.item(copy), len(self._waits))
            curves, landed, earned = self._futures[copy]
            curves, landed, earned = curves[auction:], landed[auction:], earned[auction:]
            landed += np.minimum(changes[copy], 0)
            landed[self._delay :] += np.maximum(changes[copy], 0)
            added = lend(curves, landed, self._fee)[1] - earned
            earned += added
            rewards[copy] += self._waits[move] * (added @ self.gamma ** np.arange(len(added)))
        self._held[is_playing] = placements[is_playing]
        self._steps += is_playing
        return rewards


def shaping_for(scenario: Scenario, count: int, gamma: Any) -> Shaping:
    return (Shaping if scenario.lending_cost is None else LendingShaping)(scenario, count, gamma)


@compiled
def _discount(curves: Curves, gamma: float, values: Floats) -> None:
    """Fill `values[t, k, u]` with the discounted marginal revenue of station k's u-th VM from auction t on."""
    steps, stations, width = curves.shape
    later = np.zeros(values.shape[1:])
    for t in range(steps - 1, -1, -1):
        for k in range(stations):
            for u in range(1, width):
                margin = curves[t, k, u] - curves[t, k, u - 1]
                later[k, u] = margin + gamma * later[k, u]
            for u in range(values.shape[2]):
                values[t, k, u] = later[k, u]


@compiled
def _pay(
    values: Floats,
    gamma: float,
    waits: Floats,
    transit: _Transit,
    held: Placements,
    steps: Ints,
    last_steps: Ints,
    now: Placements,
    costs: Floats,
) -> Floats:
    """The value of the VMs that came, less that of those that left and the cost. Advances `held` and `steps`."""
    rewards = np.zeros(len(held))
    for n in range(len(held)):
        if steps[n] >= last_steps[n]:
            continue
        auction, move = divmod(steps[n], len(waits))
        added = np.float32(0)
        for k in range(held.shape[1]):
            for u in range(held[n, k], now[n, k]):
                added += np.float32(gamma**transit.auctions * _value(values[n], auction + transit.auctions, k, u + 1))
                if transit.auctions:
                    transit.landings[n, min(auction + transit.auctions, values.shape[1]), k] += 1
            for u in range(now[n, k], held[n, k]):
                added -= np.float32(_loss(values, gamma, transit, n, auction, k, u + 1))
            held[n, k] = now[n, k]
        rewards[n] = waits[move] * added - costs[n]
        steps[n] += 1
    return rewards


@inlined
def _loss(values: Floats, gamma: float, transit: _Transit, n: int, auction: int, k: int, held: int) -> float:
    """What station k loses by sending one of its `held` VMs. That is its last landed VM, whose level rises in time."""
    last = min(auction + transit.auctions, values.shape[1])
    level = held
    for later in range(auction + 1, last + 1):
        level -= transit.landings[n, later, k]
    loss = _value(values[n], auction, k, level)
    for later in range(auction + 1, last + 1):
        higher = level + transit.landings[n, later, k]
        loss += gamma ** (later - auction) * (_value(values[n], later, k, higher) - _value(values[n], later, k, level))
        level = higher
    return loss


@inlined
def _value(values: Floats, auction: int, k: int, level: int) -> float:
    """One copy's `values`, which are 0 after the last auction and beyond the last level."""
    return values[auction, k, min(level, values.shape[2] - 1)] if auction < len(values) else 0.0


_ORDER = "apply ShapedReward first, and once"


class ShapedReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Potential-based reward shaping: a move is paid at once all that it would add if no other move followed.

    Staying is paid 0. An episode's discounted rewards sum to its discounted gain over staying put: the best policy
    is the same, and most of the noise is gone. It reads the future of the episode, so it is for training only. The
    last step is `terminated`, not `truncated`, since nothing is left to bootstrap. `info` keeps the true revenue.

    Put it under any other wrapper that changes the reward. Given a vector environment, it returns a vector wrapper.
    While an agent is scored, it passes the true reward on.

    Args:
        env: what `gym.make` or `gym.make_vec` returns, but no `AsyncVectorEnv`; or `MixedMarkets`.
        gamma: the discount per auction, from 0 to 1. With one move to an auction, that is the learner's.
            In a mix, it holds for the markets with the most moves, and the others have the same `step_gamma`.

    Attributes:
        step_gamma: the discount per step that the learner needs: `gamma ** (1 / moves_per_auction)`.

    Raises:
        ValueError: if what it wraps changes the reward, skips steps or ends an episode early.
    """

    _gammas: tuple[float, ...] = ()  # of each market, if there are several

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        return VectorShapedReward(env, *args, **kwargs) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, gamma: float = 0.95) -> None:
        _check_layers(env)
        gym.utils.RecordConstructorArgs.__init__(self, gamma=gamma)
        gym.Wrapper.__init__(self, env)
        scenarios = scenarios_of(env.unwrapped)
        if len(scenarios) > 1:
            self._gammas = tuple(discounts_per_auction(gamma, scenarios))
        self._shaping = shaping_for(max(scenarios, key=lambda scenario: scenario.moves_per_auction), 1, gamma)
        self.gamma = self._shaping.gamma
        self.step_gamma = self._shaping.step_gamma
        self._begin()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, and value every VM at every station over the new episode."""
        outcome = self.env.reset(seed=seed, options=options)
        self._begin()
        return outcome

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the environment, and replace its reward by the shaped one, in the same unit of money."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        markets = self._markets
        if isinstance(markets, HiddenMarkets):
            return observation, float(reward), terminated, truncated, info
        if markets.steps_taken()[0] == 0:  # an Autoreset wrapper has begun the next episode
            self._begin()
            return observation, 0.0, terminated, truncated, info
        _check_rewards(reward, markets.revenues, markets.costs + markets.fees)
        shaped = self._shaping.pay(markets.state.placement, markets.costs).item()
        finished = self._shaping.finished().item()
        _check_ends(terminated or truncated, finished)
        return observation, shaped, terminated or finished, truncated and not finished, info

    @property
    def _markets(self) -> Markets:
        return self.env.unwrapped.markets  # type: ignore[attr-defined]

    def _begin(self) -> None:
        if isinstance(self._markets, HiddenMarkets) or not self._markets.started:
            return
        if self._gammas:
            mix: Any = self.env.unwrapped
            self._shaping = shaping_for(mix.scenario, 1, self._gammas[mix.index])
        self._shaping.begin(0, self._markets, 0, WrapperStack.of(self.env).step_limit())


class VectorShapedReward(VectorWrapper, gym.utils.RecordConstructorArgs):
    """`ShapedReward` over the native vector environment or a `SyncVectorEnv`, in every autoreset mode."""

    def __init__(self, env: Any, gamma: float = 0.95) -> None:
        _check_layers(env)
        check_unmixed(env, "ShapedReward")
        gym.utils.RecordConstructorArgs.__init__(self, gamma=gamma)
        VectorWrapper.__init__(self, env)
        base = env.unwrapped
        # For each copy: its markets, its place among them, and its time limit.
        self._copies: list[tuple[Markets, int, int | None]]
        if isinstance(base, SyncVectorEnv):
            stacks = zip(base.get_attr("markets"), WrapperStack.of_copies(base), strict=True)
            self._copies = [(markets, 0, stack.step_limit()) for markets, stack in stacks]
        else:
            self._copies = [(base.markets, n, None) for n in range(self.num_envs)]
        scenarios = [markets.scenario for markets, _, _ in self._copies]
        longest = max(scenarios, key=lambda scenario: scenario.horizon)
        for setting in "vms", "moves_per_auction", "migration_time", "lending_cost":
            if any(getattr(scenario, setting) != getattr(longest, setting) for scenario in scenarios):
                name = "their number of VMs" if setting == "vms" else setting
                raise ValueError(f"the copies differ in {name}: apply ShapedReward to each copy")
        self._shaping = shaping_for(longest, self.num_envs, gamma)
        self.gamma = self._shaping.gamma
        self.step_gamma = self._shaping.step_gamma
        self._ended = np.zeros(self.num_envs, bool)
        self._begin(np.array([markets.started for markets, _, _ in self._copies]))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        # Read first, since SyncVectorEnv pops it.
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        outcome = self.env.reset(seed=seed, options=options)
        self._begin(chosen)
        return outcome

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        costs = _last_step(infos, "migration_cost")
        fees = _last_step(infos, "lending_cost") if "lending_cost" in infos else 0
        _check_rewards(rewards, _last_step(infos, "revenue"), costs + fees)
        played = ~self._ended  # the others spent this step on their reset
        shaped = np.where(played, self._shaping.pay(_last_step(infos, "placement"), costs), 0.0)
        finished = played & self._shaping.finished()
        self._ended = terminated | truncated
        _check_ends(self._ended, finished)
        self._begin(infos.get("_final_info", ~played))
        return observations, shaped, terminated | finished, truncated & ~finished, infos

    def _begin(self, chosen: Bools) -> None:
        for copy in np.flatnonzero(chosen).tolist():
            self._shaping.begin(copy, *self._copies[copy])
            self._ended[copy] = False


def _last_step(infos: dict[str, Any], key: str) -> Any:
    """What the markets reported of the step just played, also those that were reset within it."""
    values = infos[key].copy()
    if "final_info" in infos:
        ended = infos["_final_info"]
        values[ended] = infos["final_info"][key][ended]
    return values


def _check_layers(env: Any) -> None:
    check_gymnasium(env, "ShapedReward", "shaping=gamma")
    if isinstance(env.unwrapped, AsyncVectorEnv):
        raise ValueError("ShapedReward cannot see into other processes: apply it to each copy, by make_vec's wrappers")
    scenarios_of(env.unwrapped)
    changers = ShapedReward, VectorShapedReward, gym.RewardWrapper, VectorRewardWrapper
    for layer in nested_envs(env):
        if isinstance(layer, (*changers, gym.wrappers.vector.DictInfoToList)):
            raise ValueError(f"ShapedReward cannot go over {type(layer).__name__}: {_ORDER}")


def _check_rewards(rewards: Any, revenues: Floats, costs: Floats) -> None:
    """Shaping replaces the reward, so another wrapper's change to it would be lost in silence."""
    if (np.abs(rewards - net_revenue(revenues, costs)) > 1e-6 * (np.abs(revenues) + costs)).any():
        raise ValueError(f"a wrapper under ShapedReward has changed the reward, or a subclass has: {_ORDER}")


def _check_ends(ended: Any, finished: Any) -> None:
    """A move is paid for all the steps to come, so they must all be played, one at a time."""
    if np.any(ended != finished):
        raise ValueError(f"a wrapper or subclass under ShapedReward skips steps or ends the episode early: {_ORDER}")
