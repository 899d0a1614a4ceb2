"""The Pyomo model of one instant, built from a flowsheet's description."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo

from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.pyomo_io.read_plant import declare_imported
from rsr_pyomo.flowsheet.topology import Layout
from rsr_pyomo.modelling.measures import Measures, conversion
from rsr_pyomo.modelling.registry import Registry, unaliased
from rsr_pyomo.modelling.values import Range, Value
from rsr_pyomo.units.base.builder import Builder, declare_chemistry, join
from rsr_pyomo.units.base.unit import Unit
from rsr_pyomo.units.controllers.feedback import Feedback


class UserParameter(NamedTuple):
    value: float
    unit: str | None
    bounds: Range


class Output(NamedTuple):
    name: str
    formula: Value
    unit: str | None


class LinkStep(NamedTuple):
    name: str
    formula: Value


class Specification(NamedTuple):
    name: str
    target: float
    free: str
    always: bool


class ControllerStep(NamedTuple):
    name: str
    unit: Unit


class Decision(NamedTuple):
    name: str


Step = Output | LinkStep | Specification | ControllerStep | Decision


class Assembly:
    """Built in order: the user's parameters, chemistry, units, connections, then further steps."""

    def __init__(
        self,
        measures: Measures,
        chemistry: Chemistry | None,
        parameters: Mapping[str, UserParameter],
        layout: Layout,
        imported: Any = None,
    ) -> None:
        self.registry = registry = Registry(pyo.ConcreteModel("plant"), measures)
        self.model = registry.root
        if imported is not None:
            declare_imported(registry, imported)
        for name, parameter in parameters.items():
            self.add_parameter(name, parameter)
        properties = None if chemistry is None else declare_chemistry(registry, chemistry)
        built = {
            name: Builder(
                registry,
                registry.attach(self.model, name, pyo.Block()),
                name,
                properties,
                unit,
                layout.inlets(name),
                neighbours=layout.neighbours(name),
            )
            for name, unit in layout.units.items()
            if not isinstance(unit, Feedback)
        }
        for source, target, given in layout.connections:
            stream = built[source.unit].outlets[source.name]
            label = given or f"{source.unit}_to_{target.unit}"
            inlet = built[target.unit].inlets[target.name]
            join(registry, self.model, label, stream, inlet, name=given)

    def add_parameter(self, name: str, parameter: UserParameter) -> None:
        registry = self.registry
        variable = registry.attach(self.model, name, pyo.Var(bounds=parameter.bounds))
        variable.fix(parameter.value)
        registry.register(name, variable, parameter.unit)
        registry.instant.parameters[name] = variable
        if parameter.unit:
            factor, offset = self._to_plain(parameter.unit)
            registry.plain[name] = factor * variable + offset

    def _to_plain(self, unit: str) -> tuple[float, float]:
        return conversion(unit, self.registry.measures.plain(unit))

    def apply(self, step: Step) -> None:
        registry = self.registry
        if isinstance(step, Output):
            self._add_output(step)
        elif isinstance(step, LinkStep):
            formula = registry.formula(step.formula, step.name, at_once=True)
            registry.link(step.name, formula, f"the link of {step.name}")
            registry.check_dimension(step.name, step.formula)
        elif isinstance(step, Decision):
            self._fix(step.name)
        elif isinstance(step, ControllerStep):
            block = registry.attach(self.model, step.name, pyo.Block())
            Builder(registry, block, step.name, None, step.unit, ())
        elif step.always:
            self._hold_always(step)

    def _fix(self, name: str) -> None:
        """A variable that no equation determines becomes a parameter."""
        variable = unaliased(self.registry.instant.quantities[name])
        value = 1.0 if variable.value is None else variable.value
        value = value if variable.lb is None else max(value, variable.lb)
        variable.fix(value if variable.ub is None else min(value, variable.ub))
        self.registry.instant.parameters[name] = variable

    def _add_output(self, output: Output) -> None:
        registry, (name, given, unit) = self.registry, output
        shown = plain = registry.formula(given, name, at_once=True)
        inherited = registry.instant.units.get(given) if isinstance(given, str) else None
        if unit is None and isinstance(given, str) and given in registry.instant.quantities:
            shown, unit = registry.instant.quantities[given], inherited
        elif unit:
            if inherited is not None:
                try:
                    conversion(inherited, unit)
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
            factor, offset = self._to_plain(unit)
            shown = plain if (factor, offset) == (1, 0) else (plain - offset) / factor
        registry.register(name, registry.attach(self.model, name, pyo.Expression(expr=shown)), unit)
        if shown is not plain:
            registry.plain[name] = plain

    def _hold_always(self, specification: Specification) -> None:
        """The held name becomes a parameter in place of the freed one."""
        registry, name = self.registry, specification.name
        registry.release(specification.free)
        target = registry.attach(self.model, f"{name}_target", pyo.Var())
        target.fix(specification.target)
        held, label = registry.instant.quantities[name], f"the specification of {name}"
        registry.equate(self.model, f"{name}_specification", label, held, target)
        registry.instant.parameters[name] = registry.instant.quantities[name] = target
