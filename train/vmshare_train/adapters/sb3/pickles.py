"""Unpickle the entries of a zip, although parts of them may be missing here or compiled for another Python."""

import base64
import io
import pickle
from typing import Any


def unpickled(entry: Any, foreign_python: str | None) -> Any:
    """The value of an entry of a zip's `data`. `foreign_python` is the version that saved it, if it is not ours.

    What cannot be loaded becomes an `Unavailable`, so that it does no harm unless play needs it.
    """
    if not (isinstance(entry, dict) and ":serialized:" in entry):
        return entry
    unpickler = _Unpickler(base64.b64decode(entry[":serialized:"]), foreign_python)
    value = unpickler.load()
    for stand_in in unpickler.stand_ins:
        stand_in.is_loading = False
    return value


class Unavailable:
    """Stands in for a class, a function or their results. It takes all that pickle does to it, and fails when used."""

    reason = ""
    is_loading = True

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self()

    def __call__(self, *arguments: Any, **keywords: Any) -> "Unavailable":
        if not self.is_loading:
            raise ValueError(f"it needs {self.reason}. Or give a model that you have loaded with custom_objects")
        return self

    __getattr__ = __setstate__ = __setitem__ = __call__


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, foreign_python: str | None) -> None:
        super().__init__(io.BytesIO(data))
        self._foreign_python = foreign_python
        self.stand_ins: list[type[Unavailable]] = []

    def find_class(self, module: str, name: str) -> Any:
        # cloudpickle's helpers rebuild code from its bytecode, which crashes any other version of Python.
        if self._foreign_python and module.partition(".")[0] == "cloudpickle":
            version = f"Python {self._foreign_python}"
            return self._stand_in(f"code that was pickled by {version}: play it under {version}")
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError) as error:
            return self._stand_in(f"{module}.{name} ({error}): install it, or put it on PYTHONPATH")

    def _stand_in(self, reason: str) -> type[Unavailable]:
        self.stand_ins.append(type("Unavailable", (Unavailable,), {"reason": reason}))
        return self.stand_ins[-1]
