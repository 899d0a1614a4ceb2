"""Fitting parameters to recorded experiments."""
