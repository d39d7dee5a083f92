"""The options that several commands share, and their meaning."""

import inspect
import json
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Context, Option

import vmshare_env
from vmshare_env.checks import known
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.model.scenario import Scenario
from vmshare_env.unused import muted
from vmshare_train.evaluation.tested_scenario import scenario_to_test
from vmshare_train.io import cache
from vmshare_train.io.locks import locked, own_folder
from vmshare_train.io.sharing import shareable


def _switch_cache(context: Context, off: bool) -> bool:
    if off:
        context.with_resource(cache.switched_off())
    return off


Id = Annotated[str, Argument(metavar="[ID]", help="The environment's id; see `vmshare list`.")]
_SEVERAL = "Also a folder, a quoted pattern, or repeated."
Bids = Annotated[list[Path] | None, Option(metavar="FILE", help=f"A table of station, vms, bid. {_SEVERAL}")]
Traffic = Annotated[list[Path] | None, Option(metavar="FILE", help=f"Load per station over time. {_SEVERAL}")]
Sessions = Annotated[
    list[Path] | None, Option(metavar="FILE", help=f"Users who move: stays, GPS fixes or trips. {_SEVERAL}")
]
Positions = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Station positions: migration_cost is then per unit of distance.")
]
Read = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="An option of the file's reader.")]
Vms = Annotated[int | None, Option(metavar="N", help="The VMs in the pool.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any setting, such as auction=puff or demand.stay=20.")
]
Hyper = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Any hyperparameter, such as gamma=0.95.")]
Steps = Annotated[int | None, Option(min=0, metavar="N", help="Training steps; 0 trains nothing.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Equal seeds give equal results.")]
Episodes = Annotated[int | None, Option(metavar="N", help="Test episodes.  [default: 200, or 50 with a bound]")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write.  [default: a new folder in runs/]")]
NoCache = Annotated[
    bool, Option("--no-cache", callback=_switch_cache, help="Tune and solve afresh, and keep nothing for next time.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]


def pairs(option: str, texts: Sequence[str] | None) -> dict[str, Any]:
    """NAME=VALUE texts as a dict. Values are JSON where they can be, and `a.b=1` nests."""
    texts = texts or ()
    values: dict[str, Any] = {}
    names = [text.partition("=")[0] for text in texts]
    # A whole dict comes before its parts, which would otherwise be replaced by it.
    for text in sorted(texts, key=lambda text: "." in text.partition("=")[0]):
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise ValueError(f"{option} takes NAME=VALUE, not {text!r}")
        if names.count(name) > 1:
            raise ValueError(f"{name} is given twice")
        outer, dot, inner = name.partition(".")
        if dot and isinstance(values.setdefault(outer, {}), dict):
            if inner in values[outer]:
                raise ValueError(f"{name} is given twice")
            values[outer][inner] = parsed_value(value)
        else:
            values[name] = parsed_value(value)
    return values


def hyperparameters(hyper: Sequence[str] | None, steps: int | None) -> dict[str, Any]:
    """The values of --hyper and --steps, by name."""
    texts = list(hyper or ())
    if steps is not None:
        texts.append(f"steps={steps}")
    return pairs("--hyper", texts)


def scenario_from(
    env_id: str,
    bids: list[Path] | None,
    traffic: list[Path] | None,
    positions: list[Path] | None,
    read: Sequence[str] | None,
    vms: int | None,
    settings: Sequence[str] | None,
    sessions: list[Path] | None = None,
) -> Scenario:
    """Build the scenario, and print what was understood and assumed."""
    texts = list(settings or ())
    if vms is not None:
        texts.append(f"vms={vms}")
    chosen = pairs("--set", texts)
    known("setting", chosen, [name for name in DEFAULTS if name != "split"])
    if bids and traffic:
        raise ValueError("give --bids or --traffic, not both")
    if sessions and (bids or traffic):
        raise ValueError(f"give --sessions or {'--bids' if bids else '--traffic'}, not both")
    if (bids or traffic or sessions) and "demand" in chosen:
        raise ValueError("the demand comes from the file: change it with --read, not --set")
    files = []
    if bids:
        files.append(_File("demand", bids, vmshare_env.read_bids))
    if traffic:
        files.append(_File("demand", traffic, vmshare_env.read_traffic))
    if positions:
        files.append(_File("positions", positions, vmshare_env.read_positions))
    if sessions:  # after the positions, which it needs
        files.append(_File("demand", sessions, vmshare_env.read_sessions))
    if positions and "positions" in chosen:
        raise ValueError("give --positions or --set positions, not both")
    chosen |= _read_files(files, read)
    registered = scenario_to_test(env_id, {})  # a user's id may have a time limit or wrappers
    if names := wrappers_of(env_id, {}).observation_changers():
        raise ValueError(
            f"{env_id} comes with {', '.join(names)}, and a command takes only an id's settings: give an id without "
            "them, and your agent as a Wrapped one in FILE.py:NAME"
        )
    with muted("positions") if sessions else nullcontext():  # there they have placed the stations
        scenario = Scenario.of(registered, **chosen)
    if sessions and positions and scenario.costs.are_free:
        print("Moves are free, so distance costs nothing: add --set migration_cost=N")
    for note in *scenario.demand.notes, f"{scenario.preset}: {scenario}":
        print(note, flush=True)
    return scenario


class _File(NamedTuple):
    """The files of one option, the setting that they fill, and the function that reads them."""

    setting: str
    paths: list[Path]
    reader: Callable[..., Any]

    def option_names(self) -> list[str]:
        _path, *names = inspect.signature(self.reader).parameters
        return names

    @property
    def takes_positions(self) -> bool:
        return "positions" in self.option_names()


def _read_files(files: Sequence[_File], read: Sequence[str] | None) -> dict[str, Any]:
    """The settings that the files give. Each reader gets those options of --read that it knows."""
    if read and not files:
        raise ValueError("--read needs --bids, --traffic, --sessions or --positions")
    options = pairs("--read", read)
    accepted: list[str] = []
    for file in files:
        accepted += [name for name in file.option_names() if name not in accepted]
    known("--read option", options, accepted)
    settings: dict[str, Any] = {}
    for file in files:
        own_options = {name: value for name, value in options.items() if name in file.option_names()}
        if file.setting == "positions" and files[-1].takes_positions and _reads_without_options(file):
            # Those that both readers know are meant for the sessions, whose layout is another.
            own_options = {name: value for name, value in own_options.items() if name not in files[-1].option_names()}
        elif len(files) > 1 and "station_column" in own_options and _needs_no_station_column(file, options):
            del own_options["station_column"]
        is_placed = file.takes_positions and "positions" in settings
        if is_placed:
            if "positions" in own_options:
                raise ValueError("give --positions or --read positions=, not both")
            own_options["positions"] = settings["positions"]
        try:
            settings[file.setting] = file.reader(file.paths, **own_options)
        except ValueError as error:
            # Coordinates that the sessions lack, and that the positions need, were named for the positions.
            axes = ("latitude_column", "longitude_column", "x_column", "y_column")
            lacks_axis = any(f"has no column for {axis}=" in str(error) for axis in axes)
            if not (is_placed and lacks_axis) or _reads_without_options(files[0]):
                raise
            own_options = {name: value for name, value in own_options.items() if name not in axes}
            settings[file.setting] = file.reader(file.paths, **own_options)
        if is_placed:
            settings["positions"] = settings["demand"].centres
    return settings


def _needs_no_station_column(file: _File, options: dict[str, Any]) -> bool:
    """Whether the option `station_column` is meant for the other file."""
    is_a_files_name = str(options["station_column"]).startswith("<")
    may_be_for_other = file.setting == "positions" if is_a_files_name else file.reader is vmshare_env.read_bids
    return may_be_for_other and _names_its_stations(file)


def _names_its_stations(file: _File) -> bool:
    try:
        file.reader(file.paths)
    except ValueError as error:
        return "station_column=" not in str(error)
    return True


def _reads_without_options(file: _File) -> bool:
    with suppress(ValueError):
        return bool(file.reader(file.paths))
    return False


def warn_of_unused(when: str, **flags: Any) -> None:
    """Warn that those of `flags` that were given have no effect. `when` ends the sentence."""
    for name, value in flags.items():
        if value:
            warnings.warn(f"--{name} has no effect {when}", stacklevel=2)


def folder_for(
    out: Path | None, name: str, overwrite: bool, can_go_on: Callable[[Path], bool] = lambda folder: False
) -> AbstractContextManager[Path]:
    """Lock `out`, or else one of runs/NAME, runs/NAME-2, … for this command alone."""
    if out:
        return locked(out)
    warn_of_unused("without --out: the results go to a new folder", overwrite=overwrite)
    return own_folder(Path("runs", name), can_go_on)


def command_line() -> str:
    """This command, less the options about its output, and with its files' names but not their folders."""
    words = ["vmshare"]
    arguments = iter(sys.argv[1:])
    for word in arguments:
        if word == "--out":
            next(arguments, None)
        elif word not in ("--overwrite", "--resume") and not word.startswith("--out="):
            words.append(word)
    return shlex.join(shareable(words, arguments=True))


def parsed_value(text: str) -> Any:
    """Parse an option's value as JSON or as Python's True, False or None. Anything else stays text."""
    python_words = {"True": True, "False": False, "None": None}
    if text in python_words:
        return python_words[text]
    try:
        return json.loads(re.sub(r"(?<=[\[,])\s*inf\s*(?=[\],])", "Infinity", text))  # in a list, as Python writes it
    except ValueError:
        # JSON has no ".5"; a label such as "007" stays text.
        is_fraction = text.startswith(".") and text[1:].isdigit()
        return float(text) if is_fraction else text
