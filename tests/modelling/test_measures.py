import pint
import pytest

import rsr_pyomo as rsr
from models import first_order
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.modelling.measures import Measures, conversion, is_unit, to_number


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        ("3 min", "h", 0.05),
        ("3min", "h", 0.05),
        ("1e3 L", "m3", 1.0),
        ("25 degC", "K", 298.15),
        ("25 °C", "K", 298.15),
        ("760 mmHg", "kPa", 101.325),
        ("2 kW/K", "kJ/(h K)", 7200),
        ("0.5 /min", "1/h", 30),
        ("40 %", "", 0.4),
        ("7", "K", 7),
        (pint.UnitRegistry().Quantity(2, "mol/s"), "kmol/h", 7.2),
    ],
)
def test_quantities_are_converted(value, unit, expected):
    assert to_number(value, unit, "it") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "value", ["3 kg", "3 furlongz", float("nan"), float("inf"), True, None, [1], "1,5"]
)
def test_a_bad_value_is_refused_by_name(value):
    with pytest.raises(rsr.InputError, match="period"):
        to_number(value, "h", "period")


@pytest.mark.parametrize(
    ("unit", "time", "factor"),
    [
        ("kW", "h", 3600),
        ("kW", "min", 60),
        ("bar", "h", 100),
        ("kg/s", "h", 3600),
        ("J/(g K)", "h", 1),
    ],
)
def test_a_declared_unit_has_a_plain_counterpart(unit, time, factor):
    assert conversion(unit, Measures(time).plain(unit))[0] == pytest.approx(factor)


def heated(**units):
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], heat_capacity="100 J/(mol K)"), **units)
    T, Q = plant.parameter("T0", 20, unit="degC"), plant.parameter("Q", 1, unit="kW")
    plant.add("feed", rsr.Feed({"A": "3.6 kmol/h"}, T=T))
    plant.add("vessel", rsr.CSTR(holdup="7.2 kmol", duty=Q))
    plant.connect("feed", "vessel")
    plant.output("T", "vessel.T", unit="degC")
    plant.output("rise", lambda v: v["T"] - v["T0"], unit="K")
    return plant


@pytest.mark.parametrize(("units", "per_hour"), [({}, 1), ({"time": "s", "amount": "mol"}, 3600)])
def test_declared_units_are_set_and_shown_and_converted_inside(units, per_hour):
    plant = heated(**units)
    state = rsr.steady_state(plant)
    assert (state["T"], state["rise"], state["vessel.T"]) == pytest.approx((30, 10, 303.15))
    assert state.eigenvalues[0] * per_hour == pytest.approx(-0.5)
    plant.set({"T0": "300 K", "Q": "2000 W"})
    assert rsr.steady_state(plant)["T"] == pytest.approx(46.85)
    assert model_of(plant).difference("T", "2 K") == pytest.approx(2)


def test_a_parameter_or_output_of_the_wrong_dimension_is_refused():
    plant = first_order.build()
    with pytest.raises(rsr.InputError, match="other.volume cannot follow F_A"):
        plant.add("other", rsr.CSTR(volume="F_A"))
    with pytest.raises(rsr.InputError, match="power: kmol/h cannot be converted to kW"):
        plant.output("power", "recycle.total", unit="kW")


def test_a_unit_is_told_from_other_text():
    assert all(map(is_unit, ["", "-", "kmol/h", "degC", "m3"]))
    assert not any(map(is_unit, ["bananas", "* 2", "kmol/("]))
