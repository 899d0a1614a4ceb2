"""Copies of what the user hands over, so that later changes do not reach the flowsheet."""

from __future__ import annotations

import builtins
import copy
import dataclasses
import dis
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np


def frozen(value: Any, memo: dict[int, object] | None = None) -> Any:
    """Make a copy that later changes to the user's variables and containers do not reach.

    A flowsheet runs its formulas again at every assembly, when a loop's variable that a lambda
    reads has long moved on.
    """
    memo = {} if memo is None else memo
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is FunctionType:
        return _frozen_function(value, memo)
    if type(value) is tuple:
        return tuple(frozen(item, memo) for item in value)
    if type(value) is np.ndarray:
        return value.copy()
    if type(value) is list:
        twin: Any = memo.setdefault(id(value), [])
        twin.extend(frozen(item, memo) for item in value)
    elif type(value) is dict:
        twin = memo.setdefault(id(value), {})
        twin.update({key: frozen(item, memo) for key, item in list(value.items())})
    elif _is_description(value):
        twin = memo[id(value)] = copy.copy(value)
        vars(twin).update({key: frozen(item, memo) for key, item in vars(value).items()})
    else:
        return value
    return twin


def _is_description(value: object) -> bool:
    """Tell whether the value is a unit, or a record such as a jacket or a reaction."""
    kind = type(value)
    described = dataclasses.is_dataclass(kind) or hasattr(kind, "many_inlets")
    return described and hasattr(value, "__dict__")


def _frozen_function(function: FunctionType, memo: dict[int, object]) -> FunctionType:
    """Copy a function together with the global and enclosed variables that it reads."""
    outer, cells = function.__globals__, function.__closure__ or ()
    if outer.get("__package__") and "<" not in function.__qualname__:
        return function  # a library's function reads no variable of the user's
    names = {name for name in _globals(function.__code__) if name in outer or name not in _BUILTIN}
    try:
        read = {name: outer[name] for name in names}
        enclosed = [cell.cell_contents for cell in cells]
    except (KeyError, ValueError):
        return function  # it reads something that is defined only later
    space: dict[str, object] = {"__builtins__": builtins}
    space |= {key: outer[key] for key in ("__name__", "__package__", "__file__") if key in outer}
    own = tuple(CellType() for _ in cells)
    twin = memo[id(function)] = FunctionType(function.__code__, space, closure=own)
    twin.__defaults__ = frozen(function.__defaults__, memo)
    twin.__kwdefaults__ = frozen(function.__kwdefaults__, memo)
    vars(twin).update(vars(function))
    space.update({name: frozen(item, memo) for name, item in read.items()})
    for cell, item in zip(own, enclosed, strict=True):
        cell.cell_contents = frozen(item, memo)
    return twin


_BUILTIN = frozenset(vars(builtins))


def _globals(code: CodeType) -> Iterator[str]:
    steps = dis.get_instructions(code)
    yield from (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals(inner)
