"""Plain Pyomo models as model files, against closed forms, as a script would use them."""

import math

import pytest

HEAD = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

def build():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize={a}, mutable=True)
"""
ODE = """
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.y = pyo.Var(m.t, initialize={x}), pyo.Var(m.t, initialize={y})
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    rates = lambda x, y, a: ({rates})
    m.f = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rates(m.x[t], m.y[t], m.a)[0])
    m.g = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == rates(m.x[t], m.y[t], m.a)[1])
    return m
"""
UNFIXED = """
    m.x, m.u = pyo.Var(), pyo.Var(bounds=(0, 5))
    m.c = pyo.Constraint(expr=m.x == m.u * (m.a - m.u))
    return m
"""


@pytest.fixture
def ode(model_file):
    def write(rates, a=1, x=1, y=1):
        return model_file((HEAD + ODE).format(rates=rates, a=a, x=x, y=y))

    return write


@pytest.mark.parametrize(
    ("rates", "span", "kind", "where"),
    [
        ("a - x**2, x - y", "1:-1", "fold", 0),
        ("1 - (a + 1) * x + x * x * y, a * x - x * x * y", "3:1", "hopf", 2),
        ("a * x - x**3, x - y", "-1:1", "branch", 0),
    ],
)
def test_each_special_point(cli, ode, rates, span, kind, where):
    (point,) = cli("trace", ode(rates), "--vary", f"a={span}", "--json").json["points"]
    assert (point["kind"], point["values"]["a"]) == (kind, pytest.approx(where, abs=1e-6))


@pytest.mark.parametrize(("span", "status"), [("-1:1", 1), ("1:1", 2)])
def test_a_start_beyond_the_fold_and_an_empty_range(cli, ode, span, status):
    done = cli("trace", ode("a - x**2, x - y"), "--vary", f"a={span}", "--json")
    assert (done.status, done.json["status"]) == (status, "failed")


def test_values_sixteen_orders_apart(cli, ode):
    rates = "a * 1e-8 - 1e8 * x**2, 1e16 * x - y"
    (state,) = cli("solve", ode(rates, 4, None, None), "--json").json["states"]
    assert [state["values"][name] for name in "xy"] == pytest.approx([2e-8, 2e8], abs=0, rel=1e-8)
    run = cli("simulate", ode(rates, 4, 1e-8, 1e8), "--until", 1, "--json").json
    exact = 2e-8 * math.tanh(2 + math.atanh(0.5))
    assert run["values"]["x"][-1] == pytest.approx(exact, abs=0, rel=1e-5)


def test_an_unfixed_variable_can_be_optimised_but_not_solved_for(cli, model_file):
    file = model_file(HEAD.format(a=2) + UNFIXED)
    done = cli("optimize", file, "--set", "a=4", "--maximize", "x", "--free", "u=0:5", "--json")
    values = done.json["states"][0]["values"]
    assert (values["u"], values["x"]) == pytest.approx((2, 4))
    done = cli("solve", file, "--json")
    assert done.status == 2 and "missing" in done.json["message"]
