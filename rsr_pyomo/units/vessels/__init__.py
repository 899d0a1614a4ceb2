"""Reactors and other vessels."""
