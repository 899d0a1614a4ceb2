"""Model files: Python files whose ``build`` returns a flowsheet or a Pyomo model."""

from __future__ import annotations

import ast
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import rsr_pyomo as rsr
from rsr_pyomo.cli.output import prints_to_stderr
from rsr_pyomo.errors import InputError, RsrError, listed, unknown_name

MODULE = "__model__"


def load_plant(
    file: Path, settings: Mapping[str, str], free: Collection[str] = ()
) -> rsr.Flowsheet:
    """Build a file's plant. Each setting is a parameter or specification, or else a keyword.

    `free` names what an optimiser will move, which a Pyomo model need not fix.
    """
    with prints_to_stderr():
        try:
            return _configured(file, _read_build(file), settings, free)
        except SystemExit as stop:
            raise InputError(
                f"{file} ended the program ({stop.code!r}) while it was loaded. Put what is meant "
                'for running it as a script under `if __name__ == "__main__":`.'
            ) from stop


def blame_model_file(error: BaseException) -> str:
    """Describe an error by the line of the model file that led to it; empty if none did."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == MODULE:
            kind = "" if isinstance(error, RsrError) else f"{type(error).__name__}: "
            return f"{frame.f_code.co_filename}, line {line}: {kind}{error}"
    return ""


def _read_build(file: Path) -> Callable:
    """Run a model file, and give its function ``build``."""
    try:
        code = compile(file.read_bytes(), str(file), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{file} is not valid Python: {error}.") from error

    # The file may import its neighbours, or its own package; they shadow nothing installed.
    folder = file.resolve().parent
    root = next(path for path in (folder, *folder.parents) if not (path / "__init__.py").exists())
    sys.path += [str(path) for path in dict.fromkeys([folder, root]) if str(path) not in sys.path]

    module = sys.modules[MODULE] = types.ModuleType(MODULE)  # dataclasses look it up
    module.__file__ = str(file)
    try:
        exec(code, vars(module))
    finally:
        del sys.modules[MODULE]  # so that its units and functions are pickled by value
    if not callable(build := getattr(module, "build", None)):
        raise InputError(
            f"{file} needs a function build() that returns a Flowsheet or Pyomo model."
        )
    return build


def _configured(
    file: Path, build: Callable, settings: Mapping[str, str], free: Collection[str]
) -> rsr.Flowsheet:
    """Call ``build`` with the settings that are its keywords, and set the others on the plant."""
    from rsr_pyomo.flowsheet.flowsheet import with_decisions
    from rsr_pyomo.modelling.measures import is_quantity

    def built(names: list[str]) -> rsr.Flowsheet:
        plant = build(**{name: _literal(settings[name]) for name in names})
        if plant is None:
            raise InputError(f"build() in {file} returns nothing; end it with `return plant`.")
        return with_decisions(plant, free)

    declared = inspect.signature(build).parameters.values()
    keywords = [p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    passed = [p.name for p in keywords if p.default is p.empty]
    if missing := [name for name in passed if name not in settings]:
        raise InputError(f"build() in {file} needs {listed(missing)}; give --set {missing[0]}=...")
    known = [p.name for p in keywords]
    passed += [name for name in known if name in settings and not is_quantity(settings[name])]
    plant = built(passed)

    def unplaced() -> list[str]:
        return [name for name in settings if name not in passed and not _is_setting(plant, name)]

    # A keyword may change which parameters there are, so the declared ones are applied first.
    if more := [name for name in unplaced() if name in known]:
        plant = built(passed := passed + more)
    if (more := unplaced()) and any(p.kind is p.VAR_KEYWORD for p in declared):
        plant = built(passed := passed + more)
    names = plant.names
    for name in unplaced():
        if name not in names:
            raise unknown_name(name, [*plant.parameters, *known], "parameter or keyword")
    plant.set({name: text for name, text in settings.items() if name not in passed})
    return plant


def _is_setting(plant: rsr.Flowsheet, name: str) -> bool:
    from rsr_pyomo.flowsheet.flowsheet import model_of

    try:
        model_of(plant).setting_index(name)
    except InputError:
        return False
    return True


def _literal(text: str) -> object:
    """Read a keyword's value as Python would; what is not a literal stays text."""
    try:
        return ast.literal_eval(text.title() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
