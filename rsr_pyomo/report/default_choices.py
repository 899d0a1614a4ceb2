"""What the report page looks at when the user names nothing."""

from __future__ import annotations

import re
from collections import Counter

import casadi as ca
import numpy as np
from scipy.linalg import qr

from rsr_pyomo.analysis.linearize import linearize
from rsr_pyomo.analysis.names import symbols_in
from rsr_pyomo.analysis.rsr.snowball import with_throughput
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, description_of, model_of
from rsr_pyomo.results.steady_state import SteadyState

MOST_INPUTS, MOST_LOOPS = 6, 4
INDEPENDENT = 0.02  # the least singular value of the scaled gains of outputs that are kept
IMPURITY = 0.1  # of its feed
_UTILITIES = re.compile(
    r"\.(coolant|duty|reflux|reflux_ratio|boilup|distillate|bottoms|outflow|opening|T_coolant"
    r"|vapour_fraction|fraction\[.*\])$"
)
_FLOWS = re.compile(r"^[^.]*\.(total|flow\[.*\])$")


def _acting_settings(model: CompiledPlant) -> list[str]:
    """List the settings that enter the equations, and are neither 0 nor freed."""
    acting = symbols_in(model.dae.equations) | {*model.held}
    return [
        name
        for k, name in enumerate(model.settings)
        if name in acting and model.q[k] and k not in model.freed
    ]


def parameter_to_vary(plant: Flowsheet) -> tuple[Flowsheet, str]:
    """Choose the throughput or, in a model without feeds, the first parameter that matters."""
    try:
        return with_throughput(plant)
    except InputError:
        if names := _acting_settings(model_of(plant)):
            return plant, names[0]
        raise InputError("The model has no parameter to vary.") from None


def span(model: CompiledPlant, name: str) -> tuple[float, float]:
    """Choose a range from half to twice the value, or 30 K either side of a temperature."""
    value = model.q[model.setting_index(name)]
    ends = np.sort([value / 2, 2 * value]) if value else np.array([0.0, 1.0])
    if model.dae.units.get(name) in ("K", "degC"):
        ends = value + np.array([-30.0, 30.0])
    return _allowed(model, name, value, ends[0]), _allowed(model, name, value, ends[1])


def _allowed(model: CompiledPlant, name: str, good: float, wanted: float) -> float:
    """Move a parameter from a `good` value as near to `wanted` as the model's bounds allow."""
    trial = wanted
    for _ in range(20):
        try:
            model.settings_with({name: trial})
            good = trial
        except InputError:
            wanted = trial
        trial = (good + wanted) / 2
    return float(good)


def inputs(plant: Flowsheet) -> list[str]:
    """List what an operator could move: utilities and splits first, then feeds."""
    model = model_of(plant)
    dae, found = model.dae, []
    if not description_of(plant).layout.connections:
        return [name for name in _acting_settings(model) if name not in model.held][:MOST_INPUTS]
    sources = {name: symbols_in(dae[name]) for name in dae.names}
    sources = {name: own for name, own in sources.items() if own and own <= set(dae.parameters)}
    uses = Counter(source for own in sources.values() for source in own)
    for name in (name for kind in (_UTILITIES, _FLOWS) for name in sources if kind.search(name)):
        if name.endswith(".T_coolant") and name.replace(".T_", ".") in dae.forms:
            continue  # the coolant's flow is the handle
        if _is_impurity(model, name):
            continue
        found.append(min(sorted(sources[name]), key=uses.__getitem__))  # the fewest side effects
    return [name for name in dict.fromkeys(found) if model.p[dae.parameter_index(name)]]


def _is_impurity(model: CompiledPlant, name: str) -> bool:
    """Tell whether a flow is a minor part of a feed, which no valve moves by itself."""
    feed, bracket, _ = name.partition(".flow[")
    values = dict(zip(model.dae.parameters, model.p, strict=True))
    total = sum(value for other, value in values.items() if other.startswith(feed + bracket))
    return bool(bracket) and values.get(name, total) < IMPURITY * total


def loops(
    plant: Flowsheet, state: SteadyState, moved: list[str] | None, held: list[str] | None
) -> tuple[list[str], list[str]]:
    """Choose inputs, and outputs that they move independently, as far as these are not given."""
    if moved and held:
        return moved, held
    model, candidates = model_of(plant), moved or inputs(plant)
    if not candidates:
        raise InputError("Nothing in the model looks like a manipulated input; name the inputs.")
    watched = held or list(dict.fromkeys([*model.legend.outputs, *model.dae.states[:8]]))
    watched = watched or model.dae.algebraics[:8]
    watched = held or [n for n in watched if ca.depends_on(model.dae[n], model.dae.unknowns)]
    if not watched:
        raise InputError("The model has no result to control; name the outputs.")
    gains = linearize(plant, candidates, watched, start=state).gains().to_numpy()
    gains = gains * [state[name] or 1.0 for name in candidates]
    gains = gains / np.linalg.norm(gains, axis=1, keepdims=True).clip(1e-300)
    kept = list(range(len(held or ())))
    for row in range(0 if held else len(watched)):
        if len(kept) < min(MOST_LOOPS, len(candidates)):
            least = np.linalg.svd(gains[[*kept, row]], compute_uv=False)[-1]
            kept += [row] if least > INDEPENDENT else []
    if not kept:
        raise InputError("The likely inputs move none of the outputs; name inputs and outputs.")
    strongest = sorted(qr(gains[kept], pivoting=True)[-1][: len(kept)])
    return moved or [candidates[k] for k in strongest], [watched[k] for k in kept]
