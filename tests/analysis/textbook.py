"""Plain pyomo.dae models whose bifurcations are known in closed form."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr


def ode(rates, start, bounds=None, **parameters):
    """dx/dt = rates(*states, **parameters), with the states and their guesses in `start`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in start.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=(bounds or {}).get(name)))
        m.add_component(f"d_{name}", DerivativeVar(m.component(name), wrt=m.t))
    names = list(start)

    def balance(m, k, t):
        states = (m.component(name)[t] for name in names)
        right = rates(*states, **{name: m.component(name) for name in parameters})
        return m.component(f"d_{names[k]}")[t] == right[k]

    m.balance = pyo.Constraint(range(len(names)), m.t, rule=balance)
    return rsr.Flowsheet.from_pyomo(m)


def cubic(a=0.0, b=1.0):
    """Folds at a = ±2 (b/3)^1.5, which meet in a cusp at a = b = 0."""
    return ode(lambda x, a, b: [a + b * x - x**3], {"x": -1.0}, a=a, b=b)


def brusselator():
    """A Hopf point at b = 1 + a², with the frequency a."""
    return ode(
        lambda x, y, a, b: [a - (b + 1) * x + x**2 * y, b * x - x**2 * y],
        {"x": 1.0, "y": 1.0},
        a=1.5,
        b=1.0,
    )


def bratu(n):
    """u'' + a exp(u) = 0 on n inner points, with no states; the continuum folds at 3.51383."""
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1.0, mutable=True)
    m.u = pyo.Var(range(n), initialize=0.0)

    def balance(m, k):
        left, right = (m.u[j] if 0 <= j < n else 0 for j in (k - 1, k + 1))
        return (left - 2 * m.u[k] + right) * (n + 1) ** 2 + m.a * pyo.exp(m.u[k]) == 0

    m.balance = pyo.Constraint(range(n), rule=balance)
    return m


def kinds(result):
    return [point.kind for point in result.points]
