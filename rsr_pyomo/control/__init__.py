"""Optimal control, planning, predictive control and the closed loop."""
