"""What must stay out of the files that users share: their data, and the folders of their machine."""

import os
import re
from collections import defaultdict
from typing import Any

from vmshare_env import Demand
from vmshare_train.io.encoding import legible, map_texts

_ROOT = r"(?:[A-Za-z]:[/\\]+|\.\.[/\\]|/(?!/))"
_ABSOLUTE = re.compile(rf"(?<![\w.])(?={_ROOT}.)")
_ARGUMENT = re.compile(r"""(?:^|(?<=[=,"'\[]))(?=[^/\\]*[/\\].)""")
_FOLDER = re.compile(r"[/\\]*[^/\\\n]+[/\\]+(?=.)")
_REST = re.compile(r"""(?:[^\s/\\"',]+[/\\]+(?=.))*(?=([\w.-]*))""")


def is_private(demand: Demand) -> bool:
    """Whether a demand holds a user's rows, observed bids or code, and not only our own parameters."""
    if demand.is_user_code or demand.recorded_days:
        return True
    form = demand.to_json()
    return isinstance(form.get("base", form).get("bids"), dict)


def shareable(value: Any, *, arguments: bool = False) -> Any:
    """A text, or plain data that holds texts, `legible` and with each absolute path cut to its last part.

    Different paths stay different: the second model.zip becomes 2/model.zip. In the `arguments` of a command,
    relative paths are cut too.
    """
    folders: defaultdict[str, dict[str, int]] = defaultdict(dict)  # numbered, for each last part
    starts = _ARGUMENT if arguments else _ABSOLUTE
    return map_texts(lambda text: legible(_without_folders(text, starts, folders)), value)


def _without_folders(text: str, starts: re.Pattern[str], folders: defaultdict[str, dict[str, int]]) -> str:
    kept = ""
    done = 0
    for found in starts.finditer(text):
        start = end = found.start()
        # Only the disk can tell a folder, whose name may hold spaces, from a text such as "Europe/Rome".
        while (folder := _FOLDER.match(text, end)) and os.path.isdir(os.path.expanduser(text[start : folder.end()])):
            end = folder.end()
        if done <= start < end and (rest := _REST.match(text, end)):
            numbers = folders[rest[1]]
            number = numbers.setdefault(text[start : rest.end()], len(numbers) + 1)
            kept += text[done:start] + (f"{number}/" if number > 1 else "")
            done = rest.end()
    return kept + text[done:]
