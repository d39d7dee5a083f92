"""What is public: the packages' exports, the environment classes, and the records that any of those return."""

import dataclasses
import importlib
import inspect
import pkgutil
import sys
import typing
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

PACKAGES = ("vmshare_env", "vmshare_baselines", "vmshare_train")
MODULES = ("vmshare_env", "vmshare_env.wrappers", "vmshare_env.multiagent", "vmshare_baselines", "vmshare_train")

# Members that only our own packages call on each other.
INTERNAL = {
    "Demand": "is_user_code numbers_are_names draw_tables draw_table snapshots redraw usual_requests phases days_of "
    "split_note",
    "MixedMarkets": "markets",
    "Scenario": "costs has_user_code refresh last_digest forget_sales last_bid_scale limited_starts",
}


def exports(module_name: str) -> dict[str, Any]:
    """By full name: what is in `__all__`, and what the module imports only on demand."""
    module = importlib.import_module(module_name)
    names = {*module.__all__, *getattr(module, "_NEED_TORCH", ())}
    return {f"{module_name}.{name}": getattr(module, name) for name in sorted(names)}


def environments() -> dict[str, Any]:
    importlib.import_module("vmshare_env")  # registers the ids
    spec = gym.spec("VMShare-v0")
    return _by_full_name([load_env_creator(spec.entry_point), load_env_creator(spec.vector_entry_point)])


@cache
def records() -> dict[str, Any]:
    """The classes that nobody imports, but that public functions and methods hand out."""
    known = list(_named().values())
    found = []
    for item in known:  # grows, since a record can hold another
        for result in results_of(item):
            if result not in known:
                known.append(result)
                found.append(result)
    return _by_full_name(sorted(found, key=lambda cls: cls.__name__))


def everything() -> dict[str, Any]:
    return _named() | records()


def members(cls: type) -> dict[str, Any]:
    """The documented methods and properties of a class, and those of its bases that have no entry of their own."""
    found: dict[str, Any] = {}
    for base in cls.__mro__:
        if not _is_ours(base):
            continue
        if base is not cls and base in _named().values():
            break
        for name, member in vars(base).items():
            function = _function_of(member)
            is_public = not name.startswith("_") and name not in INTERNAL.get(base.__name__, "").split()
            if is_public and inspect.isfunction(function) and function.__doc__:
                found.setdefault(name, function)
    return found


def results_of(item: Any) -> list[type]:
    """Our classes that a function returns. For a class, the plain records that its members return or hold."""
    if not inspect.isclass(item):
        return list(_our_classes(_hints(item).get("return")))
    results = [result for member in members(item).values() for result in results_of(member)]
    if _is_record(item):
        fields = [hint for name, hint in _hints(item).items() if not name.startswith("_")]
        results += [result for hint in fields for result in _our_classes(hint)]
    return [result for result in results if _is_record(result)]


@cache
def _named() -> dict[str, Any]:
    return {name: item for module in MODULES for name, item in exports(module).items()} | environments()


def _by_full_name(classes: list[Any]) -> dict[str, Any]:
    return {f"{cls.__module__}.{cls.__qualname__}": cls for cls in classes}


def _is_ours(item: Any) -> bool:
    return inspect.isclass(item) and item.__module__.partition(".")[0] in PACKAGES


def _is_record(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) or issubclass(cls, tuple | dict)


def _function_of(member: Any) -> Any:
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return getattr(member, "__func__", member)


def _our_classes(hint: Any) -> Iterator[type]:
    if _is_ours(hint):
        yield hint
    for argument in typing.get_args(hint):
        yield from _our_classes(argument)


def _hints(item: Any) -> dict[str, Any]:
    """Its annotations. Those in quotes may name a class that its module imports only for type checkers."""
    names = _all_classes() | vars(sys.modules[item.__module__])
    annotations = inspect.get_annotations(item)
    if not inspect.isclass(item):
        annotations = {"return": annotations.get("return")}
    holder = type("Holder", (), {"__annotations__": annotations})
    return typing.get_type_hints(holder, names, names)


@cache
def _all_classes() -> dict[str, type]:
    classes = {}
    for package in PACKAGES:
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.endswith("__main__"):
                content = vars(importlib.import_module(module.name))
                classes |= {name: item for name, item in content.items() if inspect.isclass(item)}
    return classes
