import pytest

import rsr_pyomo as rsr


@pytest.fixture
def alone():
    """A plant of one unit, `u`, with the feeds f1, f2, ... on its inlets in order."""

    def build(chemistry, unit, *feeds):
        plant = rsr.Flowsheet(chemistry)
        plant.add("u", unit)
        for number, feed in enumerate(feeds, 1):
            port = "u" if unit.many_inlets else f"u.{unit.inlets[number - 1]}"
            plant.connect(plant.add(f"f{number}", feed), port)
        return plant

    return build


@pytest.fixture
def boiling():
    """Two liquids with Antoine constants close to those of benzene and toluene."""
    return rsr.Chemistry(
        ["A", "B"],
        heat_capacity=[136, 157],
        latent_heat=[33900, 38000],
        vapour_pressure=[rsr.Antoine(13.78, 2727, -55.6), rsr.Antoine(13.93, 3057, -55.5)],
    )
