"""Figures from named arrays, behind every result's ``plot()``."""
