import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr
from models import cstr_level, two_reactors_column
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.linear.state_space import state_space, zero_order_hold

WOOD_BERRY = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21.0], [10.9, 14.4]])


def lagged(gains, lags=None):
    """y = G u with a first-order lag in each element; y is an implicit algebraic variable."""
    lags = np.ones_like(gains) if lags is None else lags
    rows, columns = (range(n) for n in gains.shape)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Param(columns, initialize=1.0, mutable=True)
    m.x = pyo.Var(rows, columns, m.t, initialize=0)
    m.y = pyo.Var(rows, m.t, initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.lag = pyo.Constraint(
        rows,
        columns,
        m.t,
        rule=lambda m, i, j, t: lags[i, j] * m.dx[i, j, t] == gains[i, j] * m.u[j] - m.x[i, j, t],
    )

    def total(m, i, t):
        whole = sum(m.x[i, j, t] for j in columns)
        return m.y[i, t] + 1e-3 * m.y[i, t] ** 3 == whole + 1e-3 * whole**3

    m.total = pyo.Constraint(rows, m.t, rule=total)
    return rsr.linearize(m, [f"u[{j}]" for j in columns], [f"y[{i}]" for i in rows])


@pytest.fixture(scope="module")
def plant():
    return two_reactors_column.build()


@pytest.fixture(scope="module")
def linear(plant):
    return rsr.linearize(plant, ["Qc1", "Qc2", "Fb"], ["T1", "T2", "xB"])


def test_wood_berry():
    linear = lagged(WOOD_BERRY, LAGS)
    assert linear.gains().to_numpy() == pytest.approx(WOOD_BERRY)
    assert linear.rga().loc["y[0]", "u[0]"] == pytest.approx(2.00939, abs=5e-6)
    best, other = linear.pairings().to_dict("records")
    assert (best["y[0]"], best["rejected"]) == ("u[0]", "")
    assert best["Niederlinski"] == pytest.approx(0.49766, abs=5e-6)
    assert other["rejected"] == "negative relative gain"
    G = WOOD_BERRY / (1 + 0.3j * LAGS)
    assert linear.gains(0.3).to_numpy() == pytest.approx(G)
    assert linear.rga(0.3).iloc[0, 0] == pytest.approx(
        1 / (1 - G[0, 1] * G[1, 0] / G[0, 0] / G[1, 1])
    )


def test_a_negative_index_rejects_positive_relative_gains():
    gains = np.array([[1, 4, 1.5], [4, 1, 1.5], [1.5, 1.5, 1]])
    diagonal = lagged(gains).pairings().set_index(["y[0]", "y[1]", "y[2]"])
    diagonal = diagonal.loc["u[0]", "u[1]", "u[2]"]
    assert diagonal["least RGA"] > 0
    assert diagonal["rejected"] == "negative Niederlinski index"


def test_spare_inputs_and_dependent_outputs():
    assert len(lagged(np.array([[1.0, 2, 2], [3, 1, 1]])).pairings()) == 4  # u1 and u2 are alike
    with pytest.raises(rsr.SolveError, match="singular"):
        lagged(np.array([[1.0, 2], [2, 4]])).rga()
    with pytest.raises(rsr.InputError, match="as many inputs"):
        lagged(np.array([[1.0], [2]])).pairings()


def test_the_two_reactor_plant_is_triangular(linear):
    assert np.diag(linear.gains()) == pytest.approx([-0.058747, -0.093638, -0.0045503], rel=1e-5)
    assert linear.rga().to_numpy() == pytest.approx(np.eye(3), abs=1e-12)
    assert (linear.pairings()["rejected"] == "").sum() == 1
    assert len(linear.plot().axes) == 3
    assert pickle.loads(pickle.dumps(linear)).to_pandas().shape == (21, 21)


def test_the_sampled_model_follows_a_small_step(plant, linear):
    sampled, x = linear.sampled("6 min"), np.zeros(len(linear.states))
    for _ in range(5):
        x = sampled.A.to_numpy() @ x + sampled.B["Qc1"].to_numpy() * 0.01
    end = rsr.simulate(plant, 0.5, steps={"Qc1": 75.01}, tolerance=1e-11).final
    change = [end[name] - linear.state[name] for name in linear.outputs]
    assert sampled.C.to_numpy() @ x == pytest.approx(change, rel=1e-3)


def test_drift_away_from_a_steady_state():
    chemistry = rsr.Chemistry(["A"], dilute=True, reactions=[rsr.Reaction("A ->", k=2)])
    plant = rsr.Flowsheet(chemistry)
    plant.add("pot", rsr.CSTR(batch=True, volume=1, charge={"A": 3}))
    model = model_of(plant)
    sampled = zero_order_hold(state_space(model.dae, model.initial_point(), [], []), 0.5)
    assert sampled.drift[model.dae.states.index("pot.c[A]")] == pytest.approx(3 / np.e - 3)
    stepped = zero_order_hold(state_space(model.dae, model.initial_point(), [], []), 0.5, 0.25)
    assert stepped.drift.min() == pytest.approx(3 * 0.5**2 - 3)


@pytest.mark.needs("control")
def test_python_control_agrees(linear):
    system = linear.to_control()
    assert system.input_labels == linear.inputs
    assert system.dcgain() == pytest.approx(linear.gains().to_numpy(), abs=1e-10)
    sampled = linear.sampled(0.1).to_control()
    assert sampled.dt == 0.1
    assert np.allclose(sampled.B, system.sample(0.1).B, rtol=1e-7, atol=1e-12)


def test_steady_gains_of_an_integrator_are_refused():
    linear = rsr.linearize(cstr_level.build(), "reactor.outflow", "h")
    with pytest.raises(rsr.SolveError, match="reactor.volume integrates"):
        linear.gains()
    assert linear.gains(1).iloc[0, 0] == pytest.approx(1j / linear.state["reactor.area"])
    assert "integrates" in repr(linear)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (["T1"], ["T2"], "not a parameter"),
        (["Qc1", "reactor1.coolant"], ["T1"], "same parameter"),
        (["Qc1"], ["T1", "T1"], "twice"),
        ([], ["T1"], "one or more"),
        (["Qc1"], ["xb"], "Did you mean 'xB'"),
    ],
)
def test_bad_names(plant, inputs, outputs, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.linearize(plant, inputs, outputs)
