"""Finding steady states without a guess."""
