"""A damaged cache would end the process, so each use of it here is a process of its own."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="not installed: cc")

PROGRAM = """
import runpy, sys, casadi as ca
x = ca.SX.sym("x")
(fast,) = runpy.run_path(sys.argv[1])["as_generated_c"]([ca.Function("f", [x], [x**3])])
print(fast.class_name(), fast(2))
"""


def use(folder, processes=1):
    from rsr_pyomo.numerics.compile import c_code

    command = [sys.executable, "-c", PROGRAM, c_code.__file__]
    env = os.environ | {"XDG_CACHE_HOME": str(folder)}
    running = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(processes)]
    for process in running:
        assert process.communicate(timeout=60)[0].split() == [b"External", b"8"]
    (library,) = folder.glob("rsr-pyomo/*")
    return library


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 3],
        lambda content: b"",
        lambda content: b"garbage" * 999,
        lambda content: content[:4096] + bytes(4096) + content[8192:],
    ],
    ids=["truncated", "empty", "garbage", "zeroed"],
)
def test_a_damaged_library_is_rebuilt_also_by_two_processes_at_once(tmp_path, damage):
    library = use(tmp_path)
    library.write_bytes(damage(library.read_bytes()))
    rebuilt = use(tmp_path, processes=2).stat()
    assert use(tmp_path).stat().st_mtime_ns == rebuilt.st_mtime_ns
