"""Units that feed, join, split or move streams."""
