"""The flags that describe a market, and the scenario that they give."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vmshare_env import Scenario, read_bids, read_positions, read_sessions, read_traffic
from vmshare_env.checks import known
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.readers.table import MissingColumnError
from vmshare_train.cli.options import count, pairs
from vmshare_train.evaluate.sweeps import READ
from vmshare_train.play.tested_scenario import scenario_to_test

DEFAULT_ID = "VMShare-v0"

_READERS: dict[str, Callable[..., Any]] = {
    "sessions": read_sessions,
    "bids": read_bids,
    "traffic": read_traffic,
    "positions": read_positions,
}
_COORDINATES = ("latitude_column", "longitude_column", "x_column", "y_column")


def _files(content: str) -> Any:
    return Option(metavar="FILE", help=f"{content}. Also a folder, a quoted pattern, or repeated.")


Id = Annotated[str, Argument(metavar="[ID]", help="The environment's id; see `vmshare list`.")]
Vms = Annotated[int | None, count("The VMs in the pool.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any setting, such as auction=puff or demand.stay=20.")
]


@dataclass(frozen=True)
class Market:
    """The user's files and settings, which change the market of an id."""

    bids: Annotated[list[Path] | None, _files("A table of station, vms, bid")] = None
    traffic: Annotated[list[Path] | None, _files("Load per station over time")] = None
    sessions: Annotated[list[Path] | None, _files("Users who move: stays, GPS fixes or trips")] = None
    positions: Annotated[list[Path] | None, _files("Station positions, for a migration_cost by distance")] = None
    read: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="An option of the file's reader.")] = None
    vms: Vms = None
    settings: Settings = None

    @property
    def demand_flag(self) -> str | None:
        """The name of the flag whose files give the demand, if any."""
        flags = [flag for flag in ("sessions", "bids", "traffic") if getattr(self, flag)]
        if len(flags) > 1:
            raise ValueError(f"give --{flags[0]} or --{flags[1]}, not both")
        return next(iter(flags), None)

    def scenario(self, env_id: str = DEFAULT_ID) -> Scenario:
        """Build the scenario, and print what was understood and assumed."""
        vms = [] if self.vms is None else [f"vms={self.vms}"]
        settings = pairs("--set", [*(self.settings or ()), *vms])
        known("setting", settings, [name for name in DEFAULTS if name != "split"])
        if self.demand_flag and "demand" in settings:
            raise ValueError("the demand comes from the file: change it with --read, not --set")
        if self.positions and "positions" in settings:
            raise ValueError("give --positions or --set positions, not both")
        settings |= self._from_files()
        registered = scenario_to_test(env_id, {})  # a user's id may have a time limit or wrappers
        if names := wrappers_of(env_id, {}).observation_changers():
            raise ValueError(
                f"{env_id} comes with {', '.join(names)}, and a command takes only an id's settings: give an id "
                "without them, and your agent as a Wrapped one in FILE.py:NAME"
            )
        scenario = Scenario.of(registered, **settings)
        if self.positions and scenario.costs.are_free:
            print("Moves are free, so distance costs nothing: add --set migration_cost=N")
        for note in *scenario.demand.notes, f"{scenario.demand.source or scenario.preset}: {scenario}":
            print(note, flush=True)
        return scenario

    def swept(self, env_id: str, values: Mapping[str, Any]) -> Scenario:
        """The scenario at one point of a sweep, whose names are settings or options of the readers."""
        read, settings = list(self.read or ()), list(self.settings or ())
        for name, value in values.items():
            outer = name.partition(".")[0]
            if name.startswith(READ) and not self._reader_options():
                raise ValueError(f"the sweep of {name} needs a reader: give a file, and no id beside it")
            if not name.startswith(READ):
                known("setting, reader's option or agent to sweep", [outer], [*DEFAULTS, *self._reader_options()])
            texts = settings if outer in DEFAULTS else read
            texts.append(f"{name.removeprefix(READ)}={json.dumps(value)}")
        return replace(self, read=read, settings=settings).scenario(env_id)

    def _reader_options(self) -> list[str]:
        return list(dict.fromkeys(name for flag in _READERS if getattr(self, flag) for name in _options_of(flag)))

    def _from_files(self) -> dict[str, Any]:
        """The settings that the files give. An option that two readers know goes to the files that need it."""
        if self.read and not self._reader_options():
            raise ValueError("--read needs --bids, --traffic, --sessions or --positions")
        options = pairs("--read", self.read or ())
        known("--read option", options, self._reader_options())
        flag = self.demand_flag
        if not self.positions:
            return {"demand": self._read(flag, options)} if flag else {}
        if not flag:
            return {"positions": self._read("positions", options)}
        if flag == "sessions":
            return self._placed_sessions(options)
        # Bids have a usual column of stations, and only a demand has one file for each, as in "<file>".
        doubtful = {"positions" if _is_files_name(options) else "bids": ["station_column"]}
        return {
            "demand": self._read(flag, options, doubtful.get(flag, ())),
            "positions": self._read("positions", options, doubtful.get("positions", ())),
        }

    def _placed_sessions(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options are those of the sessions, whose layout is another, unless the positions need them."""
        if "positions" in options:
            raise ValueError("give --positions or --read positions=, not both")
        try:
            positions = self._read("positions", _without(options, _options_of("sessions")))
            shared: Collection[str] = ()
        except ValueError:
            doubtful = ["station_column"] if _is_files_name(options) else []
            positions = self._read("positions", options, doubtful)
            shared = _COORDINATES
        try:
            demand = self._read("sessions", options | {"positions": positions})
        except MissingColumnError:
            if not options.keys() & shared:
                raise
            demand = self._read("sessions", _without(options, shared) | {"positions": positions})
        return {"demand": demand, "positions": demand.centres}

    def _read(self, flag: str, options: Mapping[str, Any], if_needed: Collection[str] = ()) -> Any:
        """Read the flag's files with the options that its reader knows. Those of `if_needed` only find a column."""
        own = {name: value for name, value in options.items() if name in _options_of(flag)}
        if own.keys() & if_needed:
            with suppress(MissingColumnError):
                return _READERS[flag](getattr(self, flag), **_without(own, if_needed))
        return _READERS[flag](getattr(self, flag), **own)


def _options_of(flag: str) -> list[str]:
    _source, *names = inspect.signature(_READERS[flag]).parameters
    return names


def _without(options: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _is_files_name(options: Mapping[str, Any]) -> bool:
    return str(options.get("station_column")).startswith("<")
