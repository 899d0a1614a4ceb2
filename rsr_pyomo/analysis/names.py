"""The names that an analysis is given, and the names that a formula reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca

from rsr_pyomo.arguments import name_list
from rsr_pyomo.errors import InputError


def distinct_names(
    names: str | Sequence[str], what: str, check: Callable[[str], object] = lambda name: None
) -> list[str]:
    """Take one name or several as a list, and refuse an empty list or a repeated name.

    Each name also goes to `check`, which raises if the plant has no such quantity or parameter.
    """
    try:
        found = name_list(names)
    except TypeError:
        found = []
    if not found or not all(isinstance(name, str) for name in found):
        raise InputError(f"{what} must be one or more names, not {names!r}.")
    if len(set(found)) < len(found):
        raise InputError(f"{max(found, key=found.count)} is among the {what} twice.")
    for name in found:
        check(name)
    return found


def symbols_in(form: ca.SX) -> set[str]:
    """Name the unknowns and parameters on which a compiled formula depends."""
    return {symbol.name() for symbol in ca.symvar(form)}
