"""Finding steady states without a guess, and judging their stability."""
