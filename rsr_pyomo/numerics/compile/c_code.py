"""CasADi functions as generated C, compiled once and kept in the user's cache."""

from __future__ import annotations

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import casadi as ca

FLAGS = ("-O1", "-fPIC", "-shared")


def as_generated_c(functions: Sequence[ca.Function]) -> list[ca.Function]:
    """Compile functions to faster ones; without a working compiler, warn and keep them as given."""
    generator = ca.CodeGenerator("model")
    for function in functions:
        generator.add(function)
    try:
        library = _compiled(generator.dump())
        return [ca.external(function.name(), str(library)) for function in functions]
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        warnings.warn(
            f"Generated C cannot be used, so steps are slower: {error}. Install a C compiler, or "
            "name one in the environment variable CC.",
            stacklevel=2,
        )
        return list(functions)


def _compiled(source: str) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsr-pyomo"
    key = repr((source, FLAGS, platform.system(), platform.machine()))
    library = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.so"
    if not library.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            code, built = Path(scratch, "model.c"), Path(scratch, "model.so")
            code.write_text(source)
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *FLAGS, str(code), "-o", str(built), "-lm"]
            subprocess.run(command, check=True, capture_output=True)
            built.replace(library)
    return library
