"""Following steady states and bifurcations as parameters change."""
