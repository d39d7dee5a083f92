"""An agent together with the way to play it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

Wrapper = Callable[[Any], Any]  # from an environment to the wrapped one


@dataclass(frozen=True)
class Wrapped:
    """An agent with the wrappers that it was trained under, and the way that it chooses actions.

    Give it to `compare`, `score` or `benchmark` in the agent's place. Scores still use the true reward.

    Args:
        agent: anything that `compare` takes. With `per_station`, also a dict from each station's name to its agent.
        wrapper: maps an environment to the wrapped one. It replaces the Gymnasium wrappers of a live model.
        vec_wrapper: maps a Stable-Baselines3 `VecEnv` to the wrapped one, such as `VecFrameStack`. It replaces
            those of a live model, whose `VecNormalize` still applies unless this brings one.
        deterministic: False samples a policy's actions instead of taking the likeliest. An agent that cannot
            sample plays as usual, and results say so.
        per_station: the agent was trained on the PettingZoo form, and plays every station. `wrapper` then gets
            the PettingZoo environment.
        trusted: the agent's zip and its saved `VecNormalize` may run any code while they are loaded.

    Raises:
        ValueError: a wrapper is not callable, or a flag is neither True nor False.
    """

    agent: Any
    wrapper: Callable[[Any], Any] | None = None
    vec_wrapper: Callable[[Any], Any] | None = None
    deterministic: bool = True
    per_station: bool = False
    trusted: bool = False

    def __post_init__(self) -> None:
        for name in "wrapper", "vec_wrapper":
            value = getattr(self, name)
            if not (value is None or callable(value)):
                raise ValueError(f"{name} must be a function from an environment to the wrapped one, not {value!r:.80}")
        for name in "deterministic", "per_station", "trusted":
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r:.80}")

    def around(self, agent: Any) -> "Wrapped":
        """Apply these wrappers and flags to another agent.

        Args:
            agent: any agent. If it is `Wrapped` too, its own wrappers go around these.

        Returns:
            A new `Wrapped`. It samples, plays per station or is trusted if either does or is.
        """
        inner = as_wrapped(agent)
        return Wrapped(
            inner.agent,
            _chained(self.wrapper, inner.wrapper),
            _chained(self.vec_wrapper, inner.vec_wrapper),
            self.deterministic and inner.deterministic,
            self.per_station or inner.per_station,
            self.trusted or inner.trusted,
        )


def as_wrapped(agent: Any) -> Wrapped:
    return agent if isinstance(agent, Wrapped) else Wrapped(agent)


def members(agent: Any) -> list[Any]:
    """The agent of each station, or else the one agent."""
    return list(agent.values()) if isinstance(agent, Mapping) else [agent]


def _chained(first: Wrapper | None, second: Wrapper | None) -> Wrapper | None:
    if first is None or second is None:
        return first or second
    return lambda env: second(first(env))
