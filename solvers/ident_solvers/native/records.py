"""The data that compiled routines share with Python: arrays, and records of them."""

import ctypes
from collections.abc import Callable
from inspect import get_annotations
from typing import Any, ClassVar, TypeAlias

import numpy as np

LANES = 8
"""The numbers in one element of `Vectors`, which arithmetic treats all at once."""

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Ints: TypeAlias = np.ndarray[Any, np.dtype[np.int64]]
Vectors: TypeAlias = np.ndarray[tuple[int, int], np.dtype[np.float64]]
Function: TypeAlias = Callable[[int, Floats, Floats, Floats, Floats], None]
"""A compiled expression: (places, three arguments, results)."""


class Record:
    """A C struct whose fields, of eight bytes each, are the annotations of a subclass.

    Fields start at zero. Compiled code sees arrays flat. The record keeps alive what it points to.
    """

    _fields: ClassVar[dict[str, tuple[int, Any]]]
    """Each field's position and type."""

    def __init_subclass__(cls) -> None:
        cls._fields = {
            name: (n, kind) for n, (name, kind) in enumerate(get_annotations(cls).items())
        }

    def __init__(self, **fields: Any) -> None:
        words = np.zeros(len(self._fields), np.int64)
        vars(self).update(_words=words, _floats=words.view(float), address=words.ctypes.data)
        for name, value in fields.items():
            setattr(self, name, value)

    def allocate(self, **lengths: int) -> None:
        """Point some fields at zeros that only compiled code will see."""
        memory, fields = np.zeros(sum(lengths.values())), self._fields
        vars(self)[f"_memory of {next(iter(lengths))}"], address = memory, memory.ctypes.data
        for name, length in lengths.items():
            self._words[fields[name][0]] = address
            address += memory.itemsize * length

    def __setattr__(self, name: str, value: Any) -> None:
        position, kind = self._fields[name]
        if kind is float:
            self._floats[position] = value
        elif kind is int or kind is bool:
            self._words[position] = value
        elif kind is Function:
            vars(self)[name], self._words[position] = (
                value,
                ctypes.cast(value, ctypes.c_void_p).value,
            )
        elif isinstance(value, Record):
            vars(self)[name], self._words[position] = value, value.address
        else:
            array = np.ascontiguousarray(value, np.int64 if kind is Ints else np.float64)
            vars(self)[name], self._words[position] = array, array.ctypes.data

    def __getattr__(self, name: str) -> Any:
        if name not in self._fields:
            raise AttributeError(name)
        position, kind = self._fields[name]
        return float(self._floats[position]) if kind is float else int(self._words[position])
