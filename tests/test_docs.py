"""Every Python block of the README and the manual runs.

The blocks of one page share a namespace, in a scratch folder. A page whose examples need an
extra or a program says so in a comment, such as ``<!-- needs: jax, optax -->``.
"""

import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def pages():
    for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")]):
        text = page.read_text(encoding="utf-8")
        needs = " ".join(re.findall(r"<!-- needs:(.*?)-->", text)).replace(",", " ").split()
        if BLOCK.search(text):
            name = page.relative_to(ROOT).as_posix()
            yield pytest.param(page, id=name, marks=pytest.mark.needs(*needs) if needs else ())


@pytest.mark.parametrize("page", list(pages()))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)  # as in a notebook
    text = page.read_text(encoding="utf-8")
    try:
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(2))  # tracebacks give the page's lines
            exec(compile(padding + textwrap.dedent(block[2]), str(page), "exec"), vars(script))
    finally:
        plt.close("all")
