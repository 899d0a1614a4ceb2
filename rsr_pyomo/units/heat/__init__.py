"""Units that heat or cool a stream."""
