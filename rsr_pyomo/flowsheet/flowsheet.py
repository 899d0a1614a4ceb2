"""The plant as the user writes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np
from pyomo.core.base.block import BlockData

from rsr_pyomo.arguments import as_dict, quoted
from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.chemistry.reaction import Reaction
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.flowsheet.assembly import (
    ControllerStep,
    Decision,
    LinkStep,
    Output,
    Specification,
    Step,
    UserParameter,
)
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.description import BUILDING, Compilation, Description, PlantSource
from rsr_pyomo.flowsheet.drawing.svg import draw
from rsr_pyomo.flowsheet.pyomo_io.export import export
from rsr_pyomo.flowsheet.pyomo_io.read_plant import prepare
from rsr_pyomo.flowsheet.topology import Layout, Placed
from rsr_pyomo.modelling.freezing import frozen
from rsr_pyomo.modelling.measures import Measures, split, to_number, unit_text
from rsr_pyomo.modelling.registry import Handle, Registry, unaliased
from rsr_pyomo.modelling.scope import check_range, to_limits
from rsr_pyomo.modelling.values import FREE, Range, Value
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.units.base.unit import Unit
from rsr_pyomo.units.controllers.feedback import Feedback


class Parameters(dict[str, float]):
    """A plant's values. A change to them would not reach the plant, so it is refused."""

    def __missing__(self, name: str) -> NoReturn:
        raise unknown_name(name, self, "parameter")

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError("This would not change the plant; use plant.set({name: value}).")

    __setitem__ = update = __ior__ = _refuse

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)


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
        self._source = PlantSource(Description(Measures(time, amount), frozen(chemistry)))

    @classmethod
    def from_pyomo(cls, model: Any, *, time: str = "h") -> Flowsheet:
        """Take a Pyomo model, algebraic or undiscretised ``pyomo.dae``, which is left unchanged.

        Names are Pyomo's without the time index. Mutable Params and fixed variables are the
        parameters; a differential variable's value at the first time is its initial condition.
        """
        plant = cls(time=time)
        with BUILDING:
            described = replace(description_of(plant), imported=prepare(model))
        plant._source = PlantSource(described, assembly=described.assemble())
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
        unit, described = frozen(unit), self._source.description
        if isinstance(unit, Reaction):
            if described.chemistry is None:
                raise InputError(f"{name} is a reaction, so the flowsheet needs a Chemistry.")
            reactions = {**cast(Mapping[str, Reaction], described.chemistry.reactions), name: unit}
            grown = replace(described, chemistry=replace(described.chemistry, reactions=reactions))
            replace(grown.with_layout(Layout()), imported=None).assemble()
            self._source = PlantSource(grown)
            return Placed(name, ())
        if not isinstance(unit, Unit):
            raise InputError(f"{name} must be a unit, such as Mixer(), not {quoted(unit)}.")
        if isinstance(unit, Feedback):
            described = self._source.with_step(ControllerStep(name, unit)).description
        else:  # built on its own, so that a bad argument is refused now
            replace(described.with_layout(Layout({name: unit})), imported=None).assemble()
        layout = described.layout.copy()
        layout.units[name] = unit
        self._source = PlantSource(replace(described, layout=layout))
        return Placed(name, (*unit.inlets, *unit.outlets))

    def connect(self, *chain: Any, name: str | None = None) -> None:
        """Join units in a row. Where one has several ports, name it: ``column.top`` or as text.

        `name` names the stream. An outlet that stays open is a product.
        """
        if name is not None:
            self._check_new(name, simple=True)
        layout = self._source.description.layout.copy()
        layout.connect(chain, name)
        self._source = PlantSource(replace(self._source.description, layout=layout))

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
        described = self._source.description
        if described.imported is not None and name in self._registry().instant.quantities:
            raise InputError(f"The name {name!r} is already in use.")
        if unit:
            described.measures.plain(unit)
        # Rebuilt, so that the model's order never depends on when a parameter was declared.
        parameters = {**described.parameters, name: parameter}
        self._source = PlantSource(replace(described, parameters=parameters))
        return Handle(name)

    def output(self, name: str, formula: Value, *, unit: str | None = None) -> None:
        """Name a result: another name, or ``lambda v: ...`` of names in plain units.

        With a `unit` it is converted to that unit.
        """
        self._check_new(name)
        self._take(Output(name, frozen(formula), unit_text(unit, name)))

    def link(self, name: str, formula: Value) -> None:
        """Make a parameter follow other quantities at all times, as ``lambda v: 2 * v["F"]``."""
        known = self._registry().instant.quantities
        if isinstance(name, str) and name in known:
            self._refuse_freed(name)
        self._take(LinkStep(name, frozen(formula)))

    def specify(self, name: str, target: Value, *, free: str, always: bool = False) -> None:
        """Hold an output at `target`, and free a parameter in exchange.

        By default this only finds the steady state; stability and dynamics then use the freed
        parameter at its solved value. With `always` it holds at all times, as perfect control.
        Either way the target can be set, traced and optimised under the output's name.
        """
        registry = self._registry()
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
        for other in self._source.description.steady_specifications:
            if held is unaliased(instant.quantities[other.name]):
                raise InputError(f"{name} is already specified; `set` changes its target.")
        self._refuse_freed(free)
        number = to_number(target, instant.units.get(name), name)
        check_range(name, number, held.bounds if held.is_variable_type() else FREE)
        self._take(Specification(name, number, free, always))

    def release(self, name: str) -> None:
        """Undo the specification of an output; its freed parameter has its given value again."""
        described = self._source.description
        held = {step.name: step for step in described.steps if isinstance(step, Specification)}
        if not isinstance(name, str) or name not in held:
            raise unknown_name(name, held, "specification")
        released = replace(
            described,
            steps=tuple(step for step in described.steps if step is not held[name]),
            values={key: value for key, value in described.values.items() if key != name},
        )
        always = held[name].always
        self._source = PlantSource(released) if always else self._source.with_settings(released)

    def set(self, values: Mapping[str, Value]) -> None:
        """Change parameters and the targets of specifications. Nothing is rebuilt."""
        model = self._source.model()
        q = model.settings_with(values := as_dict(values))
        changed = {model.settings[k]: float(q[k]) for k in map(model.setting_index, values)}
        described = self._source.description
        self._source = self._source.with_settings(
            replace(described, values={**described.values, **changed})
        )

    def copy(self, values: Mapping[str, Value] | None = None) -> Flowsheet:
        """An independent flowsheet that shares the compiled model, with some values changed."""
        changed = values is not None and not (isinstance(values, Mapping) and not values)
        compilation = self._source.compile() if changed else self._source.compilation
        twin = with_description(self, self._source.description, compilation)
        if values is not None and changed:
            twin.set(values)
        return twin

    @property
    def names(self) -> list[str]:
        """Every name in the plant."""
        return list(self._source.model().dae.names)

    @property
    def parameters(self) -> dict[str, float]:
        """All that can be set: the parameters that are not freed, and the targets."""
        model = self._source.model()
        values = enumerate(zip(model.settings, model.q.tolist(), strict=True))
        return Parameters(pair for k, pair in values if k not in model.system.freed)

    def to_pyomo(
        self,
        *,
        horizon: Value | None = None,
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
        described = self._source.description
        if described.changes:
            raise InputError(
                "A disturbed or linearised copy has no Pyomo model; export the original."
            )
        with BUILDING:
            model = self._source.model()
            return export(described.assemble(), model, horizon, elements, inputs, collocation)

    def __getitem__(self, name: str) -> NoReturn:
        raise InputError(
            f"A flowsheet holds no results: use steady_state(plant)[{name!r}], or "
            f"plant.parameters[{name!r}] for a parameter. In arguments, give the name as text."
        )

    def __setitem__(self, name: str, value: Value) -> NoReturn:
        raise InputError(f"To change a parameter, use plant.set({{{name!r}: {quoted(value)}}}).")

    __iter__ = None  # or Python would try to count through __getitem__

    def __repr__(self) -> str:
        described = self._source.description
        empty = "no units" if described.imported is None else "a Pyomo model"
        return f"<Flowsheet: {listed(described.layout.units, 12) or empty}>"

    def _repr_html_(self) -> str | None:
        drawing = draw(self._source.description.layout)
        return f'<div style="overflow-x: auto">{drawing}</div>' if drawing else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": PlantSource(self._source.description)}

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
        described = self._source.description
        taken = {*described.layout.units, *described.layout.streams()}
        taken |= {*described.parameters, *described.outputs}
        if described.chemistry is not None:
            taken |= {"chemistry", *described.chemistry.reactions}
        if name in taken:
            raise InputError(f"The name {name!r} is already in use.")

    def _refuse_freed(self, name: str) -> None:
        known = self._registry().instant.quantities
        for other in self._source.description.steady_specifications:
            if unaliased(known[name]) is unaliased(known[other.free]):
                raise InputError(f"{name} is already freed to hold {other.name}.")

    def _take(self, step: Step) -> None:
        self._source = self._source.with_step(step)

    def _registry(self) -> Registry:
        return self._source.assembly.registry


Plant: TypeAlias = Flowsheet | BlockData
"""What every analysis takes: a flowsheet, or a Pyomo model."""


def _restore(kind: type[Flowsheet], payload: bytes) -> Flowsheet:
    import cloudpickle

    plant = object.__new__(kind)
    vars(plant).update(cloudpickle.loads(payload))
    return plant


def as_flowsheet(plant: Plant) -> Flowsheet:
    """What every analysis takes: a flowsheet, or a Pyomo model."""
    if isinstance(plant, Flowsheet):
        return plant
    if not hasattr(plant, "component_objects"):
        call = " Call it, and pass what it returns." if callable(plant) else ""
        raise InputError(f"Expected a Flowsheet or a Pyomo model, not {quoted(plant)}.{call}")
    return Flowsheet.from_pyomo(plant)


def source_of(plant: Plant) -> PlantSource:
    """Give the package what a flowsheet keeps out of its public interface."""
    return as_flowsheet(plant)._source


def description_of(plant: Plant) -> Description:
    """Give the plant as it is written now."""
    return source_of(plant).description


def model_of(plant: Plant) -> CompiledPlant:
    """Give the compiled plant with its present values, which later changes do not reach."""
    return source_of(plant).model()


def with_description(
    plant: Flowsheet, description: Description, compilation: Compilation | None = None
) -> Flowsheet:
    """Make a flowsheet of the same class as `plant` from another description."""
    twin = object.__new__(type(plant))
    vars(twin).update(vars(plant), _source=PlantSource(description, compilation))
    return twin


def with_decisions(plant: Plant, free: Iterable[str]) -> Flowsheet:
    """Make parameters of those names in `free` that a Pyomo model leaves unfixed."""
    plant = as_flowsheet(plant)
    source = source_of(plant)
    if source.description.imported is None or source.compilation is not None:
        return plant
    instant = source.assembly.registry.instant
    known = {
        name: unaliased(instant.quantities[name]) for name in free if name in instant.quantities
    }
    loose = [name for name, item in known.items() if item.is_variable_type() and not item.fixed]
    if not loose or source.compiles():  # in a square model they are results
        return plant
    decisions = (Decision(name) for name in loose if name not in instant.states)
    steps = (*source.description.steps, *decisions)
    return with_description(plant, replace(source.description, steps=steps))
