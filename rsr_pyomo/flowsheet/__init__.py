"""Units joined into a plant, and its compiled form."""
