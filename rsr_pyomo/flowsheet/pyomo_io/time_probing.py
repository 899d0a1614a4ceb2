"""A user's Pyomo model, with its components sorted by name and by time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.pyomoobject import PyomoObject
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.misc import expand_components
from pyomo.network import Arc

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.flowsheet.pyomo_io.clock import with_clock
from rsr_pyomo.numerics.compile.translate import fold

# Shares of the horizon at which the rules are run, to see that they do not depend on time.
PROBES = (0.382, 0.618, 0.127, 0.873)
EXTRA = "rsr_pyomo_notes"

Members = dict[float | None, Any]  # one component at each time; the key None if it has no time


class Timeline:
    """A private copy of the model, with arcs expanded and inner times at which to read it.

    Rules often reach their model through a closure, and would not see a copy's new times. So they
    are run on the model itself, which is put back as it was once the copy has been taken.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise InputError(f"Expected a concrete Pyomo model, not {model!r}.")
        sets = list(model.component_objects(ContinuousSet))
        if len(sets) > 1:
            raise InputError(f"Only time may be continuous, but the model has {listed(sets)}.")
        self.time: Any = sets[0] if sets else None
        self.clock: Any = None  # the variable that stands for time itself, if a rule uses it
        self.start: Any = None
        self.now: Any = None
        self.end: Any = None
        self.probes: list[float] = []
        self.inner: list[float] = []  # the probes, and the model's own points between its ends
        self.model = self._probed_copy(model) if sets else model.clone()
        if any(self.model.component_data_objects(Arc, active=True)):
            pyo.TransformationFactory("network.expand_arcs").apply_to(self.model)
        # Neither the rules' closures nor weak references could be pickled.
        for component in self.model.component_objects():
            if hasattr(component, "_rule"):
                component._rule = None
            if isinstance(component, DerivativeVar):
                component.get_state_var()._derivative = {}

    def _probed_copy(self, model: Any) -> Any:
        time = self.time
        if time.get_discretization_info():
            raise InputError(f"{time} is already discretised; pass the model as it was before.")
        self.start, self.end = first, last = time.first(), time.last()
        self.probes = [first + share * (last - first) for share in PROBES]
        self.now = self.probes[0]
        with _with_times(model, time, self.probes) as extra:
            self.inner = list(time)[1:-1]
            try:
                for table in model.component_objects(pyo.Param):
                    self._extend_table(table, self.probes)
                with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
                    expand_components(model)
                    extra.clocked = list(self._clocked(model, extra.clock))
                    extra.means = [
                        (item, self._means(integral, index, extra.clock))
                        for integral in model.component_objects(Integral)
                        for index, item in integral.items()
                    ]
            except Exception as error:  # the user's rules run here
                raise InputError(
                    f"The model's rules fail between the given points of {time}, as they would "
                    f"when Pyomo discretises it: {type(error).__name__}: {error}"
                ) from error
            copy = model.clone()
        self.time = next(copy.component_objects(ContinuousSet))
        self._adopt(copy, copy.component(EXTRA))
        return copy

    def _adopt(self, copy: Any, extra: Any) -> None:
        for item, expression in extra.clocked:
            item.set_value(expression)
        self._integrands, clock = extra.means, extra.clock
        if extra.clocked or any(_holds(means[0], clock) for _, means in extra.means):
            self.clock = clock
        extra.del_component(clock)
        copy.del_component(extra)

    def _clocked(self, model: Any, clock: Any) -> Iterator[tuple[Any, Any]]:
        """The members whose rules calculate with their time, each written with the clock."""
        for component in model.component_objects((pyo.Constraint, pyo.Expression), active=True):
            if component.is_reference() or not component.is_indexed():
                continue
            for index, item in list(component.items()):
                position = self._position(component, index)
                if position is not None:
                    keys = index if isinstance(index, tuple) else (index,)
                    rule = partial(_run_at, component, keys, position)
                    written = with_clock(rule, [keys[position]], clock)
                    if _holds(written, clock):
                        yield item, written

    def _means(self, integral: Any, index: Any, clock: Any) -> list[Any]:
        """Pyomo keeps only the trapezoid rule over the set; over two times, that is a mean."""

        def mean(first: Any, second: Any) -> Any:
            block = _TwoTimes(integral.parent_block(), self.time, [first, second])
            return integral._rule(block, index) / (second - first)

        times = sorted(self.probes)
        return [
            mean(*pair) if (written := with_clock(mean, pair, clock)) is None else written
            for pair in (times[:2], times[2:])
        ]

    def integrand(self, integral: Any) -> list[Any]:
        """An integral's integrand, averaged over the first two probes and over the last two."""
        return next(means for item, means in self._integrands if item is integral)

    def _extend_table(self, table: Any, probes: list[float]) -> None:
        """Pyomo leaves a Param without values at new times; they take those at the start."""
        if not table.is_indexed() or table.default() is not pyo.Param.NoValue:
            return
        indices = {self._split(table, index): index for index in table.index_set()}
        for (keys, moment), index in indices.items():
            first = indices.get((keys, self.start))
            if moment in probes and index not in table and first in table:
                if table.mutable:
                    table[index] = table[first].value
                else:
                    table._data[index] = table[first]

    def _position(self, component: Any, index: Any) -> int | None:
        """Where the time stands in an index."""
        position = 0
        for subset in component.index_set().subsets() if index != () else ():
            if subset is self.time:
                return position
            if not isinstance(subset.dimen, int):
                break
            position += subset.dimen
        return None

    def _split(self, component: Any, index: Any) -> tuple[tuple[Any, ...], float | None]:
        keys, k = index if isinstance(index, tuple) else (index,), self._position(component, index)
        return (keys, None) if k is None else (keys[:k] + keys[k + 1 :], keys[k])

    def locate(self, item: Any) -> tuple[str, float | None]:
        """The name of a component without its time index, and that index."""
        parts, moment = [], None
        while item is not self.model and item is not None:
            component = item.parent_component()
            kept, own = self._split(component, item.index() if component.is_indexed() else ())
            moment = moment if own is None else own
            parts.append(component.local_name + (f"[{','.join(map(str, kept))}]" if kept else ""))
            item = item.parent_block()
        return ".".join(reversed(parts)), moment

    def collect(self, *kinds: Any) -> dict[str, Members]:
        found: dict[str, Members] = {}
        for item in self._members(kinds):
            name, moment = self.locate(item)
            found.setdefault(name, {})[moment] = item
        return found

    def _members(self, kinds: Any) -> Iterator[Any]:
        for component in self.model.component_objects(kinds, active=True):
            if component.ctype is not pyo.Param or component.mutable:
                yield from (item for item in component.values() if getattr(item, "active", True))

    def present(self, members: Members) -> Any:
        """The member that stands for all times; None if there are only some at single times."""
        return members.get(self.now, members.get(None))

    def moments(self, expression: Any) -> set[float]:
        """The times to which an expression refers."""
        found = (self.locate(leaf)[1] for leaf in leaves(expression))
        return {moment for moment in found if moment is not None}


