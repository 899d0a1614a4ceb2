"""The RSR analysis of a plant as one page."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from markupsafe import Markup

from rsr_pyomo.analysis.names import distinct_names
from rsr_pyomo.analysis.operability.parameter_range import ParameterRange
from rsr_pyomo.analysis.operability.window import Rules
from rsr_pyomo.errors import InputError, RsrError
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.drawing.svg import draw
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, description_of, model_of
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.report import default_choices, sections
from rsr_pyomo.report.render import TEMPLATES, render
from rsr_pyomo.report.sections import Section
from rsr_pyomo.results.base import view_of
from rsr_pyomo.results.trajectory import Trajectory
from rsr_pyomo.storage import PathLike, write_text


def write_report(
    plant: Flowsheet,
    path: PathLike,
    *,
    title: str = "Plant report",
    vary: str | None = None,
    span: tuple[Value, Value] | None = None,
    limits: Limits = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    runs: Mapping[str, Trajectory] | None = None,
    start: Start = None,
) -> list[str]:
    """Write one HTML file that works offline, and give its findings, a sentence or two each.

    It has the flowsheet, streams, stability, three stages, operating window, snowball index and
    pairings. A section that does not apply, or whose analysis fails, says why.

    Parameters
    ----------
    vary, span, limits : for the operating window; by default the throughput, halved to doubled.
    inputs, outputs : to be paired; by default likely handles, and outputs that they move.
    runs : simulations or closed-loop runs to add, by title.
    start : a solved state, to choose among several.

    Raises
    ------
    SolveError
        If a continuous plant has no steady state; nothing is written then.
    """
    plant = as_flowsheet(plant)
    model = model_of(plant)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a page to {path}; end the name in .html.")
    if vary is not None:
        ParameterRange(model, vary, span or default_choices.span(model, vary))
    elif span is not None:
        raise InputError("A span needs the name of the parameter to vary.")
    Rules(model, limits)
    moved = None if inputs is None else distinct_names(inputs, "inputs")
    held = None if outputs is None else distinct_names(outputs, "outputs")
    for name in moved or ():
        model.dae.parameter_index(name)
    for name in held or ():
        model.dae[name]
    if moved and held and len(moved) < len(held):
        raise InputError(f"{len(held)} outputs need at least as many inputs.")
    runs = {} if runs is None else runs
    if not isinstance(runs, Mapping) or not all(isinstance(r, Trajectory) for r in runs.values()):
        raise InputError('runs must be simulations by title, as {"A feed step": run}.')

    state = None if model.never_steady else model.result(*model.steady(start))
    analyses: dict[str, tuple[Any, ...]] = {
        "Steady state": (sections.streams, state),
        "Stability": (sections.stability, plant, state),
        "Stage 1 numbers": (sections.stage_one, plant, state),
        "Stages 2 and 3": (sections.agreement, plant, state),
        "Operating window": (sections.window, plant, vary, span, limits),
        "Snowball": (sections.snowball, plant, state),
        "Pairings": (sections.pairings, plant, state, moved, held),
    }
    if state is None:
        why = (
            f"There is no steady state, since {model.never_steady}. So the stream table, "
            "stability, Stage 1, the operating window, snowballing and pairings do not apply."
        )
        filled = [Section("Steady state", why, "note")]
    else:
        filled = [_section(heading, *analysis) for heading, analysis in analyses.items()]
    for heading, run in runs.items():
        filled.append(Section(str(heading)))
        filled[-1].figure(run.plot(), f"{view_of(run).headline}.")
    drawing = Markup(draw(description_of(plant).layout))  # it escapes the user's names itself
    write_text(
        path, render(TEMPLATES / "plant.html", title=title, drawing=drawing, sections=filled)
    )
    return [section.finding for section in filled if section.finding]


def _section(title: str, fill: Callable[..., None], *arguments: Any) -> Section:
    section = Section(title)
    try:
        fill(section, *arguments)
    except RsrError as error:
        lead = "Does not apply" if isinstance(error, InputError) else "Not available"
        section.parts.append(("absent", f"{'Left out' if section.parts else lead}: {error}", ""))
    return section
