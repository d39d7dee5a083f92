"""A Gymnasium spec that tells wrappers how long an episode is."""

import copy
import inspect

from gymnasium.envs import registration


class HorizonSpec(registration.EnvSpec):
    """`max_episode_steps` is the horizon, unless a `TimeLimit` has set it.

    Gymnasium has that one field for two things: wrappers read it as a fact, and `gym.make` and `gym.make_vec` as
    an order to cut episodes short. A horizon is no such order, or `gym.make(env.spec, horizon=...)` could never
    lengthen it. So those two, and the JSON form, get only a limit that was set.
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
        frame = inspect.currentframe()
        is_making = frame and frame.f_back and frame.f_back.f_globals is vars(registration)
        return limit if is_making else limit or self.horizon

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        vars(self)["max_episode_steps"] = limit

    def to_json(self) -> str:
        stored = copy.copy(self)
        stored.horizon = None
        return registration.EnvSpec.to_json(stored)
