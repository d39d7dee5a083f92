"""Wrappers for potential-based reward shaping."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorRewardWrapper, VectorWrapper

from vmshare_env.arrays import Bools, Floats
from vmshare_env.engine.markets import Markets
from vmshare_env.env_mixin import HiddenMarkets
from vmshare_env.kernel.accounting import net_revenue
from vmshare_env.model.mix import scenarios_of
from vmshare_env.wrapper_stack import WrapperStack, check_gymnasium, check_unmixed, nested_envs
from vmshare_env.wrappers.shaping import Shaping, discounts_per_auction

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
        self._shaping = Shaping(max(scenarios, key=lambda scenario: scenario.moves_per_auction), 1, gamma)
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
        _check_rewards(reward, markets.revenues, markets.costs)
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
            self._shaping = Shaping(mix.scenario, 1, self._gammas[mix.index])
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
        for setting in "vms", "moves_per_auction", "migration_time":
            if any(getattr(scenario, setting) != getattr(longest, setting) for scenario in scenarios):
                name = "their number of VMs" if setting == "vms" else setting
                raise ValueError(f"the copies differ in {name}: apply ShapedReward to each copy")
        self._shaping = Shaping(longest, self.num_envs, gamma)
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
        _check_rewards(rewards, _last_step(infos, "revenue"), costs)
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
