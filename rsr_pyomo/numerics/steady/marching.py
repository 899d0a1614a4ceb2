"""A plant solved block by block, so that nothing downstream can spoil what comes before it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.blocks import Block, Layout
from rsr_pyomo.numerics.steady.guesses import first_guess
from rsr_pyomo.numerics.steady.paths import changing_residual, homotopy, washed_less
from rsr_pyomo.numerics.steady.pseudo_transient import come_to_rest, relax
from rsr_pyomo.numerics.steady.system import SteadySystem
from rsr_pyomo.numerics.steady.traces import resolve_block

PASSES = 6  # round a loop, unit by unit
MOST_STEPS = 2000


class March:
    """This solves the blocks in turn, up to the first that has no solution that it can find.

    Then `w` holds the solved blocks and guesses for the others, and `stuck` is that block, if any.
    """

    def __init__(self, system: SteadySystem, q: Vector) -> None:
        self.q, self.w = q, first_guess(system, q)
        self.stuck: Block | None = None
        solved: list[int] = []
        before: Block | None = None
        for block in Layout.of(system).blocks:
            if before is not None and before.kind == block.kind:  # the next element of a tube
                self.w[block.places] = self.w[before.places]
            elif solved:
                self.w = first_guess(system, q, {k: self.w[k] for k in solved})
            if not self._solve(block, self.w):
                self.stuck = block
                return
            settings = block.settings(self.w, q)
            self.w[block.places] = resolve_block(block, self.w[block.places], settings)
            solved, before = solved + block.places.tolist(), block

    def _solve(self, block: Block, w: Vector, *, whole: bool = True) -> bool:
        """Put a root of the block into `w`, if one is found. Only a `whole` block is cut up."""
        q = block.settings(w, self.q)
        for start in self._starts(block, w.copy(), whole):
            result = block.newton(start, q)
            root = result.point if result.converged else come_to_rest(block, start, q)
            if root is not None:
                w[block.places] = root
                return True
        return False

    def _starts(self, block: Block, w: Vector, whole: bool) -> Iterator[Vector]:
        q = block.settings(w, self.q)
        if not (block.relaxed | block.torn).any():
            yield from _without_dynamics(block, w[block.places], q)
            return
        for part in block.implicit:
            self._solve(part, w)
        guess = w[block.places]
        steps = min(200 + 10 * len(guess), MOST_STEPS)  # a front takes some steps to pass a stage
        if whole and (block.torn.any() or len(block.parts) > 1):
            for _ in range(PASSES):
                if not self._pass(block, w):
                    break
                yield w[block.places]
            yield from relax(block, w[block.places], q)
        yield from relax(block, guess, q, steps=steps)
        yield from washed_less(block, guess, q).end(steps)

    def _pass(self, block: Block, w: Vector) -> bool:
        """Go once round a block's loops: solve each part for what now enters it."""
        if not all(self._solve(part, w, whole=False) for part in block.parts):
            return False
        values = w[block.places]
        returned = values + block.residual(values, block.settings(w, self.q))
        closing = block.torn & np.isfinite(returned)
        w[block.places] = np.where(closing, np.clip(returned, block.lower, block.upper), values)
        return True


def _without_dynamics(block: Block, w: Vector, q: Vector) -> Iterator[Vector]:
    """Yield starts for equations that have no dynamics to follow."""
    yield w
    yield homotopy(block, w, q)
    if len(w) == 1:
        yield from _sign_changes(block, w, q)
    else:
        yield from changing_residual(block, w, q, -block.residual(w, q)).end(100)


def _sign_changes(block: Block, w: Vector, q: Vector) -> Iterator[Vector]:
    """Scan one unknown; yield the places where its residual changes sign, the nearest first."""

    def miss(value: float) -> float:
        return block.residual(np.array([value]), q)[0]

    reach = block.scale(w) * np.geomspace(1e-2, 1e8, 60)
    grid = np.concatenate([w - reach, w + reach, w * np.geomspace(1e-12, 1, 25)])
    grid = np.unique(np.clip(grid, block.lower, block.upper))
    signs = np.sign([miss(value) for value in grid])
    for k in sorted(np.flatnonzero(signs[:-1] * signs[1:] <= 0), key=lambda k: abs(grid[k] - w[0])):
        with suppress(ValueError):  # the residual is not a number somewhere in between
            yield np.array([brentq(miss, grid[k], grid[k + 1], disp=False)])
