"""An agent together with the way to play it, and agents that are given as texts, "[NAME=]SOURCE"."""

import glob
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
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
        trusted: the agent's zip and its saved `VecNormalize`, or its pickle, may run any code while they are loaded.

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


_WILDCARD = re.compile(r"[*?[]")


def policies_from(
    texts: Sequence[str] | None, taken: Collection[str] = (), sample: bool = False, trust: bool = False
) -> dict[str, list[Any]]:
    """The seeds of each ready agent, by name: the paths of one NAME, or of a glob. Default names avoid `taken`."""
    given = [_name_and_path(text) for text in texts or ()]
    chosen = {name for name, _ in given if name}
    seeds: dict[str, list[str]] = {}
    for name, path in given:
        is_glob = bool(_WILDCARD.search(path)) and not _exists(path)
        paths = sorted(glob.glob(path)) if is_glob else [path]
        if not paths:
            raise FileNotFoundError(f"no file matches {path!r}")
        # A glob is named by what comes before its first wildcard: "mine" of runs/mine-*/model.zip.
        stem = Path(_WILDCARD.split(path)[0]).name.rstrip("-_.=") if is_glob else name_of(path)
        name = name or unused_name(stem or "policy", {*taken, *chosen, *seeds})
        group = seeds.setdefault(name, [])
        for one in paths:
            if any(Path(one).resolve() == Path(other).resolve() for other in group):
                raise ValueError(f"{one} is given twice as a seed of {name!r}")
            group.append(one)
    flags = Wrapped(None, deterministic=not sample, trusted=trust)
    return {name: list(map(flags.around, paths)) if sample or trust else paths for name, paths in seeds.items()}


def functions_from(texts: Sequence[str], taken: Collection[str] = (), what: str = "learners") -> dict[str, str]:
    """Each built-in name or FILE.py:NAME, by name. Default names avoid those in `taken`."""
    sources: dict[str, str] = {}
    for name, source in map(_name_and_path, dict.fromkeys(texts)):
        if not name:
            name = unused_name(name_of(source), {*taken, *sources}) if ":" in source else source
        if name in sources:
            raise ValueError(f"two {what} are named {name!r}")
        sources[name] = source
    return sources


def name_of(agent: Any) -> str:
    """An agent's default name: the last part of its path, the NAME of FILE.py:NAME, or that of its code."""
    agent = as_wrapped(agent).agent
    if not isinstance(agent, str | Path):
        return getattr(agent, "__name__", type(agent).__name__)
    return Path(str(agent).rpartition(":")[2]).name.removesuffix(".zip").removesuffix(".pkl") or "policy"


def unused_name(stem: str, taken: Collection[str]) -> str:
    """The first of STEM, STEM-2, … that is free."""
    return next(name for copy in count(1) if (name := stem if copy == 1 else f"{stem}-{copy}") not in taken)


def _name_and_path(text: str) -> tuple[str | None, str]:
    """Split NAME=PATH. The name is None if the text has none."""
    name, equals, path = text.partition("=")
    # A path may hold an equals sign too, as in runs/lr=0.1.
    if not (name and equals and path) or _exists(text) or glob.glob(text):
        return None, text
    return name, path


def _exists(path: str) -> bool:
    """Whether the path exists, or the file of FILE.py:NAME does."""
    file, colon, _ = path.rpartition(":")
    return Path(path).exists() or (bool(colon) and Path(file).is_file())
