"""Which seed gives which kind of plant."""

from dataclasses import dataclass
from functools import cached_property

from tests.numerics.steady.hard_flowsheets import columns, isothermal, thermal
from tests.numerics.steady.hard_flowsheets.problem import Draw, Problem

SEEDS = range(300)


def one_of(*builders):
    return lambda draw: draw.next_of(*builders)(draw)


def any_scale(draw):
    """Take a plant of another kind, at a flow from a ladder of 25 steps between 1e-9 and 1e9."""
    draw.flow = 10 ** (-9 + 0.75 * (7 * draw.turn % 25))
    others = [build for kind, build in KINDS.items() if kind not in ("scale", "unrelated")]
    return draw.next_of(*others)(draw)


def unrelated_parameters(draw):
    """Add six unused temperatures near 1500 K to a plant of another kind."""
    problem = draw.next_of(
        thermal.igniting_tank,
        thermal.igniting_tube,
        thermal.energy_recycle,
        thermal.tank_with_large_recycle,
        thermal.specified_coolant,
    )(draw)
    for number in range(6):
        problem.plant.parameter(f"furnace{number}", draw.even(1400, 1600), unit="K")
    return problem


KINDS = {
    "tank": thermal.igniting_tank,
    "tube": thermal.igniting_tube,
    "split": one_of(columns.column_alone, columns.column_alone, columns.column_in_recycle),
    "equilibrium": isothermal.near_equilibrium,
    "fractional": isothermal.fractional_order,
    "purge": isothermal.tiny_purge,
    "scale": any_scale,
    "energy": thermal.energy_recycle,
    "specification": one_of(
        thermal.specified_tank,
        columns.specified_column,
        isothermal.specified_recycle,
        thermal.specified_coolant,
        thermal.specified_tube,
    ),
    "recycle": one_of(
        isothermal.snowball, thermal.tank_with_large_recycle, isothermal.tube_with_large_recycle
    ),
    "outside": one_of(columns.column_after_loop, thermal.tube_after_loop),
    "unrelated": unrelated_parameters,
}


@dataclass
class Case:
    """A plant of the family, with all of its steady states."""

    seed: int
    kind: str
    flow: float
    problem: Problem

    @property
    def plant(self):
        return self.problem.plant

    @cached_property
    def references(self):
        """List the states, which twice the effort must confirm to 1 % of the tolerance."""
        rough, fine = self.problem.references(1), self.problem.references(2)
        pairs = zip(rough, fine, strict=True)
        if (
            not fine
            or len(rough) != len(fine)
            or any(self.miss(a.values, b)[0] > 0.01 for a, b in pairs)
        ):
            raise ArithmeticError(f"The reference of seed {self.seed} has not converged.")
        return fine

    def miss(self, values, reference):
        """Give the largest error as a multiple of its tolerance, and the name of its output."""
        misses = []
        for name, (relative, absolute) in self.problem.tolerances.items():
            wanted = reference.values[name]
            miss = abs(values[name] - wanted) / (relative * abs(wanted) + absolute)
            misses.append((miss if miss >= 0 else float("inf"), name))
        return max(misses)


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def case(seed):
    """Build the case of this seed. The kinds take turns, so any twelve seeds in a row hold all."""
    kind, draw = kind_of(seed), Draw(seed, seed // len(KINDS))
    problem = KINDS[kind](draw)
    return Case(seed, kind, draw.flow, problem)
