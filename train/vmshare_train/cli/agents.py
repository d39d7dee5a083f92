"""The agents that a command names: --policy, --agent, --sample and --trust."""

import glob
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.api.benchmark import unused_name

Policies = Annotated[
    list[str] | None,
    Option(
        "--policy",
        metavar="[NAME=]PATH",
        help="Add a ready agent: a run's folder, an SB3 zip, FILE.py:NAME, pretrained or generalist. "
        "The paths of one NAME, or of a quoted glob, are the seeds of one agent.",
    ),
]
Sample = Annotated[bool, Option("--sample", help="Your agents sample their actions, instead of taking the likeliest.")]
Trust = Annotated[bool, Option("--trust", help="Your SB3 zips may run any code while they are loaded.")]


def short_names(policies: list[str], taken: Collection[str]) -> dict[str, str]:
    """Short, distinct names for the agents given by path."""
    named: dict[str, str] = {}
    for policy in policies:
        named[unused_name(_stem(policy), {*taken, *named})] = policy
    return named


def policies_from(
    texts: Sequence[str] | None, taken: Collection[str], sample: bool, trust: bool = False
) -> dict[str, list[Any]]:
    """Parse --policy into the seeds of each agent, by name. Default names avoid those in `taken`."""
    given = [_name_and_path(text) for text in texts or ()]
    chosen = {name for name, _ in given if name}
    seeds: dict[str, list[str]] = {}
    for name, path in given:
        is_glob = bool(re.search(r"[*?[]", path)) and not _exists(path)
        paths = sorted(glob.glob(path)) if is_glob else [path]
        if not paths:
            raise FileNotFoundError(f"no file matches {path!r}")
        name = name or unused_name(_glob_stem(path) if is_glob else _stem(path), {*taken, *chosen, *seeds})
        group = seeds.setdefault(name, [])
        for one in paths:
            if any(Path(one).resolve() == Path(other).resolve() for other in group):
                raise ValueError(f"{one} is given twice as a seed of {name!r}")
            group.append(one)
    return {name: [with_flags(path, sample, trust) for path in paths] for name, paths in seeds.items()}


def with_flags(agent: str, sample: bool = False, trust: bool = False) -> Any:
    """The agent as --sample and --trust ask for it."""
    return Wrapped(agent, deterministic=not sample, trusted=trust) if sample or trust else agent


def learners_from(texts: Sequence[str], taken: Collection[str]) -> dict[str, str]:
    """Parse --agent into built-in learners and FILE.py:NAME, by name. Default names avoid those in `taken`."""
    learners: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        name, source = _name_and_path(text)
        if not name:
            name = unused_name(_stem(source), {*taken, *learners}) if ":" in source else source
        if name in learners:
            raise ValueError(f"two learners are named {name!r}")
        learners[name] = source
    return learners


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


def _stem(path: str) -> str:
    """An agent's default name: the last part of its path, or the NAME of FILE.py:NAME."""
    _, _, after_colon = path.rpartition(":")
    return Path(after_colon).name.removesuffix(".zip") or "policy"


def _glob_stem(pattern: str) -> str:
    """What comes before the first wildcard: "mine" of runs/mine-*/model.zip."""
    fixed = re.split(r"[*?[]", pattern)[0]
    return Path(fixed).name.rstrip("-_.=") or "policy"
