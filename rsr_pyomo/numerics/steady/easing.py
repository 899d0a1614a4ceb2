"""Settings at which a plant is easier to solve, from which its state can be followed."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from rsr_pyomo.numerics.linalg import Mask, Vector
from rsr_pyomo.numerics.steady.system import SteadySystem

SLOWER = (1e-3, 1e-6, 1e-10)
RATE_CONSTANT = re.compile(r"\.k0?(_reverse)?$")
VOLATILITY = re.compile(r"^chemistry\.volatility\[")
FLOW = re.compile(r"kmol/\w+")


def easier_settings(system: SteadySystem, q: Vector) -> Iterator[tuple[str, Vector]]:
    """Yield easier versions of the settings `q`, each with what makes it so."""
    dae = system.dae
    # A rate that is written as a formula has no constant, but does less in a smaller vessel.
    constants = _parameters(system, [name for name in dae.names if RATE_CONSTANT.search(name)])
    volumes = _parameters(system, [name for name, unit in dae.units.items() if unit == "m3"])
    for label, chosen in (("slower reactions", constants), ("smaller vessels", volumes)):
        if chosen.any():
            yield from ((label, np.where(chosen, factor * q, q)) for factor in SLOWER)
    volatilities = _parameters(system, [name for name in dae.names if VOLATILITY.search(name)])
    if volatilities.any():
        yield "a blunter separation", np.where(volatilities, np.abs(q) ** 0.05, q)


def other_flows(system: SteadySystem, q: Vector) -> Vector:
    """Give the settings with each given flow changed slightly, and each by a different share."""
    names = [name for name, unit in system.dae.units.items() if FLOW.fullmatch(unit or "")]
    factors = 1 + 1e-4 * np.random.default_rng(0).uniform(-1, 1, len(q))
    return np.where(_parameters(system, names), factors * q, q)


def _parameters(system: SteadySystem, names: list[str]) -> Mask:
    """Mark the settings that are given parameters and have one of these names."""
    dae = system.dae
    places = dae.cached("places", dae.places)
    chosen = [places[name] - len(dae.unknown_names) for name in names if name in places]
    return np.isin(np.arange(system.q.numel()), list(set(chosen) - set(system.freed)))
