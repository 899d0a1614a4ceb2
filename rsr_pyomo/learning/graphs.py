"""A compiled CasADi function, replayed on another kind of number.

This is how a flowsheet's own balances reach JAX for training, with nothing written twice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from rsr_pyomo.errors import InputError
from rsr_pyomo.learning.algebra import Algebra, Array
from rsr_pyomo.numerics.compile.replay import ARITHMETIC, CHOICES

_FUNCTIONS = {
    ca.OP_FABS: "abs",
    **{getattr(ca, f"OP_{name.upper()}"): name for name in ("exp", "log", "sqrt")},
    **{
        getattr(ca, f"OP_{inverse[:1]}{name}".upper()): inverse + name
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for inverse in ("", "arc")
    },
}


class Graph:
    """The instructions that compute some vectors from others."""

    def __init__(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> None:
        function = ca.Function("graph", arguments, [ca.densify(ca.SX(part)) for part in results])
        self._sizes = [function.numel_out(k) for k in range(len(results))]
        self._program: list[tuple[Any, ...]] = []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            constant = function.instruction_constant(k) if code == ca.OP_CONST else None
            known = (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *ARITHMETIC, *CHOICES, *_FUNCTIONS)
            if code not in known:
                raise InputError(
                    f"The flowsheet uses an operation ({code}) that cannot be trained."
                )
            places = function.instruction_input(k), function.instruction_output(k)
            self._program.append((code, *map(tuple, places), constant))

    def __call__(self, algebra: Algebra, *arguments: Array) -> list[Array]:
        work: dict[int, Any] = {}
        results: list[list[Any]] = [[None] * size for size in self._sizes]
        for code, sources, targets, constant in self._program:
            if code == ca.OP_OUTPUT:
                results[targets[0]][targets[1]] = work[sources[0]]
            elif code == ca.OP_INPUT:
                work[targets[0]] = arguments[sources[0]][sources[1]]
            elif code == ca.OP_CONST:
                # Whole exponents must stay whole, or a power of zero has no derivative.
                small_whole = abs(constant) < 100 and constant == int(constant)
                work[targets[0]] = int(constant) if small_whole else constant
            else:
                work[targets[0]] = _apply(algebra, code, [work[source] for source in sources])
        return [algebra.vector(entries) for entries in results]


def _apply(algebra: Algebra, code: int, operands: list[Any]) -> Any:
    if code in ARITHMETIC:
        return ARITHMETIC[code](*operands)
    if code in CHOICES:
        return algebra.choose(*CHOICES[code](*operands))
    return algebra.apply(_FUNCTIONS[code], operands[0])
