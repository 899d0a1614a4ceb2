"""State estimation, sample by sample."""
