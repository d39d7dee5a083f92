"""The flags that several commands share, but for those of the market."""

import json
import math
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from vmshare_train.play.wrapped import functions_from, policies_from
from vmshare_train.store import cache
from vmshare_train.store.files import own_folder

_POLICY = (
    "A ready agent: a run's folder, an SB3 zip, an agent's pkl, FILE.py:NAME, pretrained or generalist. "
    "The paths of one NAME, or of a quoted glob, are the seeds of one agent."
)
_BASELINES = "The built-in agents to play.  [default: all that are quick]"
_METRIC = "Your f(sales, info), which gives a number for one auction. Repeat it for several."
_SHOW = "The agents of table.tex, and of a sweep's figure."


def count(meaning: str, least: int | None = None) -> Any:
    """A flag that takes a whole number."""
    return Option(min=least, metavar="N", help=meaning)


def _switch_cache(context: Context, off: bool) -> bool:
    if off:
        context.with_resource(cache.switched_off())
    return off


Seed = Annotated[int, count("Equal seeds give equal results.", 0)]
Episodes = Annotated[int | None, count("Test episodes.  [default: 200, or 50 with a bound]")]
Sample = Annotated[bool, Option("--sample", help="Your agents sample their actions, instead of taking the likeliest.")]
Trust = Annotated[
    bool, Option("--trust", help="Your SB3 zips and pickled agents may run any code while they are loaded.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
NoCache = Annotated[
    bool, Option("--no-cache", callback=_switch_cache, help="Tune and solve afresh, and keep nothing for next time.")
]


@dataclass(frozen=True)
class Policies:
    """The user's ready agents, and whether the baselines beside them are tuned afresh."""

    policy: Annotated[list[str] | None, Option(metavar="[NAME=]PATH", help=_POLICY)] = None
    sample: Sample = False
    trust: Trust = False
    no_cache: NoCache = False

    def named(self, taken: Collection[str] = (), default: Sequence[str] = ()) -> dict[str, list[Any]]:
        """The seeds of each agent, by name. Names that the user leaves open avoid those in `taken`."""
        if self.sample and not self.policy:
            raise ValueError("--sample is for the agents of --policy, and none is given")
        return policies_from(self.policy or default, taken, self.sample, self.trust)


@dataclass(frozen=True)
class Contents:
    """What a report is to hold."""

    baselines: Annotated[str | None, Option(metavar="AGENT,...", help=_BASELINES)] = None
    metric: Annotated[list[str] | None, Option(metavar="[NAME=]FILE.py:NAME", help=_METRIC)] = None
    show: Annotated[str | None, Option(metavar="AGENT,...", help=_SHOW)] = None

    def arguments(self) -> dict[str, Any]:
        metrics = functions_from(self.metric or (), what="metrics")
        return {"baselines": self.baselines, "metrics": metrics or None, "show": self.show}


@dataclass(frozen=True)
class Training:
    """The hyperparameters of the built-in learners."""

    steps: Annotated[int | None, count("Training steps in all; 0 trains nothing.", 0)] = None
    hyper: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A hyperparameter, as in gamma=0.95.")] = None

    def values(self) -> dict[str, Any]:
        steps = [] if self.steps is None else [f"steps={self.steps}"]
        return pairs("--hyper", [*(self.hyper or ()), *steps])


@dataclass(frozen=True)
class Output:
    """The folder of the results."""

    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write.  [default: a new folder in runs/]")] = None
    overwrite: Overwrite = False

    def fill(self, name: str, run: Callable[..., Any], can_go_on: Callable[[Path], bool] = lambda _: False) -> Path:
        """Have `run` write to `out`, or else to one of runs/NAME, runs/NAME-2, … for this command alone."""
        with nullcontext(self.out) if self.out else own_folder(Path("runs", name), can_go_on) as out:
            run(out=out, overwrite=self.overwrite)
        return out


def pairs(option: str, texts: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE texts as a dict. Values are JSON where they can be, and `a.b=1` nests."""
    values: dict[str, Any] = {}
    # A whole dict comes before its parts, which would otherwise be replaced by it.
    for name, text in sorted(by_name(option, texts).items(), key=lambda pair: "." in pair[0]):
        outer, dot, inner = name.partition(".")
        if dot and isinstance(values.setdefault(outer, {}), dict):
            if inner in values[outer]:
                raise ValueError(f"{name} is given twice")
            values[outer][inner] = parsed_value(text)
        else:
            values[name] = parsed_value(text)
    return values


def by_name(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Split each NAME=VALUE."""
    values = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise ValueError(f"{option} takes NAME=VALUE, not {text!r}")
        if name in values:
            raise ValueError(f"{name} is given twice")
        values[name] = value
    return values


def parsed_value(text: str) -> Any:
    """Parse an option's value as JSON or as Python's True, False, None or inf. Anything else stays text."""
    python_words = {"True": True, "False": False, "None": None, "inf": math.inf}
    if text in python_words:
        return python_words[text]
    try:
        return json.loads(re.sub(r"(?<=[\[,])\s*inf\s*(?=[\],])", "Infinity", text))  # in a list, as Python writes it
    except ValueError:
        # JSON has no ".5"; a label such as "007" stays text.
        is_fraction = text.startswith(".") and text[1:].isdigit()
        return float(text) if is_fraction else text
