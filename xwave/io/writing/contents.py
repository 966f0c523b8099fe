"""A digest of what an object holds, which is the same in any process that would compute the same.

A pickle will not do: it names a function without its code, and holds ids that are drawn at random.
"""

import hashlib
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from xwave.chunked.graph import fingerprint
from xwave.chunked.layers import essence

# What stands for an object. The object itself, to have it looked into.
Substitute = Callable[[Any], object]

_SIMPLE = (int, float, complex, bool, bytes, slice, range, type(None), type(...))
_INSTALLED = tuple(sysconfig.get_path(each) for each in ("stdlib", "purelib", "platlib"))
_BOOKKEEPING = re.compile(  # what Python keeps in a class, beside what its author wrote
    r"__(dict|weakref|module|doc|firstlineno|slotnames|annotations|dataclass_\w+|orig_bases)__|_abc_impl"
)
_LOCK = re.compile(r"Lock$|^lock$")


def package_of(item: object) -> str:
    """The package that a module, a function, a class or an instance comes from."""
    named = item if callable(item) and getattr(item, "__module__", None) else type(item)
    module = item.__name__ if isinstance(item, ModuleType) else named.__module__
    return (module or "").partition(".")[0]


def is_users(item: object) -> bool:
    """Whether its code may be edited without a change of version."""
    package = package_of(item)
    if package == "xwave" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "__main__" or not (file.startswith(_INSTALLED) or "site-packages" in file)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _what_it_reads(function: FunctionType) -> list[object]:
    """Its code, its defaults, and the variables that it names, also those of the user's modules."""
    names = sorted(set(_names_in(function.__code__)))
    found = [cell.cell_contents for cell in function.__closure__ or ()]
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    # A module may also be imported inside the function.
    found += [module for name in names if (module := sys.modules.get(name)) and is_users(module)]
    for item in found:  # it grows, for the likes of package.module.GAIN
        if isinstance(item, ModuleType) and is_users(item):
            inside = (vars(item)[name] for name in names if name in vars(item))
            found += [each for each in inside if not any(each is known for known in found)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, found]


def _parts(item: Any) -> object:
    """What an object is made of, in plainer terms."""
    if isinstance(item, np.ndarray) and item.dtype.hasobject:
        return item.tolist()
    if isinstance(item, np.ndarray | np.generic | np.dtype):
        return fingerprint(item).encode()
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, ModuleType | type | FunctionType):
        name = getattr(item, "__qualname__", item.__name__)
        if isinstance(item, ModuleType) or not is_users(item):
            version = getattr(sys.modules.get(package_of(item)), "__version__", "")
            closed = getattr(item, "__closure__", None) or ()
            return package_of(item), name, str(version), [cell.cell_contents for cell in closed]
        if isinstance(item, FunctionType):
            return _what_it_reads(item)
        own = {k: v for k, v in vars(item).items() if not _BOOKKEEPING.fullmatch(k)}
        return name, item.__bases__, own
    if _LOCK.search(type(item).__name__):
        return None
    if isinstance(item, property | cached_property):
        return item.fget if isinstance(item, property) else item.func
    # A function behind numba, a cache or a method's decorator.
    if callable(item) or isinstance(item, classmethod):
        for attribute in ("py_func", "__wrapped__"):
            if isinstance(inner := getattr(item, attribute, None), FunctionType):
                return inner
    if (plain := essence(item)) is not item:
        return type(item), plain
    reduced = item.__reduce_ex__(4)
    if isinstance(reduced, str):  # a ufunc, or another function that is compiled
        return reduced
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        kind = type(item)
        state = {
            k: v for k, v in state.items() if not isinstance(getattr(kind, k, 0), cached_property)
        }
    return make, arguments, state, list(items or ()), list(pairs or ())


class Digester:
    def __init__(self, substitute: Substitute) -> None:
        self._substitute = substitute
        self._seen: dict[int, tuple[object, str]] = {}  # the object too, to keep its id its own

    def __call__(self, item: Any) -> str:
        kind = type(item)
        if kind in _SIMPLE:
            return repr(item)
        if kind is str:
            return repr(self._substitute(item))
        if kind is tuple:
            return f"({','.join(map(self, item))})"
        if id(item) not in self._seen:
            self._seen[id(item)] = item, "itself"
            digest = hashlib.sha1(self._inside(item).encode(errors="replace")).hexdigest()
            self._seen[id(item)] = item, digest
        return self._seen[id(item)][1]

    def _inside(self, item: Any) -> str:
        if type(item) is list:
            return self(tuple(item))
        if type(item) in (set, frozenset):
            return self(tuple(sorted(map(self, item))))
        if type(item) in (dict, MappingProxyType):
            return self(tuple(item.items()))
        other = self._substitute(item)
        return self(_parts(item) if other is item else other)
