"""Reading a user's Pyomo model, and discretising one of ours over time."""
