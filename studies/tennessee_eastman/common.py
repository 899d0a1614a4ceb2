"""What the parts of the study share."""

from collections.abc import Mapping
from functools import cache

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from studies.harness import Report


@cache
def solved(case: str = "base") -> tuple[rsr.Flowsheet, rsr.SteadyState]:
    """A case and its steady state, found with no guess. Change only copies of the flowsheet."""
    plant = model.build(case)
    return plant, rsr.steady_state(plant)


def with_inputs_held(case: str = "base") -> rsr.Flowsheet:
    """The plant without specifications, every input at its steady value."""
    plant, state = solved(case)
    plant = plant.copy()
    for name in model.FREED.keys() & model.CASES[case].keys():
        plant.release(name)
    plant.set({name: state[name] for name in model.INPUTS})
    return plant


def check_all(
    report: Report, where: str, ours: Mapping[str, float], expected: str, rel: float = 1e-4
) -> None:
    """Check values written as "Tr=393.55 Pr=2807.1", to `rel` or to their last digit."""
    for name, _, value in (item.partition("=") for item in expected.split()):
        report.check(f"{where}: {name}", ours[name], value, rel=rel)
