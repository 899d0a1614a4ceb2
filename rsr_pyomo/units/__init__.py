"""Unit operations: a file per unit, with its parameters, ports and equations."""
