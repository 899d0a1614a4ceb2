"""CasADi's scalar operations in plain Python, for replaying a function on other kinds of number."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import casadi as ca

ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
}

# Each gives (condition, value if it holds, value if not). A truth value is the number 0 or 1.
CHOICES: dict[int, Callable[..., tuple[Any, Any, Any]]] = {
    ca.OP_LT: lambda a, b: (a < b, 1.0, 0.0),
    ca.OP_LE: lambda a, b: (a <= b, 1.0, 0.0),
    ca.OP_EQ: lambda a, b: (a == b, 1.0, 0.0),
    ca.OP_NE: lambda a, b: (a == b, 0.0, 1.0),
    ca.OP_NOT: lambda a: (a == 0, 1.0, 0.0),
    ca.OP_AND: lambda a, b: (a * b == 0, 0.0, 1.0),
    ca.OP_OR: lambda a, b: (a**2 + b**2 == 0, 0.0, 1.0),
    ca.OP_FMIN: lambda a, b: (a <= b, a, b),
    ca.OP_FMAX: lambda a, b: (a <= b, b, a),
    ca.OP_IF_ELSE_ZERO: lambda a, b: (a == 0, 0.0, b),
}


class _Step(NamedTuple):
    code: int
    operands: list[int]  # the earlier steps whose values it reads
    place: list[int]  # for an input or an output: which vector, and which entry of it
    constant: float


class Replay:
    """This reads the instructions of a dense SX function once, to run them on other numbers."""

    def __init__(self, function: ca.Function) -> None:
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        self._steps: list[_Step] = []
        writer: dict[int, int] = {}  # the step that last wrote each of CasADi's registers
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            read, written = function.instruction_input(k), function.instruction_output(k)
            operands = [] if code == ca.OP_INPUT else [writer[register] for register in read]
            constant = function.instruction_constant(k) if code == ca.OP_CONST else 0.0
            place = read if code == ca.OP_INPUT else written
            self._steps.append(_Step(code, operands, place, constant))
            if code != ca.OP_OUTPUT:
                writer[written[0]] = k
        self._uses = Counter(source for step in self._steps for source in step.operands)

    def unsupported(self, known: Container[int]) -> int | None:
        """Return the code of the first operation that is not among the `known` ones, if any."""
        codes = (step.code for step in self._steps if step.operands and step.code != ca.OP_OUTPUT)
        return next((code for code in codes if code not in known), None)

    def __call__(
        self,
        arguments: Sequence[Any],
        apply: Callable[[int, list], object],
        *,
        constant: Callable[[float], object] = float,
        share: Callable[..., object] | None = None,
    ) -> list[list]:
        """Compute the entries of each result from those of each of the `arguments`.

        ``apply(code, operands)`` carries out one operation, and `constant` converts each number.
        If `share` is given, it wraps each computed value that is used more than once.
        """
        values: dict[int, object] = {}
        results: list[list] = [[0.0] * size for size in self._sizes]
        for k, (code, operands, place, number) in enumerate(self._steps):
            if code == ca.OP_OUTPUT:
                vector, entry = place
                results[vector][entry] = values[operands[0]]
            elif code == ca.OP_INPUT:
                vector, entry = place
                values[k] = arguments[vector][entry]
            elif code == ca.OP_CONST:
                values[k] = constant(number)
            else:
                value = apply(code, [values[source] for source in operands])
                values[k] = share(value) if share and self._uses[k] > 1 else value
        return results
