"""Dynamic optimisation of flowsheets, against closed forms."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr
from models import batch_consecutive, batch_jacketed, semibatch_heat_limit
from rsr_pyomo.control.trajectory import problem


def series_batch():
    """A -> B -> C, of first order, with k = 2 and 1."""
    reactions = [rsr.Reaction("A -> B", k=2), rsr.Reaction("B -> C", k=1)]
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C"], reactions=reactions))
    plant.add("pot", rsr.CSTR(batch=True, charge={"A": 1}))
    return plant


def kettle():
    """dT/dt = duty, from 300 K."""
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], heat_capacity=1))
    plant.add("pot", rsr.CSTR(batch=True, charge={"A": 1}, initial_T=300))
    plant.output("effort", lambda v: v["pot.duty"] ** 2)
    return plant


DUTY = {"pot.duty": rsr.Input(0, 10)}


def test_the_best_time_to_stop_a_batch():
    recipe = rsr.optimize_trajectory(series_batch(), until=(0.1, "300 min"), maximize="pot.n[B]")
    assert (recipe.duration, *recipe.scores) == pytest.approx((math.log(2), 0.5), rel=1e-5)
    assert recipe.time[-1] == recipe.duration
    assert recipe.decisions == {}


def test_a_plant_may_use_the_duration_in_its_objective():
    plant = series_batch().copy({"r2.k": 0})
    duration = plant.parameter("duration", 1, unit="h")
    plant.output("output", lambda v: v["pot.n[B]"] / (duration + 1))
    time = rsr.optimize_trajectory(plant, until=(0, None), maximize="output").decisions["duration"]
    assert 2 * (time + 1) == pytest.approx(math.exp(2 * time) - 1, rel=1e-5)


def test_the_least_charge_that_fills_an_order():
    recipe = rsr.optimize_trajectory(
        series_batch(),
        until=(0.1, 5),
        minimize="pot.charge[A]",
        free={"pot.charge[A]": (0.1, 50)},
        final={"pot.n[B]": (3, None)},
    )
    assert recipe.decisions == {"pot.charge[A]": pytest.approx(6, rel=1e-5)}
    assert recipe["pot.n[A]"][0] == pytest.approx(6, rel=1e-5)


def test_tuning_a_controller_that_is_in_the_model():
    """The cost is 100 (1 + gain^2 / 4) / (2 gain), which is least at a gain of 2."""
    plant = kettle()
    plant.add("loop", rsr.PID("pot.T", "pot.duty", setpoint=310, gain=1, bias=0))
    plant.output("cost", lambda v: v["loop.error"] ** 2 + v["effort"] / 4)
    goals = [rsr.Minimize("cost", over="integral")]
    recipe = rsr.optimize_trajectory(plant, until=10, objectives=goals, free={"loop.gain": (0, 9)})
    assert recipe.decisions["loop.gain"] == pytest.approx(2, rel=1e-4)
    assert recipe.scores == pytest.approx([50], rel=1e-4)


def test_ranked_objectives_hold_the_first_within_its_epsilon():
    goals = [rsr.Minimize("duration", epsilon="30 min"), rsr.Minimize("effort", over="integral")]
    recipe = rsr.optimize_trajectory(
        kettle(), DUTY, until=(0.1, 10), objectives=goals, final={"pot.T": 320}, samples=5
    )
    assert recipe.best[0] == pytest.approx(2, rel=1e-5)
    assert recipe.scores == pytest.approx([2.5, 400 / 2.5], rel=1e-5)
    assert recipe.moves["pot.duty"].to_numpy() == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(
    "goal",
    [
        rsr.Terminal("pot.T", 330),
        rsr.Track("pot.T", 330),
        rsr.Within("pot.T", 325, 330),
        rsr.Maximize("pot.T"),
    ],
    ids=lambda goal: type(goal).__name__,
)
def test_each_kind_of_objective_is_scored_again_along_the_replay(goal):
    recipe = rsr.optimize_trajectory(kettle(), DUTY, until=2, objectives=[goal], samples=2)
    expected = {"Terminal": 10, "Track": math.sqrt(250), "Within": 20, "Maximize": 305}
    assert recipe.scores[0] == pytest.approx(expected[type(goal).__name__], rel=1e-4)
    assert recipe.predicted == pytest.approx(recipe.scores, rel=5e-3)  # no point lies at a start


def test_rates_delays_and_known_steps():
    inputs = {"pot.duty": rsr.Input(0, 10, rate=4, delay=1)}
    recipe = rsr.optimize_trajectory(
        kettle(),
        inputs,
        until=4,
        samples=4,
        maximize="pot.T",
        steps={"chemistry.heat_capacity": {3: 2}},
    )
    assert recipe.moves["pot.duty"].to_numpy()[:3] == pytest.approx([4, 8, 10], abs=1e-5)
    assert recipe.final["pot.T"] == pytest.approx(300 + 4 + 8 + 10 / 2)


def test_linear_inputs_do_better_than_steps_and_are_replayed_as_ramps():
    options = {"until": 1, "maximize": "c_B", "samples": 10}
    steps, ramps = (
        rsr.optimize_trajectory(
            batch_consecutive.build(), {"T": rsr.Input(298, 398)}, shape=shape, **options
        )
        for shape in ("constant", "linear")
    )
    assert steps.scores[0] + 1e-4 < ramps.scores[0] < 0.610803
    assert ramps.scores == pytest.approx(ramps.predicted, rel=1e-6)
    assert ramps.at(0.05)["T"] == pytest.approx(ramps.moves["T"].iloc[:2].mean())
    again = rsr.simulate(batch_consecutive.build(), 1, steps=steps.moves)
    assert again.final["c_B"] == pytest.approx(steps.scores[0], rel=1e-7)


def test_a_limit_holds_on_both_sides_of_each_jump():
    recipe = rsr.optimize_trajectory(
        semibatch_heat_limit.build(),
        {"F": rsr.Input(0, 1), "T": rsr.Input(20, 50)},
        until=0.5,
        maximize="n_C",
        limits={"heat_release": (None, "150 kJ/h"), "V": (None, 1.1)},
    )
    assert recipe.scores[0] == pytest.approx(2.04586, abs=1e-5)
    assert recipe["heat_release"].max() == pytest.approx(1.5e5, rel=1e-5)


def test_a_limit_on_an_algebraic_unknown_holds_just_after_each_move():
    """The flux falls within each sample, so only its start can hold the input back."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x, m.flux = pyo.Var(m.t, bounds=(0, 9)), pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.flux[t] + m.flux[t] ** 3 == m.u[t] - m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.flux[t])
    inputs, coarse = {"u": rsr.Input(0, 9)}, {"collocation": rsr.Collocation(), "tolerance": None}
    goals = [rsr.Within("flux", None, 1, epsilon=1e-6), rsr.Maximize("x", over="end")]
    for aim in ({"maximize": "x", "limits": {"flux": (None, 1)}}, {"objectives": goals}):
        recipe = rsr.optimize_trajectory(m, inputs, samples=3, **aim, **coarse)
        assert [recipe.at(k / 3)["flux"] for k in range(3)] == pytest.approx([1] * 3, abs=1e-4)


