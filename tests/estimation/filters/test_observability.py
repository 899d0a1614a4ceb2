import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr
from models import cstr_level, two_reactors_column


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0, 0, 0, 1, -1, -2]), min_size=20, max_size=20))
def test_rank_equals_that_of_kalmans_matrix(entries):
    A, C = np.reshape(entries[:16], (4, 4)).tolist(), entries[16:]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(range(4), m.t, initialize=1)
    m.dx = DerivativeVar(m.x, wrt=m.t)

    def times(m, row, t):
        return sum(a * m.x[j, t] for j, a in enumerate(row))

    m.ode = pyo.Constraint(range(4), m.t, rule=lambda m, i, t: m.dx[i, t] == times(m, A[i], t))
    m.y = pyo.Expression(m.t, rule=lambda m, t: times(m, C, t))
    rank = np.linalg.matrix_rank([C @ np.linalg.matrix_power(A, k) for k in range(4)])
    assert rsr.observability(m, ["y"]).rank == rank


def test_nothing_downstream_of_a_measurement_is_seen():
    plant = two_reactors_column.build()
    report = rsr.observability(plant, ["T1"])
    assert report.unseen == tuple(name for name in report.names if "reactor1" not in name)
    assert report.detectable
    assert not report.observable
    assert "reactor2.T" in repr(report)
    assert report.to_pandas()["observable"].sum() == report.rank == 4
    assert rsr.observability(plant, ["T1", "T2", "Tf"], estimate=["UA"]).observable


def test_parameters_that_act_only_as_a_product_are_named():
    report = rsr.observability(cstr_level.build(), ["c_A", "T", "h"], estimate=["rho", "Cp"])
    assert report.undetectable == ("rho", "Cp")
    assert report.rank == 4


def test_bad_names():
    with pytest.raises(rsr.InputError, match="Did you mean"):
        rsr.observability(cstr_level.build(), ["c_a"])
    with pytest.raises(rsr.InputError, match="measured"):
        rsr.observability(cstr_level.build(), [])