@contextmanager
def _with_times(model: Any, time: Any, moments: list[float]) -> Iterator[Any]:
    """Add points to the time set, and a block for notes; afterwards remove all that is new."""
    added, changed = [moment for moment in moments if moment not in time], time.get_changed()
    before = [
        (component, set(component._data))
        for component in model.component_objects()
        if component.is_indexed() and not component.is_reference()
    ]
    model.add_component(EXTRA, extra := pyo.Block())
    try:
        extra.clock = pyo.Var()
        for moment in added:
            time.add(moment)
        time.set_changed(True)
        yield extra
    finally:
        model.del_component(extra)
        for component, indices in before:
            for index in set(component._data) - indices:
                del component._data[index]
        for block in model.component_objects(pyo.Block):
            vars(block).pop("_dae_missing_idx", None)
        for moment in added:
            time.discard(moment)
        time.set_changed(changed)


def _run_at(component: Any, keys: tuple[Any, ...], position: int, moment: Any) -> Any:
    index = (*keys[:position], moment, *keys[position + 1 :])
    return component._rule(component.parent_block(), index if len(index) > 1 else moment)


def _holds(written: Any, clock: Any) -> bool:
    parts = written if isinstance(written, tuple) else (written,)
    parts = tuple(part for part in parts if isinstance(part, PyomoObject))
    return any(leaf is clock for part in parts for leaf in leaves(part))


class _TwoTimes:
    """A block whose time set seems to hold only two points, for the rule of an ``Integral``."""

    def __init__(self, block: Any, time: Any, points: list[float]) -> None:
        self._block, self._name, self._points = block, time.local_name, points

    def find_component(self, name: str) -> Any:
        return self._points if name == self._name else self._block.find_component(name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._block, name)


def leaves(expression: Any) -> list[Any]:
    """The variables and mutable parameters of an expression."""
    found: list[Any] = []
    fold(expression, found.append, lambda *_: None, enter_named=True)
    return [leaf for leaf in found if not isinstance(leaf, float)]


def time_dependence(name: str) -> InputError:
    return InputError(
        f"{name} depends on time itself, or on another time, in a way that is no formula of the "
        "present time. Use arithmetic and Pyomo's functions, not `if`, `math` or a table; or a "
        "parameter that holds the value and can be stepped."
    )
