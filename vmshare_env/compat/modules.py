"""Makes the modules of earlier releases importable, so that pickles which name them still load."""

import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from vmshare_env.compat import first_release, second_release

_MODULES: dict[str, Mapping[str, Any]] = {**first_release.MODULES, **second_release.MODULES}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        offered = _MODULES[module.__name__]

        def find(name: str) -> Any:
            """Imported on demand, since some need torch."""
            if name not in offered:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            found = offered[name]
            return pkgutil.resolve_name(found) if isinstance(found, str) else found

        vars(module)["__getattr__"] = find


_FINDER = _OldModules()


def register() -> None:
    """Make the old modules importable, and the old attributes known."""
    second_release.translate_attributes()
    if _FINDER not in sys.meta_path:
        # First, because an upgraded checkout may keep the old folders for their `__pycache__`.
        sys.meta_path.insert(0, _FINDER)
