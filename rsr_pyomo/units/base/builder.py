"""What a unit's `build` writes its equations on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.chemistry.properties import Properties
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.registry import Registry, call
from rsr_pyomo.modelling.scope import Scope
from rsr_pyomo.numerics.compile.instant import Equation
from rsr_pyomo.units.base.stream import Stream
from rsr_pyomo.units.base.unit import Unit


class Builder(Scope):
    """The `b` of ``Unit.build``.

    Attributes
    ----------
    name : the unit's name in the flowsheet.
    components : the names of the components.
    chemistry : volumes, enthalpies, volatilities and reactions.
    inlets, outlets : streams by port name, each with `flow`, `total`, `x`, `T` and `enthalpy`.
    """

    def __init__(
        self,
        registry: Registry,
        block: Any,
        name: str,
        chemistry: Properties | None,
        unit: Unit,
        inlets: Sequence[str],
        *,
        neighbours: Mapping[str, str] | None = None,
        inner: bool = False,
    ) -> None:
        super().__init__(registry, block, name)
        if chemistry is None and (inlets or unit.outlets):
            raise InputError(f"{name} has streams, so the flowsheet needs a Chemistry.")
        self.chemistry: Any = chemistry
        self.components = chemistry.components if chemistry else ()
        self._unit, self._inner, self._neighbours = unit, inner, neighbours or {}
        self._contents: list[Mapping[str, Any]] = []  # the compositions of this unit's holdups
        self.inlets = {port: self._stream(port) for port in inlets}
        self.outlets: dict[str, Stream] = {}
        call(unit.build, name, self)
        if missing := [port for port in unit.outlets if port not in self.outlets]:
            raise InputError(f"{name} does not define its outlet {', '.join(missing)}.")

    def _stream(self, port: str) -> Stream:
        stream = Stream(self._registry, self._block, port, f"{self.name}.{port}", self.chemistry)
        if not self._inner:
            stream._publish(stream.name)
        return stream

    def outlet(
        self,
        port: str,
        *,
        flow: Mapping[str, Any] | None = None,
        total: Any = None,
        x: Mapping[str, Any] | None = None,
        T: Any = None,
        vapour: Any = 0,
    ) -> Stream:
        """Define an outlet by its component flows, or by its composition `x` and `total`.

        With `x` alone, the total is left to a unit downstream, such as a valve. `T` and `vapour`
        (the share that is vapour) count only if the chemistry has the properties for them.
        """
        if port not in self._unit.outlets or port in self.outlets:
            raise unknown_name(port, set(self._unit.outlets) - set(self.outlets), "outlet")
        if flow is None and x is None:
            raise InputError(f"{self.name}.{port} needs flow or x.")
        if T is None and self.chemistry.thermal:
            raise InputError(f"{self.name} needs a temperature T, since there is a heat_capacity.")
        stream = self.outlets[port] = self._stream(port)
        if x is None:
            if total is None and self.chemistry.dilute:
                raise InputError(f"{self.name}.{port} is a dilute solution and needs its total.")
            total = sum(stream.flow.values()) if total is None else total
            empty = 0.0 if self.chemistry.dilute else TRICKLE / len(self.components)
            x = {i: (stream.flow[i] + empty) / (stream.total + TRICKLE) for i in self.components}
        elif flow is None:
            flow = {i: stream.total * stream.x[i] for i in self.components}
            if any(x is held for held in self._contents):
                # Torn here, a recycle's component flows agree with its total at every iterate.
                self._registry.instant.tears.add(id(stream.total))
        stream._define({"flow": flow, "total": total, "x": x, "T": T, "vapour": vapour})
        return stream

    def inflow(self) -> tuple[dict[str, Any], Any]:
        """The component flows and the total of all inlets together."""
        streams = self.inlets.values()
        flow = {i: sum(stream.flow[i] for stream in streams) for i in self.components}
        return flow, sum(stream.total for stream in streams)

    def neighbour(self, port: str) -> str:
        """The name of the unit at the other end of a port; empty if there is none."""
        return self._neighbours.get(port, "")

    def add(self, name: str, unit: Unit) -> Builder:
        """Build another unit inside this one."""
        block = self._registry.attach(self._block, name, pyo.Block())
        full = f"{self.name}.{name}"
        return Builder(self._registry, block, full, self.chemistry, unit, unit.inlets, inner=True)

    def connect(self, source: Stream, target: Stream) -> None:
        """Join two streams inside this unit."""
        label = f"to_{target.name.removeprefix(f'{self.name}.').replace('.', '_')}"
        join(self._registry, self._block, label, source, target)


def join(
    registry: Registry,
    block: Any,
    label: str,
    source: Stream,
    target: Stream,
    name: str | None = None,
) -> None:
    """Add an Arc and the equalities that expanding it would write; `name` names the stream."""
    registry.attach(block, label, Arc(source=source._port, destination=target._port))
    for (member, left, _), (_, right, _) in zip(target._members(), source._members(), strict=True):
        registry.instant.equations.append(Equation(f"{target.name}.{member}", left, right))
    if name:
        source._publish(name)


def declare_chemistry(registry: Registry, chemistry: Chemistry) -> Properties:
    return Properties(
        chemistry,
        lambda name: Scope(registry, registry.attach(registry.root, name, pyo.Block()), name),
    )
