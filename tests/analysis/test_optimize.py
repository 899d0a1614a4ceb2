import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr


@pytest.fixture(scope="module")
def plant():
    """x_A = 1 / (1 + volume)."""
    plant = rsr.Flowsheet(
        rsr.Chemistry(["A", "B"], density=1, reactions=[rsr.Reaction("A -> B", k=1)])
    )
    plant.connect(plant.add("feed", rsr.Feed({"A": 1})), plant.add("tank", rsr.CSTR(volume=1)))
    plant.output("x_A", "tank.x[A]")
    plant.output("V", "tank.volume")
    return plant


def test_a_limit_out_of_reach_is_named_with_the_nearest_value(plant):
    limits = {"tank.x[B]": (0.1, None), "x_A": (None, 0.1)}
    nearest = r"the limit on x_A is missed by 0.1: .* x_A = 0.2, at V = 4\."
    with pytest.raises(rsr.SolveError, match=nearest):
        rsr.optimize(plant, minimize="V", free={"V": (0.5, 4)}, limits=limits)


def test_an_objective_without_end_is_said_to_be_so(plant):
    with pytest.raises(rsr.SolveError, match="without end"):
        rsr.optimize(plant, maximize="V", free={"V": (1, None)})


def test_a_pyomo_model_may_leave_its_decision_unfixed():
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(), pyo.Var(initialize=1)
    m.hill = pyo.Constraint(expr=m.x == m.u * (4 - m.u))
    assert rsr.optimize(m, maximize="x", free={"u": (0, 5)})["u"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {"V": (1, 2), "tank.volume": (3, 4)}}, "same parameter"),
        ({"free": {"V": (-2, -1)}}, "V can only lie between"),
        ({"limits": [("x_A", (0, 1))]}, "limits must be a dictionary"),
    ],
)
def test_ranges_that_contradict_are_refused(plant, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.optimize(plant, **({"minimize": "x_A", "free": {"V": (1, 2)}} | options))
