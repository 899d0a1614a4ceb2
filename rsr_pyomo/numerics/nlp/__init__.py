"""Nonlinear programs: their assembly, collocation and solvers."""
