import numpy as np
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr
from models import first_order, two_reactors_column
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.nlp.collocation import CollocatedPath
from rsr_pyomo.numerics.nlp.problem import Problem


class Decay(rsr.Unit):
    """dx/dt = -x^2 through an algebraic unknown, so x = 1/(1 + t)."""

    inlets = outlets = ()

    def build(self, b):
        x, z = b.state("x", initial=1.0), b.variable("z", guess=1.0)
        b.equation("cube", z**3 == x**6)
        b.balance(x, -z)


def collocate(plant, samples, period, collocation, inputs=None):
    model, problem = model_of(plant), Problem(options={"tol": 1e-13})
    point = model.initial_point()
    p = np.tile(point.p, (samples, 1))
    for name, values in (inputs or {}).items():
        p[:, model.dae.parameter_index(name)] = values
    path = CollocatedPath(
        problem,
        model.dae,
        start=problem.parameters(len(point.x), point.x),
        p=problem.parameters(p.shape, p),
        durations=problem.parameters(1, period),
        near=point,
        collocation=collocation,
    )
    ends = path.ends
    area = problem.rows(1, str, lower=-np.inf, upper=np.inf)
    problem.add(area, *path.integral(model.dae.x[0]))
    assert problem.solve().ok
    return [model.values(end) for end in ends.read(problem.values)], problem.row_values[area][0]


@pytest.mark.parametrize(
    ("scheme", "points", "order"),
    [("radau", 1, 1), ("radau", 2, 3), ("radau", 3, 5), ("legendre", 1, 2), ("legendre", 2, 4)],
)
def test_states_and_integrals_converge_at_least_at_the_theoretical_order(scheme, points, order):
    plant = rsr.Flowsheet()
    plant.add("decay", Decay())
    errors = []
    for elements in (4, 8):
        collocation = rsr.Collocation(scheme=scheme, points=points, elements=elements)
        ends, area = collocate(plant, 2, 0.5, collocation)
        errors.append([abs(ends[-1]["decay.x"] - 0.5), abs(area - np.log(2))])
    observed = np.log2(np.divide(*errors))
    assert observed.min() == pytest.approx(order, abs=0.25)


CASES = {
    "ode": (two_reactors_column, "Fb", [30, 50, 20], "xB"),
    "dae": (first_order, "alpha", [0.9, 0.2, 0.7], "x_A"),
}


@pytest.mark.parametrize(
    "solver", ["rsr_ipopt", pytest.param("ipopt", marks=pytest.mark.needs("ipopt"))]
)
@pytest.mark.parametrize("scheme", ["radau", "legendre"])
@pytest.mark.parametrize("case", CASES)
def test_one_element_repeated_equals_the_fully_discretised_pyomo_model(case, scheme, solver):
    module, name, values, output = CASES[case]
    plant, collocation = module.build(), rsr.Collocation(scheme=scheme, points=2, elements=2)
    model = plant.to_pyomo(horizon=0.3, elements=3, inputs=[name], collocation=collocation)
    for sample, value in enumerate(values):
        model.component(name)[sample].fix(value)
    model.nothing = pyo.Objective(expr=0)
    if solver == "ipopt":
        from rsr_pyomo.numerics.nlp.ipopt_executable import find_ipopt

        factory = pyo.SolverFactory("ipopt", executable=str(find_ipopt()))
    else:
        factory = pyo.SolverFactory(solver)
    pyo.assert_optimal_termination(factory.solve(model, options={"tol": 1e-10}))
    ends, _ = collocate(plant, 3, 0.1, collocation, {name: values})
    theirs = [pyo.value(model.component(output)[t]) for t in (0.1, 0.2, 0.3)]
    assert np.ptp(theirs) > 1e-3
    assert [end[output] for end in ends] == pytest.approx(
        theirs, abs=2e-6
    )  # Pyomo rounds its times


@pytest.mark.parametrize("options", [{"points": 0}, {"elements": 1.5}, {"scheme": "radua"}])
def test_a_bad_collocation_is_refused(options):
    with pytest.raises(rsr.InputError):
        rsr.Collocation(**options)
