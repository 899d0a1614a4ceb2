"""Integration over time, with sensitivities."""
