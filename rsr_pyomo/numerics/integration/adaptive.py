"""Adaptive integration of the compiled DAE with SUNDIALS."""

from __future__ import annotations

import contextlib
import io
import threading
from collections.abc import Iterator

import casadi as ca
import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Vector

TOLERANCE = 1e-9
MOST_PIECES = 100  # tries to cross an interval that the integrator could not cross at once

# Two threads in one CasADi integrator crash the process, and would mix up standard error.
_ONE_AT_A_TIME = threading.RLock()


class IntegrationError(SolveError):
    """The integrator could not go on from the point `reached`, at the time `elapsed`."""

    def __init__(self, reached: Point, elapsed: float) -> None:
        super().__init__("The integrator could not go on")
        self.reached, self.elapsed = reached, elapsed


def failure_at(dae: Dae, error: IntegrationError, begin: float, time_unit: str) -> SolveError:
    """Word a failure for the user, naming what had grown most or was changing fastest.

    `begin` is the time at which the failed integration started.
    """
    point = error.reached
    unknowns = np.concatenate([point.x, point.z])
    culprit = int(np.argmax(np.abs(unknowns) / dae.typical))
    if abs(unknowns[culprit]) < 100 * dae.typical[culprit]:
        speeds = np.abs(dae.rates(point)) / dae.typical[: dae.state_count]
        culprit = int(np.argmax(np.nan_to_num(speeds, nan=np.inf)))
    return SolveError(
        f"The simulation failed at {begin + error.elapsed:.6g} {time_unit}, with "
        f"{dae.unknown_names[culprit]} = {unknowns[culprit]:.6g}. A vessel may have run "
        "empty, or a recycle or temperature run away; use `stop` to end the run before that."
    )


def advance(dae: Dae, point: Point, duration: float, tolerance: float = TOLERANCE) -> Point:
    """Return the point after `duration`, with the parameters held."""
    return next(integrate(dae, point, duration, 1, tolerance))


def integrate(
    dae: Dae, point: Point, duration: float, intervals: int, tolerance: float = TOLERANCE
) -> Iterator[Point]:
    """Yield the points at the ends of equal intervals; the start may be inconsistent."""
    point = dae.consistent(point)
    if not dae.states:
        yield from [point] * intervals
        return
    if dae.sample_time:
        yield from _iterate(dae, point, duration / intervals, intervals)
        return
    points = _run(dae, point, duration, intervals, tolerance)
    if points is not None:
        yield from points
        return
    for done in range(intervals):  # find out where it fails
        points = _run(dae, point, duration / intervals, 1, tolerance) if intervals > 1 else None
        interval = duration / intervals
        point = points[0] if points else _creep(dae, point, interval, done * interval, tolerance)
        yield point


def _iterate(dae: Dae, point: Point, interval: float, intervals: int) -> Iterator[Point]:
    """Step a sampled model, which needs no integrator."""
    steps = dae.steps_in(interval)
    for done in range(intervals):
        for _ in range(steps):
            x = point.x + interval / steps * dae.rates(point)
            if not np.isfinite(x).all():
                raise IntegrationError(point, done * interval)
            point = dae.consistent(point._replace(x=x))
        yield point


def _creep(dae: Dae, point: Point, interval: float, begin: float, tolerance: float) -> Point:
    """Go on in ever smaller pieces: to the end if the interval was only long, else to the fault."""
    done, share = 0.0, 0.5
    for _ in range(MOST_PIECES):
        if points := _run(dae, point, share * interval, 1, tolerance):
            point, done = points[0], done + share
        else:
            share /= 2
        if done == 1:  # sums of powers of two are exact
            return point
        if share < 2**-12:
            break
    raise IntegrationError(point, begin + done * interval)


def _run(
    dae: Dae, point: Point, duration: float, intervals: int, tolerance: float
) -> list[Point] | None:
    """Integrate in one call of SUNDIALS; return None if that fails."""
    solver = dae.cached(
        ("integrator", intervals, tolerance), lambda: _build(dae, intervals, tolerance)
    )
    scale, count = dae.scale(point), dae.state_count
    printed = io.StringIO()  # SUNDIALS prints what we raise
    try:
        with _ONE_AT_A_TIME, contextlib.redirect_stderr(printed):
            result = solver(
                x0=point.x / scale[:count],
                z0=point.z / scale[count:],
                p=np.concatenate([point.p, scale, [duration]]),
            )
    except RuntimeError as error:
        if "KeyboardInterrupt" in f"{error}{printed.getvalue()}":  # CasADi takes it for a failure
            raise KeyboardInterrupt from None
        return None
    path: Vector = np.vstack([result["xf"].full(), result["zf"].full().reshape(-1, intervals)]).T
    if not np.isfinite(path).all():
        return None
    return [dae.point(unknowns * scale, point.p) for unknowns in path]


def _build(dae: Dae, intervals: int, tolerance: float) -> ca.Function:
    """Time and unknowns are scaled by parameters, so one integrator serves every interval."""
    count = dae.state_count
    x, z = ca.SX.sym("x", count), ca.SX.sym("z", len(dae.algebraics))
    scale, duration = ca.SX.sym("scale", dae.unknowns.numel()), ca.SX.sym("duration")
    ode, alg = ca.substitute([dae.ode, dae.alg], [dae.unknowns], [ca.vertcat(x, z) * scale])
    system = {
        "x": x,
        "p": ca.vertcat(dae.p, scale, duration),
        "ode": duration * ode / scale[:count],
    }
    options = {
        "reltol": tolerance,
        "abstol": tolerance * 1e-2,
        "max_num_steps": 20_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
        "linear_solver": "csparse",
    }
    if dae.algebraics:
        system |= {"z": z, "alg": alg}
        options["first_time"] = 1e-3 / intervals
    grid = np.linspace(0, 1, intervals + 1)[1:].tolist()
    plugin = "idas" if dae.algebraics else "cvodes"
    return ca.integrator("integrator", plugin, system, 0.0, grid, options)
