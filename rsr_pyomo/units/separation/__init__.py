"""Units that separate components."""
