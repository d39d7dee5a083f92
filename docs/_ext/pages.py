"""Turn the repository's Markdown into the site's: fill in what is generated, and redirect links that leave docs/."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

from api_reference import api_markdown
from command_reference import commands_markdown

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
EXAMPLES = ROOT / "examples"
EXAMPLES_PAGE = DOCS / "reference" / "examples.md"
CHANGELOG_PAGE = DOCS / "reference" / "changelog.md"

MARKER = re.compile(r"^<!-- generated: (\w+) -->$", re.MULTILINE)
# The path of a relative link: what follows "](", up to its anchor or its end.
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")


def moved_markdown(name: str, folder: Path) -> str:
    """A page of the repository's root, with its links as seen from `folder`."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return LINK.sub(lambda link: _relative(ROOT / link[0], folder), text)


def examples_markdown() -> str:
    sections = []
    for script in sorted(EXAMPLES.glob("*.py")):
        source = script.read_text(encoding="utf-8")
        sections.append(f"## {script.stem}\n\n```python\n{source}```")
    return "\n\n".join(sections)


GENERATORS: dict[str, Callable[[], str]] = {
    "readme": lambda: moved_markdown("README.md", DOCS),
    "changelog": lambda: moved_markdown("CHANGELOG.md", CHANGELOG_PAGE.parent),
    "examples": examples_markdown,
    "api": api_markdown,
    "commands": commands_markdown,
}


def _relative(target: Path, folder: Path) -> str:
    return Path(os.path.relpath(target, folder)).as_posix()


def _on_site(link: str, folder: Path) -> str:
    """The README, the changelog and the examples have pages. MyST offers any other file as a download."""
    target = (folder / link).resolve()
    if target == ROOT / "README.md":
        return _relative(DOCS / "index.md", folder)
    if target == ROOT / "CHANGELOG.md":
        return _relative(CHANGELOG_PAGE, folder)
    if target == EXAMPLES:
        return _relative(EXAMPLES_PAGE, folder)
    if target.parent == EXAMPLES and target.suffix == ".py":
        return f"{_relative(EXAMPLES_PAGE, folder)}#{target.stem}"
    return link


def _prepare(app: Sphinx, docname: str, source: list[str]) -> None:
    folder = (DOCS / docname).parent
    text = MARKER.sub(lambda marker: GENERATORS[marker[1]](), source[0])
    source[0] = LINK.sub(lambda link: _on_site(link[0], folder), text)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepare)
    app.add_lexer("csv", TextLexer)  # Pygments has none
