"""Checks of the user's arguments that many parts share, and how an error quotes a wrong one."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from types import FunctionType
from typing import TYPE_CHECKING, ClassVar, TypeVar, cast

from rsr_pyomo.errors import InputError, warn

T = TypeVar("T")


def quoted(value: object) -> str:
    """Describe a wrong argument in one short line, without a memory address."""
    if hasattr(value, "is_expression_type") and hasattr(value, "to_string"):
        text = str(value)
    else:
        text = f"the function {value.__name__}" if isinstance(value, FunctionType) else repr(value)
    if len(text) > 80 or "\n" in text or " at 0x" in text:
        return f"this {type(value).__name__}"
    return text


def as_dict(value: T) -> T:
    """Turn a pandas Series into the dictionary that it stands for; leave anything else as it is."""
    if hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1:
        return cast(T, value.to_dict())
    return value


def by_name(values: Mapping[str, T] | None, what: str, form: str = "value") -> dict[str, T]:
    """Take a mapping or a pandas Series as a dictionary, and None as an empty one."""
    if values is not None and not hasattr(values, "items"):
        raise InputError(
            f"{what} must be a dictionary by name, as {{name: {form}}}, not {values!r}."
        )
    return {} if values is None else dict(values.items())


def name_list(names: str | Iterable[str]) -> list[str]:
    """Take one name, or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def whole_number(
    value: object, what: str, least: int = 1, most: int | None = None, *, bools: bool = False
) -> int:
    """Take a Python or NumPy integer from `least` to `most`, and refuse anything else.

    With `bools`, True and False count as 1 and 0, for the arguments that have always taken them.
    """
    refused = isinstance(value, bool) and not bools
    number = int(value) if isinstance(value, Integral) and not refused else None
    if number is None or number < least or (most is not None and number > most):
        span = f"at least {least}" if most is None else f"{least} to {most}"
        raise InputError(f"{what} must be a whole number, {span}, not {quoted(value)}.")
    return number


def distinct_places(names: Iterable[str], place_of: Callable[[str], T]) -> list[T]:
    """Locate each name, and refuse two for one parameter, of which only the last would count."""
    first: dict[T, str] = {}
    for name in names:
        place = place_of(name)
        if place in first:
            twins = f"{first[place]} and {name} are the same parameter"
            problem = f"{name} is named twice" if first[place] == name else twins
            raise InputError(f"{problem}; give only one.")
        first[place] = name
    return list(first)


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Begin the message of any `InputError` that is raised inside with the culprit."""
    try:
        yield
    except InputError as error:
        error.args = (f"{culprit}: {error}",)  # the same error keeps its class and its fields
        raise error from None


class FixedOptions:
    """Warns when the user assigns a public attribute, since options are read only at the start.

    The assignment is still made. The toolkit's own assignments are silent, and so are those of a
    user's subclass, and those to the attributes that such a subclass adds.
    """

    _assignable: ClassVar[frozenset[str]] = frozenset()  # where it does work, as for a counter
    _instead: ClassVar[Mapping[str, str]] = {}  # by name, a better way than making a new object

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __setattr__(self, name, value):
            if not name.startswith("_") and name not in self._assignable:
                self._question(name)
            super().__setattr__(name, value)

    def _question(self, name: str) -> None:
        frame = inspect.currentframe()
        caller = frame and frame.f_back and frame.f_back.f_back
        if caller is None or _is_ours(caller.f_globals.get("__name__", "")):
            return
        if hasattr(type(self), name):  # a method or a property, which answers for itself
            return
        ours = next(kind for kind in type(self).__mro__ if _is_ours(kind.__module__))
        kind, is_option = ours.__name__, name in inspect.signature(ours).parameters
        if type(self) is not ours and (not is_option or caller.f_locals.get("self") is self):
            return
        effect = f"has no effect on this {kind}"
        if is_option and name in vars(self):
            effect = f"does not rebuild this {kind}, which may go on with the old value"
        advice = f"Make a new one, as {kind}(..., {name}=...)."
        if not is_option:
            advice = "It is not one of the options, which are given when it is made."
        warn(f"Assigning {name} {effect}. {self._instead.get(name, advice)}")


def _is_ours(module: str) -> bool:
    return module.startswith("rsr_pyomo.")
