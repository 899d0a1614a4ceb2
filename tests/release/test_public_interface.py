"""What is public stays for good: the interface may gain, but never lose or change."""

import inspect
import re
from pathlib import Path

import pytest

from rsr_pyomo.chemistry.reaction import Conditions
from tests.release.interface import broken, listing, pinned, public_objects
from tests.release.specimens import specimens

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
    public = dict(public_objects())
    returned = {Conditions, *(type(item) for items in specimens().values() for item in items)}
    paths = [f"{kind.__module__}.{kind.__name__}" for kind in returned - set(public.values())]
    reference = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    documented = re.findall(r"^::: (\S+)", reference, re.MULTILINE)
    assert sorted(documented) == sorted([*paths, *(f"rsr_pyomo.{name}" for name in public)])
    assert [name for name, item in public.items() if not inspect.getdoc(item)] == []
