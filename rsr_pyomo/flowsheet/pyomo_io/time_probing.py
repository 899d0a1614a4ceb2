"""A user's Pyomo model, with its components sorted by name and by time."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.pyomoobject import PyomoObject
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.misc import expand_components
from pyomo.network import Arc

from rsr_pyomo.errors import InputError, listed, warn
from rsr_pyomo.flowsheet.pyomo_io.stand_in_times import hidden_change, with_clock
from rsr_pyomo.modelling.registry import leaves
from rsr_pyomo.modelling.values import Expression

# Shares of the horizon at which the rules are run, to see that they do not depend on time.
PROBES = (0.382, 0.618, 0.127, 0.873)
EXTRA = "rsr_pyomo_notes"

Members = dict[float | None, ComponentData]
"""One component at each time. If it has no time index, the only key is None."""


class Timeline:
    """A private copy of the model, with arcs expanded and inner times at which to read it.

    Rules often reach their model through a closure, and would not see a copy's new times. So they
    are run on the model itself, which is put back as it was once the copy has been taken.

    Attributes
    ----------
    model : Block
        The copy.
    time : ContinuousSet or None
        Its time. If it has none, `start`, `now` and `end` are None too.
    start, now, end : float or None
        The first time, the inner time that stands for all times, and the last time.
    probes : list of float
        The times that were added, to see that the rules are the same at each.
    inner : list of float
        The probes, and the model's own points between its ends.
    clock : Var or None
        The variable that stands for time itself, if a rule calculates with it.
    """

    def __init__(self, model: pyo.Block) -> None:
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise InputError(f"Expected a concrete Pyomo model, not {model!r}.")
        sets = list(model.component_objects(ContinuousSet))
        if len(sets) > 1:
            raise InputError(f"Only time may be continuous, but the model has {listed(sets)}.")
        self.time: ContinuousSet = sets[0] if sets else None
        self.clock: pyo.Var | None = None
        self.start: Any = None
        self.now: Any = None
        self.end: Any = None
        self.probes: list[float] = []
        self.inner: list[float] = []
        self.model = self._probed_copy(model) if sets else model.clone()
        if any(self.model.component_data_objects(Arc, active=True)):
            pyo.TransformationFactory("network.expand_arcs").apply_to(self.model)
        _forget_rules(self.model)

    def _probed_copy(self, model: pyo.Block) -> pyo.Block:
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

    def _adopt(self, copy: pyo.Block, extra: pyo.Block) -> None:
        """Move what was noted in the block `extra` into the copy's members, and drop the block."""
        for item, expression in extra.clocked:
            item.set_value(expression)
        self._integrands, clock = extra.means, extra.clock
        if extra.clocked or any(_holds(means[0], clock) for _, means in extra.means):
            self.clock = clock
        extra.del_component(clock)
        copy.del_component(extra)

    def _clocked(self, model: pyo.Block, clock: pyo.Var) -> Iterator[tuple[ComponentData, object]]:
        """Yield each member whose rule calculates with its time, and its form with the clock."""
        for component in model.component_objects((pyo.Constraint, pyo.Expression), active=True):
            if component.is_reference() or not component.is_indexed():
                continue
            warned = False
            for index, item in list(component.items()):
                position = self._position(component, index)
                if position is not None:
                    keys = index if isinstance(index, tuple) else (index,)
                    rule = partial(_run_at, component, keys, position)
                    written, is_whole = with_clock(rule, [keys[position]], clock, self._ends)
                    if _holds(written, clock):
                        yield item, written
                    if not is_whole and not warned and keys[position] == self.now:
                        warned = self._warn_of_change(component, rule, scan=written is None)

    @property
    def _ends(self) -> tuple[float, float]:
        return self.start, self.end

    def _warn_of_change(
        self, component: Component, rule: Callable[[object], object], *, scan: bool
    ) -> bool:
        """Warn of a change in time that the probes do not see, and tell if there is one."""
        moment = hidden_change(rule, self.now, self.inner, self._ends, scan=scan)
        if moment is not None:
            warn(
                f"{component.name} is different near the time {moment:g}, in a way that is no "
                "formula, so that is left out. Use Expr_if and Pyomo's functions, not `if` or "
                "`math`."
            )
        return moment is not None

    def _means(self, integral: Integral, index: Hashable, clock: pyo.Var) -> list[Expression]:
        """Recover an integrand, as its means over two pairs of probes.

        Pyomo keeps only the trapezoid rule over the whole set; over two times, that is a mean.
        """

        def mean(first: float, second: float) -> Expression:
            block = _TwoTimes(integral.parent_block(), self.time, [first, second])
            return _run_rule(integral, block, index) / (second - first)

        def best(pair: list[float]) -> Expression:
            written = with_clock(mean, pair, clock, self._ends)[0]
            return mean(*pair) if written is None else written

        times = sorted(self.probes)
        return [best(times[:2]), best(times[2:])]

    def integrand(self, integral: Integral) -> list[Expression]:
        """Give an integral's integrand, averaged over the first two probes and the last two."""
        return next(means for item, means in self._integrands if item is integral)

    def _extend_table(self, table: pyo.Param, probes: list[float]) -> None:
        """Give a Param its starting values at the probes, where Pyomo leaves it without any."""
        if not table.is_indexed() or table.default() is not pyo.Param.NoValue:
            return
        indices = {self._split(table, index): index for index in table.index_set()}
        for (keys, moment), index in indices.items():
            first = indices.get((keys, self.start))
            if moment in probes and index not in table and first in table:
                if table.mutable:
                    table[index] = table[first].value
                else:
                    _stored(table)[index] = table[first]

    def _position(self, component: Component, index: Hashable) -> int | None:
        """Find where the time stands in a component's index; None if it is not there."""
        position = 0
        for subset in component.index_set().subsets() if index != () else ():
            if subset is self.time:
                return position
            if not isinstance(subset.dimen, int):
                break
            position += subset.dimen
        return None

    def _split(self, component: Component, index: Hashable) -> tuple[tuple, float | None]:
        """Split an index into its other keys and its time."""
        keys, k = index if isinstance(index, tuple) else (index,), self._position(component, index)
        return (keys, None) if k is None else (keys[:k] + keys[k + 1 :], keys[k])

    def locate(self, item: ComponentData) -> tuple[str, float | None]:
        """Give the name of a member without its time index, and that index."""
        parts, moment = [], None
        while item is not self.model and item is not None:
            component = item.parent_component()
            kept, own = self._split(component, item.index() if component.is_indexed() else ())
            moment = moment if own is None else own
            parts.append(component.local_name + (f"[{','.join(map(str, kept))}]" if kept else ""))
            item = item.parent_block()
        return ".".join(reversed(parts)), moment

    def collect(self, *kinds: type) -> dict[str, Members]:
        """Group the active members of some kinds by name. Immutable Params are left out."""
        found: dict[str, Members] = {}
        for component in self.model.component_objects(kinds, active=True):
            if component.ctype is not pyo.Param or component.mutable:
                for item in component.values():
                    if getattr(item, "active", True):
                        name, moment = self.locate(item)
                        found.setdefault(name, {})[moment] = item
        return found

    def present(self, members: Members) -> ComponentData | None:
        """Pick the member that stands for all times; None if all belong to single times."""
        return members.get(self.now, members.get(None))

    def moments(self, expression: Expression) -> set[float]:
        """Find the times to which an expression refers."""
        found = (self.locate(leaf)[1] for leaf in leaves(expression))
        return {moment for moment in found if moment is not None}


