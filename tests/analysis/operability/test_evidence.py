"""Verdicts on stability, and claims that there is nothing, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import rsr_pyomo as rsr
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.continuation import branches
from rsr_pyomo.numerics.stability import eigenvalues

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ode(rates, a=0.0, **states):
    """A plant with the parameter `a`, whose `rates` are in the order of the `states`."""
    m = pyo.ConcreteModel()
    m.t, m.a = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=a, mutable=True)
    for name, value in states.items():
        m.add_component(name, pyo.Var(m.t, initialize=value))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))

    def balance(m, name, t):
        v = SimpleNamespace(a=m.a, **{k: m.component(k)[t] for k in states})
        return m.component(f"d{name}")[t] == dict(zip(states, rates(v), strict=True))[name]

    m.balance = pyo.Constraint(list(states), m.t, rule=balance)
    return rsr.Flowsheet.from_pyomo(m)


def chain(chemistry, **units):
    plant = rsr.Flowsheet(chemistry)
    plant.connect(*(plant.add(name, unit) for name, unit in units.items()))
    return plant


def cooled_tank(**downstream):
    reaction = rsr.Reaction("A -> B", k=rsr.Arrhenius(7.2e10, E_over_R=8750), heat=-5e4)
    return chain(
        rsr.Chemistry(["A", "B"], density=1, heat_capacity=239, reactions=[reaction]),
        feed=rsr.Feed({"A": 0.1}, T=350),
        reactor=rsr.CSTR(volume=0.1, jacket=rsr.Jacket(50, T_coolant=306)),
        **downstream,
    )


class Ring(rsr.Unit):
    """60 lags in a loop, with the eigenvalues -1 + gain * (each 60th root of -1)."""

    inlets = outlets = ()

    def build(self, b):
        x, gain = b.state("x", over=[str(k) for k in range(60)]), b.parameter("gain", 0.9)
        for k in range(60):
            b.balance(x[str(k)], gain * (x[str(k - 1)] if k else 1 - x["59"]) - x[str(k)])


@pytest.fixture
def ring():
    plant = rsr.Flowsheet()
    plant.add("ring", Ring())
    return plant


def test_a_long_pipe_moves_neither_eigenvalues_nor_hopf_points():
    alone, piped = cooled_tank(), cooled_tank(pipe=rsr.PFR(volume=7, elements=70, reactions=[]))
    state = rsr.steady_state(piped)
    assert state.stable is False and len(state.eigenvalues) > 400
    assert state.eigenvalues[:2] == approx(rsr.steady_state(alone).eigenvalues)
    (one,), (other,) = (
        rsr.trace(p, "reactor.T_coolant", (308, 306)).points for p in (alone, piped)
    )
    assert other.kind == "hopf" and other["reactor.T"] == approx(one["reactor.T"])


def test_tanks_in_series_have_their_exact_eigenvalue():
    chemistry = rsr.Chemistry(["A"], dilute=True, reactions=[rsr.Reaction("A ->", k=1e-3)])
    tube = rsr.PFR(volume=1, elements=60, points=1)
    state = rsr.steady_state(chain(chemistry, feed=rsr.Feed(c={"A": 1}, total=1), tube=tube))
    assert state.stable and state.eigenvalues == approx(-60.001)


@pytest.mark.parametrize(
    ("rates", "x"),
    [
        (lambda v: (v.a - v.x**2, -v.y), 1e-3),
        (lambda v: (v.a - v.x**2, -v.y), -1e-3),
        (lambda v: (v.a - v.x**3, -v.y), 1e-6),
        (lambda v: (v.a - 9 + 6 * v.y - v.x**2, 1e3 * (v.x - v.y)), 3.001),
        (lambda v: (v.a * v.x - v.y, v.x + v.a * v.y), 1),
    ],
)
def test_a_state_on_the_border_has_no_verdict(rates, x):
    with pytest.warns(UserWarning, match="zero within its own error"):
        state = rsr.steady_state(ode(rates, x=x, y=x), start={"x": x, "y": x})
    assert state.stable is None and len(state.warnings) == 1


def test_a_reactor_set_to_its_special_points_has_no_verdict():
    plant, name = cooled_tank(), "reactor.T_coolant"
    traced = rsr.trace(plant, name, (290, 310))
    assert traced.stable.dtype == bool
    assert [(p.kind, p.stable) for p in traced.points] == [
        ("fold", None),
        ("fold", False),  # the other eigenvalue is positive there
        ("hopf", None),
    ]
    for point in traced.points[::2]:
        with pytest.warns(UserWarning, match="Stability is unknown"):
            assert rsr.steady_state(plant.copy({name: point[name]}), start=point).stable is None
    fold = traced.points[0]
    near = traced.at(fold[name] - 1e-5)[0]
    assert rsr.steady_state(plant.copy({name: near[name]}), start=near).stable is True


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("feedback", [0, 0.5])
def test_a_slow_mode_beside_a_fast_one_keeps_its_sign(sign, feedback):
    def rates(v):
        return 1e9 * (v.y - v.x), sign * 1e-8 * (1 + feedback - v.y - feedback * v.x)

    state = rsr.steady_state(ode(rates, x=1, y=1), start={"x": 1, "y": 1})
    assert state.stable is (sign > 0)
    assert state.eigenvalues[0] == approx(-sign * 1e-8 * (1 + feedback), rel=1e-6, abs=0)


def test_a_steep_slope_that_flattens_is_no_fold():
    reaction = rsr.Reaction("A -> B", k=10, orders={"A": 0.2})
    chemistry = rsr.Chemistry(["A", "B"], dilute=True, reactions=[reaction])
    plant = chain(chemistry, feed=rsr.Feed(c={"A": 1}, total=1), tube=rsr.PFR(volume=1))
    assert rsr.steady_state(plant).stable is True


def test_an_infinite_slope_is_named_and_saved(tmp_path):
    plant = ode(lambda v: (v.a - v.x, pyo.sqrt(v.x) - v.y), x=0, y=0)
    model = model_of(plant)
    with pytest.warns(UserWarning, match="derivative of .* by x is not finite"):
        state = model.result(model.near({"x": 0, "y": 0}))
    state.save(tmp_path / "state.json")
    loaded = rsr.SteadyState.load(tmp_path / "state.json")
    assert loaded.stable is None and loaded.warnings == state.warnings
    assert repr(loaded) == repr(state) and "holdups" not in repr(state)


def test_a_block_that_is_only_searched_is_never_called_stable(ring, monkeypatch):
    assert rsr.steady_state(ring).stable is True
    monkeypatch.setattr(eigenvalues, "MOST_DENSE_STATES", 50)
    monkeypatch.setattr(branches, "MOST_TRACED_STATES", 50)
    assert rsr.steady_state(ring.copy({"ring.gain": 1.05})).stable is False
    with pytest.warns(UserWarning, match="60 states, such as ring.x"):
        assert rsr.steady_state(ring).stable is None
    with pytest.warns(UserWarning, match="unknown from ring.gain = 0.89 to 0.9"):
        window = rsr.operating_window(ring, "ring.gain", (0.89, 0.9))
    assert "stability unknown" in repr(window) and len(window.warnings) == 1
    assert window.intervals[0].low.state.warnings


def test_every_hopf_point_of_a_ring_is_found(ring):
    found = [point["ring.gain"] for point in rsr.trace(ring, "ring.gain", (0.5, 1.1)).points]
    assert found == approx(1 / np.cos(np.pi * np.array([1, 3, 5, 7]) / 60))


def oscillators(first, second, frequency):
    def rates(v):
        g, h = first(v.a), second(v.a)
        return g * v.x - v.y, v.x + g * v.y, h * v.u - frequency * v.w, frequency * v.u + h * v.w

    return ode(rates, x=0, y=0, u=0, w=0)


@pytest.mark.parametrize("frequency", [1, 3])
def test_opposite_crossings_in_one_step_leave_a_window(frequency):
    plant = oscillators(lambda a: 1 - a, lambda a: a - 1.0001, frequency)
    ((low, high),) = rsr.operating_window(plant, "a", (0.1, 9)).intervals
    assert (low.value, high.value) == approx((1, 1.0001)) and low.cause == "Hopf point"


def test_a_lightly_damped_pair_does_not_hide_a_brief_crossing():
    plant = oscillators(lambda a: -1e-7, lambda a: 1e-4 - (a - 5) ** 2, 3)
    assert [point["a"] for point in rsr.trace(plant, "a", (1, 9)).points] == approx([4.99, 5.01])


@pytest.mark.parametrize(("decay", "span"), [(0.05, (1e-3, 1e6)), (0.06249, (1e6, 1))])
def test_gray_and_scotts_isola_is_found_however_small(decay, span):
    """Its folds are the roots of 4 (1 + decay V)^2 = V."""
    steps = [rsr.Reaction("A -> B", k=1, orders={"A": 1, "B": 2}), rsr.Reaction("B ->", k=decay)]
    chemistry = rsr.Chemistry(["A", "B"], dilute=True, reactions=steps)
    plant = chain(chemistry, feed=rsr.Feed(c={"A": 1}, total=1), tank=rsr.CSTR(volume=2))
    points = rsr.trace(plant, "tank.volume", span, all_branches=True).points
    folds = sorted(point["tank.volume"] for point in points if point.kind == "fold")
    assert folds == approx(sorted(np.roots([4 * decay**2, 8 * decay - 1, 4])))


@pytest.mark.parametrize("span", [(0, 100), (-1e6, 1e6)])
@pytest.mark.parametrize("power", [0, 1], ids=["alone", "beside a line"])
def test_a_circle_is_found_between_the_values_searched(span, power):
    plant = ode(lambda v: [v.x**power * (1 - (v.x - 3) ** 2 - (v.a - 37) ** 2)], x=0.1)
    ((low, high),) = rsr.operating_window(plant, "a", span, limits={"x": (1, None)}).intervals
    assert (low.value, high.value) == approx((36, 38))


def test_a_search_without_result_says_what_it_covered():
    window = rsr.operating_window(ode(lambda v: [v.x - v.a], x=1), "a", (1, 1e4))
    assert "none was found" in repr(window) and "values across the range" in repr(window)
    with pytest.raises(rsr.SolveError, match=r"was found from a = 1 to 2, in a search at \d+ val"):
        rsr.operating_window(ode(lambda v: [v.x**2 + v.a], x=1), "a", (1, 2))


def test_a_stretch_on_the_border_is_not_silently_called_unstable():
    undamped = ode(lambda v: (v.a * v.y, -v.x), a=1, x=0, y=0)
    with pytest.warns(UserWarning, match="unknown from a = 1 to 2, .* count as not stable"):
        window = rsr.operating_window(undamped, "a", (1, 2))
    assert not window.intervals and len(window.warnings) == 1


def test_a_range_that_ends_on_a_hopf_point_raises_no_doubt():
    plant = ode(lambda v: (v.a * v.x - v.y, v.x + v.a * v.y), a=-1, x=0, y=0)
    ((low, high),) = rsr.operating_window(plant, "a", (-1, 0)).intervals
    assert (low.value, high.value) == approx((-1, 0))


def test_a_cold_start_prefers_unknown_stability_to_instability(monkeypatch):
    """A ring of lags that closes through tanh(2 x) is a switch, and unstable at 0."""

    def rates(v):
        x = [getattr(v, f"x{k}") for k in range(20)]
        return [before - now for before, now in zip([pyo.tanh(2 * x[-1]), *x[:-1]], x, strict=True)]

    monkeypatch.setattr(eigenvalues, "MOST_DENSE_STATES", 15)
    with pytest.warns(UserWarning, match="only some eigenvalues"):
        state = rsr.steady_state(ode(rates, **{f"x{k}": 0 for k in range(20)}))
    assert abs(state["x0"]) == approx(0.957504024)


@pytest.mark.parametrize("power", [2, 3, 4, 5])
@pytest.mark.parametrize("speed", [1e-6, 1e6])
def test_a_multiple_root_has_no_verdict_in_any_unit_of_time(power, speed):
    plant = ode(lambda v: (speed * (v.a - (v.x - 350) ** power), speed * (v.x - v.y)), x=351, y=351)
    with pytest.warns(UserWarning, match="zero within its own error"):
        assert rsr.steady_state(plant).stable is None


def test_a_sweep_and_a_linear_model_carry_the_doubt_of_their_state():
    plant = ode(lambda v: (v.a * v.x - v.y + 1, v.x + v.a * v.y), x=0, y=0)
    with pytest.warns(UserWarning, match="Stability is unknown"):
        table, linear = rsr.sweep(plant, {"a": [-1, 0, 1]}), rsr.linearize(plant, ["a"], ["x"])
    assert table["message"].tolist() == ["", *linear.warnings, ""]
    assert table["stable"].isna().tolist() == [False, True, False]
