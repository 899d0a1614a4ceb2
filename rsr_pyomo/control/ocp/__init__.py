"""What all optimal control problems share: inputs, horizon and objectives."""
