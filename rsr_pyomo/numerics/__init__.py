"""Pyomo models compiled to functions, and the algorithms that run on them. No chemistry."""
