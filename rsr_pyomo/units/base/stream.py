"""The variables of a stream, and the Pyomo Port that carries them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Port

from rsr_pyomo.chemistry.properties import Properties
from rsr_pyomo.modelling.registry import Registry
from rsr_pyomo.modelling.values import FRACTION, NONNEGATIVE, Range
from rsr_pyomo.numerics.compile.instant import Equation


class Stream:
    """`flow` and `x` by component, their `total`, and `T` and `vapour` where the model has them.

    In a dilute solution `total` is the volume flow and `x` holds concentrations, which users see
    as ``c``. `vapour` is the share that is vapour. Flows, total and composition repeat each
    other on purpose: each unit passes on what it knows without dividing or summing, which keeps
    the equations sparse and a stream without flow well defined.
    """

    def __init__(
        self, registry: Registry, block: Any, port: str, name: str, chemistry: Properties
    ) -> None:
        self.name = name
        self._registry, self._block, self._port_name = registry, block, port
        self._chemistry = chemistry
        self._variables: dict[str, Any] = {}
        self._units: dict[str, str] = {}
        self.flow = self._declare("flow", "kmol/h", NONNEGATIVE, 0.0, each=True)
        self.total = self._declare("total", f"{chemistry.total_unit}/h", NONNEGATIVE, 0.0)
        if chemistry.dilute:
            self.x = self._declare("c", "kmol/m3", NONNEGATIVE, 1.0, each=True)
        else:
            self.x = self._declare("x", "", FRACTION, 1 / len(chemistry.components), each=True)
        self.T = self._declare("T", "K", NONNEGATIVE, None) if chemistry.thermal else None
        self.vapour = self._declare("vapour", "", FRACTION, 0.0) if chemistry.phased else 0
        self._port = registry.attach(block, port, Port(initialize=self._variables))

    @property
    def enthalpy(self) -> Any:
        """The flow of enthalpy."""
        return self._chemistry.enthalpy(self.flow, self.total, self.T, self.vapour)

    def _declare(
        self, member: str, unit: str, bounds: Range, guess: float | None, *, each: bool = False
    ) -> Any:
        components, registry = self._chemistry.components, self._registry
        variable = pyo.Var(*([components] if each else []), bounds=bounds, initialize=guess)
        self._variables[member] = registry.attach(
            self._block, f"{self._port_name}_{member}", variable
        )
        self._units[member] = registry.measures.label(unit)
        registry.unguessed += [(item, self._units[member]) for item in variable.values()]
        return {name: variable[name] for name in components} if each else variable

    def _members(self) -> Iterator[tuple[str, Any, str]]:
        for member, variable in self._variables.items():
            for key, item in variable.items():
                yield member if key is None else f"{member}[{key}]", item, self._units[member]

    def _publish(self, prefix: str) -> None:
        for member, item, unit in self._members():
            self._registry.register(f"{prefix}.{member}", item, unit)

    def _define(self, formulas: dict[str, Any]) -> None:
        """Give each member its formula; one that has none is left to the units downstream."""
        registry, rules = self._registry, {}
        for member, variable in self._variables.items():
            formula = formulas["x" if member == "c" else member]
            for key, item in variable.items() if formula is not None else ():
                label = member if key is None else f"{member}[{key}]"
                right = registry.adopt(formula if key is None else formula[key], self.name)
                rules[label] = (item, right)
                registry.instant.equations.append(Equation(f"{self.name}.{label}", item, right))
        constraint = pyo.Constraint(list(rules), rule=rules)
        registry.attach(self._block, f"{self._port_name}_equation", constraint)
