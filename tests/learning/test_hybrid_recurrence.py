import casadi as ca
import numpy as np

from rsr_pyomo.learning.algebra import NUMBERS
from rsr_pyomo.learning.hybrid_recurrence import Graph


def test_a_replayed_graph_equals_casadi():
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    forms = ca.vertcat(
        ca.if_else(a < b, ca.exp(-a) / b, ca.sqrt(b) * 2),
        ca.fmax(a, b) ** 2.5 - ca.fmin(a, 0.4) ** 3 + 1 / a,
        ca.log10(a) * ca.tanh(b) + ca.fabs(a - b) + ca.asinh(a) + ca.cos(b),
        7,
    )
    for point in np.random.default_rng(0).uniform(0.1, 1, (10, 2)):
        expected = ca.Function("f", [x], [forms])(point).full().ravel()
        np.testing.assert_allclose(Graph([x], forms)(NUMBERS, point), expected, rtol=1e-14)
