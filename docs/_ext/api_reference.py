"""The API reference: an autodoc entry for each public name, and a warning for any that the built site lacks."""

import importlib
import inspect
import re
from functools import partial
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.inspect import stringify_signature

import public_names

ROOT = Path(__file__).resolve().parents[2]

HEADING = re.compile(r"^## ", re.MULTILINE)
CODE = re.compile(r"(?<![`:])`([^`]+)`(\w?)")
IMPORT = re.compile(r"^ *from (vmshare_[\w.]+) import ([\w, ]+)", re.MULTILINE)


def api_markdown() -> str:
    parts = ["## The environments", "`gym.make` and `gym.make_vec` build these. Reach them as `env.unwrapped`."]
    parts += _entries(public_names.environments())
    for module in public_names.MODULES:
        parts += [f"## {module}", inspect.getdoc(importlib.import_module(module))]
        parts += _entries(public_names.exports(module))
    parts += ["## What is returned", "The functions and methods above return these. You need not import them."]
    parts += _entries(public_names.records())
    return "\n\n".join(parts)


def _entries(items: dict[str, Any]) -> list[str]:
    return [_entry(name, item) for name, item in items.items()]


def _entry(name: str, item: Any) -> str:
    if not inspect.isclass(item):
        return f"```{{eval-rst}}\n.. autofunction:: {name}\n```"
    entry = f"```{{eval-rst}}\n.. autoclass:: {name}\n"
    for member in public_names.members(item):
        kind = "method" if callable(getattr(item, member)) else "property"
        entry += f"\n   .. auto{kind}:: {member}\n"
    entry += "```"
    if _is_markdown(item):
        return HEADING.sub("### ", inspect.getdoc(item)) + f"\n\n### The classes\n\n{entry}"
    return entry


def _is_markdown(item: Any) -> bool:
    """As in Gymnasium, an environment's docstring is a Markdown page with headings."""
    return inspect.isclass(item) and bool(HEADING.search(inspect.cleandoc(item.__doc__ or "")))


def _class_signature(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> tuple[str, None] | None:
    """Users build no record, so it shows no arguments. A wrapper shows those of `__init__`, not of `__new__`."""
    if what != "class" or issubclass(item, dict):  # Sphinx finds no signature there to replace
        return None
    if item in public_names.records().values():
        return "", None
    if "__new__" in vars(item) and "__init__" in vars(item):
        signature = inspect.signature(partial(item.__init__, None))
        return stringify_signature(signature, show_annotation=False), None
    return None


def _prepare_docstring(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    if _is_markdown(item):
        del lines[1:]  # the whole of it stands above the entry
    # Napoleon would take whatever precedes a colon in this section for a type.
    text = re.sub(r"^Returns:$", ":Returns:", "\n".join(lines), flags=re.MULTILINE)
    text += _related_classes(item, text)
    lines[:] = [*CODE.sub(_linked, text).splitlines(), ""]


def _related_classes(item: Any, text: str) -> str:
    """Name a class's public base, or the records that a function returns, unless its docstring does."""
    public = public_names.everything().values()
    if inspect.isclass(item):
        label, related = "Base class", item.__mro__[1:]
    elif inspect.isfunction(item):
        label, related = "Return type", public_names.results_of(item)
    else:
        return ""
    names = [f"`{cls.__name__}`" for cls in related if cls in public]
    if all(name in text for name in names):
        return ""
    return f"\n\n:{label}: {', '.join(names)}"


def _linked(code: re.Match[str]) -> str:
    """Code that names a public class links to it. In reStructuredText, a plural's "s" needs an escape before it."""
    suffix = code[2] and rf"\ {code[2]}"
    for name, item in public_names.everything().items():
        if inspect.isclass(item) and item.__name__ == code[1]:
            return f":py:class:`~{name}`{suffix}"
    return f"`{code[1]}`{suffix}"


def _imported_in_the_manual() -> set[str]:
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.py")]
    imports = [found for file in files for found in IMPORT.findall(file.read_text(encoding="utf-8"))]
    names = {f"{module}.{name.split()[0]}" for module, listed in imports for name in listed.split(",") if name.strip()}
    return names - set(public_names.MODULES)


def _check_complete(app: Sphinx, env: BuildEnvironment) -> None:
    logger = logging.getLogger(__name__)
    public = public_names.everything()
    for name in sorted({*public, *_imported_in_the_manual()} - set(env.domains.python_domain.objects)):
        logger.warning("%s is public, but missing from the API reference", name)
    for name, item in public.items():
        # A dataclass or a named tuple without a docstring gets its signature as one.
        if not item.__doc__ or item.__doc__.startswith(f"{item.__name__}("):
            logger.warning("%s is public, but has no docstring", name)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _prepare_docstring, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", _class_signature)
    app.connect("env-check-consistency", _check_complete)
