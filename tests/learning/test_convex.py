import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsr_pyomo as rsr
from rsr_pyomo import learning
from rsr_pyomo.learning.algebra import NUMBERS
from rsr_pyomo.learning.networks import convex_value, convex_weights


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(0, 2), st.floats(0, 1), st.floats(0.1, 5))
def test_any_weights_give_a_convex_function(seed, context, share, size):
    rng = np.random.default_rng(seed)
    shapes = convex_weights(rng, 3, context, [4, 3])
    weights = {name: size * rng.normal(size=weight.shape) for name, weight in shapes.items()}
    first, second, given = rng.normal(size=3), rng.normal(size=3), rng.normal(size=context)
    a, b, between = (
        convex_value(NUMBERS, weights, point, given)[0]
        for point in (first, second, share * first + (1 - share) * second)
    )
    assert between <= share * a + (1 - share) * b + 1e-12 * (1 + abs(a) + abs(b))


@pytest.mark.needs("jax", "optax")
def test_a_partly_convex_fit_follows_a_moving_optimum(tmp_path):
    """The cost is least at u = sin(p), and is not convex in p."""
    u, p = np.random.default_rng(0).uniform([-1.5, -2], [1.5, 2], (200, 2)).T
    data = pd.DataFrame({"u": u, "p": p, "cost": (u - np.sin(p)) ** 2})
    training = learning.Training(adam_steps=0, refine_steps=100)
    options = {"inputs": "u", "context": "p", "output": "cost", "hidden": (4, 3)}
    learning.convex(data, **options, training=training).save(tmp_path / "model.json")
    model = learning.load(tmp_path / "model.json")
    assert model.validation_error < 0.03
    for price in (-1.0, 0.3):
        flowsheet = model.flowsheet().copy({"p": price})
        best = rsr.optimize(flowsheet, minimize="cost", free={"u": (-1.4, 1.4)})
        assert best["u"] == pytest.approx(np.sin(price), abs=0.06)
        same = model.predict({"u": [best["u"]], "p": [price]})["cost"].item()
        assert best["cost"] == pytest.approx(same, abs=1e-10)
    with pytest.warns(UserWarning, match="p = 3 is outside"):
        model.predict({"u": [0], "p": [3]})
    assert [line.get_label() for line in model.plot().axes[0].lines] == ["training", "validation"]


@pytest.mark.needs("jax", "optax")
def test_the_seed_decides_the_model():
    data = pd.DataFrame({"u": range(8), "cost": np.arange(8) ** 2})
    first, again, other = (
        learning.convex(
            data,
            inputs="u",
            output="cost",
            hidden=2,
            training=learning.Training(seed=seed, adam_steps=5, refine_steps=0),
        ).validation_error
        for seed in (1, 1, 2)
    )
    assert first == again != other
