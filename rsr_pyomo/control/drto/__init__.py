"""Dynamic real-time optimisation with ranked objectives."""
