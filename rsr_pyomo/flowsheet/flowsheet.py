"""The plant as the user writes it."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, cast

import numpy as np
from pyomo.common.gc_manager import PauseGC

from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.chemistry.reaction import Reaction
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.flowsheet.assembly import (
    Assembly,
    ControllerStep,
    Decision,
    LinkStep,
    Output,
    Specification,
    Step,
    UserParameter,
)
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.drawing.svg import draw
from rsr_pyomo.flowsheet.pyomo_io.export import export
from rsr_pyomo.flowsheet.pyomo_io.read_plant import prepare
from rsr_pyomo.flowsheet.topology import Layout, Placed
from rsr_pyomo.modelling.freezing import as_dict, frozen, quoted
from rsr_pyomo.modelling.measures import Measures, split, to_number, unit_text
from rsr_pyomo.modelling.registry import Handle, unaliased
from rsr_pyomo.modelling.scope import FREE, Range, Value, check_range, to_limits
from rsr_pyomo.numerics.compile.elimination import compile_instant
from rsr_pyomo.numerics.dae import Dae
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.results.steady_state import Parameters
from rsr_pyomo.units.base.unit import Unit

_BUILDING = threading.RLock()  # Pyomo cannot build models in two threads at once


class Flowsheet:
    """Units, the streams that join them, and the names that every analysis uses.

    Plain numbers are in m3, kJ, K, kPa, and the given units of `time` and `amount`. A call that
    raises leaves the flowsheet as it was. Units and formulas are kept as they are when given:
    later changes to them, or to Python variables that they read, do not reach the plant.
    """

    def __init__(
        self, chemistry: Chemistry | None = None, *, time: str = "h", amount: str = "kmol"
    ) -> None:
        if chemistry is not None and not isinstance(chemistry, Chemistry):
            raise InputError(f"A flowsheet takes a Chemistry, not {quoted(chemistry)}.")
        self._measures = Measures(time, amount)
        self._chemistry: Chemistry | None = frozen(chemistry)
        self._imported: Any = None
        self._layout = Layout()
        self._parameters: dict[str, UserParameter] = {}
        self._steps: list[Step] = []
        self._values: dict[str, float] = {}  # what `set` changed
        self._assembly: Assembly | None = None
        self._compiled: tuple[Dae, str] | None = None

    @classmethod
    def from_pyomo(cls, model: Any, *, time: str = "h") -> Flowsheet:
        """Take a Pyomo model, algebraic or undiscretised ``pyomo.dae``, which is left unchanged.

        Names are Pyomo's without the time index. Mutable Params and fixed variables are the
        parameters; a differential variable's value at the first time is its initial condition.
        """
        plant = cls(time=time)
        with _BUILDING:
            plant._imported = prepare(model)
        plant._assembled()
        return plant

    def add(self, name: str, unit: Unit | Reaction) -> Placed:
        """Add a unit, or a reaction. The result stands for the unit in `connect`."""
        if isinstance(name, Unit | Reaction):
            raise InputError('The name comes first, as in add("reactor", CSTR(...)).')
        self._check_new(name, simple=True)
        if isinstance(unit, Placed):
            raise InputError(
                f"{unit._name} is in a flowsheet already; give {name} a unit of its own."
            )
        unit = frozen(unit)
        with self._change(rebuild=True):
            if isinstance(unit, Reaction):
                if self._chemistry is None:
                    raise InputError(f"{name} is a reaction, so the flowsheet needs a Chemistry.")
                reactions = {**cast(Mapping[str, Reaction], self._chemistry.reactions), name: unit}
                self._chemistry = dataclasses.replace(self._chemistry, reactions=reactions)
                Assembly(self._measures, self._chemistry, self._parameters, Layout())
                return Placed(name, ())
            if not isinstance(unit, Unit):
                raise InputError(f"{name} must be a unit, such as Mixer(), not {quoted(unit)}.")
            self._layout.units[name] = unit
            if unit._acts_on_names:
                self._take(ControllerStep(name, unit))
            else:  # built on its own, so that a bad argument is refused now
                Assembly(self._measures, self._chemistry, self._parameters, Layout({name: unit}))
        return Placed(name, (*unit.inlets, *unit.outlets))

    def connect(self, *chain: Any, name: str | None = None) -> None:
        """Join units in a row. Where one has several ports, name it: ``column.top`` or as text.

        `name` names the stream. An outlet that stays open is a product.
        """
        if name is not None:
            self._check_new(name, simple=True)
        with self._change(rebuild=True):
            self._layout.connect(chain, name)

    def parameter(
        self, name: str, value: Value, *, unit: str | None = None, bounds: Range = FREE
    ) -> Any:
        """Declare a parameter. The result stands for it, alone or in an expression, in arguments.

        With a `unit`, or a value such as "3 m3", it is set and shown in that unit, and converted
        inside expressions.
        """
        self._check_new(name)
        unit = (split(value, name)[1] or None) if unit is None else unit_text(unit, name)
        bounds = to_limits(bounds, unit, name)
        parameter = UserParameter(to_number(value, unit, name), unit, bounds)
        check_range(name, parameter.value, bounds)
        if self._imported is not None and name in self._assembled().registry.instant.quantities:
            raise InputError(f"The name {name!r} is already in use.")
        # Rebuilt, so that the model's order never depends on when a parameter was declared.
        with self._change(rebuild=True):
            if unit:
                self._measures.plain(unit)
            self._parameters[name] = parameter
        return Handle(name)

    def output(self, name: str, formula: Value, *, unit: str | None = None) -> None:
        """Name a result: another name, or ``lambda v: ...`` of names in plain units.

        With a `unit` it is converted to that unit.
        """
        self._check_new(name)
        self._take(Output(name, frozen(formula), unit_text(unit, name)))

    def link(self, name: str, formula: Value) -> None:
        """Make a parameter follow other quantities at all times, as ``lambda v: 2 * v["F"]``."""
        known = self._assembled().registry.instant.quantities
        if isinstance(name, str) and name in known:
            self._refuse_freed(name)
        self._take(LinkStep(name, frozen(formula)))

    def specify(self, name: str, target: Value, *, free: str, always: bool = False) -> None:
        """Hold an output at `target`, and free a parameter in exchange.

        By default this only finds the steady state; stability and dynamics then use the freed
        parameter at its solved value. With `always` it holds at all times, as perfect control.
        Either way the target can be set, traced and optimised under the output's name.
        """
        registry = self._assembled().registry
        instant = registry.instant
        registry.find(name)
        if not isinstance(always, bool | np.bool_):
            raise InputError(f"always must be True or False, not {quoted(always)}.")
        if not isinstance(free, str) or free not in instant.quantities:
            raise unknown_name(free, instant.parameters, "parameter")
        held, freed = (unaliased(instant.quantities[key]) for key in (name, free))
        parameters = {id(parameter) for parameter in instant.parameters.values()}
        if id(held) in parameters:
            raise InputError(f"{name} is a parameter already: set it, or specify a result.")
        if id(freed) not in parameters:
            raise InputError(f"{free} is not a parameter, so it cannot be freed.")
        for other in self._specifications():
            if held is unaliased(instant.quantities[other.name]):
                raise InputError(f"{name} is already specified; `set` changes its target.")
        self._refuse_freed(free)
        number = to_number(target, instant.units.get(name), name)
        check_range(name, number, held.bounds if held.is_variable_type() else FREE)
        self._take(Specification(name, number, free, always))

    def release(self, name: str) -> None:
        """Undo the specification of an output; its freed parameter has its given value again."""
        held = {step.name: step for step in self._steps if isinstance(step, Specification)}
        if not isinstance(name, str) or name not in held:
            raise unknown_name(name, held, "specification")
        with self._change(rebuild=held[name].always, recompile=held[name].always):
            self._steps = [step for step in self._steps if step is not held[name]]
            self._values.pop(name, None)

    def set(self, values: Mapping[str, Value]) -> None:
        """Change parameters and the targets of specifications. Nothing is rebuilt."""
        model = self._model()
        q = model.settings_with(values := as_dict(values))
        self._values |= {model.settings[k]: float(q[k]) for k in map(model.setting_index, values)}

    def copy(self, values: Mapping[str, Value] | None = None) -> Flowsheet:
        """An independent flowsheet that shares the compiled model, with some values changed."""
        twin = object.__new__(type(self))
        vars(twin).update(self._snapshot(), _assembly=None)
        if values is not None and not (isinstance(values, Mapping) and not values):
            self._model()
            twin._compiled = self._compiled
            twin.set(values)
        return twin

    @property
    def names(self) -> list[str]:
        """Every name in the plant."""
        return list(self._model().dae.names)

    @property
    def parameters(self) -> dict[str, float]:
        """All that can be set: the parameters that are not freed, and the targets."""
        model = self._model()
        values = enumerate(zip(model.settings, model.q.tolist(), strict=True))
        return Parameters(pair for k, pair in values if k not in model.system.freed)

    def to_pyomo(
        self,
        *,
        horizon: Value = None,
        elements: int = 20,
        inputs: Sequence[str] = (),
        collocation: Collocation | None = None,
    ) -> Any:
        """An ordinary, square Pyomo model with Blocks, Ports and expanded Arcs.

        Parameters are fixed variables, and all others start at the steady state if there is one.
        With a `horizon` it is discretised by ``pyomo.dae`` over `elements` samples of ``time``,
        with its states fixed at the start. The parameters named in `inputs` then have a value per
        sample, which holds up to and including the sample's end.
        """
        with _BUILDING:
            return export(self._assemble(), self._model(), horizon, elements, inputs, collocation)

    def __getitem__(self, name: str) -> NoReturn:
        raise InputError(
            f"A flowsheet holds no results: use steady_state(plant)[{name!r}], or "
            f"plant.parameters[{name!r}] for a parameter. In arguments, give the name as text."
        )

    def __setitem__(self, name: str, value: Value) -> NoReturn:
        raise InputError(f"To change a parameter, use plant.set({{{name!r}: {quoted(value)}}}).")

    __iter__ = None  # or Python would try to count through __getitem__

    def __repr__(self) -> str:
        empty = "no units" if self._imported is None else "a Pyomo model"
        return f"<Flowsheet: {listed(self._layout.units, 12) or empty}>"

    def _repr_html_(self) -> str | None:
        drawing = draw(self._layout)
        return f'<div style="overflow-x: auto">{drawing}</div>' if drawing else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_assembly": None, "_compiled": None}

    def __copy__(self) -> Flowsheet:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Flowsheet:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # so that plain pickle, as in a process pool, takes lambdas too

        return _restore, (type(self), cloudpickle.dumps(self.__getstate__()))

    def _check_new(self, name: str, *, simple: bool = False) -> None:
        if not isinstance(name, str) or not name.strip() or (simple and set(name) & set(".[]")):
            raise InputError(f"{quoted(name)} cannot be a name; use text without dots or brackets.")
        taken = {
            *self._layout.units,
            *self._layout.streams(),
            *self._parameters,
            *(step.name for step in self._steps if isinstance(step, Output)),
            *(() if self._chemistry is None else ("chemistry", *self._chemistry.reactions)),
        }
        if name in taken:
            raise InputError(f"The name {name!r} is already in use.")

    def _refuse_freed(self, name: str) -> None:
        known = self._assembled().registry.instant.quantities
        for other in self._specifications():
            if unaliased(known[name]) is unaliased(known[other.free]):
                raise InputError(f"{name} is already freed to hold {other.name}.")

    def _snapshot(self) -> dict[str, Any]:
        mutable = ("_layout", "_parameters", "_steps", "_values")
        return vars(self) | {key: getattr(self, key).copy() for key in mutable}

    @contextmanager
    def _change(self, *, rebuild: bool = False, recompile: bool = True) -> Iterator[None]:
        before = self._snapshot()
        try:
            with _BUILDING:
                yield
        except BaseException:
            vars(self).update(before, _assembly=None)
            raise
        self._assembly = None if rebuild else self._assembly
        self._compiled = None if recompile else self._compiled

    def _take(self, step: Step) -> None:
        with self._change(recompile=not isinstance(step, Specification) or step.always):
            self._assembled().apply(step)
            self._steps.append(step)
            if isinstance(step, Specification) and step.always:
                self._check_structure()

    def _check_structure(self) -> None:
        """Refuse a specification that raises the index, if the flowsheet was sound without it."""
        try:
            self._compile()
        except InputError:
            without = self.copy()
            without._steps.pop()
            try:
                without._compile()
            except InputError:
                return
            raise

    def _specifications(self) -> list[Specification]:
        return [s for s in self._steps if isinstance(s, Specification) and not s.always]

    def _assemble(self) -> Assembly:
        parts = (self._measures, self._chemistry, self._parameters, self._layout, self._imported)
        with _BUILDING, PauseGC():
            assembly = Assembly(*parts)
            for step in self._steps:
                assembly.apply(step)
        return assembly

    def _assembled(self) -> Assembly:
        if self._assembly is None:
            self._assembly = self._assemble()
        return self._assembly

    def _compile(self) -> tuple[Dae, str]:
        if loose := self._layout.unconnected_inlets():
            raise InputError(f"Nothing is connected to {listed(loose)}.")
        registry, self._assembly = self._assembled().registry, None
        if not registry.instant.quantities:
            raise InputError("The flowsheet is empty.")
        with PauseGC():  # it would walk the growing model again and again
            return compile_instant(registry.finish()), registry.never_steady

    def _model(self) -> CompiledPlant:
        if self._compiled is None:
            with _BUILDING:
                self._compiled = self._compiled or self._compile()
        return CompiledPlant(
            *self._compiled,
            specifications=self._specifications(),
            values=self._values,
            time_unit=self._measures.time,
            streams=list(self._layout.streams()),
            outputs=[step.name for step in self._steps if isinstance(step, Output)],
        )


def _restore(kind: type[Flowsheet], payload: bytes) -> Flowsheet:
    import cloudpickle

    plant = object.__new__(kind)
    vars(plant).update(cloudpickle.loads(payload))
    return plant


def as_flowsheet(plant: Any) -> Flowsheet:
    """What every analysis takes: a flowsheet, or a Pyomo model."""
    if isinstance(plant, Flowsheet):
        return plant
    if not hasattr(plant, "component_objects"):
        call = " Call it, and pass what it returns." if callable(plant) else ""
        raise InputError(f"Expected a Flowsheet or a Pyomo model, not {quoted(plant)}.{call}")
    return Flowsheet.from_pyomo(plant)


def with_decisions(plant: Any, free: Iterable[str]) -> Flowsheet:
    """The plant, with those of `free` as parameters that a Pyomo model leaves unfixed."""
    plant = as_flowsheet(plant)
    if plant._imported is None or plant._compiled is not None:
        return plant
    instant = plant._assembled().registry.instant
    known = {
        name: unaliased(instant.quantities[name]) for name in free if name in instant.quantities
    }
    loose = [name for name, item in known.items() if item.is_variable_type() and not item.fixed]
    if not loose:
        return plant
    with suppress(InputError):
        plant._model()
        return plant  # it is square, so they are results
    twin = plant.copy()
    twin._steps += [Decision(name) for name in loose if name not in instant.states]
    return twin


def model_of(plant: Any) -> CompiledPlant:
    """The compiled plant with its present values; later changes to the plant do not reach it."""
    return as_flowsheet(plant)._model()
