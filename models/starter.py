"""The made-up plant of ``rsr-pyomo demo``, which also leaves its source in a folder to edit."""

from rsr_pyomo.cli.starter import build

__all__ = ["build"]
