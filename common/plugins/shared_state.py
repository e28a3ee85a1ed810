"""What a task keeps outside `node.state`, where the devices of one process would share it."""

import collections
import functools
import gc
import inspect
import itertools
import logging
import random
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from common.plugins.registry import is_own_file

_MOST_OBJECTS, _MOST_VALUES = 20_000, 100_000  # looked at in each variable, and in each array
_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def fingerprints(task: object) -> dict[str, int]:
    """Of each variable that the task's code can reach by name."""
    found, seen, waiting = dict[str, int](), set[int](), collections.deque([task])
    if not inspect.isfunction(task):  # an object, a method or a partial
        found["its own attributes"] = hash(tuple(_contents(waiting.pop(), waiting)))
    while waiting:
        if id(function := waiting.pop()) not in seen:
            seen.add(id(function))
            for name, value in _variables(function):
                found[name] = hash((found.get(name), *_contents(value, waiting)))
    return found


@functools.cache
def _is_users(file: str | None) -> bool:
    return bool(file and not (file.startswith(_LIBRARIES) or is_own_file(file)))


def _variables(function: Any) -> Iterator[tuple[str, object]]:
    codes, names = [function.__code__], set[str]()
    for code in codes:
        codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
        names.update(code.co_names)
    scopes = [function.__globals__, vars(function)]
    modules = filter(inspect.ismodule, map(function.__globals__.get, names))
    scopes += [vars(module) for module in modules if _is_users(vars(module).get("__file__"))]
    yield from ((name, scope[name]) for scope in scopes for name in names & scope.keys())
    yield from zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    yield "a default argument", (function.__defaults__, function.__kwdefaults__)


def _contents(variable: object, functions: collections.deque[Any]) -> Iterator[object]:
    """Its numbers and texts. The user's functions among them are added to `functions`."""
    waiting, seen = collections.deque[Any]([variable]), dict[int, object]()
    while waiting and len(seen) < _MOST_OBJECTS:
        if isinstance(value := waiting.popleft(), str | bytes | int | float | np.number):
            yield value
        elif id(value) in seen or isinstance(value, logging.Logger | types.ModuleType):
            continue
        elif isinstance(value, np.ndarray):
            yield np.asarray(value).flat[:: value.size // _MOST_VALUES + 1].tobytes()
        elif inspect.isfunction(value):
            functions += [value] * _is_users(value.__code__.co_filename)
        elif hasattr(type(value), "detach") and hasattr(type(value), "numpy"):  # PyTorch's
            waiting.append(value.detach().cpu().double().numpy())
        else:
            waiting += itertools.islice(_parts(value), _MOST_OBJECTS)
        seen[id(value)] = value


def _parts(value: Any) -> Iterable[object]:
    if isinstance(value, dict | list | tuple | set | collections.deque):
        return [len(value), *(value.values() if isinstance(value, dict) else value)]
    if isinstance(value, types.CellType | types.MethodType | functools.partial):
        return gc.get_referents(value)
    if isinstance(value, np.random.Generator):  # each node would draw the same numbers from it
        return [value.bit_generator.state]
    if type(value) in (np.random.RandomState, random.Random):
        return [value.__getstate__()]
    if isinstance(value, type):
        file = getattr(sys.modules.get(value.__module__), "__file__", None)
        return list(vars(value).values()) if _is_users(file) else ()
    return [type(value), *getattr(value, "__dict__", {}).values()]
