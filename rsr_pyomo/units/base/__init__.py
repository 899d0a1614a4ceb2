"""What units are built from: the builder, streams, holdups, heating and equilibrium."""
