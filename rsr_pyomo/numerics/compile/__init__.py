"""From Pyomo equations to a small CasADi model."""
