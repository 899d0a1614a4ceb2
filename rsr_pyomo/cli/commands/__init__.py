"""A module per command: ``NAME.py`` holds a click command called ``command``.

A command writes for people with `rsr_pyomo.cli.output.say`, and returns the fields of its JSON
object. It fails by raising `InputError` (exit status 2) or `SolveError` (1). The options
``--json`` and ``--debug`` are added to each. ``--help`` imports every module here, so heavy
imports belong inside the functions.
"""
