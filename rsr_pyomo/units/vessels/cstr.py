"""The stirred liquid reactor: continuous, batch or semi-batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rsr_pyomo.chemistry.reaction import Conditions
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.measures import is_quantity, to_number
from rsr_pyomo.modelling.scope import per_component, registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.energy import mixed_temperature, require_heat_capacity
from rsr_pyomo.units.base.heating import Jacket, jacket_duty
from rsr_pyomo.units.base.holdup import Contents
from rsr_pyomo.units.base.lumping import lumped_form
from rsr_pyomo.units.base.unit import Unit


@dataclass(kw_only=True)
class CSTR(Unit):
    """A well-mixed liquid reactor with any number of inlets. It is adiabatic by default.

    Parameters
    ----------
    volume, holdup : one of them gives its size.
    T, duty, jacket : at most one: a fixed temperature, the heat added, or a `Jacket`.
    outflow : the volume flow that is drawn off, or "downstream" if the next unit, such as a valve,
        sets it. The level is then free and ``volume`` a state, which starts at the argument.
    area : the cross-section, which adds the name ``level``.
    batch : there is no outlet, and inlets are optional; it needs a `charge`.
    charge, initial_T : the amounts and the temperature (the jacket's too) at which simulations
        start. The charge sets the starting volume of a free level, unless it is dilute.
    reactions : the names of those that run here; all by default.
    """

    volume: Value | None = None
    holdup: Value | None = None
    T: Value | None = None
    duty: Value | None = None
    jacket: Jacket | None = None
    outflow: Value | None = None
    area: Value | None = None
    batch: bool = False
    charge: Mapping[str, Value] | None = None
    initial_T: Value | None = None
    reactions: Sequence[str] | None = None

    many_inlets = True

    def __post_init__(self) -> None:
        if sum(item is not None for item in (self.T, self.duty, self.jacket)) > 1:
            raise InputError("A reactor takes only one of T, duty and jacket.")
        if self.jacket is not None and not isinstance(self.jacket, Jacket):
            raise InputError(f"A reactor's jacket must be a Jacket, not {self.jacket!r}.")
        if self.initial_T is not None and (self.T is not None or self.charge is None):
            raise InputError("initial_T goes with a charge, in a reactor whose T is not fixed.")
        if self.batch:
            if self.charge is None or self.outflow is not None:
                raise InputError("A batch reactor needs a charge, and has no outflow.")
            self.inlets = self.outlets = ()

    def build(self, b: Builder) -> None:
        chemistry = b.chemistry
        charge = None
        if self.charge is not None:
            amounts = per_component(self.charge, b.components, f"{b.name}.charge", default=0.0)
            charge = b.parameter("charge", amounts, "kmol", bounds=NONNEGATIVE)
        size, start = self._size(b, charge)
        contents = Contents(b, initial=start)
        x, molar_volume = contents.x, chemistry.volume(contents.x, 1.0)
        if self.holdup is not None:
            held, volume = size, b.define("volume", size * molar_volume, "m3")
        elif chemistry.dilute:
            held = volume = size
        else:
            held, volume = b.define("holdup", size / molar_volume, "kmol"), size
        if self.area is not None:
            b.define("level", volume / b.parameter("area", self.area, "m2", positive=True), "m")
        n = b.define("n", {i: held * x[i] for i in x}, "kmol")
        c = x if chemistry.dilute else b.define("c", {i: x[i] / molar_volume for i in x}, "kmol/m3")
        T = self._temperature(b)

        conditions = Conditions(b, x=None if chemistry.dilute else x, c=c, n=n, T=T, volume=volume)
        extents = react(b, self.reactions, conditions, volume)
        gain, total_gain = b.inflow()
        for name, extent in extents.items():
            change = chemistry.reactions[name].stoichiometry
            gain = {i: gain[i] + change[i] * extent for i in gain}
            total_gain = total_gain + chemistry.total(change) * extent
        contents.balance(held, gain, total_gain)
        if chemistry.thermal:
            self._energy_balance(b, T, extents, held * chemistry.heat_capacity(x, 1.0))

        swelling = chemistry.volume(gain, total_gain)
        if self.batch:
            b.balance(volume, swelling)
            registry_of(b).never_steady = f"{b.name} is a batch reactor"
            return
        if isinstance(self.outflow, str) and self.outflow == "downstream":
            b.balance(volume, swelling - b.outlet("outlet", x=x, T=T).total * molar_volume)
            return
        if self.outflow is not None:
            outflow = b.parameter("outflow", self.outflow, "m3/h", bounds=NONNEGATIVE)
            b.balance(volume, swelling - outflow)
            total = outflow / molar_volume
        elif self.holdup is not None or chemistry.uniform_volume:
            total = total_gain
        else:
            total = swelling / molar_volume
        b.outlet("outlet", total=total, x=x, T=T)

    def _size(self, b: Builder, charge: dict[str, Any] | None) -> tuple[Any, Any]:
        """The volume or holdup, and the starting composition if there is a charge."""
        dilute, free = b.chemistry.dilute, self.batch or self.outflow is not None
        given = [name for name in ("volume", "holdup") if getattr(self, name) is not None]
        if free and charge is not None and not dilute:
            if given:
                raise InputError(f"The charge sets the volume of {b.name}; leave out {given[0]}.")
        elif given != ["volume"] and (free or dilute or given != ["holdup"]):
            raise InputError(f"{b.name} needs {'a' if free or dilute else 'a holdup or a'} volume.")
        size = whole = None
        self._refuse_empty(b, charge)
        if given:
            name = f"initial_{given[0]}" if free else given[0]
            unit = "m3" if given == ["volume"] else "kmol"
            size = whole = b.parameter(name, getattr(self, given[0]), unit, positive=True)
        if charge is not None and not dilute:
            whole = b.parameter("total_charge", sum(charge.values()), "kmol", positive=True)
            size = b.chemistry.volume(charge, whole) if size is None else size
        if free:
            initial = None if charge is None else size
            size = b.state("volume", "m3", guess=size, initial=initial, bounds=NONNEGATIVE)
        return size, None if charge is None else {i: charge[i] / whole for i in charge}

    def _refuse_empty(self, b: Builder, charge: dict[str, Any] | None) -> None:
        sizes = [
            registry_of(b).instant.parameters.get(f"{b.name}.charge[{i}]") for i in charge or ()
        ]
        if b.chemistry.dilute:
            empty = is_quantity(self.volume) and to_number(self.volume, "m3", "volume") == 0
        else:
            empty = bool(sizes) and all(size is not None and size.value == 0 for size in sizes)
        if empty:
            raise InputError(
                f"{b.name} cannot start empty: without contents it has no composition or "
                "temperature. Start it with a small heel, such as a thousandth of the feed."
            )

    def _temperature(self, b: Builder) -> Any:
        if self.T is not None:
            return b.parameter("T", self.T, "K", positive=True)
        if any(item is not None for item in (self.duty, self.jacket, self.initial_T)):
            require_heat_capacity(b, "an energy balance")
        if not b.chemistry.thermal:
            return None
        if self.charge is None:
            return b.state("T", "K", guess=mixed_temperature(b), bounds=NONNEGATIVE)
        if self.initial_T is None:
            raise InputError(f"{b.name} has a charge, so it needs initial_T, or a fixed T.")
        initial = b.parameter("initial_T", self.initial_T, "K", positive=True)
        return b.state("T", "K", guess=initial, initial=initial, bounds=NONNEGATIVE)

    def _energy_balance(
        self, b: Builder, T: Any, extents: Mapping[str, Any], capacity: Any
    ) -> None:
        chemistry = b.chemistry
        released = -sum(chemistry.reaction_heat(name, T) * extents[name] for name in extents)
        gain = b.define("heat_release", released, "kJ/h") + sum(
            inlet.enthalpy - chemistry.enthalpy(inlet.flow, inlet.total, T)
            for inlet in b.inlets.values()
        )
        capacity = b.define("heat_capacity", capacity, "kJ/K")
        if self.T is not None:
            b.define("duty", -gain, "kJ/h")
            return
        if self.jacket is None:
            duty = b.parameter("duty", 0.0 if self.duty is None else self.duty, "kJ/h")
        else:
            initial = None if self.initial_T is None else b[f"{b.name}.initial_T"]
            duty = b.define("duty", jacket_duty(b, self.jacket, T, initial), "kJ/h")
        if (first := next(iter(b.inlets.values()), None)) is not None:  # as for the composition
            gain = gain + TRICKLE * (first.T - T)
        b.balance(T, gain + duty, holdup=capacity)


def react(
    b: Builder, names: Sequence[str] | None, conditions: Conditions, volume: Any
) -> dict[str, Any]:
    """The extent per time of each reaction that runs in a volume."""
    reactions = b.chemistry.reactions
    names = list(reactions if names is None else [names] if isinstance(names, str) else names)
    for name in names:
        if name not in reactions:
            raise unknown_name(name, reactions, "reaction")
    if not names:
        return {}
    extents = {name: volume * reactions[name].rate(conditions) for name in names}
    return b.define("extent", extents, "kmol/h")


@lumped_form.register
def _lumped_tank(unit: CSTR, solved: Mapping[str, float], energy: bool) -> Unit:
    unit = (
        replace(unit, charge=None, initial_T=None)
        if unit.outflow is None
        else replace(unit, charge=None, initial_T=None, outflow=None, volume=solved["volume"])
    )
    if not energy and unit.T is None and "T" in solved:
        return replace(unit, T=solved["T"], duty=None, jacket=None)
    return unit
