"""Components, reactions, phase equilibrium and enthalpy."""
