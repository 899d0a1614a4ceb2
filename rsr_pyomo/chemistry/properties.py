"""A chemistry inside a model: volumes, enthalpies and phase equilibrium as expressions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.chemistry.reaction import STANDARD_T, Kinetics, Reaction
from rsr_pyomo.chemistry.thermo.correlations import Antoine, vapour_pressure
from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.registry import call
from rsr_pyomo.modelling.scope import Scope, per_component
from rsr_pyomo.modelling.values import NONNEGATIVE

Amounts = Mapping[str, Any]

GAS_CONSTANT = 8.31451  # kJ/(kmol K)
NEVER_CONDENSES = 1e10  # kPa: stands for the vapour pressure of a non-condensable in a flash


class Properties:
    """What a unit finds as ``b.chemistry``.

    Methods take `amounts` by component (flows, holdups or fractions) and their `total`, which
    for a dilute solution is its volume. Passing the total that a unit already has keeps the
    equations sparse.
    """

    def __init__(self, chemistry: Chemistry, new_scope: Callable[[str], Scope]) -> None:
        self.components = tuple(chemistry.components)
        self.gases = tuple(i for i in self.components if i in chemistry.non_condensable)
        self.condensables = tuple(i for i in self.components if i not in self.gases)
        self.dilute = chemistry.dilute
        self.thermal = chemistry.heat_capacity is not None
        self.raoult = chemistry.vapour_pressure is not None
        self.total_unit = "m3" if self.dilute else "kmol"
        self._scope = scope = new_scope("chemistry")

        def declare(name: str, unit: str, of_gases: Any = None, **options: Any) -> Any:
            value = getattr(chemistry, name)
            if isinstance(value, Mapping) and of_gases is not None:
                absent = [i for i in self.gases if i not in value]
                names = [i for i in self.components if i not in absent]
                value = per_component(value, names, f"chemistry.{name}")
                given = scope.parameter(name, value, unit, **options)
                return {i: _of(of_gases, i) for i in absent} | given
            if isinstance(value, list | tuple | np.ndarray | Mapping):
                if self.dilute and name == "heat_capacity":
                    raise InputError("A dilute solution has one heat_capacity, per volume.")
                value = per_component(value, self.components, f"chemistry.{name}")
            return None if value is None else scope.parameter(name, value, unit, **options)

        density = declare("density", "kmol/m3", positive=True)
        if isinstance(density, dict):
            raise InputError("density is one number; give molar_volume per component instead.")
        volumes = declare("molar_volume", "m3/kmol", 0.0, positive=True)
        self.uniform_volume = not isinstance(volumes, dict)
        self._volume = volumes if volumes is not None else 1.0 if density is None else 1 / density
        self._vapour_capacity = declare("vapour_heat_capacity", "kJ/(kmol K)", positive=True)
        self._capacity = declare(
            "heat_capacity", f"kJ/({self.total_unit} K)", self._vapour_capacity, positive=True
        )
        self._latent = declare("latent_heat", "kJ/kmol", 0.0, bounds=NONNEGATIVE)
        # Streams say how much of them is vapour wherever that can matter, as to a column's feed.
        self.phased = self.raoult or any(
            item is not None for item in (self._latent, self._vapour_capacity, chemistry.volatility)
        )
        self._formation = declare("formation_heat", "kJ/kmol")
        self._volatility = declare("volatility", "", bounds=NONNEGATIVE)
        self._pressures: dict[str, Callable[[Any], Any]] = {}
        if self.raoult:
            laws = chemistry.vapour_pressure
            if isinstance(laws, Mapping) and (both := [i for i in self.gases if i in laws]):
                raise InputError(f"{both[0]} is non-condensable, so it takes no vapour_pressure.")
            given = per_component(laws, self.condensables, "vapour_pressure")
            self._pressures = {name: self._pressure(name, law) for name, law in given.items()}
        self.reactions = {
            name: Kinetics(
                reaction, new_scope(name), self.components, self._heat if self.thermal else None
            )
            for name, reaction in cast(Mapping[str, Reaction], chemistry.reactions).items()
        }

    def _pressure(self, name: str, law: Any) -> Callable[[Any], Any]:
        if isinstance(law, Antoine):
            return vapour_pressure(law, self._scope, name)
        if not callable(law):
            raise InputError(f"The vapour pressure of {name} must be an Antoine or a function.")
        return lambda T: call(law, f"The vapour pressure of {name}", T)

    def _heat(self, stoichiometry: Amounts) -> Any:
        if self._formation is None:
            return 0.0
        return _weigh(self._formation, stoichiometry, sum(stoichiometry.values()))

    def total(self, amounts: Amounts) -> Any:
        """What `amounts` add to a stream's total: solutes add no volume."""
        return 0.0 if self.dilute else sum(amounts.values())

    def volume(self, amounts: Amounts, total: Any) -> Any:
        return _weigh(self._volume, amounts, total)

    def heat_capacity(self, amounts: Amounts, total: Any, vapour: Any = 0) -> Any:
        """`vapour` is the share that is vapour."""
        liquid = _weigh(self._capacity, amounts, total)
        if self._vapour_capacity is None:
            return liquid
        return (1 - vapour) * liquid + vapour * _weigh(self._vapour_capacity, amounts, total)

    def enthalpy(self, amounts: Amounts, total: Any, T: Any, vapour: Any = 0) -> Any:
        """Relative to the liquid components at 298.15 K, without heats of formation."""
        latent = 0.0 if self._latent is None else vapour * _weigh(self._latent, amounts, total)
        return self.heat_capacity(amounts, total, vapour) * (T - STANDARD_T) + latent

    def latent_heat(self, amounts: Amounts, total: Any, T: Any) -> Any:
        """The enthalpy of the vapour less that of the liquid, at T."""
        return self.enthalpy(amounts, total, T, 1) - self.enthalpy(amounts, total, T, 0)

    def reaction_heat(self, name: str, T: Any, vapour: Any = 0) -> Any:
        """The enthalpy of a reaction at T, in the phase for which its heat was given."""
        kinetics = self.reactions[name]
        if kinetics.heat_at is None:
            return kinetics.heat
        change = kinetics.stoichiometry
        return kinetics.heat + self.heat_capacity(change, self.total(change), vapour) * (
            T - kinetics.heat_at
        )

    def volatilities(self, T: Any, unit: str) -> dict[str, Any]:
        """Vapour pressures at T, or the constant volatilities: y is proportional to these and x."""
        if self.raoult:
            laws = self._pressures
            return {i: laws[i](T) if i in laws else NEVER_CONDENSES for i in self.components}
        if not isinstance(self._volatility, dict):
            raise InputError(
                f"{unit} needs phase equilibrium: give the chemistry a volatility or a "
                "vapour_pressure for each component."
            )
        return self._volatility


def _of(value: Any, component: str) -> Any:
    return value[component] if isinstance(value, dict) else value


def _weigh(weights: Any, amounts: Amounts, total: Any) -> Any:
    if isinstance(weights, dict):
        return sum(weights[name] * amount for name, amount in amounts.items())
    return weights * total
