"""Steady states, their sensitivities and their optimisation."""
