"""A digest of code and data that is the same in every process, which a pickle's bytes are not."""

import copyreg
import dis
import hashlib
import importlib.util
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

OUR_PACKAGES = ("vmshare_env", "vmshare_baselines", "vmshare_train")
_NEVER_USERS = {*OUR_PACKAGES, *sys.builtin_module_names}

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# `from random import choice` gives a method of one of these, whose state each job sets by its seed.
_SHARED_GENERATORS = [getattr(random.choice, "__self__", None), getattr(np.random.choice, "__self__", None)]
# What Python notes about a class or a module, which decides nothing that it does.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"),
    *("__annotations__", "__dataclass_fields__", "__builtins__", "__cached__", "__file__", "__loader__"),
    *("__path__", "__spec__", "__warningregistry__", "__annotate_func__", "__annotations_cache__"),
}
# Attributes that decide no result, by the `_base_classes` that have them.
_IMMATERIAL = {
    "vmshare_train.Wrapped": ["trusted"],
    "gymnasium.Space": ["vmshare"],
    "vmshare_env.Demand": ["listed_labels", "is_scale_assumed"],
}


def fingerprint(value: Any) -> str:
    """A hash of `value` in 12 hex digits. It covers a user's code and all that it refers to, but a library by name."""
    known: dict[int, tuple[str, Any]] = {}  # each object stays alive, so that no id is used twice
    # A user's objects may be linked more deeply than Python can recurse.
    stack: list[tuple[Any, Iterator[Any], list[str]]] = [(None, iter([value]), [])]
    while True:
        owner, parts, digests = stack[-1]
        for part in parts:
            if type(part) not in _PLAIN and id(part) not in known:
                known[id(part)] = "a cycle", part
                stack.append((part, iter(_parts(part)), []))
                break
            digests.append(_digest(part) if type(part) in _PLAIN else known[id(part)][0])
        else:
            stack.pop()
            if not stack:
                return digests[0][:12]
            ordered = sorted(digests) if type(owner) in (set, frozenset) else digests
            digest = _digest(f"{type(owner).__name__} {ordered}")
            known[id(owner)] = digest, owner
            stack[-1][2].append(digest)


def identifying_state(value: Any, state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes, less those that decide no result."""
    immaterial = [name for kind in _base_classes(value) for name in _IMMATERIAL.get(kind, ())]
    return {name: part for name, part in state.items() if name not in immaterial} if immaterial else state


def is_users_module(name: str | None) -> bool:
    """True of a script, a notebook, and any module outside Python's own folders."""
    name = name or ""
    if name.partition(".")[0] in _NEVER_USERS:
        return False
    if name == "__main__" or name not in sys.modules:
        return True
    return is_users_file(getattr(sys.modules[name], "__dict__", {}).get("__file__"))


@cache
def is_users_file(file: str | None) -> bool:
    if not file or not file.endswith(".py"):
        return False
    path = os.path.realpath(file)
    is_installed = path.startswith(_library_folders())
    return not is_installed and os.path.isfile(path) and not any(map(_holds_packages, Path(path).parents))


@cache
def _library_folders() -> tuple[str, ...]:
    """As texts, since thousands of modules are tested against them."""
    folders = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


@cache
def _holds_packages(folder: Path) -> bool:
    """True of another environment's site-packages, and of what `pip install --target` fills."""
    return any(folder.glob("*.dist-info"))


def _digest(plain: Any) -> str:
    return hashlib.sha256(plain if type(plain) is bytes else ascii(plain).encode()).hexdigest()


def _base_classes(value: Any) -> list[str]:
    """Each as "package.Class", so that none has to be imported to be recognised."""
    return [f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(value).__mro__]


def _parts(value: Any) -> list[Any]:
    """The values that decide how `value` behaves."""
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if any(value is generator for generator in _SHARED_GENERATORS):
        return []
    if isinstance(value, np.ndarray):
        return [str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return [*_bytecode(value), value.co_names, value.co_exceptiontable, arguments]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return [value.__name__, _members(value) if is_users_module(value.__name__) else None]
    if isinstance(value, type):
        if is_users_module(value.__module__):
            return [value.__name__, value.__bases__, _members(value)]
        return [value.__module__.partition(".")[0], value.__qualname__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    return _object_parts(value)


def _bytecode(code: CodeType) -> list[Any]:
    """The instructions and constants, less the line number that a class body stores from Python 3.13 on."""
    if "__firstlineno__" not in code.co_names:
        return [code.co_code, code.co_consts]
    # By value, since the line number may share its place among the constants with an equal number.
    steps = [(instruction.opname, instruction.argval) for instruction in dis.get_instructions(code)]
    return [step for step, following in pairwise([*steps, None]) if following != ("STORE_NAME", "__firstlineno__")]


def _members(owner: Any) -> dict[str, Any]:
    return {name: member for name, member in vars(owner).items() if name not in _BOOKKEEPING}


def _function_parts(function: FunctionType) -> list[Any]:
    closure = []
    for cell in function.__closure__ or ():
        try:
            closure.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            closure.append(None)
    # A decorator copies `__module__`, but not the globals.
    module = function.__globals__.get("__name__")
    if not is_users_module(module):
        wrapped = getattr(function, "__wrapped__", None)
        return [str(module).partition(".")[0], function.__qualname__, closure, wrapped]
    used = {}
    imported = []
    for instruction in _instructions(function.__code__):
        name = instruction.argval
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
            used[name] = function.__globals__[name]
        elif instruction.opname == "IMPORT_NAME":
            imported.append(_users_module(name))
    return [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), closure, used, imported]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _users_module(name: str) -> ModuleType | None:
    """The module that a function imports as it runs, unless that is a library."""
    package = name.partition(".")[0]
    with suppress(ImportError, ValueError):  # the job will say so itself, if it gets there
        spec = importlib.util.find_spec(package)
        if spec and is_users_file(spec.origin) and is_users_module(package):
            return importlib.import_module(name)
    return None


def _object_parts(value: Any) -> list[Any]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if "torch.Tensor" in _base_classes(value):
        return [value.detach().cpu().double().numpy()]
    if "stable_baselines3.BaseAlgorithm" in _base_classes(value):
        # The rest of a model is clocks, logs and buffers. Equal weights play otherwise under another activation.
        options = filter(None, [value.policy_kwargs, getattr(value, "exploration_rate", None)])
        env = getattr(value.get_env(), "__dict__", None)
        return [kind, value.policy_class, value.policy.state_dict(), env, *options]
    if package == "numba" and hasattr(value, "py_func"):
        return [value.py_func]
    if (isinstance(value, staticmethod | classmethod) or package == "functools") and hasattr(value, "__wrapped__"):
        return [value.__wrapped__, getattr(value, "args", None), getattr(value, "keywords", None)]
    try:
        # Released keys hash the attributes of our objects, and not the settings that they pickle as.
        reducer = None if package == "vmshare_env" else copyreg.dispatch_table.get(kind)
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # a lock or an open file: whatever refuses pickling does so in its own way
        return [kind, getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [reduced]
    if len(reduced) > 2 and isinstance(reduced[2], dict):
        reduced = (*reduced[:2], identifying_state(value, reduced[2]), *reduced[3:])
    return [kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]
