import pickle

import numpy as np
import pytest

import rsr_pyomo as rsr
from models import cstr_level, first_order
from rsr_pyomo.analysis.rsr.verification import verify
from rsr_pyomo.analysis.steady.sensitivity import SteadyPoint
from rsr_pyomo.flowsheet.flowsheet import model_of


@pytest.fixture(scope="module")
def loop():
    return first_order.build().copy({"alpha": 1})


def test_all_three_stages_against_the_closed_form(loop):
    found = rsr.three_stages(loop, "Da", (0.5, 5), outputs="S", targets={"S": 1.5}, free="Da")
    assert found.design.loc["Da"].tolist() == pytest.approx([2, 3, 3])
    assert found.lumped["Da[r1]"] == pytest.approx(3)
    Da = found.agreement.index.to_numpy()
    for stage in ("Stage 1", "Stage 2"):
        expected = np.where(Da > 1, Da / (Da - 1), np.nan)
        assert found.agreement["S", stage].to_numpy() == pytest.approx(expected, nan_ok=True)
    assert found.verified
    assert found.run["S"].min() == pytest.approx(3.225 / 2.225, rel=0.05)
    assert "only for Da from 1.1 to 5" in repr(pickle.loads(pickle.dumps(found)))
    assert len(found.plot().axes) == 1
    assert loop.parameters["Da"] == 2


def test_the_gap_where_a_fixed_recycle_is_lumped():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=1)]))
    plant.add("feed", rsr.Feed({"A": 1}))
    plant.add("reactor", rsr.CSTR(volume=1))
    plant.add("tee", rsr.Splitter(flow={"back": 3}))
    plant.connect("feed", "reactor", "tee.back", "reactor")
    gap = rsr.three_stages(plant, None, (0.8, 1.5)).gaps.loc["reactor.outlet.total"]
    assert gap.tolist() == pytest.approx([4 * 1.5 - (3 + 1.5), 1 / 3, 1.5])


def test_an_unstable_state_is_confirmed_as_unstable():
    plant = cstr_level.build()
    state = next(state for state in rsr.steady_states(plant) if not state.stable)
    found = rsr.three_stages(plant, start=state)
    assert found.state["T"] == pytest.approx(state["T"])
    assert found.verification["simulated"].item() > 0
    assert found.verified
    assert found.run is None


def test_a_wrong_prediction_is_not_confirmed(loop):
    model = model_of(loop)
    design = SteadyPoint.of(model)
    wrong = design._replace(q=model.settings_with({"Da": 2.2}))
    table, _ = verify(model, design, wrong, ["reactor.x[A]"])
    assert table["confirmed"].tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "alpha"}, "alpha is lumped away"),
        ({"outputs": ["bleed.purge.total"]}, "lumped away"),
        ({"vary": "Dam"}, "Did you mean 'Da'"),
        ({"vary": "Da", "span": (2, 2)}, "two different"),
        ({"vary": "Da", "span": (3, 2)}, "reversed"),
        ({"targets": {"S": 2}}, "free"),
    ],
)
def test_bad_input(loop, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.three_stages(loop, **options)
