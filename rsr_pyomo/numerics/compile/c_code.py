"""CasADi functions as generated C, compiled once and kept in the user's cache."""

from __future__ import annotations

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import casadi as ca

from rsr_pyomo.errors import warn

FLAGS = ("-O1", "-fPIC", "-shared")
SEAL_BYTES = hashlib.sha256().digest_size


def as_generated_c(functions: Sequence[ca.Function]) -> list[ca.Function]:
    """Compile functions to faster ones; without a working compiler, warn and keep them as given."""
    generator = ca.CodeGenerator("model")
    for function in functions:
        generator.add(function)
    try:
        library = _compiled(generator.dump())
        return [ca.external(function.name(), str(library)) for function in functions]
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        warn(
            f"Generated C cannot be used, so steps are slower: {error}. Install a C compiler, or "
            "name one in the environment variable CC."
        )
        return list(functions)


def _compiled(source: str) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsr-pyomo"
    key = repr((source, FLAGS, platform.system(), platform.machine()))
    library = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.so"
    if not _is_whole(library):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            code, built = Path(scratch, "model.c"), Path(scratch, "model.so")
            code.write_text(source)
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *FLAGS, str(code), "-o", str(built), "-lm"]
            subprocess.run(command, check=True, capture_output=True)
            content = built.read_bytes()
            built.write_bytes(content + _seal(library, content))
            built.replace(library)  # in one step, so another process finds either file whole
    return library


def _seal(library: Path, content: bytes) -> bytes:
    """Give the checksum that ends a library's file, where the loader does not look."""
    return hashlib.sha256(library.name.encode() + content).digest()


def _is_whole(library: Path) -> bool:
    """Check a file before it is loaded, since loading a damaged one ends the process."""
    try:
        stored = library.read_bytes()
    except OSError:
        return False
    return stored[-SEAL_BYTES:] == _seal(library, stored[:-SEAL_BYTES])