def test_a_coarse_grid_reports_its_faults_and_refinement_mends_them():
    plant = batch_jacketed.build("PI")

    def solve(tolerance):
        return rsr.optimize_trajectory(
            plant,
            {"T_sp": rsr.Input(20, 100)},
            until=120,
            maximize="M_C",
            samples=3,
            limits={"T_r": (None, 96)},
            collocation=rsr.Collocation(elements=10),
            tolerance=tolerance,
        )

    coarse, fine = solve(None), solve(1e-3)
    truth = rsr.simulate(plant, 120, steps=coarse.moves, times=np.linspace(0, 120, 1201))
    assert coarse.violations["T_r"] == pytest.approx(truth["T_r"].max() - 96, abs=0.05)
    assert coarse.violations["T_r"] > 0.1 > fine.violations["T_r"]
    assert coarse.error > 1e-3 > fine.error
    assert "T_r is passed by" in repr(coarse)


def test_shooting_takes_over_where_hard_limits_stall_collocation(monkeypatch):
    """Full heat, then the approach 10 exp(-t) to a set point that is as high as it may be."""
    monkeypatch.setitem(problem.OPTIONS, "max_iter", 1)
    plant = kettle()
    plant.add("loop", rsr.PID("pot.T", "pot.duty", setpoint=310, gain=1, bias=0, limits=(0, 10)))
    goals = [rsr.Maximize("pot.T", over="end", epsilon=1), rsr.Minimize("loop.setpoint")]
    recipe = rsr.optimize_trajectory(
        plant,
        {"loop.setpoint": rsr.Input(300, 400)},
        until=2,
        objectives=goals,
        samples=1,
        limits={"pot.T": (None, 321 - 10 / math.e)},
    )
    assert recipe.collocation is None
    assert recipe.best == pytest.approx([321 - 10 / math.e, 320], abs=1e-3)


