import math

import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

import rsr_pyomo as rsr

FIRST_ORDER = rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=1)])


def test_first_order_decay_to_the_documented_accuracy(alone):
    plant = alone(FIRST_ORDER, rsr.PFR(volume=1), rsr.Feed({"A": 1}))
    for k, error in ((1, 1e-9), (5, 2e-7), (50, 1e-12), (1000, 1e-12)):
        state = rsr.steady_state(plant.copy({"r1.k": k}))
        assert state["u.outlet.x[A]"] == pytest.approx(math.exp(-k), abs=error)
        assert state.stable


def test_second_order_decay_to_the_documented_accuracy(alone):
    chemistry = rsr.Chemistry(["A"], dilute=True, reactions=[rsr.Reaction("2 A ->", k=1)])
    plant = alone(chemistry, rsr.PFR(volume=1), rsr.Feed(c={"A": 1}, total=1))
    for Da, error in ((1, 1e-9), (5, 1e-8), (50, 1e-4), (1000, 1e-4)):
        state = rsr.steady_state(plant.copy({"r1.k": Da / 2}))
        assert state["u.outlet.c[A]"] == pytest.approx(1 / (1 + Da), abs=error)


@pytest.mark.parametrize("points", [1, 2, 3])
def test_order_in_space(alone, points):
    def error(elements):
        unit = rsr.PFR(volume=1, elements=elements, points=points)
        state = rsr.steady_state(alone(FIRST_ORDER, unit, rsr.Feed({"A": 1})))
        return abs(state["u.outlet.x[A]"] - math.exp(-1))

    assert math.log2(error(4) / error(8)) == pytest.approx(2 * points - 1, abs=0.1)


def test_one_point_is_tanks_in_series(alone):
    plant = alone(FIRST_ORDER, rsr.PFR(volume=2, elements=4, points=1), rsr.Feed({"A": 1}))
    assert rsr.steady_state(plant)["u.outlet.x[A]"] == pytest.approx(1.5**-4)


def test_a_cooled_tube_with_a_hot_spot_and_shrinking_liquid(alone):
    volumes, cp, change = np.array([0.05, 0.08, 0.1]), np.array([100, 150, 220]), [-1, -1, 1]
    reaction = rsr.Reaction("A + B -> C", k=rsr.Arrhenius(1e5, E_over_R=4500), heat=-3e4)
    chemistry = rsr.Chemistry(
        ["A", "B", "C"], molar_volume=volumes, heat_capacity=cp, reactions=[reaction]
    )

    def slope(_, y):
        c, T = y[:3] / (volumes @ y[:3]), y[3]
        rate = 1e5 * math.exp(-4500 / T) * c[0] * c[1]
        heat = -(-3e4 + cp @ change * (T - 298.15)) * rate + 5000 * (300 - T)
        return [*np.multiply(change, rate), heat / (cp @ y[:3])]

    exact = solve_ivp(slope, (0, 1), [10, 12, 0, 320], rtol=1e-11, atol=1e-11, dense_output=True)
    unit = rsr.PFR(volume=1, jacket=rsr.Jacket(5000))
    state = rsr.steady_state(alone(chemistry, unit, rsr.Feed({"A": 10, "B": 12}, T=320)))
    assert state["u.outlet.flow[C]"] == pytest.approx(exact.y[2, -1], rel=1e-6)
    assert exact.y[3].max() > max(exact.y[3, [0, -1]]) + 1
    for k in range(1, 31):
        T = exact.sol(state[f"u.point{k}.position"])[3]
        assert state[f"u.point{k}.T"] == pytest.approx(T, abs=0.005)


@pytest.mark.filterwarnings("ignore:A step in what enters")
def test_a_sharp_front_arrives_after_the_residence_time_and_stays_physical(alone):
    plant = alone(rsr.Chemistry(["A", "B"]), rsr.PFR(volume=1), rsr.Feed(x={"A": 1}, total=1))
    run = rsr.simulate(plant, 4, steps={"f1.x[A]": 0, "f1.x[B]": 1}, times=np.linspace(0, 4, 801))
    tracer = run["u.outlet.x[B]"]
    assert tracer.min() > -1e-9 and tracer.max() < 1 + 1e-9
    assert tracer[run.time < 0.9].max() < 0.05 and tracer[run.time > 1.1].min() > 0.95
    assert simpson(1 - tracer, x=run.time) == pytest.approx(run.final["u.n[B]"], abs=1e-4)
    assert run.final["u.n[B]"] == pytest.approx(1, abs=0.003)  # the ripple that stayed behind


def test_a_stopped_tube_reacts_as_a_batch(alone):
    plant = alone(FIRST_ORDER, rsr.PFR(volume=1, elements=3), rsr.Feed(x={"A": 1}, total=1))
    run = rsr.simulate(plant, 2, steps={"f1.total": 0})
    assert run["u.n[A]"] == pytest.approx(run["u.n[A]"][0] * np.exp(-run.time), rel=1e-6)


def test_in_a_recycle_it_needs_no_guess():
    plant = rsr.Flowsheet(FIRST_ORDER)
    plant.add("feed", rsr.Feed({"A": 1}))
    plant.add("mixer", rsr.Mixer())
    plant.add("pfr", rsr.PFR(volume=1.5, elements=4))
    plant.add("separator", rsr.ComponentSplitter({"A": 1}))
    plant.connect("feed", "mixer", "pfr", "separator.top", "mixer")
    flow = rsr.steady_state(plant)["pfr.outlet.total"]
    assert flow * (1 - math.exp(-1.5 / flow)) == pytest.approx(1, rel=1e-7)


def test_its_lumped_form_keeps_the_profile(alone):
    reaction = rsr.Reaction("A -> B", k=rsr.Arrhenius(1e4, E_over_R=3000), heat=-3000)
    chemistry = rsr.Chemistry(["A", "B"], heat_capacity=100, reactions=[reaction])
    plant = alone(chemistry, rsr.PFR(volume=1, elements=2), rsr.Feed({"A": 1}, T=320))
    detailed, lumped = rsr.steady_state(plant), rsr.lump(plant).flowsheet
    assert lumped.parameters["u.point6.T"] == pytest.approx(detailed["u.outlet.T"])
    assert rsr.steady_state(lumped)["u.outlet.x[A]"] == pytest.approx(detailed["u.outlet.x[A]"])
