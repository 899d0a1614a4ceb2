"""Optional dependencies, imported only when they are used."""

from __future__ import annotations

import importlib
from types import ModuleType

from rsr_pyomo.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of the package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]!r}, which could not be imported "
            f'({error}). In a clone of rsr-pyomo, run: pip install ".[{extra}]"'
        ) from error