def test_a_model_that_exists_only_at_its_sample_times():
    """Two explicit steps of a half, dx = u - x, leave 3/4 of u; the integral sums their starts."""

    class Sampled(rsr.Unit):
        inlets = outlets = ()

        def build(self, b):
            x = b.state("x", initial=0.0)
            b.balance(x, b.parameter("u", 0) - x)
            b._registry.instant.sample_time = 0.5

    plant = rsr.Flowsheet()
    plant.add("map", Sampled())
    goals = [rsr.Maximize("map.x", over="end"), rsr.Maximize("map.x", over="integral")]
    inputs = {"map.u": rsr.Input(0, 4)}
    recipe = rsr.optimize_trajectory(plant, inputs, until=1, samples=1, objectives=goals)
    assert recipe.scores == pytest.approx([3, 1], rel=1e-6)
    with pytest.raises(rsr.InputError, match="needs a fixed end"):
        rsr.optimize_trajectory(plant, inputs, until=(1, 2), objectives=goals)


def test_a_tolerance_out_of_reach_is_a_warning():
    with pytest.warns(UserWarning, match="tolerance 1e-08 was not met"):
        recipe = rsr.optimize_trajectory(
            series_batch(),
            until=(0.1, 5),
            maximize="pot.n[B]",
            samples=1,
            tolerance=1e-8,
            collocation=rsr.Collocation(points=1),
        )
    assert recipe.error > 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"final": {"pot.T": 330}}, r"end condition on pot.T \(330\) is missed by at least 10 K"),
        ({"limits": {"effort": (121, None)}}, r"limit on effort \(at least 121\) .* at least 21"),
        (
            {"final": {"pot.T": (315, None)}, "limits": {"pot.duty": (None, 5)}},
            r"end condition on pot.T \(at least 315\) is missed by at least 5 K",
        ),
    ],
)
def test_what_cannot_be_reached_is_named(options, message):
    with pytest.raises(rsr.SolveError, match=f"infeasible.*{message}"):
        rsr.optimize_trajectory(kettle(), DUTY, until=2, samples=4, minimize="effort", **options)


def test_an_unreachable_yield_is_missed_by_its_distance_from_the_optimum():
    """The best is 0.605947."""
    with pytest.raises(rsr.SolveError, match=r"infeasible.*end condition on c_B .*least 0\.09405"):
        rsr.optimize_trajectory(
            batch_consecutive.build(),
            {"T": rsr.Input(298, 398)},
            until=1,
            minimize="T",
            samples=1,
            final={"c_B": (0.7, None)},
        )


