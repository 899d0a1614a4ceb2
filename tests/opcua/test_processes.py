"""The two commands as users run them."""

import subprocess
import sys
import time

import pytest

from rsr_pyomo.cli import starter

pytestmark = pytest.mark.needs("asyncua")

LIMITS = {"feed.flow[A]": (40, 70, 2), "reactor.coolant": (200, 2000, 100)}
SPEED = 180  # two seconds a period


def test_either_program_may_be_killed_and_started_again(rig):
    rig.edit('period = "6 min"', 'period = "6 min"\ndeadline = "6 min"')
    running = set()

    def launch(command, *more):
        program = [sys.executable, "-c", "from rsr_pyomo.cli.main import main; main()", command]
        process = subprocess.Popen(
            [*program, starter.__file__, rig.path, f"--speed={SPEED}", *more]
        )
        running.add(process)
        rig.stack.callback(kill, process)
        return process

    def kill(process):
        running.discard(process)
        process.kill()
        process.wait()

    def wait_for(status, count=1):
        known, limit = len(rig.log()), time.monotonic() + 600
        while sum(line["status"] == status for line in rig.log()[known:]) < count:
            assert all(process.poll() is None for process in running)
            assert time.monotonic() < limit, rig.log()
            time.sleep(0.1)

    server, service = launch("emulate"), launch("serve", "--write")
    wait_for("written", 2)
    kill(server)
    wait_for("offline")
    launch("emulate", "--set", "feed.flow[A]=65")
    wait_for("written", 2)
    kill(service)
    launch("serve", "--write")
    wait_for("written")
    assert sum(line["status"] == "resumed" for line in rig.log()) == 1

    written = [line for line in rig.log() if line["status"] == "written"]
    assert any(line["inputs"]["feed.flow[A]"] == 65 for line in written)
    steps = [line["step"] for line in written]
    assert steps == sorted(set(steps))
    for line in written:
        for name, (low, high, rate) in LIMITS.items():
            assert low <= line["move"][name] <= high
            assert abs(line["move"][name] - line["inputs"][name]) <= rate + 1e-9


def test_a_few_steps_for_a_script(rig, cli):
    run = cli("serve", starter.__file__, rig.path, "--steps", 1, "--json")
    assert run.status == 1 and "No step gave a move. Cannot use opc.tcp" in run.json["message"]
    rig.emulate()
    run = cli("serve", starter.__file__, rig.path, "--steps=1", "--json", "--out", rig.folder / "a")
    assert (run.status, run.json["steps"]) == (0, {"advised": 1})
    assert set(run.json["last"]["move"]) == set(LIMITS) and "Only advising" in run.err
    run = cli("emulate", starter.__file__, rig.path)
    assert run.status == 2 and "Cannot listen on 127.0.0.1" in run.err


def test_the_missing_extra_is_named(rig, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    run = cli("serve", starter.__file__, rig.path)
    assert run.status == 2 and ".[opcua]" in run.err