@contextmanager
def _with_times(model: pyo.Block, time: ContinuousSet, moments: list[float]) -> Iterator[pyo.Block]:
    """Add points to the time set, and a block for notes; afterwards remove all that is new."""
    added, changed = [moment for moment in moments if moment not in time], time.get_changed()
    before = [
        (component, set(_stored(component)))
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
            for index in set(_stored(component)) - indices:
                del _stored(component)[index]
        for block in model.component_objects(pyo.Block):
            vars(block).pop("_dae_missing_idx", None)
        for moment in added:
            time.discard(moment)
        time.set_changed(changed)


def _forget_rules(model: pyo.Block) -> None:
    """Drop the rules' closures and the weak references, which could not be pickled.

    Pyomo offers no public way to do this.
    """
    for component in model.component_objects():
        if hasattr(component, "_rule"):
            component._rule = None  # noqa: SLF001
        if isinstance(component, DerivativeVar):
            component.get_state_var()._derivative = {}  # noqa: SLF001


def _stored(component: Component) -> dict[Hashable, object]:
    """Give the members that exist. Pyomo's public access makes or checks them as it goes."""
    return component._data  # noqa: SLF001


def _run_rule(component: Component, block: object, index: Hashable) -> Expression:
    """Run a component's rule again, which Pyomo offers no public way to do for every kind."""
    return component._rule(block, index)  # noqa: SLF001


def _run_at(component: Component, keys: tuple, position: int, moment: object) -> Expression:
    """Run a component's rule for an index, with `moment` in the place of its time."""
    index = (*keys[:position], moment, *keys[position + 1 :])
    return _run_rule(component, component.parent_block(), index if len(index) > 1 else moment)


def _holds(written: object, clock: pyo.Var) -> bool:
    """Tell whether what a rule gave, an expression or a tuple of them, contains the clock."""
    parts = written if isinstance(written, tuple) else (written,)
    symbols = (part for part in parts if isinstance(part, PyomoObject))
    return any(leaf is clock for part in symbols for leaf in leaves(part))


class _TwoTimes:
    """A block whose time set seems to hold only two points, for the rule of an ``Integral``."""

    def __init__(self, block: pyo.Block, time: ContinuousSet, points: list[float]) -> None:
        self._block, self._name, self._points = block, time.local_name, points

    def find_component(self, name: str) -> object:
        return self._points if name == self._name else self._block.find_component(name)

    def __getattr__(self, name: str) -> object:
        return getattr(self._block, name)


def time_dependence(name: str) -> InputError:
    """Make the error for a component whose dependence on time cannot be read."""
    return InputError(
        f"{name} depends on time itself, or on another time, in a way that is no formula of the "
        "present time. Use arithmetic and Pyomo's functions, not `if`, `math` or a table; or a "
        "parameter that holds the value and can be stepped."
    )
