"""Reading a user's Pyomo model, and exporting a flowsheet as one."""
