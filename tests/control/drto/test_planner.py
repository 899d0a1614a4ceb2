import pickle

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import rsr_pyomo as rsr


def test_a_plans_inputs_replayed_through_the_integrator_give_its_states(recycle):
    plant, inputs = recycle
    objectives = [rsr.Terminal("purity", 0.95), rsr.Maximize("profit")]
    plan = rsr.DRTO(plant, inputs, objectives, horizons=12, period=0.1, moves=None).plan()
    steps = plan.to_pandas(*inputs).iloc[:-1]
    replay = rsr.simulate(plant, plan.time[-1], steps=steps, times=plan.time)
    assert np.ptp(plan["reactor.coolant"]) > 100
    for name in ("purity", "T", "recycle_flow"):
        assert plan[name] == pytest.approx(replay[name], rel=2e-4)


@settings(max_examples=10, phases=[Phase.generate])
@given(
    limit=st.floats(352, 362),
    target=st.floats(0.92, 0.97),
    epsilons=st.tuples(
        st.sampled_from([0.01, 0.5]), st.sampled_from([1e-4, 3e-3]), st.floats(0.1, 5)
    ),
    quality=st.sampled_from([rsr.Terminal, rsr.Track]),
)
def test_a_lower_tier_never_worsens_a_higher_one_by_more_than_its_epsilon(
    recycle, limit, target, epsilons, quality
):
    plant, inputs = recycle
    objectives = [
        rsr.Within("T", None, limit, epsilon=epsilons[0]),
        quality("purity", target, epsilon=epsilons[1]),
        rsr.Maximize("profit", epsilon=epsilons[2]),
        rsr.Minimize("reactor.coolant"),
    ]

    def scores(count):
        # With one point per sample, the plan shows every instant at which a limit holds.
        grid = {"horizons": 6, "period": 0.1, "collocation": rsr.Collocation(points=1)}
        plan = rsr.DRTO(plant, inputs, objectives[:count], **grid).plan()
        errors = plan["purity"][1:] - target
        distance = abs(errors[-1]) if quality is rsr.Terminal else np.sqrt(np.mean(errors**2))
        return [np.maximum(plan["T"][1:] - limit, 0).max(), distance, -plan["profit"][:-1].mean()]

    final = scores(4)
    for tier, epsilon in enumerate(epsilons):
        assert final[tier] <= scores(tier + 1)[tier] + epsilon * 1.01


def test_the_order_of_the_objectives_decides(lags):
    inputs, reach, save = {"u": rsr.Input(0, 2)}, rsr.Terminal("y", 1), rsr.Minimize("u")
    first, second = (
        rsr.DRTO(lags, inputs, order, horizons=8, period=0.25).plan()
        for order in ([reach, save], [save, reach])
    )
    assert first["y"][-1] == pytest.approx(1 - 1e-3, abs=2e-5)
    assert second["u"][:-1].mean() == pytest.approx(1e-3, abs=2e-5)


def test_failed_horizons_are_marked_and_no_plan_is_an_error(lags):
    def plan(horizons):
        inputs, limits = {"u": rsr.Input(1, 2)}, {"both": (None, 1.0)}
        return rsr.DRTO(
            lags, inputs, [rsr.Terminal("y", 1)], horizons=horizons, period=0.25, limits=limits
        ).plan()

    failures = plan([1, 2, 12]).candidates["failure"]
    assert list(failures.astype(bool)) == [False, False, True]
    with pytest.raises(rsr.SolveError, match="No plan was found.*both cannot be kept within"):
        plan(12)


def test_the_models_own_bounds_hold_in_a_plan():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=1)]))
    plant.add("feed", rsr.Feed({"A": 10}))
    plant.add("split", rsr.Splitter(flow={"drawn": 4}))
    plant.add("reactor", rsr.CSTR(holdup=5))
    plant.connect("feed", "split.drawn", "reactor")
    inputs = {"split.flow[drawn]": rsr.Input(1, 50)}
    plan = rsr.DRTO(
        plant, inputs, [rsr.Maximize("reactor.outlet.flow[B]")], horizons=4, period=0.1
    ).plan()
    assert plan["split.flow[drawn]"].max() == pytest.approx(10, abs=1e-5)


def test_planners_and_plans_travel(lags):
    planner = rsr.DRTO(
        lags, {"u": rsr.Input(0, 2)}, [rsr.Track("y", 1)], horizons=[4, 6], period=0.25
    )
    plan = pickle.loads(pickle.dumps(planner.plan(time=2)))
    assert plan.time[0] == 2
    assert pickle.loads(pickle.dumps(planner)).plan()["u"] == pytest.approx(plan["u"], abs=1e-4)


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        ([], {}, "Objectives are a list"),
        ([rsr.Maximize("yy")], {}, "Did you mean 'y'"),
        ([rsr.Maximize("y", epsilon=-1)], {}, "epsilon of y"),
        ([rsr.Maximize("y")], {"horizons": []}, "at least one horizon"),
        ([rsr.Maximize("y")], {"scoring": "summ"}, "Did you mean 'sum'"),
    ],
)
def test_bad_settings_are_refused(lags, objectives, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.DRTO(
            lags, {"u": rsr.Input(0, 2)}, objectives, **({"horizons": 3, "period": 1} | options)
        )


def test_window_scoring_continues_each_plan_to_the_longest_horizon(lags):
    inputs, objectives = {"u": rsr.Input(-3, 3, rate=1)}, [rsr.Track("y", 1)]
    plan = rsr.DRTO(lags, inputs, objectives, horizons=[2, 4], period=0.5, scoring="window").plan()
    short = rsr.DRTO(lags, inputs, objectives, horizons=2, period=0.5).plan()
    continued = rsr.simulate(lags, 2, steps=short.to_pandas("u"), times=[0, 0.5, 1, 1.5, 2])
    loss = np.sum((continued["y"][1:] - 1) ** 2)
    assert plan.candidates.loc[2, "Track(y)"] == pytest.approx(loss, rel=1e-2)
