"""A Gymnasium spec that tells wrappers how long an episode is.

Gymnasium uses one field, `max_episode_steps`, for two things. Wrappers such as `TimeAwareObservation` read it as
the length of an episode. `gym.make` and `gym.make_vec` read it as an order to add a time limit. If they saw the
horizon there, `gym.make(env.spec, horizon=300)` would still be cut off at the old horizon.

Both kinds of reader get the same attribute of the same object, and `gym.make` adds its `TimeLimit` after the
environment is built, with no hook between. Only the caller tells them apart, so `_is_read_by_gym_make` looks at
the stack.
"""

import copy
import sys

from gymnasium.envs import registration


class HorizonSpec(registration.EnvSpec):
    """An `EnvSpec` whose `max_episode_steps` is the episode's length, unless a `TimeLimit` has set it.

    `gym.make`, `gym.make_vec` and the JSON form get only a limit that was set.
    """

    horizon: int | None = None

    @classmethod
    def of(cls, spec: registration.EnvSpec, horizon: int) -> "HorizonSpec":
        own = cls.__new__(cls)
        vars(own).update(vars(spec), horizon=horizon)
        return own

    @property
    def max_episode_steps(self) -> int | None:
        limit: int | None = vars(self)["max_episode_steps"]
        return limit if _is_read_by_gym_make() else limit or self.horizon

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        vars(self)["max_episode_steps"] = limit

    def to_json(self) -> str:
        stored = copy.copy(self)
        stored.horizon = None
        return registration.EnvSpec.to_json(stored)


def _is_read_by_gym_make() -> bool:
    """Whether the property that calls this is being read by the module of `gym.make` and `gym.make_vec`."""
    return sys._getframe(2).f_globals is vars(registration)  # noqa: SLF001
