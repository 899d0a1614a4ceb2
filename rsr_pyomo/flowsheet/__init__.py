"""Units joined into a plant, its compiled form, and results in its names."""
