"""The thermodynamic properties of substances."""
