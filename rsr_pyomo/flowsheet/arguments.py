"""Arguments that give something for each of several names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant

Limits: TypeAlias = Mapping[str, tuple[Any, Any]] | None


def by_name(values: Any, what: str, form: str = "value") -> dict[str, Any]:
    """A mapping or a pandas Series as a dictionary; None as an empty one."""
    if values is not None and not hasattr(values, "items"):
        raise InputError(
            f"{what} must be a dictionary by name, as {{name: {form}}}, not {values!r}."
        )
    return {} if values is None else dict(values.items())


def intervals(
    model: CompiledPlant, limits: Limits, what: str = "limits"
) -> dict[str, tuple[float, float]]:
    """Checked pairs (low, high) by name, in each name's unit; an open side is infinite."""
    pairs = by_name(limits, what, "(low, high)")
    return {name: model.interval(name, pair) for name, pair in pairs.items()}
