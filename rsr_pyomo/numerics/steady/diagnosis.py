"""Why a steady state was not found, in the user's names."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from rsr_pyomo.errors import listed
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.linalg import Matrix, Vector, dense, equilibrate, is_finite
from rsr_pyomo.numerics.newton import own_sizes
from rsr_pyomo.numerics.stability.eigenvalues import largest_entries
from rsr_pyomo.numerics.steady.system import SteadySystem

LARGEST_SVD = 600
LEVEL_UNITS = ("m3", "m")


def singular(system: SteadySystem, points: Sequence[Vector], q: Vector) -> str:
    """Say what the equations leave free at every one of some points; give "" if nothing."""
    if not 0 < len(system.names) <= LARGEST_SVD:
        return ""
    slopes = system.dae.cached(("net rates", system), lambda: _net_slopes(system))
    found = []
    for w in points:
        jacobian = slopes(w, q)[0]
        if is_finite(jacobian):
            null = _null_space(jacobian, system.scale(w))
            if not len(null) or not len(_null_space(jacobian, own_sizes(w, system.scale(w)))):
                return ""
            found.append((w, null))
    if not found:
        return ""
    w, null = found[int(np.argmin([len(null) for _, null in found]))]
    if levels := _levels(system, w, q, null):
        many = len(levels) > 1
        return (
            f"The steady-state equations are singular: {len(levels)} "
            f"{'levels integrate' if many else 'level integrates'}, so nothing fixes "
            f"{listed(levels)}. Specify {'each' if many else 'it'} and free a flow that moves it, "
            "or add a level controller."
        )
    names = [system.names[k] for k in largest_entries(null.T)]
    return (
        f"The steady-state equations are singular: nothing fixes {listed(names)}. "
        "A level or trapped inventory integrates, a recycle may have no way out, a vessel without "
        "flow keeps any contents, and a parameter with no effect cannot meet a specification. "
        "Specify each such quantity and free a parameter that moves it."
    )


def _null_space(jacobian: Matrix, scale: Vector) -> Vector:
    _, values, right = np.linalg.svd(dense(equilibrate(jacobian, scale)[0]))
    return right[values < 1e-12 * max(values[0], 1.0)]


def _net_slopes(system: SteadySystem) -> Compiled:
    """Compile the Jacobian with no balance divided by its holdup, which would hide a free level."""
    rows = []
    for row in system.equations.nonzeros():
        while row.is_op(ca.OP_NEG) or row.is_op(ca.OP_DIV):
            row = row.dep(0)
        rows.append(row)
    return Compiled([system.w, system.q], [], [ca.jacobian(stack(rows), system.w)])


def _levels(system: SteadySystem, w: Vector, q: Vector, null: Vector) -> list[str]:
    """Name a volume or height, with its last alias, for each free direction in `null`.

    The list is empty unless every direction has one.
    """
    dae = system.dae
    aliases: dict[str, list[str]] = {}
    for name, unit in dae.units.items():
        if unit in LEVEL_UNITS and name in dae.forms:
            aliases.setdefault(dae.aliases(dae[name])[0], []).append(name)
    groups = list(aliases.values())
    if not groups:
        return []
    forms = stack(dae[names[0]] for names in groups)
    jacobian = Compiled(dae.symbols, [forms], [ca.jacobian(forms, dae.unknowns)])
    sizes, slopes = jacobian(*system.point(w, q))
    count = len(dae.unknown_names)
    moves = dense(slopes) @ (null * system.scale(w))[:, :count].T / (np.abs(sizes)[:, None] + 1e-9)
    chosen: list[int] = []
    for k in range(len(groups)):  # in order of declaration, so a liquid comes before its gas
        if np.linalg.matrix_rank(np.nan_to_num(moves[[*chosen, k]]), 1e-3) > len(chosen):
            chosen.append(k)
    if len(chosen) < len(null):
        return []
    return [groups[k][0] + (f" ({groups[k][-1]})" if groups[k][1:] else "") for k in chosen]


def exhausted(system: SteadySystem, path: Sequence[Vector], q: Vector) -> str:
    """Say what ran out or overflowed along a start-up, and stayed so; give "" if nothing."""
    dae, w = system.dae, path[-1]
    rates = system.residual(w, q)[: len(dae.relaxed)]
    empty = (w <= 1e-6 * system.typical)[: len(rates)] & (dae.lower == 0) & dae.relaxed
    draining = -rates / system.typical[: len(rates)]
    pinned = np.flatnonzero(
        empty & (draining > 1e-3 * np.abs(draining[dae.relaxed]).max(initial=0))
    )
    lasting = {v.position: v for v in dae.violations(system.point(w, q)) if np.isfinite(v.value)}
    for point in reversed(path):  # the bound that was broken first is the cause of the others
        broken = {v.position for v in dae.violations(system.point(point, q))} & lasting.keys()
        if not broken:
            break
        lasting = {position: lasting[position] for position in broken}
    if lasting:
        first = lasting[min(lasting, key=lambda k: ca.n_nodes(dae.bounds.forms[k]))]
        if first.bound != 0 or first.value > 0:
            return f"as the plant starts up, {first}"
        name = first.name
    elif pinned.size:
        name = dae.unknown_names[pinned[np.argmax(draining[pinned])]]
    else:
        return ""
    if not name.endswith("]"):
        return f"{name} falls to zero, since more is drawn off than arrives"
    return (
        f"{name[name.rindex('[') + 1 : -1]} runs out ({name} falls to zero), since more is used "
        "or drawn off than arrives. Feed more of it, or make each rate that uses it vanish with it"
    )
