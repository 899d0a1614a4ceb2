"""Feedback controllers that are part of a flowsheet."""
