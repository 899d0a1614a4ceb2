"""Runs a page of the manual: its Python blocks, and the marks that check the values it quotes.

A mark is an HTML comment, which readers do not see, straight after the numbers that it checks::

    the flash vaporises 0.402<!-- = state["flash.vapour_fraction"] --> of its feed
    | Top, bottom | 355.4, 377.6<!-- = state["top.T"], state["bottom.T"] --> |
    the error is below 1e-9<!-- < abs(error) -->

Its expression gives one value or several, for as many numbers before it. With ``=`` each value must
round to its number, and with ``<`` it must not exceed it. The expression sees what the blocks above
it have defined, and `constant` and `default`. A block inside a comment runs too, but is not shown.
"""

import inspect
import pkgutil
import re
import textwrap
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from studies.harness import Report

BLOCK = re.compile(r"^(?P<indent> *)```python\b[^\n]*\n(?P<code>.*?)^(?P=indent)```", re.M | re.S)
MARK = re.compile(r"<!-- (?P<relation>[=<]) (?P<expression>.*?) -->")
COMMENT = re.compile(r"<!--.*?-->", re.S)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?")


def run_page(text, name, namespace):
    """Run the blocks and check the marks, in the order of the page."""
    wrong = []
    for found in sorted([*BLOCK.finditer(text), *MARK.finditer(text)], key=re.Match.start):
        line = text.count("\n", 0, found.start()) + 1
        if found.re is BLOCK:  # padded, so that tracebacks give the page's lines
            exec(compile("\n" * line + textwrap.dedent(found["code"]), name, "exec"), namespace)
            continue
        expression = compile("\n" * (line - 1) + found["expression"], name, "eval")
        values = np.ravel(eval(expression, {"constant": constant, "default": default} | namespace))
        quoted = NUMBER.findall(COMMENT.sub("", text[: found.start()]))[-len(values) :]
        wrong += [
            f"{name}:{line} quotes {number}, but the value is {value:.8g}"
            for number, value in zip(quoted, values, strict=True)
            if not agrees(float(value), found["relation"], Decimal(number.replace(",", "")))
        ]
    assert not wrong, "\n".join(wrong)


def agrees(value, relation, quoted):
    if relation == "<":
        return value <= float(quoted)
    return abs(value - float(quoted)) <= 0.51 * 10.0 ** quoted.as_tuple().exponent


def constant(path):
    """A constant of the package, such as ``"storage.FORMAT"``."""
    return pkgutil.resolve_name(f"rsr_pyomo.{path}")


def default(function, argument):
    """The default value of an argument."""
    return inspect.signature(function).parameters[argument].default


class Findings(Report):
    """A study's report without figures, whose checks and tables can be read back."""

    def __init__(self):
        super().__init__("manual", Path("study"))

    def figure(self, name, figure, caption):
        """Drawing takes most of a study's time."""

    def __getitem__(self, label):
        """Our value in the check with this label."""
        (ours,) = (verdict.ours for verdict in self.verdicts if verdict.label == label)
        return ours

    def read(self, name, **options):
        """A table that the study wrote."""
        return pd.read_csv(self.folder / f"{name}.csv", **options)

    def gaps(self, name, *, relative=False):
        """How far each number of our table lies from the published one."""
        ours, theirs = (t.select_dtypes("number") for t in (self.read(name), self.published(name)))
        return (ours / theirs - 1 if relative else ours - theirs).abs()
