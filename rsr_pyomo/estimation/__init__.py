"""Plant data, parameter fitting and state estimation."""
