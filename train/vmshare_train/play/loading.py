"""The agents that can be compared: a built-in one by name, tuned once, or a user's in any of its forms."""

import importlib
import inspect
import runpy
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from vmshare_baselines import CMAP, MPC, Agent, Greedy, Lyapunov, Planner
from vmshare_baselines.agents.planner import ByRequests
from vmshare_baselines.agents.simple import Fixed, Random, Stay
from vmshare_baselines.protocol import Purpose
from vmshare_baselines.tuner import Tuning
from vmshare_env import Scenario
from vmshare_env.checks import known, needs_extra
from vmshare_train.learn.finite import check_finite
from vmshare_train.learn.generalist.agent import ANY, holds_generalist
from vmshare_train.learn.run import SETTINGS
from vmshare_train.learn.shipped import load_policy, pretrained
from vmshare_train.play.acting import options_of
from vmshare_train.play.wrapped import Wrapped
from vmshare_train.store import cache
from vmshare_train.store.cache import cached
from vmshare_train.store.pickles import load_trusted
from vmshare_train.store.process import seeded_generators


@dataclass(frozen=True)
class Baseline:
    """Makes a built-in agent with fixed `settings`. If it `is_tuned`, its other settings are found by search."""

    kind: type[Agent]
    settings: dict[str, Any] = field(default_factory=dict)
    is_tuned: bool = False
    takes_seed: bool = False

    def __call__(self, scenario: Scenario, seed: int, cache_folder: Path | None = None, **settings: Any) -> Agent:
        """The agent for this market. `settings` replace or join the fixed ones."""
        settings = self.settings | settings
        seeding = {"seed": seed} if self.takes_seed else {}
        if not self.is_tuned:
            return self.kind(scenario, **settings, **seeding)

        def search() -> dict[str, Any]:
            tuning = self.kind.tuned(scenario, seed, **settings).tuning
            return asdict(tuning) if tuning else {}

        key = ["tuning", self.kind.__name__, settings, seed]
        tuning = Tuning(**cached(scenario, key, search, is_on=cache_folder is not None))
        agent = self.kind(scenario, **tuning.chosen, **seeding)
        agent.tuning = tuning
        return agent

    def check(self, scenario: Scenario, settings: Mapping[str, Any]) -> None:
        """Refuse settings that it lacks or cannot take, without a search."""
        _check_settings(self.kind, settings)
        self.kind(Purpose.TRAIN.scenario(scenario), **{**self.settings, **settings})


class _LikePlanner(Baseline):
    """`MPC.tuned`, with the planner's tuning from the cache."""

    def __call__(self, scenario: Scenario, seed: int, cache_folder: Path | None = None, **settings: Any) -> Agent:
        self.check(scenario, settings)
        tuning = BASELINES["planner"](scenario, seed, cache_folder).tuning
        assert tuning
        return MPC.from_planner(scenario, tuning, **settings)


# These join every comparison.
BASELINES = {
    "stay": Baseline(Stay),
    "random": Baseline(Random, takes_seed=True),
    "fixed": Baseline(Fixed, takes_seed=True),
    "greedy": Baseline(Greedy, is_tuned=True),
    "planner": Baseline(Planner, is_tuned=True),
    "cmap-paper": Baseline(CMAP, {"beta": 10}, takes_seed=True),
    "cmap-local": Baseline(CMAP, {"clocks": "station"}, is_tuned=True, takes_seed=True),
    "cmap-tuned": Baseline(CMAP, is_tuned=True, takes_seed=True),
}
_WITH_BUDGET = {"lyapunov": Baseline(Lyapunov, is_tuned=True)}

# These play wherever they are named. Outside `baselines_of`, their names are free for a user's agents and files.
ON_REQUEST = {**_WITH_BUDGET, "mpc": _LikePlanner(MPC), "by-requests": Baseline(ByRequests, is_tuned=True)}
BUILT_IN = BASELINES | ON_REQUEST


def baselines_of(*scenarios: Scenario) -> dict[str, Baseline]:
    """The baselines that play, unasked, in any of these scenarios."""
    has_budget = any(scenario.move_budget is not None for scenario in scenarios)
    return BASELINES | _WITH_BUDGET if has_budget else BASELINES


GENERALIST = "generalist"
SHIPPED = ("pretrained", GENERALIST)
_NAMES = (*BUILT_IN, *SHIPPED)

# The packages that the user has named as "module:name". They are the user's code, even if they are installed.
NAMED_PACKAGES: set[str] = set()


