"""An option that is assigned to a finished controller is not accepted in silence."""

import copy
import pickle

import pytest

import rsr_pyomo as rsr

pytestmark = pytest.mark.filterwarnings("error")


def made(kind=rsr.NMPC):
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], density=10))
    plant.connect(
        plant.add("feed", rsr.Feed({"A": 1, "B": 1})), plant.add("tank", rsr.CSTR(volume=1))
    )
    inputs = {"feed.flow[A]": rsr.Input(0, 2)}
    return kind(plant, inputs, track={"tank.outlet.flow[A]": 1}, horizon=3, period=0.1)


@pytest.mark.parametrize("kind", [rsr.NMPC, rsr.LinearMPC, rsr.OffsetFreeMPC])
@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("limits", r"no effect.*\(\.\.\., limits=\.\.\.\)"),
        ("period", r"does not rebuild.*period=\.\.\."),
        ("setpoints", "no effect.*to step"),
        ("limtis", "no effect.*not one of the options"),
    ],
)
def test_an_assignment_warns_from_the_users_line(kind, name, advice):
    control = made(kind)
    with pytest.warns(UserWarning, match=advice) as caught:
        setattr(control, name, 2)
    assert [each.filename for each in caught] == [__file__]
    assert getattr(control, name) == 2


def test_counters_methods_copies_and_pickles_are_silent():
    control = made()
    control.full_solves = 0
    for twin in (copy.copy(control), copy.deepcopy(control), pickle.loads(pickle.dumps(control))):
        with pytest.warns(UserWarning, match="horizon"):
            twin.horizon = 5
    control.step = print


def test_a_subclass_has_attributes_of_its_own():
    class Logged(rsr.NMPC):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.history, self.horizon = [], options["horizon"]

    control = made(Logged)
    control.history, control.label = [], "first"
    with pytest.warns(UserWarning, match="limits has no effect"):
        control.limits = {}
