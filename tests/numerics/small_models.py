"""Small compiled models, made without a flowsheet, for tests of the numerics alone."""

import pyomo.environ as pyo

from rsr_pyomo.numerics.compile.instant import Equation, Instant, State


def instant_of(variables, parameters=(), *, rates=None, equations=None):
    """Make an `Instant` from the guesses of its variables and the values of its parameters.

    Given the Pyomo model, `rates` gives each state's rate by name, and `equations` gives a pair
    (left, right) for each equation.
    """
    model = pyo.ConcreteModel()
    instant = Instant(model)
    for name, value in {**variables, **dict(parameters)}.items():
        model.add_component(name, pyo.Var(initialize=value))
        instant.quantities[name] = model.component(name)
    instant.parameters = {name: model.component(name) for name in parameters}
    for name, rate in (rates(model) if rates else {}).items():
        model.add_component(f"rate_of_{name}", expression := pyo.Expression(expr=rate))
        instant.states[name] = State(model.component(name), expression)
    for number, sides in enumerate(equations(model) if equations else ()):
        instant.equations.append(Equation(f"equation {number}", *sides))
    return instant
