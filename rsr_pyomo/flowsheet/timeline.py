"""A user's Pyomo model, with its components sorted by name and by time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.misc import expand_components
from pyomo.network import Arc

from ..errors import InputError, listed
from ..numerics.translate import fold

# Shares of the horizon at which the rules are run, to see that they do not depend on time.
PROBES = (0.382, 0.618, 0.127, 0.873)

Members = dict[float | None, Any]  # one component at each time; the key None if it has no time


class Timeline:
    """A private copy of the model, with arcs expanded and inner times at which to read it."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise InputError(f"Expected a concrete Pyomo model, not {model!r}.")
        self.model = model.clone()
        sets = list(self.model.component_objects(ContinuousSet))
        if len(sets) > 1:
            raise InputError(f"Only time may be continuous, but the model has {listed(sets)}.")
        if any(self.model.component_data_objects(Arc, active=True)):
            pyo.TransformationFactory("network.expand_arcs").apply_to(self.model)
        self.time: Any = sets[0] if sets else None
        self.start = self.now = self.later = self.end = None
        self.probes: list[float] = []
        self.inner: list[float] = []  # the probes, and the model's own points between its ends
        if self.time is not None:
            self._add_probes()

    def _add_probes(self) -> None:
        time = self.time
        if time.get_discretization_info():
            raise InputError(f"{time} is already discretised; pass the model as it was before.")
        self.start, self.end = first, last = time.first(), time.last()
        self.probes = probes = [first + share * (last - first) for share in PROBES]
        self.now, self.later = probes[:2]
        for moment in probes:
            if moment not in time:
                time.add(moment)
        self.inner = list(time)[1:-1]
        time.set_changed(True)
        for table in self.model.component_objects(pyo.Param):
            self._extend_table(table, probes)
        try:
            with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
                expand_components(self.model)
        except Exception as error:  # the user's rules run here
            raise InputError(
                f"The model's rules fail between the given points of {time}, as they would when "
                f"Pyomo discretises it: {type(error).__name__}: {error}"
            ) from error
        for derivative in self.model.component_objects(DerivativeVar):
            derivative.get_state_var()._derivative = {}  # weak references, which do not pickle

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

    def _split(self, component: Any, index: Any) -> tuple[tuple[Any, ...], float | None]:
        keys, kept, moment = list(index) if isinstance(index, tuple) else [index], [], None
        for subset in component.index_set().subsets() if keys else ():
            width = subset.dimen if isinstance(subset.dimen, int) else len(keys)
            own, keys = keys[:width], keys[width:]
            if subset is self.time:
                moment = own[0]
            else:
                kept += own
        return tuple(kept), moment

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


def leaves(expression: Any) -> list[Any]:
    """The variables and mutable parameters of an expression."""
    found: list[Any] = []
    fold(expression, found.append, lambda *_: None, enter_named=True)
    return [leaf for leaf in found if not isinstance(leaf, float)]


def time_dependence(name: str) -> InputError:
    return InputError(
        f"{name} depends on time itself, or on another time. Add a state with a rate of 1 as a "
        "clock, or a parameter that holds the value and can be stepped."
    )
