"""The first-order loop at total recycle has closed forms for all of these."""

import math

import pytest

import rsr_pyomo as rsr
from models import cstr_level, first_order


@pytest.fixture(scope="module")
def loop():
    return first_order.build().copy({"alpha": 1})


@pytest.mark.parametrize("Da", [1.1, 1.5, 4])
def test_snowball_index(loop, Da):
    plant, expected = loop.copy({"Da": Da}), (2 * Da - 1) / (Da - 1)
    assert rsr.snowball_index(plant) == pytest.approx(expected)
    assert rsr.snowball_index(plant, recycle="recycle", throughput="f") == pytest.approx(expected)


def test_no_recycle_no_snowball(loop):
    with pytest.raises(rsr.InputError, match="no recycle"):
        rsr.snowball_index(cstr_level.build())
    with pytest.raises(rsr.InputError, match="Nothing flows"):
        rsr.snowball_index(loop.copy({"alpha": 0}))


def test_sensitivities_also_through_a_specification(loop):
    plant = loop.copy({"Da": 3})  # S = Da/(Da - 1)
    assert rsr.sensitivities(plant, "S", "Da").iloc[0, 0] == pytest.approx(-1 / 4)
    assert rsr.sensitivities(plant, "S", "Da", relative=True).iloc[0, 0] == pytest.approx(-1 / 2)
    plant.specify("S", 1.5, free="Da")
    assert rsr.sensitivities(plant, ["Da", "S"], ["S"])["S"].tolist() == pytest.approx([-4, 1])
    with pytest.raises(rsr.InputError, match="freed"):
        rsr.sensitivities(plant, "S", "Da")


@pytest.mark.parametrize(("Da", "outflow", "volume"), [(1.5, 2, 4 / 3), (4, 9 / 7, 3)])
def test_the_three_structures(loop, Da, outflow, volume):
    table = rsr.compare_structures(loop.copy({"Da": Da}))
    assert table["outflow"].tolist() == pytest.approx([outflow, 1, 1.2])
    assert table["volume"].tolist() == pytest.approx([1, volume, 1.2])
    assert table["outflow slope"].tolist() == pytest.approx([Da / (Da - 1), 0, 1])
    assert table["volume slope"].tolist() == pytest.approx([0, Da, 1])


def test_where_each_structure_fails(loop):
    table = rsr.compare_structures(loop.copy({"Da": 1.5}), factor=5)
    assert table["fails at"].tolist() == pytest.approx([1.5, 3, math.nan], rel=1e-4, nan_ok=True)
    assert table["outflow"].isna().tolist() == [True, True, False]
    assert "recycle.total grows without bound" in table.loc["conventional", "note"]


def test_a_structure_of_ones_own(loop):
    structures = {"fixed recycle": {"recycle.total": "reactor.volume"}}
    row = rsr.compare_structures(loop.copy({"Da": 2}), structures=structures).iloc[0]
    assert row[["recycle", "outflow"]].tolist() == pytest.approx([1, 1.1])
    assert row["volume"] == pytest.approx(1.2 * 2.2 / 2)


def test_an_impossible_structure_says_so():
    table = rsr.compare_structures(cstr_level.build())
    assert table.loc["fixed flow", "note"].startswith("not possible")
    assert table.loc["balanced", "volume"] == pytest.approx(1.2)
