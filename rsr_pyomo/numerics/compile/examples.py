"""For each quantity with a role, the compiled quantities from which its size is taken."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import casadi as ca
from pyomo.core.expr import NumericValue

from rsr_pyomo.numerics.compile.instant import Instant, Role
from rsr_pyomo.numerics.functions import Form
from rsr_pyomo.numerics.sizing import Examples


class ExampleGroups:
    """Sorts quantities into groups that take their size from the same examples.

    The examples of a role come first. Failing those, a quantity is as large as the parameters in
    its unit that are nearest to it in the equations, so one that it does not depend on has no say.
    """

    def __init__(
        self,
        instant: Instant,
        translate: Callable[[NumericValue | float], Form],
        unknowns: Sequence[Form],
        equations: Sequence[Form],
    ) -> None:
        self.groups: list[Examples] = []
        self._roles, self._translate = instant.roles, translate
        self._numbers: dict[Hashable, int] = {}
        self._equations = {
            ca.SX(unknown).element_hash(): equation
            for unknown, equation in zip(unknowns, equations, strict=True)
        }
        self._units = {
            ca.SX(translate(item)).element_hash(): instant.units.get(name)
            for name, item in instant.parameters.items()
            if ".E_over_R" not in name  # in K, but no temperature
        }
        self._known_units = set(self._units.values())

    def group_of(self, item: NumericValue, form: Form) -> int:
        """Give the number of a quantity's group, or -1 if it has no role."""
        if (role := self._roles.get(id(item))) is None:
            return -1
        # The search is long in a large plant, so those with the same examples share the first's.
        key = (role.unit, *map(id, role.examples)) if role.examples else id(item)
        if key not in self._numbers:
            self._numbers[key] = len(self.groups)
            given = [[self._translate(example) for example in alike] for alike in role.examples]
            self.groups.append([*given, self._nearest_parameters(role, form)])
        return self._numbers[key]

    def _nearest_parameters(self, role: Role, form: Form) -> list[Form]:
        forms = [form]
        seen: set[int] = set()
        while forms and role.unit in self._known_units:
            symbols = {s.element_hash(): s for s in ca.symvar(ca.SX(ca.vertcat(*forms)))}
            if found := [s for key, s in symbols.items() if self._units.get(key) == role.unit]:
                return found
            forms = [self._equations[k] for k in symbols if k in self._equations and k not in seen]
            seen.update(symbols)
        return []
