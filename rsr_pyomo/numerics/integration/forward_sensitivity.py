"""A DAE extended by its own derivatives with respect to some estimates."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.linalg import Vector


class Sensitivity:
    """`dae` integrates the model and its derivatives together, under one error control.

    Derivatives have a row for each unknown or parameter, and a column for each of `count`
    estimates. Only the parameters at the places `moving` may depend on the estimates.
    """

    def __init__(self, model: Dae, moving: list[int], count: int, outputs: Sequence[str]) -> None:
        self._moving, self._count = moving, count
        pushes = ca.SX.sym("push", len(moving), count)
        placed = ca.DM.eye(model.p.numel())[:, moving]
        slopes = ca.SX.sym("slope", model.unknowns.numel(), self._count)
        seeds = ca.vertcat(slopes, placed @ pushes)

        def along(forms: ca.SX) -> ca.SX:
            return ca.densify(ca.jacobian(forms, ca.vertcat(model.unknowns, model.p)) @ seeds)

        def by_row(values: ca.SX, derivatives: ca.SX) -> ca.SX:
            return ca.vec(ca.horzcat(values, derivatives).T)

        unknowns = by_row(model.unknowns, slopes)
        self.dae = model.extended(
            unknowns=unknowns,
            unknown_names=np.repeat(model.unknown_names, count + 1).tolist(),
            state_count=model.state_count * (self._count + 1),
            equations=by_row(model.equations, along(model.equations)),
            equation_names=np.repeat(model.equation_names, count + 1).tolist(),
            guess=np.repeat(model.guess, count + 1),
            # Derivatives need fewer digits than values, so they are measured against a larger size.
            typical=np.outer(model.typical, [1.0] + [10.0] * self._count).ravel(),
            propagated=unknowns,
            p=stack([model.p, ca.vec(pushes.T)]),
            parameters=[*model.parameters, *["a derivative"] * pushes.numel()],
            initial={},
        )
        seen = stack(model[name] for name in outputs)
        self._outputs = Compiled(self.dae.symbols, [by_row(seen, along(seen))])

    def extend(self, point: Point, slopes: Vector, directions: Vector) -> Point:
        """Extend a point by the `slopes` of its unknowns and the `directions` of its parameters."""
        unknowns = np.column_stack([np.concatenate([point.x, point.z]), slopes]).ravel()
        return self.dae.point(unknowns, np.append(point.p, directions[self._moving]))

    def reduce(self, point: Point) -> Point:
        """Take the model's own part of an extended point."""
        stride, pushes = self._count + 1, len(self._moving) * self._count
        return Point(point.x[::stride], point.z[::stride], point.p[: len(point.p) - pushes])

    def outputs(self, point: Point) -> Vector:
        """Give a row for each output, which holds its value and then its derivatives."""
        return self._outputs(*point)[0].reshape(-1, self._count + 1)
