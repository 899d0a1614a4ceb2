"""A simulated plant under a controller, a planner and an estimator."""
