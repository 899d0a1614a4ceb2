"""Where a plant can operate: traces, bifurcations, windows and margins."""
