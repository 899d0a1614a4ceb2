"""Curves of folds and of Hopf points in two settings."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.continuation.arclength import ArcStep, CurvePoint
from rsr_pyomo.numerics.continuation.branches import (
    Branch,
    BranchPoint,
    both_ways,
    compile_curve,
    moving_modes,
    sample_at,
)
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve, Stop, Walk
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.linalg import Factor, Vector
from rsr_pyomo.numerics.steady.system import SteadySystem

Ranges = dict[int, tuple[float, float]]

# Places among a curve's unknowns: the two settings come last, after a Hopf point's kappa.
SETTINGS = slice(-2, None)
KAPPA = -3


class BifurcationCurves:
    """Collects in `branches` the curves of one `kind`, "fold" or "hopf", each once.

    A fold solves F = 0 and F' v = 0. A Hopf point solves F = 0, J v1 = M v2 and
    J v2 = -kappa M v1, where kappa is the squared frequency and M picks the states; unlike the
    complex form, this stays regular where the frequency falls to 0.
    """

    def __init__(self, system: SteadySystem, q: Vector, ranges: Ranges, kind: str) -> None:
        self._system, self._q, self._ranges, self.kind = system, q, ranges, kind
        self.branches: list[tuple[SteadyCurve, Branch]] = []

    def add(self, sample: BranchPoint, q: Vector) -> None:
        """Follow the curve through a special point of a branch, at which the settings are `q`."""
        w = sample.node.w
        curve, extra = self._fold(sample) if self.kind == "fold" else self._hopf(sample, q)
        u = np.concatenate([w, extra, q[curve.positions]])
        if any(other.passes(branch.nodes, u) for other, branch in self.branches):
            return
        first = curve.begin(u)
        if first is None:
            stop = Stop("stalled")
            lone = BranchPoint(CurvePoint(u, np.zeros_like(u), 1.0, 0.0), sample.modes)
            self.branches.append((curve, Branch([lone], stop, stop)))
        else:
            first.u[:] = np.clip(first.u, curve.lower, curve.upper)
            self.branches.append((curve, both_ways(first, lambda node: self._follow(curve, node))))

    def _curve(self, w: Vector, sizes: Vector) -> SteadyCurve:
        system, positions = self._system, tuple(self._ranges)
        make = _fold_equations if self.kind == "fold" else _hopf_equations
        compiled = system.dae.cached(
            (self.kind, system, positions), lambda: make(system, positions)
        )
        return SteadyCurve(system, w, self._q, self._ranges, compiled, sizes)

    def _fold(self, sample: BranchPoint) -> tuple[SteadyCurve, Vector]:
        w, v = sample.node.w, sample.node.tangent[:-1]
        scale = self._system.scale(w)
        return self._curve(w, scale), v / np.linalg.norm(v / scale)

    def _hopf(self, sample: BranchPoint, q: Vector) -> tuple[SteadyCurve, Vector]:
        w, dae = sample.node.w, self._system.dae
        point, n = self._system.point(w, q), dae.state_count
        pairs = moving_modes(sample.modes)
        pairs = pairs[pairs.imag > 0]
        crossing = pairs[np.argmin(np.abs(pairs.real) / pairs.imag)]
        values, vectors = np.linalg.eig(dae.state_matrix(point))
        mode, frequency = vectors[:, np.argmin(np.abs(values - crossing))], crossing.imag
        v, scale = np.column_stack([mode.real, -frequency * mode.imag]), dae.scale(point)
        v /= np.linalg.norm(v[:, 0] / scale[:n])
        if dae.algebraics:
            jacobian = dae.jacobian(point)
            v = np.vstack([v, -Factor(jacobian[n:, n:], scale[n:]).solve(jacobian[n:, :n] @ v)])
        curve = self._curve(w, np.concatenate([scale, frequency * scale, [frequency**2]]))
        curve.lower[KAPPA], curve.counted[KAPPA] = 0.0, True
        return curve, np.append(v.T, frequency**2)

    def _follow(self, curve: SteadyCurve, first: CurvePoint) -> Branch:
        samples, walk = [sample_at(curve, first)], Walk(curve, first)
        for step in walk:
            if self.kind == "fold" and (cusp := _cusp_in(curve, step)):
                samples.append(sample_at(curve, cusp, "cusp"))
            samples.append(sample_at(curve, step.end))
        last = samples[-1].node
        if self.kind == "hopf" and last.u[KAPPA] < 1e-5 * curve.floor[KAPPA]:
            samples[-1] = sample_at(curve, last, "bogdanov-takens")
            return Branch(samples, Stop("range"), Stop("frequency"))
        return Branch(samples, Stop("range"), walk.stop)


def _cusp_in(curve: SteadyCurve, step: ArcStep) -> CurvePoint | None:
    """Find where the curve, seen in the plane of the two settings, stops and turns back."""
    weights = curve.weights(step.start.u)[SETTINGS]
    heading = step.start.tangent[SETTINGS] * weights

    def onward(node: CurvePoint) -> float:
        return float(node.tangent[SETTINGS] * weights @ heading)

    if onward(step.end) >= 0 or np.linalg.norm(heading) < 1e-9:
        return None
    cusp = curve.locate(step.start, step.end, onward)
    return cusp if np.linalg.norm(cusp.tangent[SETTINGS] * weights) < 1e-5 else None


def _fold_equations(system: SteadySystem, positions: Sequence[int]) -> Compiled:
    n = system.w.numel()
    v = ca.SX.sym("v", n)

    def equations(anchor: ca.SX) -> list[ca.SX]:
        scale = ca.fmax(ca.fabs(anchor[:n]), system.typical)
        along = anchor[n : 2 * n] / scale
        return [
            ca.jtimes(system.equations, system.w, v),
            ca.dot(v / scale, along) - ca.norm_2(along),
        ]

    return compile_curve(system, positions, v, equations)


def _hopf_equations(system: SteadySystem, positions: Sequence[int]) -> Compiled:
    dae, count = system.dae, system.w.numel()
    n, m = dae.state_count, len(dae.unknown_names)
    v1, v2, kappa = ca.SX.sym("v1", m), ca.SX.sym("v2", m), ca.SX.sym("kappa")
    mass = ca.sparsify(ca.DM((np.arange(m) < n).astype(float)))

    def equations(anchor: ca.SX) -> list[ca.SX]:
        scale = ca.fmax(ca.fabs(anchor[:n]), dae.typical[:n])
        along, across = (anchor[first : first + n] / scale for first in (count, count + m))
        across -= along * ca.dot(along, across) / ca.sumsqr(along)
        return [
            ca.jtimes(dae.equations, dae.unknowns, v1) - mass * v2,
            ca.jtimes(dae.equations, dae.unknowns, v2) + kappa * mass * v1,
            ca.dot(v1[:n] / scale, along) - ca.norm_2(along),
            ca.dot(v1[:n] / scale, across),
        ]

    return compile_curve(system, positions, stack([v1, v2, kappa]), equations)
