"""All that the user has said about a plant, and what has been built from it so far."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.flowsheet.assembly import Assembly, Output, Specification, Step, UserParameter
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.topology import Layout
from rsr_pyomo.modelling.measures import Measures
from rsr_pyomo.numerics.compile.elimination import compile_instant
from rsr_pyomo.numerics.dae import Dae

BUILDING = threading.RLock()  # Pyomo cannot build models in two threads at once


@dataclass(frozen=True)
class Description:
    """A plant as it was written. Copies of a flowsheet share it, so its parts are never changed.

    Attributes
    ----------
    measures : Measures
        The units of time and amount.
    chemistry : Chemistry or None
        The components and reactions.
    imported : BlockData or None
        The user's own Pyomo model, as `prepare` read it.
    layout : Layout
        The units and their connections.
    parameters : mapping
        The user's own parameters, by name.
    steps : tuple
        Outputs, links, specifications and controllers, in the order in which they were given.
    values : mapping
        What ``set`` changed.
    changes : tuple
        What turns the compiled model into a disturbed or linearised one.
    """

    measures: Measures
    chemistry: Chemistry | None = None
    imported: BlockData | None = None
    layout: Layout = field(default_factory=Layout)
    parameters: Mapping[str, UserParameter] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    values: Mapping[str, float] = field(default_factory=dict)
    changes: tuple[Callable[[Dae], Dae], ...] = ()

    @property
    def outputs(self) -> list[str]:
        return [step.name for step in self.steps if isinstance(step, Output)]

    @property
    def steady_specifications(self) -> list[Specification]:
        """The specifications that only find the steady state, and so change no equation."""
        return [s for s in self.steps if isinstance(s, Specification) and not s.always]

    def with_layout(self, layout: Layout) -> Description:
        """Keep the chemistry, the measures and the user's parameters, round other units."""
        return dataclasses.replace(self, layout=layout, steps=(), values={})

    def assemble(self) -> Assembly:
        """Build the Pyomo model of one instant afresh."""
        with BUILDING, PauseGC():
            assembly = Assembly(
                self.measures, self.chemistry, self.parameters, self.layout, self.imported
            )
            for step in self.steps:
                assembly.apply(step)
        return assembly


class Compilation(NamedTuple):
    """The equations of a plant; `never_steady` says why it has no steady state, if a unit knows."""

    dae: Dae
    never_steady: str


class PlantSource:
    """A description, with its Pyomo model and its compiled equations once they are needed.

    A change makes a new source, so one that is refused leaves the flowsheet as it was.
    """

    def __init__(
        self,
        description: Description,
        compilation: Compilation | None = None,
        assembly: Assembly | None = None,
    ) -> None:
        self.description, self.compilation, self._assembly = description, compilation, assembly

    @property
    def assembly(self) -> Assembly:
        if self._assembly is None:
            self._assembly = self.description.assemble()
        return self._assembly

    def _hand_over_assembly(self) -> Assembly:
        """Give up the Pyomo model to a caller that changes it."""
        assembly, self._assembly = self.assembly, None
        return assembly

    def with_settings(self, description: Description) -> PlantSource:
        """Keep all that is built, for a description that has the same equations."""
        assembly, self._assembly = self._assembly, None
        return PlantSource(description, self.compilation, assembly)

    def with_step(self, step: Step) -> PlantSource:
        """Add a step to the model that is already built, or raise what is wrong with it."""
        longer = dataclasses.replace(self.description, steps=(*self.description.steps, step))
        if isinstance(step, Specification) and not step.always:
            return self.with_settings(longer)
        with BUILDING:
            assembly = self._hand_over_assembly()
            assembly.apply(step)
        source = PlantSource(longer, assembly=assembly)
        if isinstance(step, Specification):  # it may raise the index
            try:
                source.compile()
            except InputError:
                if self.compiles():
                    raise
        return source

    def compiles(self) -> bool:
        """Tell whether the plant is complete, square and of index 1 at most."""
        try:
            self.compile()
        except InputError:
            return False
        return True

    def compile(self) -> Compilation:
        """Give the compiled equations, which are made only once."""
        if self.compilation is None:
            with BUILDING:
                self.compilation = self.compilation or self._compile()
        return self.compilation

    def _compile(self) -> Compilation:
        if loose := self.description.layout.unconnected_inlets():
            raise InputError(f"Nothing is connected to {listed(loose)}.")
        registry = self._hand_over_assembly().registry
        if not registry.instant.quantities:
            raise InputError("The flowsheet is empty.")
        with PauseGC():  # it would walk the growing model again and again
            dae = compile_instant(registry.finish())
        for change in self.description.changes:
            dae = change(dae)
        return Compilation(dae, registry.never_steady)

    def model(self) -> CompiledPlant:
        """Give the compiled plant with its present values."""
        described = self.description
        return CompiledPlant(
            *self.compile(),
            specifications=described.steady_specifications,
            values=described.values,
            time_unit=described.measures.time,
            streams=list(described.layout.streams()),
            outputs=described.outputs,
        )