@contextmanager
def errors_naming_agent(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not name:  # the only agent, as in `score`
            raise
        raise ValueError(f"the agent {name!r}: {error}") from error


def load_seeds(given: Any, scenario: Scenario, seed: int = 0, settings: Mapping[str, Any] = {}) -> list[Any]:
    """One agent, or a list of them as the seeds of one, which may be `Wrapped` as a whole."""
    if isinstance(given, Wrapped) and isinstance(given.agent, list | tuple):
        given = [given.around(agent) for agent in given.agent]
    seeds = list(given) if isinstance(given, list | tuple) else [given]
    if not seeds:
        raise ValueError("an agent cannot be an empty list")
    return [load_agent(agent, scenario, seed, settings=settings) for agent in seeds]


def load_agent(
    agent: Any, scenario: Scenario, seed: int = 0, is_trusted: bool = False, settings: Mapping[str, Any] = {}
) -> Any:
    """An agent from a built-in or shipped one's name, a run's folder, a stored model, "file.py:name" or a class.

    `settings` are keywords of the class or the function. A class's other settings are tuned, if it has a grid.
    """
    scenario = Purpose.TRAIN.scenario(scenario)
    if isinstance(agent, Wrapped):
        agent = agent.around(agent.agent)
        is_trusted = is_trusted or agent.trusted
        if agent.per_station and isinstance(agent.agent, Mapping) and not settings:
            return replace(agent, agent=_by_station(agent.agent, scenario, seed, is_trusted))
        return agent.around(load_agent(agent.agent, scenario, seed, is_trusted, settings))
    if isinstance(agent, str) and agent in BUILT_IN:  # which beats a file of that name: that is "./name" or a `Path`
        _check_settings(BUILT_IN[agent].kind, settings)
        return BUILT_IN[agent](scenario, seed, cache.folder(), **settings)
    if isinstance(agent, str | Path):
        return load_agent(_stored(agent, scenario, is_trusted), scenario, seed, is_trusted, settings)
    _check_settings(agent, settings)
    if _has_grid(agent, scenario):
        agent = agent.tuned(scenario, seed, **settings)
    elif isinstance(agent, type):
        with seeded_generators(seed):  # it may draw its weights
            agent = agent(scenario.make(), **settings)
    elif settings:
        agent = partial(agent, **settings)
    if inspect.ismethod(agent) and agent.__name__ == "predict" and "state" in options_of(agent.__self__):
        agent = agent.__self__  # `model.predict` returns more than an action, and hides the model's wrappers
    if not (hasattr(agent, "predict") or callable(agent)):
        raise ValueError(f"an agent needs a predict method or must be a function, but got {agent!r:.80}")
    check_finite(agent)
    return agent


def files_of(agent: Any) -> list[Path]:
    """What a loaded agent was read from: a run's folder, or a zip and any normaliser that was saved with it."""
    own = getattr(agent, "__dict__", {})
    files = [own.get("vmshare_folder"), own.get("vmshare_zip")]
    if "vmshare_zip" in own:
        from vmshare_train.play.sb3_zips import saved_normalizer

        with suppress(ValueError):  # `Player` refuses such a file, unless the user brings another normaliser
            files.append(saved_normalizer(agent)[1])
    return list(filter(None, files))


def _has_grid(agent: Any, scenario: Scenario) -> bool:
    """Whether this is a class that is tuned when it is loaded."""
    if not (isinstance(agent, type) and issubclass(agent, Agent)):
        return False
    return bool(agent.grid(scenario)) or inspect.getattr_static(agent, "tuned") is not vars(Agent)["tuned"]


def _by_station(agents: Mapping[str, Any], scenario: Scenario, seed: int, is_trusted: bool) -> dict[str, Any]:
    names = [f"station_{k}" for k in range(scenario.stations)]
    if set(agents) != set(names):
        raise ValueError(f"per_station needs an agent for each of {names[0]} to {names[-1]}, not for {list(agents)}")
    return {name: load_agent(agents[name], scenario, seed, is_trusted) for name in names}


def check_keywords(function: Any, settings: Mapping[str, Any], given: int) -> None:
    """Refuse settings that are no keywords of `function`, beyond the first `given` arguments and `seed`."""
    parameters = list(inspect.signature(function).parameters.values())[given:] if settings else []
    names = [parameter.name for parameter in parameters if parameter.name != "seed"]
    if settings and not names:
        raise ValueError(f"it has no settings, so {next(iter(settings))} cannot be swept")
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known("setting", settings, names)


def _check_settings(agent: Any, settings: Mapping[str, Any]) -> None:
    if settings and not isinstance(agent, type) and (hasattr(agent, "predict") or not callable(agent)):
        raise ValueError(f"it is built already: to sweep {next(iter(settings))}, give a class or a function")
    check_keywords(agent, settings, given=1)


def _stored(given: str | Path, scenario: Scenario, is_trusted: bool) -> Any:
    if given in SHIPPED:
        return pretrained(scenario, ANY if given == GENERALIST else None)
    path, text = Path(given), str(given)
    # SB3's `save` adds ".zip" to a name, and the zoo keeps statistics in a folder of the same name.
    is_run = (path / SETTINGS).exists() or holds_generalist(path)
    if not is_run and Path(f"{text}.zip").is_file():
        path = Path(f"{text}.zip")
    if path.is_dir():
        policy = load_policy(path, scenario)
        vars(policy)["vmshare_folder"] = path
        return policy
    if path.suffix == ".zip" or zipfile.is_zipfile(path):
        with needs_extra("train"):
            from vmshare_train.play.sb3_zips import load_zip
        return load_zip(path, is_trusted)
    if path.suffix == ".pkl":
        return load_trusted(path, is_trusted)
    if ":" not in text:
        forms = "a run's folder, an SB3 .zip, an agent's .pkl, FILE.py:NAME, MODULE:NAME"
        raise FileNotFoundError(f"there is no agent {text!r}: give {forms}, or one of {', '.join(_NAMES)}")
    return load_name(text)


def load_name(text: str) -> Any:
    """The object that "file.py:name" or "module:name" names."""
    source, _, name = text.rpartition(":")
    is_file = source.endswith(".py")
    # As when Python runs a script, the file may import its neighbours.
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    if not is_file:
        NAMED_PACKAGES.add(source.partition(".")[0])
    names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    if name not in names:
        raise ValueError(f"{source} defines no {name!r}")
    return names[name]
