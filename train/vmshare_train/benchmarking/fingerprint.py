"""A digest of code and data that is the same in every process, which a pickle's bytes are not."""

import copyreg
import dis
import hashlib
import importlib
import importlib.util
import random
import sys
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from gymnasium import Space

from vmshare_env import Demand
from vmshare_train.adapters.adapter import is_from_sb3
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.benchmarking.user_code import is_users_file, is_users_module

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# `from random import choice` gives a method of one of these, whose state each job sets by its seed.
_SHARED_GENERATORS = [getattr(random.choice, "__self__", None), getattr(np.random.choice, "__self__", None)]
# What Python notes about a class or a module, which decides nothing that it does.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"),
    *("__annotations__", "__dataclass_fields__", "__builtins__", "__cached__", "__file__", "__loader__"),
    *("__path__", "__spec__", "__warningregistry__"),
}
# Attributes of our own objects that decide no result.
_IMMATERIAL = {Wrapped: ["trusted"], Space: ["vmshare"], Demand: ["listed_labels", "is_scale_assumed"]}


def identifying_state(value: Any, state: dict[str, Any] | None = None) -> dict[str, Any]:
    """An object's attributes, or its pickled `state`, less those that decide no result."""
    immaterial = [name for kind, names in _IMMATERIAL.items() if isinstance(value, kind) for name in names]
    return {name: part for name, part in (vars(value) if state is None else state).items() if name not in immaterial}


def fingerprint(value: Any) -> str:
    """A hash of `value` in 12 hex digits. It covers a user's code and all that it refers to, but a library by name."""
    return _Hasher().digest(value)[:12]


class _Hasher:
    """Hashes a graph of objects, which may have cycles."""

    def __init__(self) -> None:
        self._known: dict[int, str] = {}
        self._alive: list[Any] = []  # so that no id is used twice

    def digest(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return hashlib.sha256(value if type(value) is bytes else ascii(value).encode()).hexdigest()
        if id(value) not in self._known:
            self._alive.append(value)
            self._known[id(value)] = "a cycle"
            digests = [self.digest(part) for part in _parts(value)]
            if type(value) in (set, frozenset):
                digests.sort()
            self._known[id(value)] = self.digest(f"{type(value).__name__} {digests}")
        return self._known[id(value)]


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
    try:
        spec = importlib.util.find_spec(package)
        if spec and is_users_file(spec.origin) and is_users_module(package):
            return importlib.import_module(name)
    except (ImportError, ValueError):
        pass  # the job will say so itself, if it gets there
    return None


def _object_parts(value: Any) -> list[Any]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):
        return [value.detach().cpu().to(torch.float64).numpy()]
    if is_from_sb3(value, "base_class", "BaseAlgorithm"):
        # The rest of a model is clocks, logs and buffers.
        return [kind, value.policy_class, value.policy.state_dict(), getattr(value.get_env(), "__dict__", None)]
    if package == "numba" and hasattr(value, "py_func"):
        return [value.py_func]
    if (isinstance(value, staticmethod | classmethod) or package == "functools") and hasattr(value, "__wrapped__"):
        return [value.__wrapped__, getattr(value, "args", None), getattr(value, "keywords", None)]
    try:
        reducer = copyreg.dispatch_table.get(kind)
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # a lock or an open file: whatever refuses pickling does so in its own way
        return [kind, getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [reduced]
    if isinstance(value, tuple(_IMMATERIAL)) and len(reduced) > 2 and isinstance(reduced[2], dict):
        reduced = (*reduced[:2], identifying_state(value, reduced[2]), *reduced[3:])
    return [kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]
