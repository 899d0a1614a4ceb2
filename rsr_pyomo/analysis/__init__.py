"""Questions about a plant: steady states, simulation, optimisation and design."""
