import numpy as np
import pytest

import rsr_pyomo as rsr
from models import reactor_train
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.stability import eigenvalues


class Modes(rsr.Unit):
    """450 stable lags, a pair growth +- i frequency, and a level that integrates."""

    inlets = outlets = ()

    def build(self, b):
        rates = np.geomspace(0.1, 1000, 450)
        x = b.state("x", over=[str(k) for k in range(len(rates))])
        for k, rate in enumerate(rates):
            b.balance(x[str(k)], rate * (1 - x[str(k)]))
        growth, frequency = b.parameter("growth", -1), b.parameter("frequency", 1)
        u, v, level = b.state("u"), b.state("v"), b.state("level")
        b.balance(u, growth * u + frequency * v)
        b.balance(v, growth * v - frequency * u)
        b.balance(level, x["0"] - b.parameter("outflow", 2))


@pytest.fixture(scope="module")
def modes():
    plant = rsr.Flowsheet()
    plant.add("m", Modes())
    plant.specify("m.level", 1, free="m.outflow")
    return plant


@pytest.mark.parametrize(
    ("growth", "frequency"), [(-0.01, 0.05), (0.01, 0.05), (2, 40), (300, 100), (5, 2000)]
)
def test_the_rightmost_eigenvalue_of_a_large_plant_is_found(modes, growth, frequency):
    plant = modes.copy({"m.growth": growth, "m.frequency": frequency})
    state = rsr.steady_state(plant, start={"m.u": 0, "m.v": 0})
    moving = state.eigenvalues[state.eigenvalues != 0]
    assert moving[:2] == pytest.approx([growth + 1j * frequency, growth - 1j * frequency])
    assert (state.stable, state.integrators) == (growth < 0, ("m.level",))


def test_they_equal_the_dense_ones_on_a_flowsheet(monkeypatch):
    model = model_of(reactor_train.build())
    point, whole = model.steady()
    monkeypatch.setattr(eigenvalues, "MOST_DENSE_STATES", 20)
    leading = eigenvalues.spectrum(model.dae, point)
    assert len(leading.eigenvalues) < 40 and (whole.stable, leading.stable) == (True, None)
    assert leading.eigenvalues[:6] == pytest.approx(whole.eigenvalues[:6], rel=1e-6)
