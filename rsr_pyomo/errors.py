"""The errors that the toolkit raises, and the wording they share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable


class RsrError(Exception):
    """This is the base of every error that the toolkit raises on purpose."""


class InputError(RsrError, ValueError):
    """The flowsheet or an argument is wrong; nothing was changed."""


class UnknownNameError(InputError, KeyError):
    """A name is not in the model. It is a ``KeyError`` so that results act as mappings.

    Attributes
    ----------
    name : str or None
        The name that was not found, or None if what was given is no single name.
    what : str
        The kind of name that was expected, such as "parameter"; "name" stands for any quantity.
    """

    def __init__(self, message: str, name: str | None = None, what: str = "name") -> None:
        super().__init__(message)
        self.name, self.what = name, what

    def __str__(self) -> str:
        return str(self.args[0])


class SolveError(RsrError, RuntimeError):
    """The input was accepted, but no solution was found."""


def warn(text: str) -> None:
    """Issue a warning from the line of the user's program that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rsr_pyomo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def listed(names: Iterable[object], most: int = 6) -> str:
    """Join names for a message; beyond the first `most`, they are only counted."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown_name(name: object, known: Iterable[str], what: str = "name") -> UnknownNameError:
    """Make the error for a wrong name, which suggests the nearest `known` ones.

    `what` is the kind of name that was expected, as it should read after "Unknown".
    """
    known = list(known)
    text = str(name)
    if isinstance(name, list | tuple | set | dict) or inspect.isroutine(name):
        return UnknownNameError(
            f"Expected one {what.rstrip(':')} as text, not a {type(name).__name__}. "
            "Give names one by one; plant.output gives a formula a name."
        )
    same_letters = [option for option in known if option.lower() == text.lower()]
    members = [option for option in known if option.startswith((f"{text}[", f"{text}."))]
    nearest = same_letters or members[:4] or difflib.get_close_matches(text, known, 3, 0.5)
    if "*" in text and text.partition("*")[0].strip() in known:
        hint = "Write a formula as `lambda v: ...`."
    elif nearest:
        hint = f"Did you mean {' or '.join(repr(option) for option in nearest)}?"
    else:
        hint = f"Choose from: {listed(known, 10)}." if known else "There are none."
    return UnknownNameError(f"Unknown {what} {name!r}. {hint}", text, what)
