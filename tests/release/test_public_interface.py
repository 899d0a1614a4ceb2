"""What is public stays for good: the interface may gain, but never lose or change."""

import inspect
import re
from pathlib import Path

import pytest

from tests.release.interface import broken, listing, pinned, public_objects

ROOT = Path(__file__).parents[2]


def test_all_that_is_pinned_is_still_offered():
    assert broken(pinned(), listing()) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("f(a, *, b=1)", "f(a, c=None, *, b=1, d=2)"),
        ("f(a, *, b=1)", "f(a, b=1)"),
        ("f(a, *, b)", "f(a=0, *, b=1)"),
        ("f(*names)", "f(*names, **style)"),
        ("Run.time", "Run.time"),
    ],
)
def test_the_pin_allows_an_addition(old, new):
    assert broken([old], [new, "g(x)"]) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("f(a, b=1)", "g(a, b=1)"),
        ("f(a, b=1)", "f(a)"),
        ("f(a, b=1)", "f(a, b=2)"),
        ("f(a, b=1)", "f(a, b)"),
        ("f(a, b=1)", "f(a, *, b=1)"),
        ("f(a, b=1)", "f(a, c=0, b=1)"),
        ("f(a, b=1)", "f(a, b=1, *, c)"),
        ("f(a, **options)", "f(a)"),
        ("Run.time", "Run.time()"),
        ("Run.time", "Run.times"),
    ],
)
def test_the_pin_fails_on_a_removal_or_a_change(old, new):
    assert broken([old], [new]) == [old]


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: rsr_pyomo\.(\S+)", reference, re.MULTILINE)) == sorted(
        dict(public_objects())
    )
    assert [name for name, item in public_objects() if not inspect.getdoc(item)] == []
