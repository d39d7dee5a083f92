"""The reference of the `vmshare` command, from its Typer app."""

import inspect
import re
from typing import Any

import typer

from vmshare_train.cli import app


def commands_markdown() -> str:
    commands = typer.main.get_group(app).commands
    return "\n\n".join(_section(f"vmshare {name}", command) for name, command in commands.items() if not command.hidden)


def _section(name: str, command: Any) -> str:
    context = typer.Context(command, info_name=name)
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    lines = [f"## {name}", "", _escaped(inspect.cleandoc(command.help)), "", "```text", usage, "```", ""]
    records = [record for parameter in command.params if (record := parameter.get_help_record(context))]
    if records:
        lines += ["| Argument | Meaning |", "|---|---|"]
    for flag, meaning in records:
        cells = f"`{flag.removesuffix(' <str>')}`", _escaped(" ".join(meaning.split()))
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines)


def _escaped(text: str) -> str:
    """Help is plain text, but for its code in backticks. Flags become code too, or their hyphens would be a dash."""
    text = re.sub(r"(`[^`]*`)|--\w[\w-]*", lambda found: found[1] or f"`{found[0]}`", text)
    return re.sub(r"(`[^`]*`)|[*_<\[\\]", lambda found: found[1] or "\\" + found[0], text)