def test_planning_again_after_a_disturbance():
    goals = [rsr.Minimize("effort", over="integral")]
    recipe = rsr.optimize_trajectory(
        kettle(), DUTY, until=4, samples=4, objectives=goals, final={"pot.T": 320}
    )
    recipe = pickle.loads(pickle.dumps(recipe))
    rest = recipe.replan({**recipe.at(2), "pot.T": 304, "chemistry.heat_capacity": 0.5}, time=2)
    assert rest.moves["pot.duty"].to_dict() == pytest.approx({2: 4, 3: 4})
    assert recipe.replan(recipe.at(3), time=3).moves.shape == (1, 1)
    assert rest.replan(rest.at(2.5), time=2.5).final["pot.T"] == pytest.approx(320)
    with pytest.raises(rsr.InputError, match="not within the recipe"):
        rest.replan(rest.final, time=4)


def test_a_free_end_time_stays_free_when_planning_again():
    recipe = rsr.optimize_trajectory(
        kettle(), DUTY, until=(0, 10), samples=4, minimize="duration", final={"pot.T": 320}
    )
    rest = recipe.replan({"pot.volume": 1, "pot.T": 305}, time=1)
    assert (recipe.duration, rest.duration) == pytest.approx((2, 2.5), rel=1e-5)


def test_as_a_planner_it_makes_up_for_a_weak_heater():
    goals = [rsr.Minimize("effort", over="integral")]
    recipe = rsr.optimize_trajectory(
        kettle(), DUTY, until=4, samples=16, objectives=goals, final={"pot.T": 320}
    )
    control = rsr.NMPC(
        kettle(), DUTY, track={"pot.duty": 1}, horizon=2, period=0.25, until=4, move_weight=0
    )
    plant = kettle().copy({"chemistry.heat_capacity": 1.1})
    once, often = (
        rsr.closed_loop(plant, control, planner=recipe.planner(every=every), until=4)
        for every in (4, 0.25)
    )
    assert once.final["pot.T"] == pytest.approx(300 + 20 / 1.1, abs=0.01)
    assert often.final["pot.T"] == pytest.approx(320, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": None}, "Give until"),
        ({"until": (3, 1)}, "reversed"),
        ({"maximize": None}, "Give one of maximize"),
        ({"minimize": "effort"}, "Give one of maximize"),
        ({"maximize": "pot.t"}, "Did you mean 'pot.T'"),
        ({"inputs": {}}, "at least one input"),
        ({"inputs": {"pot.T": rsr.Input(0, 1)}}, "pot.T is a result"),
        ({"samples": 0}, "samples must be a whole number"),
        ({"shape": "cubic"}, "Unknown shape"),
        ({"free": {"pot.duty": (0, 1)}}, "pot.duty can be only one of"),
        ({"limits": {"pot.T": 400}}, "must be a pair"),
        ({"final": ["pot.T"]}, "final must be a dictionary"),
        ({"guess": {"pot.T": 3}}, "Unknown input or free parameter"),
        ({"steps": {"chemistry.heat_capacity": {0.123: 2}}}, "whole number of samples"),
        ({"until": (1, 2), "steps": {"chemistry.heat_capacity": {1: 2}}}, "fixed end time"),
        ({"tolerance": 0}, "tolerance must"),
        ({"solver": "gurobi"}, "Unknown solver"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(rsr.InputError, match=message):
        arguments = {"inputs": DUTY, "until": 1, "maximize": "pot.T"} | options
        rsr.optimize_trajectory(kettle(), **arguments)


@pytest.mark.needs("ipopt")
def test_both_back_ends_agree():
    recipe = rsr.optimize_trajectory(
        batch_consecutive.build(),
        {"T": rsr.Input(298, 398)},
        until=1,
        maximize="c_B",
        samples=10,
        solver="ipopt",
    )
    assert recipe.scores[0] == pytest.approx(0.610070, abs=1e-6)
