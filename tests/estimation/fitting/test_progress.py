"""Long and hopeless fits, and slips in the data."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import rsr_pyomo as rsr
from rsr_pyomo.estimation.fitting import progress
from rsr_pyomo.estimation.fitting.regression import regress
from tests.numerics.integration.test_adaptive import ode

TIME = np.linspace(0, 10, 21)


def decay(k=0.5):
    return pd.DataFrame({"time": TIME, "x": np.exp(-k * TIME)})


def growth(k):
    return ode({"x": 1}, lambda v, t: [v.k * v.x], k=k)


def test_only_a_long_fit_reports_and_only_on_standard_error(capsys, monkeypatch):
    monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
    rsr.fit(growth(-1), decay(), ["k"])
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "monotonic", iter(range(0, 9999, 4)).__next__)
    rsr.fit(growth(-1), decay(), ["k"])
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("Fitting: 3 trials in 12 s")


def test_a_start_that_overflows_is_refused_but_a_far_one_is_not():
    with pytest.raises(rsr.SolveError, match=r"reach 3\.77e\+260 at the first guess"):
        rsr.fit(growth(60), decay(), ["k"])
    assert rsr.fit(growth(4), decay(), ["k"])["k"] == approx(-0.5)


def search(model):
    bounds = np.array([-np.inf]), np.array([np.inf])
    options = {"covariance": None, "loss": "squares", "progress": progress.Progress()}
    return regress(model, TIME[:, None], np.ones(1), bounds, **options)


def test_a_model_that_fails_at_every_step_ends_the_search_with_its_reason():
    tried = []

    def model(values):
        if tried.append(values) or len(tried) > 1:
            raise rsr.SolveError("The tank ran dry.")
        return np.ones((21, 1)), np.ones((21, 1, 1))

    with pytest.raises(rsr.SolveError, match=r"gave up.*The tank ran dry"):
        search(model)
    assert len(tried) < 20


def test_a_search_that_crawls_far_from_the_data_gives_up():
    def model(values):  # it falls for ever, but never below 100
        rest = 0.1 * values[0] ** -0.01
        return np.full((21, 1), 100 + rest), np.full((21, 1, 1), -0.01 * rest / values[0])

    with pytest.raises(rsr.SolveError, match="gained almost nothing"):
        search(model)


def test_an_end_at_the_edge_of_what_can_be_solved_is_a_warning():
    model = ode({"x": 1}, lambda v, t: [-v.k * pyo.sqrt(v.x)], k=0.05)  # empty at t = 2 / k
    with pytest.warns(UserWarning, match="stops being solvable"):
        assert rsr.fit(model, decay(3), ["k"])["k"] == approx(0.2, rel=1e-3)


@pytest.mark.parametrize("slip", [1e30, -1e300])
def test_the_result_carries_what_was_left_out(slip):
    data = decay().assign(xx=1.0)
    data.loc[5, "x"] = slip
    with pytest.warns(UserWarning) as caught:
        found = rsr.fit(growth(-1), data, ["k"])
    assert found["k"] == approx(-0.5)
    assert found.warnings == tuple(str(item.message) for item in caught)
    assert "A column was not used" in found.warnings[0]
    assert f"x = {slip:g} is absurd" in found.warnings[1]
