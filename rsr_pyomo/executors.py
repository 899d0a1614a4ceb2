"""Work that is sent to an Executor."""

from __future__ import annotations

import pickle
from concurrent.futures import Executor
from functools import lru_cache
from typing import Any

from rsr_pyomo.errors import InputError


def as_executor(given: object) -> Executor | None:
    """Check the option `executor`, which is None, an Executor or a Dask client."""
    executor = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
    if not isinstance(executor, Executor | None):
        raise InputError(f"executor must be an Executor or a Dask client, not {executor!r}.")
    return executor


@lru_cache(maxsize=8)
def unpacked(payload: bytes) -> Any:
    """Unpickle, giving the same object for the same bytes, so a worker compiles a plant once."""
    return pickle.loads(payload)
