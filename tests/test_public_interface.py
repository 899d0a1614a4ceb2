"""What is public stays for good: public_interface.txt may gain, but never lose or change.

After adding something, run this file as a script to write the listing again.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.main import _program

ROOT = Path(__file__).parents[1]
LISTING = Path(__file__).with_name("public_interface.txt")
MADE_BY_US = {"Builder", "SteadyState", "Trajectory"}  # their constructors are private


def public_objects():
    for prefix, module in (("", rsr), ("learning.", rsr.learning)):
        for name in sorted(module.__all__):
            if not inspect.ismodule(item := getattr(module, name)):
                yield prefix + name, item


def signature(function):
    def plain(parameter):
        default = parameter.default
        if inspect.isfunction(default) or dataclasses.is_dataclass(default):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    found = inspect.signature(function)
    kept = [plain(p) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def members(name, kind):
    for owner in kind.__mro__:
        for key, item in vars(owner).items() if owner.__module__.startswith("rsr_pyomo") else ():
            if key.startswith("_") or key in getattr(kind, "__dataclass_fields__", ()):
                continue
            callable_item = inspect.isfunction(item) or isinstance(item, classmethod | staticmethod)
            yield f"{name}.{key}{signature(getattr(kind, key)) if callable_item else ''}"


def returned_classes(function):
    """Result classes are public by their members, though not by their names."""
    scope = vars(inspect.getmodule(function))
    for word in re.findall(r"\w+", str(inspect.signature(function).return_annotation)):
        if inspect.isclass(kind := scope.get(word)) and kind.__module__.startswith("rsr_pyomo"):
            yield kind


def listing():
    lines, objects = set(), dict(public_objects())
    for name, item in objects.items():
        functions = [item]
        if inspect.isclass(item):
            opaque = name in MADE_BY_US or issubclass(item, Exception)
            lines |= {name + ("" if opaque else signature(item)), *members(name, item)}
            functions = [getattr(item, key) for key in ("step", "plan") if hasattr(item, key)]
        else:
            lines.add(name + signature(item))
        for kind in (kind for function in functions for kind in returned_classes(function)):
            if kind not in objects.values():
                lines |= set(members(f"{name} -> result", kind))
    context = click.Context(_program)
    for name in _program.list_commands(context):
        for parameter in _program.get_command(context, name).params:
            lines |= {
                f"rsr-pyomo {name} {flag}" for flag in parameter.opts + parameter.secondary_opts
            }
    return sorted(lines)


def test_the_interface_is_the_pinned_one():
    assert listing() == LISTING.read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: rsr_pyomo\.(\S+)", reference, re.MULTILINE)) == sorted(
        dict(public_objects())
    )
    assert [name for name, item in public_objects() if not inspect.getdoc(item)] == []


if __name__ == "__main__":
    LISTING.write_text("\n".join(listing()) + "\n", encoding="utf-8")
