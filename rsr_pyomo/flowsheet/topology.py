"""The units of a flowsheet and the connections between their ports."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise, permutations
from typing import NamedTuple

from rsr_pyomo.errors import InputError, UnknownNameError, unknown_name
from rsr_pyomo.units.base.unit import Unit, inlet_names


class PortName(NamedTuple):
    unit: str
    name: str

    def __str__(self) -> str:
        return f"{self.unit}.{self.name}"


class Connection(NamedTuple):
    source: PortName
    target: PortName
    name: str | None


class _NoSuchPort(UnknownNameError, AttributeError):
    """A wrong port's name. It is an AttributeError too, as `hasattr` and notebooks expect."""


class Placed:
    """A unit in a flowsheet. Its attributes are its ports, as ``column.top``."""

    _name: str
    _ports: tuple[str, ...]

    def __init__(self, name: str, ports: tuple[str, ...]) -> None:
        vars(self).update(_name=name, _ports=ports)

    def __getattr__(self, port: str) -> PortName:
        if port.startswith("_"):
            raise AttributeError(port)
        if port not in self._ports:
            raise _NoSuchPort(
                f"{unknown_name(port, self._ports, f'port of {self._name}:')} "
                f"A quantity goes by its name, as in state['{self._name}.{port}']."
            )
        return PortName(self._name, port)

    def __setattr__(self, name: str, value: object) -> None:
        raise InputError(f"To change a parameter, use plant.set({{'{self._name}.{name}': ...}}).")

    def __dir__(self) -> tuple[str, ...]:
        return self._ports

    def __repr__(self) -> str:
        if not self._ports:
            return f"<{self._name!r}, without ports>"
        return f"<unit {self._name!r} with ports {', '.join(self._ports)}>"


def name_of(placed: Placed) -> str:
    """Give the unit's name, which is no attribute, since a port may be called anything."""
    return placed._name  # noqa: SLF001


@dataclass
class Layout:
    """The units by name, and the connections in the order in which they were made."""

    units: dict[str, Unit] = field(default_factory=dict)
    connections: list[Connection] = field(default_factory=list)

    def copy(self) -> Layout:
        return Layout(dict(self.units), list(self.connections))

    def inlets(self, unit: str, further: int = 0) -> tuple[str, ...]:
        """Name a unit's inlets. One that takes any number has those in use, and `further` more."""
        count = sum(connection.target.unit == unit for connection in self.connections)
        return inlet_names(self.units[unit], count + further)

    def neighbours(self, unit: str) -> dict[str, str]:
        """Give the unit at the other end of each connected port of `unit`."""
        ends = (pair for c in self.connections for pair in permutations([c.source, c.target]))
        return {here.name: there.unit for here, there in ends if here.unit == unit}

    def unconnected_inlets(self) -> list[PortName]:
        fed = {connection.target for connection in self.connections}
        ports = (PortName(unit, inlet) for unit in self.units for inlet in self.inlets(unit))
        return [port for port in ports if port not in fed]

    def streams(self) -> dict[str, PortName]:
        """Give every outlet, by the name of its connection or else by its own."""
        named = {c.source: c.name for c in self.connections if c.name}
        ports = (PortName(name, port) for name, unit in self.units.items() for port in unit.outlets)
        return {named.get(port) or str(port): port for port in ports}

    def connect(self, chain: tuple[object, ...], name: str | None) -> None:
        if len(chain) < 2:
            raise InputError("Connect at least two units or ports, as connect(feed, reactor).")
        if name is not None and len(chain) > 2:
            raise InputError(
                f"{name!r} can name only one stream, but this row has {len(chain) - 1}. "
                "Connect the two ends of that stream in a call of their own."
            )
        unit, port = self._locate(chain[0])
        if port is not None and port not in self.units[unit].outlets:
            raise InputError(f"{unit}.{port} is an inlet; connect in the direction of the flow.")
        for source, target in pairwise(map(self._locate, chain)):
            self.connections.append(Connection(self._outlet(*source), self._inlet(*target), name))

    def _locate(self, item: object) -> tuple[str, str | None]:
        """Give the unit that an item of a chain stands for, and its port if one is named."""
        if isinstance(item, Unit):
            raise InputError("Connect what `add` returned, or a unit's name, not the unit itself.")
        unit, _, port = (name_of(item) if isinstance(item, Placed) else str(item)).partition(".")
        if unit not in self.units:
            raise unknown_name(unit, self.units, "unit")
        ports = (*self.inlets(unit, 1), *self.units[unit].outlets)
        if port and port not in ports:
            raise unknown_name(port, ports, f"port of {unit}:")
        return unit, port or None

    def _outlet(self, unit: str, port: str | None) -> PortName:
        outlets = self.units[unit].outlets
        if port not in outlets:
            port = _only_port(unit, outlets, "outlet")
        for connection in self.connections:
            if connection.source == (unit, port):
                raise InputError(
                    f"{connection.source} already goes to {connection.target.unit}; "
                    "divide it with a Splitter."
                )
        return PortName(unit, str(port))

    def _inlet(self, unit: str, port: str | None) -> PortName:
        inlets = self.inlets(unit, 1)
        taken = {c.target.name: c.source for c in self.connections if c.target.unit == unit}
        if port not in inlets:
            if self.units[unit].many_inlets:
                port = next(inlet for inlet in inlets if inlet not in taken)
            else:
                port = _only_port(unit, inlets, "inlet")
        if port in taken:
            raise InputError(
                f"{unit}.{port} is already fed by {taken[port]}; join them in a Mixer."
            )
        return PortName(unit, str(port))


def _only_port(unit: str, ports: tuple[str, ...], kind: str) -> str:
    """Give the inlet or outlet that is meant when none is named, if there is just one."""
    if len(ports) != 1:
        options = " or ".join(f"{unit}.{port}" for port in ports)
        raise InputError(f"Name an {kind}: {options}." if ports else f"{unit} has no {kind}.")
    return ports[0]
