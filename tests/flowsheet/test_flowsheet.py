import copy
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import pyomo.environ as pyo
import pytest
from pyomo.contrib.incidence_analysis import IncidenceGraphInterface
from pyomo.network import Arc, Port, SequentialDecomposition
from pyomo.util.check_units import assert_units_consistent

import rsr_pyomo as rsr
from models import first_order, two_reactors_column
from rsr_pyomo.flowsheet.flowsheet import description_of, model_of


def test_a_specification_frees_a_parameter_and_its_target_can_be_set():
    plant = first_order.build()
    plant.specify("x_A", 0.75, free="Da")
    for x in (0.75, 0.4):
        plant.set({"x_A": x})
        state = rsr.steady_state(plant)
        assert state["Da"] == pytest.approx(x / ((1 - x) * (1 - 0.5 * (1 - x))))  # thesis (3.5)
    assert "Da" not in plant.parameters
    run = rsr.simulate(plant, 1, steps={"alpha": 0.9})
    assert run["Da"][-1] == pytest.approx(state["Da"])  # it only finds the steady state
    assert run["x_A"][-1] != pytest.approx(0.4, abs=0.01)
    plant.release("x_A")
    assert rsr.steady_state(plant)["Da"] == 2


def test_a_specification_can_hold_at_all_times():
    plant = first_order.build()
    plant.specify("reactor.outlet.total", 1500, free="F_A", always=True)
    run = rsr.simulate(plant, 2, steps={"alpha": {0.5: 0.9}, "reactor.outlet.total": {1: 1400}})
    assert run.at(0.9)["mixer.outlet.total"] == pytest.approx(1500)
    assert run.at(0.9)["F_A"] < run.at(0)["F_A"] - 50
    assert run.final["mixer.outlet.total"] == pytest.approx(1400)


def test_a_link_makes_a_parameter_follow_others():
    plant = first_order.build()
    plant.link("Da", lambda v: 4000 / v["F_A"])
    assert rsr.steady_state(plant.copy({"alpha": 1, "F_A": 500}))["x_A"] == pytest.approx(1 - 1 / 8)


def test_changing_values_compiles_nothing_and_copies_are_independent():
    plant = first_order.build()
    twins = [plant.copy({"Da": 3}), copy.deepcopy(plant), copy.copy(plant)]
    plant.set({"Da": 5})
    assert [twin.parameters["Da"] for twin in twins] == [3, 2, 2]
    assert all(model_of(twin).dae is model_of(plant).dae for twin in twins)
    twins[0].output("twice", lambda v: 2 * v["S"])
    assert "twice" not in plant.names


def test_a_lambda_and_a_custom_unit_travel_to_a_spawned_process():
    class Lag(rsr.Unit):
        def build(self, b):
            inlet, holdup = b.inlets["inlet"], b.parameter("holdup", 2.0, "kmol")
            x = b.state("x", over=b.components, guess=0.5)
            for i in b.components:
                b.balance(x[i], inlet.flow[i] - inlet.total * x[i], holdup=holdup)
            b.outlet("outlet", total=inlet.total, x=x)

    plant = first_order.build()
    plant.connect("separator.bottom", plant.add("lag", Lag()))
    scale = plant.parameter("scale", 100)
    plant.output("percent", lambda v: scale * v["lag.x[B]"])
    plant.set({"Da": 4, "alpha": 0})
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        state = pool.submit(rsr.steady_state, plant).result(timeout=300)
    assert state["percent"] == pytest.approx(80)


def test_a_saved_state_loads_whole_and_is_a_start(tmp_path):
    plant, path = two_reactors_column.build(), tmp_path / "state.json"
    state = rsr.steady_state(plant)
    state.save(path)
    assert json.loads(path.read_text())["format"] == 1
    for loaded in (rsr.SteadyState.load(path), pickle.loads(pickle.dumps(state))):
        assert dict(loaded) == dict(state)
        assert repr(loaded) == repr(state)
        assert list(loaded.eigenvalues) == list(state.eigenvalues)
    moved = rsr.steady_state(plant.copy({"Qc1": 50, "Qc2": 50}), start=rsr.SteadyState.load(path))
    assert moved["xB"] == pytest.approx(0.524934, abs=1e-6)
    path.write_text(json.dumps({"format": 1, "kind": "steady state", "values": 3}))
    with pytest.raises(rsr.InputError, match="not a whole steady state"):
        rsr.SteadyState.load(path)


def test_the_stream_table_closes_and_names_stay_text():
    plant = first_order.build()
    plant.output("<b>S</b>", "S")
    state = rsr.steady_state(plant.copy({"purge": 0.1}))
    total = state.streams["total"]
    assert total["feed.outlet"] + total["recycle"] == pytest.approx(total["mixer.outlet"])
    assert total["bleed.purge"] + total["separator.bottom"] == pytest.approx(1000)
    assert "<b>" not in state._repr_html_()
    assert "nothing" not in state
    with pytest.raises(rsr.InputError, match="Did you mean 'x_A'"):
        state["xA"]


def test_pyomos_own_tools_accept_the_model():
    plant = first_order.build()
    plant.specify("x_A", 0.75, free="Da")
    model = plant.to_pyomo().clone()
    assert isinstance(model.reactor.outlet, Port)
    assert isinstance(model.recycle, Arc)
    graph = IncidenceGraphInterface(model)
    assert len(graph.maximum_matching()) == len(graph.variables) == len(graph.constraints)
    tears = SequentialDecomposition().select_tear_heuristic(
        SequentialDecomposition().create_graph(model)
    )
    assert len(tears[0][0]) == 1
    assert_units_consistent(model)
    model.alpha.fix(0.9)
    model.nothing = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsr_ipopt").solve(model))
    assert model.Da.value == pytest.approx(0.75 / (0.25 * (1 - 0.9 * 0.25)))


def test_a_dynamic_model_is_square_and_cannot_be_discretised_twice():
    model = two_reactors_column.build().to_pyomo(horizon="6 min", elements=2, inputs=["Fb"])
    graph = IncidenceGraphInterface(model)
    assert len(graph.maximum_matching()) == len(graph.variables) == len(graph.constraints)
    assert (len(model.time), len(model.Fb), model.Qc1.fixed) == (7, 2, True)
    with pytest.raises(Exception, match="already been discretized"):
        pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4)
    assert len(model.time) == 7


def test_a_pickled_flowsheet_compiles_in_the_same_order():
    plant = first_order.build()
    plant.link("alpha", plant.parameter("late", 0.25) * 2)
    theirs, ours = model_of(pickle.loads(pickle.dumps(plant))).dae, model_of(plant).dae
    assert (theirs.parameters, theirs.unknown_names) == (ours.parameters, ours.unknown_names)


def test_changes_from_several_threads_all_count():
    plant, names = first_order.build(), [f"extra{k}" for k in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: plant.add(name, rsr.Mixer()), names))
    assert set(names) <= set(description_of(plant).layout.units)


def test_a_placed_unit_shows_only_its_ports():
    placed = first_order.build().add("extra", rsr.Splitter({"name": 0.5}))
    assert dir(placed) == ["inlet", "name", "rest"]
    assert str(placed.name) == "extra.name"


def test_a_subclass_keeps_its_kind_and_attributes_in_copies():
    class Site(rsr.Flowsheet):
        pass

    plant = Site()
    plant.town = "Delft"
    plant.parameter("a", 1)
    for twin in (plant.copy({"a": 2}), pickle.loads(cloudpickle.dumps(plant))):
        assert (type(twin).__name__, twin.town) == ("Site", "Delft")
